"""A file of the single link's cascades: what it must hold, and which of its axes is which."""

import math
from typing import Any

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
                ways += [transposed] if len(sizes) > 1 or not ways else []
    return readings


def _axes(shapes: dict[str, Shape], num_elements: int | None, is_declared: bool) -> tuple[Shape, int, bool]:
    """The leading shape without its ones, M, and whether the axes are reversed.

    `direct` has one value for each slot, which tells slots from elements unless their counts are equal.
    """
    direct, first = shapes["direct"], shapes["downlink"]
    readings = _slot_readings(first, direct)
    for name in CASCADES:
        fits = _slot_readings(shapes[name], direct)
        readings = {key: ways for key, ways in readings.items() if key in fits}
    if not readings:
        raise ValueError(
            f"the shapes do not agree: {', '.join(f'{name} {shapes[name]}' for name in REQUIRED)}. Expected (slots, M) "
            "or (episodes, slots, M), or either reversed, and for direct the same without M"
            + (f". If an axis of length 2 holds Re and Im, {parts.PLANES_WAY_OUT}" if 2 in (*first, *direct) else "")
            + (f". In MATLAB, {_PAGES_WAY_OUT}" if len(first) == 3 else "")
        )
    candidates = [key for key in readings if key[1] == num_elements] or list(readings)
    # Of readings that differ only in the order of episodes and slots, `direct` goes with the cascades.
    options = [
        (leading, count, transposed)
        for leading, count in candidates
        for transposed in readings[leading, count]
        if len(leading) < 2 or squeezed(direct) == (leading[::-1] if transposed else leading)
    ]
    if len(options) > 1 and (is_declared or options[0][1] == 1):
        options = options[:1]
    if len(options) != 1 or _may_be_pages(first, direct, options[0][2], is_declared):
        raise ValueError(
            f"downlink has shape {first} and direct {direct}, so it is ambiguous which axis holds the elements: "
            "put them last and add format_version = 1" + (f". In MATLAB, {_PAGES_WAY_OUT}" if len(first) == 3 else "")
        )
    return options[0]


def _may_be_pages(cascade: Shape, direct: Shape, transposed: bool, is_declared: bool) -> bool:
    """Whether (slots, M, episodes) fits as well as a reversed reading, or better than a straight one."""
    sizes = squeezed(cascade)
    if len(sizes) != 3 or squeezed(direct) != sizes[::2]:
        return False
    return transposed or (len(direct) == 3 and direct[2] > 1 and not is_declared)


def assemble(fields: dict[str, Stored], num_elements: int | None, notes: list[str]) -> Channels:
    """Channels from arrays whose axes may be squeezed, or reversed as MATLAB users store them."""
    is_declared = "format_version" in fields
    if "num_elements" in fields:
        num_elements = one_count(fields["num_elements"])
    for name in FIELDS:
        if name in fields and not fields[name].size:
            raise ValueError(f"{fields[name].name} has shape {fields[name].shape}, expected values")
    arrays = {name: fields[name].read() for name in FIELDS if name in fields}
    direct, first = arrays["direct"], arrays["downlink"]
    if direct.size == 1 and not direct.any() and len(squeezed(first.shape)) > 1:
        raise ValueError("direct is a single 0, so slots cannot be told from elements: give it one zero for each slot")
    all_real = not any(np.iscomplexobj(arrays[name]) for name in REQUIRED)
    if all_real and not is_declared and 2 in direct.shape and len(squeezed(first.shape)) > 2:
        parts.refuse_planes("downlink", first.shape)

    leading, count, transposed = _axes({name: arrays[name].shape for name in REQUIRED}, num_elements, is_declared)
    if len(leading) == 2 and leading[1] == count and not is_declared:
        notes.append(
            f"downlink has shape {first.shape}, with two axes of one length, and is read as (episodes, slots, M): "
            f"add format_version = 1 if that is right. If not, {_PAGES_WAY_OUT}"
        )
    parts.note_real({name: arrays[name] for name in CASCADES}, is_declared, notes)

    def arranged(name: str, shape: Shape) -> np.ndarray:
        array = arrays[name].squeeze()
        if array.shape == squeezed(shape)[::-1] and (transposed or array.shape != squeezed(shape)):
            array = array.T
        if array.shape != squeezed(shape):
            raise ValueError(f"{name} has shape {arrays[name].shape}, expected {shape}")
        return array.reshape(shape)

    as_written = is_declared and first.ndim in (2, 3) and first.shape[-1] == count
    slots = first.shape[:-1] if as_written else leading or (1,)
    residual = arrays.get("self_interference", np.zeros(()))
    residual = as_power(residual.reshape(()) if residual.size == 1 else arranged("self_interference", slots))
    downlink, interference, uplink = (arranged(name, (*slots, count)) for name in CASCADES)
    return Channels(arranged("direct", slots), downlink, interference, uplink, residual)


def contents(channels: Channels) -> dict[str, Any]:
    """The arrays of our own file."""
    arrays = dict(zip(FIELDS, channels.arrays(), strict=True))
    return arrays | {"format_version": float(CASCADES_VERSION), "num_elements": float(channels.num_elements)}
