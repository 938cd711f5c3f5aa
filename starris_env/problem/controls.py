"""What an action sets beside the surface. Each control is declared here once, with its size and bounds."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env.core import checks

BUILT_IN = ("downlink_share", "precoder", "uplink_powers", "common_shares")
_ROUNDING = 1e-6
_MAX_NUMBERS = 2**20  # of one control


def _clipped(xp: Any, values: Any, low: float, high: float) -> Any:
    """On a few numbers NumPy's `clip` takes twice as long as this."""
    return np.minimum(np.maximum(values, low), high) if xp is np else values.clip(low, high)


@dataclasses.dataclass(frozen=True)
class Control:
    """Numbers between `low` and `high`. An action's entry runs from -1 to 1 over that range."""

    name: str
    shape: tuple[int, ...]
    meaning: str = "as controls= declares"  # of the shape
    low: Any = 0.0
    high: Any = 1.0
    default: Any = None  # where a design leaves it out

    @property
    def size(self) -> int:
        """Its entries in an action."""
        return math.prod(self.shape)

    def at(self, xp: Any, fractions: Any) -> Any:
        """The values that lie these fractions `(..., size)` of the way through the range."""
        values = fractions.reshape((*fractions.shape[:-1], *self.shape))
        if isinstance(self.low, float):
            return values
        low, high = xp.asarray(self.low, device=values.device), xp.asarray(self.high, device=values.device)
        return low + (high - low) * values

    def decode(self, xp: Any, entries: Any) -> Any:
        """The legal values that any finite entries `(..., size)` ask for."""
        return self.at(xp, (_clipped(xp, entries, -1.0, 1.0) + 1) / 2)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The entries that ask for legal values, in the values' shape."""
        return 2 * (values - self.low) / np.maximum(self.high - self.low, 1e-300) - 1

    def _array(self, values: Any, dtype: type) -> np.ndarray:
        array = checks.finite_array(self.name, values, dtype)
        if array.shape[max(array.ndim - len(self.shape), 0) :] != self.shape:
            expected = ", ".join(map(str, ["...", *self.shape]))
            raise ValueError(f"{self.name} has shape {array.shape}, expected ({expected}): {self.meaning}")
        return array

    def checked(self, values: Any) -> np.ndarray:
        """A user's values, if they are legal."""
        array, slack = self._array(values, float), _ROUNDING * (self.high - self.low)
        if ((array < self.low - slack) | (array > self.high + slack)).any():
            bounds = "shares from 0 to 1" if isinstance(self.low, float) else f"values from {self.low} to {self.high}"
            raise ValueError(f"{self.name} runs from {array.min():g} to {array.max():g}, expected {bounds}")
        return array


class Shares(Control):
    """Shares that sum to 1. Each entry, from -1 up, is a claim."""

    def decode(self, xp: Any, entries: Any) -> Any:
        claims = _clipped(xp, entries + 1, 0.0, 2.0) + 1e-30
        return claims / claims.sum(axis=-1, keepdims=True)

    def checked(self, values: Any) -> np.ndarray:
        shares = super().checked(values)
        if (np.abs(shares.sum(axis=-1) - 1) > _ROUNDING).any():
            raise ValueError(f"{self.name} sums to {shares.sum(axis=-1)}, expected 1")
        return shares


class Precoder(Control):
    """A complex matrix, row by row as Re and Im. It is scaled down if its norm passes 1."""

    @property
    def size(self) -> int:
        return 2 * math.prod(self.shape)

    def at(self, xp: Any, fractions: Any) -> Any:
        if xp is np:
            return fractions.astype(float, order="C").view(complex).reshape((*fractions.shape[:-1], *self.shape))
        return (fractions[..., 0::2] + 1j * fractions[..., 1::2]).reshape((*fractions.shape[:-1], *self.shape))

    def decode(self, xp: Any, entries: Any) -> Any:
        return self.at(xp, entries * (entries * entries).sum(axis=-1, keepdims=True).clip(1.0, None) ** -0.5)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, complex).view(float)

    def checked(self, values: Any) -> np.ndarray:
        precoder = self._array(values, complex)
        norm = np.sqrt((np.abs(precoder) ** 2).sum(axis=(-2, -1))).max(initial=0)
        if norm > 1 + _ROUNDING:
            raise ValueError(f"precoder has the norm {norm:.6g}, expected at most 1: the channels hold the power")
        return precoder


def transmitter_controls(link: Any, access: Any) -> list[Control]:
    """What `joint=True` adds, for a config or for channels."""
    users, senders, common = len(link.downlink_sides), len(link.uplink_sides), access == "rsma"
    streams = "(N, K + 1), with the common stream last" if common else "(N, K)"
    controls = [
        Precoder("precoder", (link.num_antennas, users + common), streams),
        Control("uplink_powers", (senders,), "one for each uplink user", default=1.0),
    ]
    if access in ("rsma", "oma"):
        controls.append(Shares("common_shares", (users,), "one for each downlink user", default=1 / users))
    return controls


def controls_of(config: Any) -> list[Control]:
    """A link's controls, in the order of the action."""
    controls = []
    if config.protocol == "ts":
        controls.append(Control("downlink_share", ()))
    if config.joint:
        controls += transmitter_controls(config, config.access)
    return controls + own_controls(config)


def own_controls(config: Any) -> list[Control]:
    """Those that the setting `controls` declares."""
    controls = []
    for name, kind in (config.controls or {}).items():
        if isinstance(kind, int):
            controls.append(Control(name, (kind,)))
        else:
            low, high = np.array(kind["low"]), np.array(kind["high"])
            controls.append(Control(name, low.shape, low=low, high=high))
    return controls


def completed(controls: list[Control], given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A user's values by name, checked, with the defaults of those that are left out."""
    declared, values = {control.name: control for control in controls}, {}
    for name, value in given.items():
        if value is None:
            continue
        if name in BUILT_IN and name not in declared:
            needs = "access='rsma' or 'oma'" if name == "common_shares" else "a multi-user id and joint=True"
            raise ValueError(f"this link's action has no {name}: it goes with {needs}")
        values[name] = declared[checks.known("control", name, declared)].checked(value)
    for control in controls:
        if control.name not in values and (control.default is not None or not control.size):
            values[control.name] = np.full(control.shape, control.default or 0.0)
    return values


def _declaration(name: str, kind: Any) -> Any:
    if isinstance(kind, spaces.Box):
        if kind.dtype is None or kind.dtype.kind != "f":
            raise ValueError(f"{name} is a Box of {kind.dtype}, expected one of floats: round it in your function")
        kind = {"low": kind.low, "high": kind.high}
    if not isinstance(kind, Mapping):
        try:
            return checks.whole(1, _MAX_NUMBERS)(name, kind)
        except ValueError as error:
            raise ValueError(f"{error}, or a gymnasium.spaces.Box") from None
    if kind.keys() - {"size"} != {"low", "high"}:
        raise ValueError(f"{name} has the keys {list(kind)}, expected low, high and perhaps size")
    low, high = (checks.finite_array(f"{end} of {name}", kind[end], float) for end in ("low", "high"))
    size = checks.whole(1, _MAX_NUMBERS)(f"size of {name}", kind.get("size", 1))
    try:
        low, high, _ = np.broadcast_arrays(low, high, np.empty(size))
    except ValueError:
        raise ValueError(
            f"{name} has bounds of the shapes {low.shape} and {high.shape}, for a size of {size}"
        ) from None
    if not low.size or (low > high).any():
        raise ValueError(f"{name} runs from {low} to {high}, expected at least one number, with the lower end first")
    return {"low": low.tolist(), "high": high.tolist()}


def declarations(setting: str, value: Any) -> dict[str, Any] | None:
    """The check of the setting `controls`. A `Box` becomes lists of its bounds, which a file can hold."""
    if not isinstance(value, Mapping | None):
        raise ValueError(f"{setting} is {value!r}, expected names with a count or a Box each, as in {{'split': 4}}")
    for name in value or ():
        if not isinstance(name, str) or not name or name in BUILT_IN:
            raise ValueError(f"{setting} has the name {name!r}, expected a word other than {', '.join(BUILT_IN)}")
    return {name: _declaration(f"{setting}[{name!r}]", kind) for name, kind in (value or {}).items()} or None
