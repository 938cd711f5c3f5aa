"""Each kind of control as real entries that an ascent can move.

An entry may have bounds, at which the ascent holds it for as long as its gradient points outwards. Every map has a
slope there, so a value that has reached its limit can leave it again.
"""

import numpy as np
import torch
from torch import Tensor

from baselines.core.namespace import TorchNamespace
from starris_env.problem.controls import Beams, Control, Phases, Shares
from starris_env.problem.declarations import BUILT_IN

_XP = TorchNamespace()
_SLOPE = 0.4  # of u · (u + slope) at the bound u = 0
_INSIDE = 1e-15  # the share of its range that a value keeps from the ends, where a root has no finite slope
_NEAR = 1 / 30  # of its range from a landmark, within which a value takes steps as small as that distance
_WEAKEST_START = 0.01  # of an uplink user's power


def _unit(values: Tensor) -> Tensor:
    return values * torch.rsqrt((values * values).sum(-1, keepdim=True) + 1e-300)


def _bent(entries: Tensor) -> Tensor:
    """Nearly a square, for entries from 0 up."""
    return entries * (entries + _SLOPE)


def _unbent(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values + _SLOPE**2 / 4) - _SLOPE / 2


def _fractions(encoded: np.ndarray) -> np.ndarray:
    return ((encoded + 1) / 2).clip(0, 1)


class Coordinates:
    """The entries of one control. They are stretched so that they have about the curvature of the surface's angles.

    Attributes:
        lower, upper: `(size,)`, the entries' bounds.
    """

    def __init__(self, control: Control, stretch: float) -> None:
        self.control = control
        self.stretch = stretch / max(self._parts(), 1) ** 0.5
        lower, upper = self._bounds()
        self.lower, self.upper = self.stretch * lower, self.stretch * upper
        self.size = len(lower)

    def values(self, entries: Tensor) -> Tensor:
        """The control's legal values for entries `(..., size)`."""
        return self._values(entries / self.stretch)

    def entries(self, values: np.ndarray, margin: float) -> np.ndarray:
        """The inverse, for a flat batch. With a `margin`, nothing is silent, as silence has no gradient."""
        encoded = self.control.encode(values).reshape(len(values), self.control.size)
        return (self.stretch * self._entries(encoded, margin)).clip(self.lower, self.upper)

    def scales(self, entries: np.ndarray) -> np.ndarray:
        """How large a step suits each of the entries `(..., size)`, as a share of the usual one."""
        return np.ones_like(entries)

    def depths(self) -> slice:
        """Which entries say how far a power is below the full one."""
        return slice(0, 0)

    def at_depth(self, amplitudes: np.ndarray) -> np.ndarray:
        """What such an entry is for these shares of the full amplitude."""
        return self.stretch * _unbent(-np.log(amplitudes)).clip(0)

    def _parts(self) -> int:
        """How many values share the control's effect, so that each has that much less curvature."""
        return 1 if self.control.name in BUILT_IN else self.control.size

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Before they are stretched."""
        return np.zeros(self.control.size), np.full(self.control.size, np.inf)

    def _values(self, entries: Tensor) -> Tensor:
        raise NotImplementedError

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        """From the values as an action holds them."""
        raise NotImplementedError


class Interval(Coordinates):
    """The fraction of the way through the range.

    Its landmarks are the two ends, and the value 0 if that lies between. The best value may be a millionth of the range
    from one of them.

    Attributes:
        zero: `(size,)`, the entries of the legal values that are nearest to 0.
    """

    def __init__(self, control: Control, stretch: float) -> None:
        super().__init__(control, stretch)
        nearest = np.broadcast_to(np.clip(0.0, control.low, control.high), control.shape)
        self.zero = self.entries(nearest[None], 0.0)[0]

    def scales(self, entries: np.ndarray) -> np.ndarray:
        distances = np.min([np.abs(entries - each) for each in (self.lower, self.upper, self.zero)], axis=0)
        shares = np.minimum(distances / (_NEAR * self.stretch), 1)
        return np.where(distances > 0, shares, 1)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.control.size, _INSIDE), np.full(self.control.size, 1 - _INSIDE)

    def _values(self, entries: Tensor) -> Tensor:
        return self.control.at(_XP, entries)

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        return _fractions(encoded)


class _Powers(Coordinates):
    """An amplitude is about exp(-u²), which reaches full power and a millionth of it alike."""

    def depths(self) -> slice:
        return slice(0, self.size)

    def _values(self, entries: Tensor) -> Tensor:
        return torch.exp(-2 * _bent(entries))

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        powers = _fractions(encoded).clip(_WEAKEST_START if margin else 1e-30)
        return _unbent(-np.log(powers) / 2)


class _Shares(Coordinates):
    """Each entry's claim is about its square."""

    def _parts(self) -> int:
        return self.control.size // self.control.shape[-1]

    def _values(self, entries: Tensor) -> Tensor:
        claims = _bent(entries).reshape(*entries.shape[:-1], *self.control.shape) + 1e-30
        return claims / claims.sum(-1, keepdim=True)

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        return _unbent(_fractions(encoded).clip(margin**2))


class _Beams(Coordinates):
    """A direction, and one more entry u for a norm of about exp(-u²)."""

    def depths(self) -> slice:
        return slice(self.size - 1, self.size)

    def _parts(self) -> int:
        return 1

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = np.append(np.full(self.control.size, -np.inf), 0)
        return lower, np.full(len(lower), np.inf)

    def _values(self, entries: Tensor) -> Tensor:
        direction, depth = entries.split([self.control.size, 1], -1)
        pairs = _unit(direction) * torch.exp(-_bent(depth))
        return torch.view_as_complex(pairs.reshape(*entries.shape[:-1], *self.control.shape, 2))

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        norm = np.linalg.norm(encoded, axis=1, keepdims=True) + 1e-30
        depth = _unbent(-np.log(np.minimum(norm, 1)))
        return np.hstack([encoded / norm, depth])


class _Angles(Coordinates):
    """Of numbers of size 1."""

    def _parts(self) -> int:
        return self.control.size // 2

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self._parts(), -np.inf), np.full(self._parts(), np.inf)

    def _values(self, entries: Tensor) -> Tensor:
        return torch.complex(entries.cos(), entries.sin()).reshape(*entries.shape[:-1], *self.control.shape)

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        return np.arctan2(encoded[:, 1::2], encoded[:, 0::2])


def coordinates_of(control: Control, stretch: float) -> Coordinates:
    if isinstance(control, Beams):
        return _Beams(control, stretch)
    if isinstance(control, Phases):
        return _Angles(control, stretch)
    if isinstance(control, Shares):
        return _Shares(control, stretch)
    if control.name == "uplink_powers":
        return _Powers(control, stretch)
    return Interval(control, stretch)
