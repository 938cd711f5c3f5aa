"""What a sweep's figure is drawn along: which axis of the grid, its label, and the place of each value on it."""

import numbers
from typing import Any, NamedTuple

import numpy as np

Position = float | str  # a number where the values have one, and else a name

_LABELS = {
    "snr_db": "transmit SNR (dB)",
    "num_elements": "elements, M",
    "ap_power_dbm": "transmit power of the access point (dBm)",
    "downlink_sides": "downlink users",
    "uplink_sides": "uplink users",
    "num_antennas": "antennas, N",
}
NODES = {
    "ap_at_m": "access point",
    "surfaces_at_m": "surface",
    "downlink_at_m": "downlink user",
    "uplink_at_m": "uplink user",
}


class Axis(NamedTuple):
    """A sweep without a grid has an axis with no `setting`, on which all cells stand at one place."""

    setting: str | None
    label: str
    column: str | None  # in the figure's CSV file
    positions: list[Any]  # one for each cell of the manifest


def _label(setting: str) -> str:
    return _LABELS.get(setting, setting.replace("_", " "))


def _by_count(setting: str, values: list[Any]) -> Axis | None:
    """Lists of sides that all differ in their numbers of users stand at those numbers."""
    if not setting.endswith("_sides"):
        return None
    counts = [len(sides or ()) for sides in values]
    if len(set(counts)) < len({repr(sides or []) for sides in values}):
        return None
    return Axis(setting, _label(setting), setting.replace("_sides", "_users"), counts)


def _by_coordinate(setting: str, values: list[Any]) -> Axis | None:
    """If the values move one node along x, y or z, they stand at that coordinate."""
    if setting not in NODES:
        return None
    places = [np.array(value or (), object) for value in values]
    first = places[0]
    is_ragged = any(isinstance(each, list) for each in first.flat)
    if is_ragged or any(place.shape != first.shape for place in places):
        return None
    moved = np.argwhere(np.any(np.array(places) != first, axis=0))
    if len(moved) != 1:
        return None
    index = tuple(moved[0])
    node = f"{NODES[setting]} {index[0] + 1}" if first.size > 3 else f"the {NODES[setting]}"
    return Axis(setting, f"{'xyz'[index[-1]]} of {node} (m)", setting, [place[index] for place in places])


def _by_value(setting: str, values: list[Any]) -> Axis:
    positions = [value if isinstance(value, numbers.Real) else str(value) for value in values]
    return Axis(setting, _label(setting), setting, positions)


def choose_axis(manifest: dict[str, Any], asked: str | None) -> Axis:
    """The axis that was asked for, or else the grid's first. The file's `x_label` is that of the first."""
    settings = manifest["axes"]
    if asked is not None and asked not in settings:
        raise ValueError(f"--x is {asked!r}, expected an axis of the sweep's grid: {', '.join(settings) or 'none'}")
    if not settings:
        return Axis(None, "", None, [""] * len(manifest["cells"]))
    setting = asked or settings[0]
    values = [entry["point"][setting] for entry in manifest["cells"]]
    axis = _by_coordinate(setting, values) or _by_count(setting, values) or _by_value(setting, values)
    if setting == settings[0] and manifest.get("x_label"):
        return axis._replace(label=manifest["x_label"])
    return axis


def are_numbers(positions: list[Position]) -> bool:
    return all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in positions)
