"""A file of the single link's cascades: what it must hold, and which of its axes is which."""

import math
from typing import Any, NamedTuple

import numpy as np

from starris_env.files.traces import parts
from starris_env.files.traces.stored import CASCADES_VERSION, Shape, Stored, one_count, squeezed
from starris_env.single_link.channels import CASCADES, FIELDS, Channels

REQUIRED = ("direct", *CASCADES)
_PAGES_WAY_OUT = (
    "permute(x, [3 1 2]) reorders (slots, M, episodes), and [3 2 1] reorders (M, slots, episodes). "
    "Or name the axes to `starris import`"
)


def as_power(self_interference: np.ndarray) -> np.ndarray:
    if self_interference.imag.any():
        raise ValueError("self_interference is complex, expected the power |g_AP|² times the SNR")
    return self_interference.real


def _slot_readings(shape: Shape, direct: Shape) -> dict[tuple[Shape, int], list[bool]]:
    """Each (leading shape, M) that this cascade shape allows beside `direct`, and whether it is then transposed."""
    readings: dict[tuple[Shape, int], list[bool]] = {}
    sizes = squeezed(shape)
    for transposed in (False, True):
        ordered = sizes[::-1] if transposed else sizes
        for leading, count in ((ordered[:-1], math.prod(ordered[-1:])), (ordered, 1)):
            if leading in (squeezed(direct), squeezed(direct)[::-1]) and len(leading) <= 2:
                ways = readings.setdefault((leading, count), [])
                if len(sizes) > 1 or not ways:  # a vector is its own transpose
                    ways.append(transposed)
    return readings


class _Axes(NamedTuple):
    """One way to read the cascades' axes."""

    leading: Shape  # episodes and slots, without those of length one
    num_elements: int
    is_reversed: bool


def _disagreement(shapes: dict[str, Shape]) -> ValueError:
    message = (
        f"the shapes do not agree: {', '.join(f'{name} {shapes[name]}' for name in REQUIRED)}. Expected (slots, M) "
        "or (episodes, slots, M), or either reversed, and for direct the same without M"
    )
    if 2 in (*shapes["downlink"], *shapes["direct"]):
        message += f". If an axis of length 2 holds Re and Im, {parts.PLANES_WAY_OUT}"
    if len(shapes["downlink"]) == 3:
        message += f". In MATLAB, {_PAGES_WAY_OUT}"
    return ValueError(message)


def _ambiguity(shapes: dict[str, Shape]) -> ValueError:
    message = (
        f"downlink has shape {shapes['downlink']} and direct {shapes['direct']}, so it is ambiguous which axis holds "
        "the elements: put them last and add format_version = 1"
    )
    if len(shapes["downlink"]) == 3:
        message += f". In MATLAB, {_PAGES_WAY_OUT}"
    return ValueError(message)


def _shared_readings(shapes: dict[str, Shape]) -> list[_Axes]:
    """The ways to read `downlink` whose sizes also fit the other cascades."""
    fits = {name: _slot_readings(shapes[name], shapes["direct"]) for name in CASCADES}
    return [
        _Axes(*sizes, is_reversed)
        for sizes, ways in fits["downlink"].items()
        if all(sizes in each for each in fits.values())
        for is_reversed in ways
    ]


def _orders_direct_alike(axes: _Axes, direct: Shape) -> bool:
    """Of readings that differ only in the order of episodes and slots, `direct` goes with the cascades."""
    return len(axes.leading) < 2 or squeezed(direct) == (axes.leading[::-1] if axes.is_reversed else axes.leading)


def _axes(shapes: dict[str, Shape], num_elements: int | None, is_declared: bool) -> _Axes:
    """`direct` has one value for each slot, which tells slots from elements unless their counts are equal."""
    readings = _shared_readings(shapes)
    if not readings:
        raise _disagreement(shapes)
    readings = [axes for axes in readings if axes.num_elements == num_elements] or readings
    readings = [axes for axes in readings if _orders_direct_alike(axes, shapes["direct"])]
    if len(readings) > 1 and (is_declared or readings[0].num_elements == 1):
        readings = readings[:1]
    if len(readings) != 1 or _may_be_pages(shapes["downlink"], shapes["direct"], readings[0].is_reversed, is_declared):
        raise _ambiguity(shapes)
    return readings[0]


def _may_be_pages(cascade: Shape, direct: Shape, transposed: bool, is_declared: bool) -> bool:
    """Whether (slots, M, episodes) fits as well as a reversed reading, or better than a straight one."""
    sizes = squeezed(cascade)
    if len(sizes) != 3 or squeezed(direct) != sizes[::2]:
        return False
    return transposed or (len(direct) == 3 and direct[2] > 1 and not is_declared)


def _read(fields: dict[str, Stored]) -> dict[str, np.ndarray]:
    present = {name: fields[name] for name in FIELDS if name in fields}
    for array in present.values():
        if not array.size:
            raise ValueError(f"{array.name} has shape {array.shape}, expected values")
    return {name: array.read() for name, array in present.items()}


def _refuse_doubtful(arrays: dict[str, np.ndarray], is_declared: bool) -> None:
    """Refuse arrays whose shapes could be read, but most likely not as they were meant."""
    direct, downlink = arrays["direct"], arrays["downlink"]
    num_axes = len(squeezed(downlink.shape))
    if direct.size == 1 and not direct.any() and num_axes > 1:
        raise ValueError("direct is a single 0, so slots cannot be told from elements: give it one zero for each slot")
    all_real = not any(np.iscomplexobj(arrays[name]) for name in REQUIRED)
    if all_real and not is_declared and 2 in direct.shape and num_axes > 2:
        parts.refuse_planes("downlink", downlink.shape)


def _arranged(name: str, stored: np.ndarray, shape: Shape, is_reversed: bool) -> np.ndarray:
    """An array in this shape. One that fits both straight and reversed follows the cascades."""
    array = stored.squeeze()
    fits_straight = array.shape == squeezed(shape)
    fits_reversed = array.shape == squeezed(shape)[::-1]
    if fits_reversed and (is_reversed or not fits_straight):
        return array.T.reshape(shape)
    if not fits_straight:
        raise ValueError(f"{name} has shape {stored.shape}, expected {shape}")
    return array.reshape(shape)


def assemble(fields: dict[str, Stored], num_elements: int | None, notes: list[str]) -> Channels:
    """Channels from arrays whose axes may be squeezed, or reversed as MATLAB users store them."""
    is_declared = "format_version" in fields
    if "num_elements" in fields:
        num_elements = one_count(fields["num_elements"])
    arrays = _read(fields)
    _refuse_doubtful(arrays, is_declared)

    stored_shape = arrays["downlink"].shape
    leading, count, is_reversed = _axes({name: arrays[name].shape for name in REQUIRED}, num_elements, is_declared)
    if leading[1:] == (count,) and not is_declared:
        notes.append(
            f"downlink has shape {stored_shape}, with two axes of one length, and is read as (episodes, slots, M): "
            f"add format_version = 1 if that is right. If not, {_PAGES_WAY_OUT}"
        )
    parts.note_real({name: arrays[name] for name in CASCADES}, is_declared, notes)

    is_as_written = is_declared and len(stored_shape) in (2, 3) and stored_shape[-1] == count
    slots = stored_shape[:-1] if is_as_written else leading or (1,)
    residual = arrays.get("self_interference", np.zeros(()))
    if residual.size == 1:
        residual = residual.reshape(())
    else:
        residual = _arranged("self_interference", residual, slots, is_reversed)
    downlink, interference, uplink = (_arranged(name, arrays[name], (*slots, count), is_reversed) for name in CASCADES)
    direct = _arranged("direct", arrays["direct"], slots, is_reversed)
    return Channels(direct, downlink, interference, uplink, as_power(residual))


def contents(channels: Channels) -> dict[str, Any]:
    """The arrays of our own file."""
    arrays = dict(zip(FIELDS, channels.arrays(), strict=True))
    return arrays | {"format_version": float(CASCADES_VERSION), "num_elements": float(channels.num_elements)}
