"""Channel traces in `.npz`, MATLAB and text files. docs/trace_files.md describes the formats."""

import warnings
from pathlib import Path
from typing import Any

from starris_env.core import checks
from starris_env.files import storage
from starris_env.files.storage import StrPath
from starris_env.files.text import check_file
from starris_env.files.traces import binary, cascades, hops, names, own, parts, table
from starris_env.files.traces.stored import MAX_BYTES, one_value
from starris_env.link.settings import LinkSettings
from starris_env.multi_user.channels import MultiUserChannels
from starris_env.own.channels import OwnChannels
from starris_env.own.config import OwnConfig
from starris_env.single_link.channels import Channels

_TABLES = (".csv", ".tsv", ".txt", ".dat")


def read_trace(path: StrPath, sizes: dict[str, Any], max_bytes: int, notes: list[str]) -> Channels | MultiUserChannels:
    """A file's channels. `sizes` are settings that settle what the file leaves open, and warnings go to `notes`."""
    if Path(path).suffix.lower() in binary.IMPORT_ONLY:
        raise ValueError(f"{path} is not a trace yet: make one of it with `starris import`")
    file = check_file(path, checks.whole(1)("max_bytes", max_bytes), "split it, or pass load_trace a larger max_bytes")
    suffix = checks.one_of(*binary.FORMATS, *_TABLES)(f"the suffix of {path}", file.suffix.lower())
    with checks.blamed_on(path):
        if suffix in _TABLES:
            return table.read(file, max_bytes, notes)
        with binary.open_arrays(file) as arrays:
            return binary.assemble(arrays, sizes, max_bytes, notes)


def load_trace(
    path: StrPath, *, num_elements: int | None = None, like: LinkSettings | None = None, max_bytes: int = MAX_BYTES
) -> Any:
    """Read a trace, with the leading axes `(slots,)` or `(episodes, slots)`. Nothing in the file is unpickled.

    Args:
        num_elements: M, if known. It settles which axis is which where the file does not, and the file must have it.
        like: an env's config. Its sizes settle ambiguous axes, and it supplies the sides that a file of hops lacks.
            If it has `raw_gains`, the file's own powers are not applied, as that env applies its own.
        max_bytes: refuse a file that is larger than this, on disk or once loaded.

    Returns:
        `Channels` for a file of cascades, and scaled `MultiUserChannels` for a file of hops. One slot of hops that was
        saved without leading axes comes back without them. The arrays of an own system come back as
        `OwnChannels`, if `save_trace` wrote them or `like` is its config.
    """
    checks.optional(checks.whole(1))("num_elements", num_elements)
    if like is not None and not isinstance(like, LinkSettings):
        raise ValueError(f"like is a {type(like).__name__}, expected a config, such as env.unwrapped.config")
    if isinstance(like, OwnConfig) or own.is_marked(path):
        return own.read(path, max_bytes)
    notes: list[str] = []
    sizes = (hops.sizes_of(like) if like else {}) | ({"num_elements": num_elements} if num_elements else {})
    sizes |= {"raw_gains": True} if getattr(like, "raw_gains", False) else {}
    trace = read_trace(path, sizes, max_bytes, notes)
    if num_elements not in (None, trace.num_elements):
        raise ValueError(
            f"{path} has {trace.num_elements} elements, expected {num_elements}: "
            f"set num_elements (--num-elements) to {trace.num_elements}"
            + (", or if its axes are in another order, use `starris import`" if num_elements in trace.shape else "")
        )
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return trace


def stated_powers(path: StrPath) -> dict[str, float]:
    """The powers and the noise, in dBm, by which `load_trace` has scaled a file of hops. Scaled hops state none."""
    with checks.blamed_on(path), binary.open_arrays(Path(path)) as arrays:
        return {name: one_value(array) for name, array in parts.gather(arrays, names.POWERS, []).items()}


def save_trace(path: StrPath, channels: Channels | MultiUserChannels | OwnChannels) -> None:
    """Write one slot, `(slots,)` or `(episodes, slots)` losslessly: `.npz`, `.mat` (v5), or `.csv` for cascades."""
    suffix = checks.one_of(*binary.FORMATS, ".csv")(f"the suffix of {path}", Path(path).suffix.lower())
    if not isinstance(channels, Channels | MultiUserChannels | OwnChannels):
        raise ValueError(
            f"channels is a {type(channels).__name__}, expected Channels or MultiUserChannels, or OwnChannels"
        )
    if len(channels.shape) > 2 or 0 in channels.shape:
        raise ValueError(f"channels have the leading axes {channels.shape}, expected (slots,) or (episodes, slots)")
    if isinstance(channels, OwnChannels):
        return own.write(path, channels)
    if isinstance(channels, Channels):
        channels = channels if channels.shape else channels[None]
    elif suffix == ".csv":
        raise ValueError(f"{path} is CSV, which cannot hold the hops of MultiUserChannels: use .npz or .mat")
    with storage.atomic_path(path) as scratch:
        if isinstance(channels, Channels) and suffix == ".csv":
            table.write(scratch, channels)
        else:
            contents = cascades.contents(channels) if isinstance(channels, Channels) else hops.contents(channels)
            binary.format_of(scratch).write(scratch, contents)
