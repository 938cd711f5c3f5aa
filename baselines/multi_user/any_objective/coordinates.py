"""Each kind of control as real entries that an ascent can move."""

import numpy as np
import torch
from torch import Tensor

from baselines.core.namespace import TorchNamespace
from starris_env.problem.controls import BUILT_IN, Control, Precoder, Shares

_XP = TorchNamespace()


def _unit(values: Tensor) -> Tensor:
    return values * torch.rsqrt((values * values).sum(-1, keepdim=True) + 1e-300)


class Coordinates:
    """The entries of one control. They are stretched so that they have about the curvature of the surface's angles."""

    def __init__(self, control: Control, stretch: float) -> None:
        self.control = control
        self.size = control.size
        self.stretch = stretch if control.name in BUILT_IN else stretch / max(control.size, 1) ** 0.5

    def values(self, entries: Tensor) -> Tensor:
        """The control's legal values for entries `(..., size)`."""
        return self._values(entries / self.stretch)

    def entries(self, values: np.ndarray, margin: float) -> np.ndarray:
        """The inverse, for a flat batch. It keeps a `margin` from the bounds, where an ascent has no gradient."""
        encoded = self.control.encode(values).reshape(len(values), self.control.size)
        return self.stretch * self._entries(encoded, margin)

    def _values(self, entries: Tensor) -> Tensor:
        raise NotImplementedError

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        """From the values as an action holds them."""
        raise NotImplementedError


def _fractions(encoded: np.ndarray) -> np.ndarray:
    return ((encoded + 1) / 2).clip(0, 1)


class _Interval(Coordinates):
    """A value lies sin² u of the way through its range."""

    def _values(self, entries: Tensor) -> Tensor:
        return self.control.at(_XP, torch.sin(entries) ** 2)

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        return np.arcsin(np.sqrt(_fractions(encoded))).clip(margin, np.pi / 2 - margin)


class _Powers(Coordinates):
    """An amplitude is exp(-u²), which reaches full power and a millionth of it alike."""

    def _values(self, entries: Tensor) -> Tensor:
        return torch.exp(-2 * entries * entries)

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        depths = np.sqrt(-np.log(_fractions(encoded) + 1e-30).clip(None, 0) / 2)
        return depths.clip(margin, 0.15 / margin) if margin else depths


class _Shares(Coordinates):
    """The squares of a unit vector."""

    def _values(self, entries: Tensor) -> Tensor:
        return _unit(entries) ** 2

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        return np.sqrt(_fractions(encoded)).clip(margin)


class _Beams(Coordinates):
    """A direction, and one more entry u for the norm exp(-u²)."""

    def __init__(self, control: Control, stretch: float) -> None:
        super().__init__(control, stretch)
        self.size += 1

    def _values(self, entries: Tensor) -> Tensor:
        direction, depth = entries.split([self.control.size, 1], -1)
        pairs = _unit(direction) * torch.exp(-depth * depth)
        return torch.view_as_complex(pairs.reshape(*entries.shape[:-1], *self.control.shape, 2))

    def _entries(self, encoded: np.ndarray, margin: float) -> np.ndarray:
        norm = np.linalg.norm(encoded, axis=1, keepdims=True) + 1e-30
        depth = np.sqrt(-np.log(np.minimum(norm, 1))).clip(margin)
        return np.hstack([encoded / norm, depth])


def coordinates_of(control: Control, stretch: float) -> Coordinates:
    if isinstance(control, Precoder):
        return _Beams(control, stretch)
    if isinstance(control, Shares):
        return _Shares(control, stretch)
    if control.name == "uplink_powers":
        return _Powers(control, stretch)
    return _Interval(control, stretch)
