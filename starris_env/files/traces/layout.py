"""What every trace format must hold, and which of its axes is which."""

import difflib
import math
from collections.abc import Iterable

import numpy as np

from starris_env.single_link.channels import CASCADES, FIELDS, Channels

FORMAT_VERSION = 1
MAX_BYTES = 2**30
SCALARS = ("format_version", "num_elements")

Shape = tuple[int, ...]


def canonical(name: str) -> str:
    """A name without the case, spaces and hyphens that people add."""
    return "_".join(name.lower().replace("-", " ").replace("_", " ").split())


def missing_message(name: str, found: Iterable[str], kind: str) -> str:
    found = list(found)
    near = difflib.get_close_matches(name, [each for each in found if canonical(each) not in FIELDS], n=1)
    hint = f"is {near[0]!r} meant to be it?" if near else f"found {', '.join(found[:12]) or 'none'}"
    return f"the {kind} {name!r} is missing ({hint}); expected direct, downlink, interference and uplink"


def refuse_misspelt_self_interference(found: Iterable[str]) -> None:
    """It is optional, so a slip in its name would otherwise turn it off without a word."""
    keys = {canonical(name): name for name in found}
    near = difflib.get_close_matches("self_interference", keys.keys() - {"interference"}, n=1, cutoff=0.85)
    if near and "self_interference" not in keys:
        raise ValueError(f"{keys[near[0]]!r} looks like self_interference: give it that name, or a different one")


def select(shapes: dict[str, Shape], max_bytes: int) -> dict[str, str]:
    """From a file's array names and shapes alone, the name under which it holds each thing that we read."""
    names: dict[str, str] = {}
    for name in shapes:
        key = canonical(name)
        if key in (*FIELDS, *SCALARS) and names.setdefault(key, name) != name:
            raise ValueError(f"both {names[key]!r} and {name!r} could be {key}: remove one")
    for key in ("direct", *CASCADES):
        if key not in names:
            raise ValueError(missing_message(key, shapes, "array"))
    refuse_misspelt_self_interference(shapes)
    for key, name in names.items():
        if 0 in shapes[name] or (key in SCALARS and math.prod(shapes[name]) != 1):
            raise ValueError(f"{name} has shape {shapes[name]}, expected {'one value' if key in SCALARS else 'values'}")
    check_size(16 * sum(math.prod(shapes[name]) for name in names.values()), max_bytes)
    return names


def check_size(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise ValueError(
            f"its channels take at least {size_bytes:,} bytes, over the limit of {max_bytes:,}: "
            "split it, or pass load_trace a larger max_bytes"
        )


def check_version(version: float) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"its format_version is {version:g}, and this release reads {FORMAT_VERSION}: upgrade starris")


def as_power(self_interference: np.ndarray) -> np.ndarray:
    if self_interference.imag.any():
        raise ValueError("self_interference is complex, expected the power |g_AP|² times the SNR")
    return self_interference.real


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _slot_readings(shape: Shape, direct: Shape) -> dict[tuple[Shape, int], list[bool]]:
    """Each (leading shape, M) that this cascade shape allows beside `direct`, and whether it is then transposed."""
    readings: dict[tuple[Shape, int], list[bool]] = {}
    sizes = _squeezed(shape)
    for transposed in (False, True):
        ordered = sizes[::-1] if transposed else sizes
        for leading, count in ((ordered[:-1], math.prod(ordered[-1:])), (ordered, 1)):
            if leading in (_squeezed(direct), _squeezed(direct)[::-1]) and len(leading) <= 2:
                ways = readings.setdefault((leading, count), [])
                ways += [transposed] if len(sizes) > 1 or not ways else []
    return readings


def assemble(arrays: dict[str, np.ndarray], num_elements: int | None) -> Channels:
    """Channels from named arrays whose axes may be squeezed, or reversed as MATLAB users store them.

    `direct` has one value for each slot, which tells slots from elements unless their counts are equal.
    """
    ours = "format_version" in arrays
    if ours:
        check_version(arrays["format_version"].item().real)
    direct, first = arrays["direct"], arrays["downlink"]
    if "num_elements" in arrays:
        num_elements = int(arrays["num_elements"].item().real)
    if direct.size == 1 and not direct.any() and len(_squeezed(first.shape)) > 1:
        raise ValueError("direct is a single 0, so slots cannot be told from elements: give it one zero for each slot")

    readings = _slot_readings(first.shape, direct.shape)
    for name in CASCADES:
        fits = _slot_readings(arrays[name].shape, direct.shape)
        readings = {key: ways for key, ways in readings.items() if key in fits}
    if not readings:
        shapes = ", ".join(f"{name} {arrays[name].shape}" for name in ("direct", *CASCADES))
        raise ValueError(
            f"the shapes do not agree: {shapes}. Expected (slots, M) or (episodes, slots, M), or either reversed, "
            "and for direct the same without M"
        )
    candidates = [key for key in readings if key[1] == num_elements] or list(readings)
    # Of readings that differ only in the order of episodes and slots, `direct` goes with the cascades.
    options = [
        (leading, count, transposed)
        for leading, count in candidates
        for transposed in readings[leading, count]
        if len(leading) < 2 or _squeezed(direct.shape) == (leading[::-1] if transposed else leading)
    ]
    if len(options) > 1 and (ours or options[0][1] == 1):
        options = options[:1]
    if len(options) != 1:
        raise ValueError(
            f"downlink has shape {first.shape} and direct {direct.shape}, so it is ambiguous which axis holds the "
            "elements: put them last and add format_version = 1"
        )
    leading, count, transposed = options[0]

    def arranged(name: str, shape: Shape) -> np.ndarray:
        array = arrays[name].squeeze()
        if array.shape == _squeezed(shape)[::-1] and (transposed or array.shape != _squeezed(shape)):
            array = array.T
        if array.shape != _squeezed(shape):
            raise ValueError(f"{name} has shape {arrays[name].shape}, expected {shape}")
        return array.reshape(shape)

    slots = first.shape[:-1] if ours and first.ndim in (2, 3) and first.shape[-1] == count else leading or (1,)
    residual = arrays.get("self_interference", np.zeros(()))
    residual = as_power(residual.reshape(()) if residual.size == 1 else arranged("self_interference", slots))
    downlink, interference, uplink = (arranged(name, (*slots, count)) for name in CASCADES)
    return Channels(arranged("direct", slots), downlink, interference, uplink, residual)
