"""What a sweep's figure is drawn along: which axis of the grid, its label, and the place of each value on it."""

import numbers
import string
from pathlib import PurePath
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
_COUNTED = {  # settings that list something, and what their length counts
    "downlink_sides": "downlink users",
    "uplink_sides": "uplink users",
    "downlink_at_m": "downlink users",
    "uplink_at_m": "uplink users",
    "surfaces_at_m": "surfaces",
}
_LONG_VALUE = 24  # characters, above which a letter stands for a value
_LONGEST_KEY = 90  # characters of a value in the key to those letters


class ShortNames:
    """What figures and tables call the values of a grid. Where some of an axis's are long, letters stand for them."""

    def __init__(self, manifest: dict[str, Any]) -> None:
        self._names: dict[str, dict[str, str]] = {}
        self._lettered: list[str] = []
        for setting in manifest["axes"]:
            texts = list(dict.fromkeys(str(entry["point"][setting]) for entry in manifest["cells"]))
            names = _file_names(texts) if setting == "trace" else texts
            if any(len(name) > _LONG_VALUE for name in names):
                names = [_letter(index) for index in range(len(texts))]
                self._lettered.append(setting)
            self._names[setting] = dict(zip(texts, names, strict=True))

    def name(self, setting: str, value: Any) -> str:
        return self._names[setting][str(value)]

    def key(self, but: str | None = None) -> list[str]:
        """A line for each letter, `but` for those of one setting."""
        settings = [setting for setting in self._lettered if setting != but]
        lines = []
        for setting in settings:
            whose = f"{setting} " if len(settings) > 1 else ""
            lines += [f"{whose}{letter}: {_cut(text)}" for text, letter in self._names[setting].items()]
        return lines


def _file_names(paths: list[str]) -> list[str]:
    """Without their folders, if that tells them apart."""
    names = [PurePath(path).name for path in paths]
    return names if len(set(names)) == len(names) else paths


def _letter(index: int) -> str:
    """A to Z, and then A2 to Z2."""
    turn, place = divmod(index, len(string.ascii_uppercase))
    return string.ascii_uppercase[place] + (str(turn + 1) if turn else "")


def _cut(text: str) -> str:
    half = _LONGEST_KEY // 2
    return text if len(text) <= _LONGEST_KEY else f"{text[:half]} … {text[-half:]}"


class Axis(NamedTuple):
    """A sweep without a grid has an axis with no `setting`, on which all cells stand at one place."""

    setting: str | None
    label: str
    column: str | None  # in the figure's CSV file
    positions: list[Any]  # one for each cell of the manifest
    is_by_value: bool = False  # and not by a count or a coordinate that the values have


def _label(setting: str) -> str:
    return _LABELS.get(setting, setting.replace("_", " "))


def _count(setting: str, value: Any) -> int:
    items = value or ()
    is_one_place = setting in NODES and any(isinstance(item, numbers.Real) for item in items)
    return 1 if is_one_place else len(items)


def _by_count(setting: str, values: list[Any]) -> Axis | None:
    """Lists of users or of surfaces that all differ in their lengths stand at those lengths."""
    if setting not in _COUNTED or any(isinstance(value, numbers.Real | str) for value in values):
        return None
    counts = [_count(setting, value) for value in values]
    if len(set(counts)) < len({repr(value or []) for value in values}):
        return None
    return Axis(setting, _COUNTED[setting], _COUNTED[setting].replace(" ", "_"), counts)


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
    return Axis(setting, _label(setting), setting, positions, is_by_value=True)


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
