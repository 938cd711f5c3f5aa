"""What an action sets beside the surface. Each kind of control takes entries of an action to values that are legal."""

import dataclasses
import math
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.core.arrays import Array, Namespace

_ROUNDING = 1e-6
MAX_NUMBERS = 2**20  # of one control


def _clipped(xp: Namespace, values: Array, low: float, high: float) -> Array:
    """On a few numbers NumPy's `clip` takes twice as long as this."""
    return np.minimum(np.maximum(values, low), high) if xp is np else values.clip(low, high)


def _complex(xp: Namespace, pairs: Array) -> Array:
    """From Re and Im in turn along the last axis."""
    if xp is np:
        return pairs.astype(float, order="C").view(complex)
    return pairs[..., 0::2] + 1j * pairs[..., 1::2]


def _straight_through(xp: Namespace, exact: Array, entries: Array) -> Array:
    """The `exact` zeros and ones. In torch they take the gradient of the entries, as if nothing were rounded."""
    if xp is np:
        return exact.astype(float)
    return exact.to(entries.dtype) + (entries - entries.detach()) / 2


@dataclasses.dataclass(frozen=True)
class Control:
    """Numbers between `low` and `high`. An action's entry runs from -1 to 1 over that range."""

    shape: tuple[int, ...]
    _: dataclasses.KW_ONLY
    name: str = dataclasses.field(default="", repr=False)  # a user's own gets it from its key in `controls`
    meaning: str = dataclasses.field(default="as controls= declares", repr=False)  # of the shape
    low: Any = dataclasses.field(default=0.0, repr=False)
    high: Any = dataclasses.field(default=1.0, repr=False)
    default: Any = dataclasses.field(default=None, repr=False)  # where a design leaves it out

    def __post_init__(self) -> None:
        if not isinstance(self.shape, tuple):
            object.__setattr__(self, "shape", tuple(self.shape) if np.ndim(self.shape) else (self.shape,))

    @property
    def size(self) -> int:
        """Its entries in an action."""
        return math.prod(self.shape)

    def _shaped(self, flat: Array) -> Array:
        return flat.reshape((*flat.shape[:-1], *self.shape))

    def at(self, xp: Namespace, fractions: Array) -> Array:
        """The values that lie these fractions `(..., size)` of the way through the range."""
        values = self._shaped(fractions)
        if isinstance(self.low, float):
            return values
        low = xp.asarray(self.low, device=values.device)
        high = xp.asarray(self.high, device=values.device)
        return low + (high - low) * values

    def decode(self, xp: Namespace, entries: Array) -> Array:
        """The legal values that any finite entries `(..., size)` ask for."""
        return self.at(xp, (_clipped(xp, entries, -1.0, 1.0) + 1) / 2)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The entries that ask for legal values, with the values' leading axes."""
        return 2 * (values - self.low) / np.maximum(self.high - self.low, 1e-300) - 1

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        """Legal values, uniformly at random."""
        return self.at(np, rng.random((*batch, self.size)))

    def _array(self, values: Any, dtype: type) -> np.ndarray:
        array = checks.finite_array(self.name, values, dtype)
        if array.shape[max(array.ndim - len(self.shape), 0) :] != self.shape:
            expected = ", ".join(map(str, ["...", *self.shape]))
            raise ValueError(f"{self.name} has shape {array.shape}, expected ({expected}): {self.meaning}")
        return array

    def checked(self, values: Any) -> np.ndarray:
        """A user's values, if they are legal."""
        array = self._array(values, float)
        slack = _ROUNDING * (self.high - self.low)
        if ((array < self.low - slack) | (array > self.high + slack)).any():
            bounds = "shares from 0 to 1" if isinstance(self.low, float) else f"values from {self.low} to {self.high}"
            raise ValueError(f"{self.name} runs from {array.min():g} to {array.max():g}, expected {bounds}")
        return array


class Shares(Control):
    """A control of this `shape`: numbers from 0 up, which sum to 1 along the last axis.

    In the action each number has one entry, and that entry plus 1 is its claim.
    """

    def decode(self, xp: Namespace, entries: Array) -> Array:
        claims = self._shaped(_clipped(xp, entries + 1, 0.0, 2.0)) + 1e-30
        return claims / claims.sum(axis=-1, keepdims=True)

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        return rng.dirichlet(np.ones(self.shape[-1]), (*batch, *self.shape[:-1]))

    def checked(self, values: Any) -> np.ndarray:
        shares = super().checked(values)
        if (np.abs(shares.sum(axis=-1) - 1) > _ROUNDING).any():
            raise ValueError(f"{self.name} sums to {shares.sum(axis=-1)}, expected 1")
        return shares


class _Complex(Control):
    """The action holds the numbers row by row, each as Re and Im."""

    @property
    def size(self) -> int:
        return 2 * math.prod(self.shape)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, complex).view(float)


class Beams(_Complex):
    """A control of this `shape`: complex numbers whose norm, over all of them, is at most 1.

    That is a precoder under one limit on the power. The action holds them row by row, each as Re and Im, and they are
    scaled down if their norm passes 1.
    """

    def decode(self, xp: Namespace, entries: Array) -> Array:
        energy = (entries * entries).sum(axis=-1, keepdims=True)
        return self._shaped(_complex(xp, entries * _clipped(xp, energy, 1.0, math.inf) ** -0.5))

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        """At full power."""
        entries = rng.standard_normal((*batch, self.size))
        return self.decode(np, entries / np.linalg.norm(entries, axis=-1, keepdims=True))

    def checked(self, values: Any) -> np.ndarray:
        beams = self._array(values, complex)
        own_axes = tuple(range(-len(self.shape), 0))
        norm = np.sqrt((np.abs(beams) ** 2).sum(axis=own_axes)).max(initial=0)
        if norm > 1 + _ROUNDING:
            raise ValueError(f"{self.name} has the norm {norm:.6g}, expected at most 1: the channels hold the power")
        return beams


class Phases(_Complex):
    """A control of this `shape`: complex numbers of size 1.

    The action holds each as Re and Im, of which only the direction counts. Two zeros ask for 1.
    """

    def decode(self, xp: Namespace, entries: Array) -> Array:
        asked = _complex(xp, entries)
        asked = asked + (abs(asked) < 1e-150)
        return self._shaped(asked / abs(asked))

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        return np.exp(2j * np.pi * rng.random((*batch, *self.shape)))

    def checked(self, values: Any) -> np.ndarray:
        phasors = self._array(values, complex)
        if (np.abs(np.abs(phasors) - 1) > _ROUNDING).any():
            raise ValueError(f"{self.name} has numbers whose size is not 1: pass exp(1j * angles)")
        return phasors


class Discrete(Control):
    """Zeros and ones that stand for `count` decisions, each among `options`. An option is numbered from 0."""

    @property
    def count(self) -> int:
        raise NotImplementedError

    @property
    def options(self) -> int:
        raise NotImplementedError

    def of_options(self, chosen: np.ndarray) -> np.ndarray:
        """The values for the options `(..., count)`."""
        raise NotImplementedError

    def leanings(self, values: np.ndarray) -> np.ndarray:
        """`(..., count, options)`: the share of each option, in values that may lie between 0 and 1."""
        raise NotImplementedError

    def relaxed(self) -> Control:
        """The control whose values also fill the room between this one's."""
        raise NotImplementedError

    def drawn(self, rng: np.random.Generator, batch: tuple[int, ...]) -> np.ndarray:
        return self.of_options(rng.integers(self.options, size=(*batch, self.count)))

    def _zeros_and_ones(self, values: Any) -> np.ndarray:
        array = np.asarray(values)
        array = self._array(array.astype(float) if array.dtype == bool else array, float)
        if not np.isin(array, (0, 1)).all():
            raise ValueError(f"{self.name} holds other numbers than 0 and 1")
        return array


class Choice(Discrete):
    """One-hot rows. The action has an entry for each option, and the largest wins; of equal ones, the first."""

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def options(self) -> int:
        return self.shape[-1]

    def decode(self, xp: Namespace, entries: Array) -> Array:
        bids = self._shaped(entries)
        wins = bids.argmax(-1)[..., None] == xp.arange(self.options, device=bids.device)
        return _straight_through(xp, wins, bids)

    def of_options(self, chosen: np.ndarray) -> np.ndarray:
        one_hot = chosen[..., None] == np.arange(self.options)
        return one_hot.reshape((*chosen.shape[:-1], *self.shape)).astype(float)

    def leanings(self, values: np.ndarray) -> np.ndarray:
        return values.reshape((*values.shape[: -len(self.shape)], self.count, self.options))

    def relaxed(self) -> Control:
        return Shares(self.shape, name=self.name)

    def checked(self, values: Any) -> np.ndarray:
        one_hot = self._zeros_and_ones(values)
        if (one_hot.sum(axis=-1) != 1).any():
            raise ValueError(f"{self.name} is not one-hot: pass np.eye({self.options})[options]")
        return one_hot


class Switches(Discrete):
    """Each is 1 where its entry in the action is above 0."""

    @property
    def count(self) -> int:
        return self.size

    @property
    def options(self) -> int:
        return 2

    def decode(self, xp: Namespace, entries: Array) -> Array:
        return self._shaped(_straight_through(xp, entries > 0, entries))

    def of_options(self, chosen: np.ndarray) -> np.ndarray:
        return self._shaped(chosen.astype(float))

    def leanings(self, values: np.ndarray) -> np.ndarray:
        on = values.reshape((*values.shape[: -len(self.shape)], self.count))
        return np.stack([1 - on, on], axis=-1)

    def relaxed(self) -> Control:
        return Control(self.shape, name=self.name)

    def checked(self, values: Any) -> np.ndarray:
        return self._zeros_and_ones(values)
