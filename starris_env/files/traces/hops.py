"""A file of separate hops: its users' sides, its powers, and the channels that they make."""

import math
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.files.traces import hop_axes, parts
from starris_env.files.traces.names import POWERS
from starris_env.files.traces.stored import HOPS_VERSION, Shape, Stored, check_size, one_count, one_value, squeezed
from starris_env.multi_user.channels import AXIS_NAMES, HOPS, SIDES, MultiUserChannels, count_surfaces

_SINGLE_LINK: dict[str, Any] = {"num_antennas": 1, "downlink_sides": (0,), "uplink_sides": (1,)}
_COUNT_OF = {"M": "num_elements", "N": "num_antennas"}
_SIDES_OF = dict(zip("KL", SIDES, strict=True))
_THROUGH_SURFACE = {"downlink": ("ap_to_surface", "surface_to_users"), "uplink": ("surface_to_ap", "users_to_surface")}
_DBM = checks.real(-200, 100)


def sizes_of(link: Any) -> dict[str, Any]:
    """The elements, antennas and sides of a config or of channels, under the names of their settings."""
    found: dict[str, Any] = {name: getattr(link, name, usual) for name, usual in _SINGLE_LINK.items()}
    return {"num_elements": link.num_elements} | found | {name: checks.sides(name, found[name]) for name in SIDES}


def _by_axis(sizes: dict[str, Any]) -> dict[str, int]:
    counts = {axis: sizes[name] for axis, name in _COUNT_OF.items() if name in sizes}
    return counts | {axis: len(sizes[name]) for axis, name in _SIDES_OF.items() if name in sizes}


def _stated_sides(array: Stored, surfaces: int) -> tuple[Any, ...]:
    if not array.size:
        return ()
    if surfaces == 1 and len(squeezed(array.shape)) > 1:
        raise ValueError(
            f"{array.name} has shape {array.shape}, expected a 0 or a 1 for each user, for all slots. "
            "If its columns are surfaces, add num_surfaces to the file"
        )
    if surfaces > 1 and (len(array.shape) > 2 or array.shape[-1:] != (surfaces,)):
        raise ValueError(f"{array.name} has shape {array.shape}, expected (users, {surfaces}) as num_surfaces says")
    return checks.sides(array.name, parts.read_real(array).reshape(-1, surfaces))


def _supplied_sides(axis: str, count: int, known: dict[str, Any]) -> tuple[int, ...]:
    name = _SIDES_OF[axis]
    for sides in (known.get(name, ()), _SINGLE_LINK[name], ()):
        if len(sides) == count:
            return sides
    raise ValueError(
        f"it has {count} {AXIS_NAMES[axis]} and no {name}: give the file or the env {name} "
        f"(--{name.replace('_', '-')}), with 0 for each user on the reflection side and 1 for each on the other. "
        f"If these are {count} slots of one user, give one side"
    )


def _amplitudes(fields: dict[str, Stored], sides: dict[str, tuple[int, ...]]) -> dict[str, float]:
    """The factor √(P/σ²) of each hop that leaves a transmitter, if the file holds raw gains."""
    dbm = {name: _DBM(name, one_value(fields[name])) for name in POWERS if name in fields}
    if not dbm:
        return {}
    needed = {"ap_power_dbm": True, "user_power_dbm": bool(sides["uplink_sides"]), "noise_dbm": True}
    missing = [name for name in POWERS if needed[name] and name not in dbm]
    if missing:
        raise ValueError(
            f"it has {' and '.join(dbm)} but no {' or '.join(missing)}: give them all for raw gains, "
            "or none for hops that are already scaled"
        )
    senders = {name: "ap_power_dbm" if name.startswith("ap") else "user_power_dbm" for name in HOPS}
    return {
        name: 10 ** ((dbm[power] - dbm["noise_dbm"]) / 20)
        for name, power in senders.items()
        if power in dbm and not name.startswith("surface")
    }


def _refuse_planes(values: dict[str, np.ndarray]) -> None:
    if not any(map(np.iscomplexobj, values.values())):
        name, shape = max(((name, array.shape) for name, array in values.items()), key=lambda item: len(item[1]))
        ends = [{squeezed(array.shape)[end:][:1] for array in values.values()} for end in (0, -1)]
        if {(2,)} in ends and len(squeezed(shape)) > 1:
            parts.refuse_planes(name, shape)


def absent_hops(fields: dict[str, Stored], channels: MultiUserChannels) -> list[str]:
    """The hops that these users could have, and that the file leaves out."""
    has_users = {"ap_to_surface": "K", "surface_to_ap": "L", "ap_to_ap": "L"}
    return [
        name
        for name in HOPS
        if not (name in fields and fields[name].size)
        and getattr(channels, name).size
        and (name not in has_users or len(getattr(channels, _SIDES_OF[has_users[name]])))
    ]


def _present_hops(fields: dict[str, Stored]) -> dict[str, Stored]:
    """An empty array counts as left out."""
    hops = {name: fields[name] for name in HOPS if name in fields and fields[name].size}
    if not hops.keys() & {"ap_to_surface", "surface_to_ap"}:
        raise ValueError(
            f"the array 'ap_to_surface' is missing beside {', '.join(hops) or 'the empty hops'}: "
            "`starris import` gives an array that name"
        )
    return hops


def _read_layout(
    fields: dict[str, Stored], hops: dict[str, Stored], known: dict[str, Any]
) -> tuple[hop_axes.Reading, dict[str, tuple[Any, ...]]]:
    """Which axis of the hops is which, and the users' sides. What the file leaves open comes from `known`."""
    surfaces = one_count(fields["num_surfaces"]) if "num_surfaces" in fields else 1
    sides = {name: _stated_sides(fields[name], surfaces) for name in SIDES if name in fields}
    counts = {name: one_count(fields[name]) for name in _COUNT_OF.values() if name in fields}
    shapes = {name: array.shape for name, array in hops.items()}
    reading = hop_axes.settle(shapes, _by_axis(counts | sides), _by_axis(known), "format_version" in fields)
    for axis, name in _SIDES_OF.items():
        if name not in sides:
            sides[name] = _supplied_sides(axis, reading.sizes.get(axis, 0), known)
    if "num_surfaces" in fields:
        counted = count_surfaces(sides["downlink_sides"], sides["uplink_sides"], reading.sizes["M"])
        if counted != surfaces:
            raise ValueError(
                f"num_surfaces is {surfaces}, expected the sides as (users, {surfaces}) in the file or the env"
            )
    return reading, sides


def _arranged(name: str, stored: np.ndarray, reading: hop_axes.Reading, leading: Shape) -> np.ndarray:
    """A hop as a new complex array `(*leading, ...)`. A static one is repeated."""
    own = [reading.sizes[axis] for axis in HOPS[name]]
    if reading.order == hop_axes.SLOTS_LAST:
        stored = np.moveaxis(stored.reshape(*own, -1), -1, 0)
    slots = reading.leadings[name]
    slots = leading if math.prod(slots) == math.prod(leading) else slots[-len(leading) :]
    arranged = np.empty((*leading, *own), complex)
    arranged[...] = stored.reshape(*slots, *own)
    return arranged


def _note_broken_paths(absent: list[str], notes: list[str]) -> None:
    for direction, pair in _THROUGH_SURFACE.items():
        missing = [name for name in pair if name in absent]
        if missing:
            notes.append(
                f"it has no {' or '.join(missing)}, so the surface carries no {direction}: add what is missing, "
                "as no hop is taken from its reverse"
            )


def assemble(fields: dict[str, Stored], known: dict[str, Any], max_bytes: int, notes: list[str]) -> MultiUserChannels:
    """Scaled channels from a file's hops."""
    is_declared = "format_version" in fields
    hops = _present_hops(fields)
    values = {name: array.read() for name, array in hops.items()}
    if not is_declared:
        _refuse_planes(values)
    reading, sides = _read_layout(fields, hops, known)

    leading = reading.leading or (() if is_declared else (1,))
    sizes = {"K": 0, "L": 0} | reading.sizes
    values_per_slot = sum(sizes[rows] * sizes[columns] for rows, columns in map(tuple, HOPS.values()))
    check_size(16 * math.prod(leading) * values_per_slot, max_bytes)
    amplitudes = {} if known.get("raw_gains") else _amplitudes(fields, sides)
    parts.note_real({name: array for name, array in values.items() if "M" in HOPS[name]}, is_declared, notes)

    arrays = {}
    for name in hops:
        arrays[name] = _arranged(name, values.pop(name), reading, leading)  # each stored array is freed at once
        if name in amplitudes:
            arrays[name] *= amplitudes[name]
    channels = MultiUserChannels(**arrays, **sides)
    _note_broken_paths(absent_hops(fields, channels), notes)
    return channels


def contents(channels: MultiUserChannels) -> dict[str, Any]:
    """The arrays of our own file."""
    arrays = {name: array for name, array in zip(HOPS, channels.arrays(), strict=True) if array.size}
    counts = {"format_version": 2, "num_elements": channels.num_elements, "num_antennas": channels.num_antennas}
    surfaces = count_surfaces(channels.sizes["downlink_sides"], channels.sizes["uplink_sides"], channels.num_elements)
    if surfaces > 1:
        counts |= {"format_version": HOPS_VERSION, "num_surfaces": surfaces}
    return arrays | {name: getattr(channels, name) for name in SIDES} | {name: float(n) for name, n in counts.items()}
