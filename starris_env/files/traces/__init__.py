"""Channel traces in `.npz`, MATLAB and CSV files. docs/traces.md describes the formats."""

from pathlib import Path

from starris_env.core import checks
from starris_env.files import storage
from starris_env.files.storage import StrPath
from starris_env.files.text import check_file
from starris_env.files.traces import binary, table
from starris_env.files.traces.layout import MAX_BYTES
from starris_env.single_link.channels import Channels

_READERS = {
    ".npz": binary.read_npz,
    ".mat": binary.read_mat,
    ".csv": table.read,
    ".tsv": table.read,
    ".txt": table.read,
}
_WRITERS = {".npz": binary.write_npz, ".mat": binary.write_mat, ".csv": table.write}


def load_trace(path: StrPath, *, num_elements: int | None = None, max_bytes: int = MAX_BYTES) -> Channels:
    """Read a trace as `(slots, M)` or `(episodes, slots, M)` channels. Nothing in the file is unpickled.

    Args:
        num_elements: M, if known. It settles which axis is which where the file does not.
        max_bytes: refuse a file that is larger than this, on disk or once loaded.
    """
    checks.optional(checks.whole(1))("num_elements", num_elements)
    file = check_file(path, checks.whole(1)("max_bytes", max_bytes), "split it, or pass load_trace a larger max_bytes")
    read = _READERS[checks.one_of(*_READERS)(f"the suffix of {path}", file.suffix.lower())]
    try:
        trace = read(file, num_elements, max_bytes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if num_elements not in (None, trace.num_elements):
        raise ValueError(
            f"{path} has {trace.num_elements} elements, expected {num_elements}: "
            f"set num_elements (--num-elements) to {trace.num_elements}"
        )
    return trace


def save_trace(path: StrPath, channels: Channels) -> None:
    """Write channels `(M,)`, `(slots, M)` or `(episodes, slots, M)` as `.npz`, `.mat` (v5) or `.csv`, losslessly."""
    write = _WRITERS[checks.one_of(*_WRITERS)(f"the suffix of {path}", Path(path).suffix.lower())]
    if len(channels.shape) > 2 or 0 in channels.shape:
        raise ValueError(f"channels have shape {channels.downlink.shape}, expected (slots, M) or (episodes, slots, M)")
    with storage.atomic_path(path) as scratch:
        write(scratch, channels if channels.shape else channels[None])
