"""The two kinds of data that cross every interface: a slot's channels and the surface's coefficients."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from starris_env.checks import finite_array

CASCADES = ("downlink", "interference", "uplink")
FIELDS = ("direct", *CASCADES, "self_interference")


def _per_element(**arrays: ArrayLike) -> list[np.ndarray]:
    checked = {name: finite_array(name, value, complex) for name, value in arrays.items()}
    first, shape = next((name, array.shape) for name, array in checked.items())
    if not shape or not shape[-1]:
        raise ValueError(f"{first} has shape {shape}, expected (..., M) with at least one element")
    for name, array in checked.items():
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, expected {shape} like {first}")
    return list(checked.values())


def _per_slot(name: str, value: ArrayLike, dtype: type, shape: tuple[int, ...]) -> np.ndarray:
    array = finite_array(name, value, dtype)
    if array.shape == shape:
        return array
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}: one value for each slot")
    return np.full(shape, array)


@dataclass(init=False, eq=False)
class Channels:
    """One slot's channels, or a batch along leading axes, each scaled by the root of its transmit SNR.

    Attributes:
        direct: `(...)` complex, √γ̄₁ f.
        downlink: `(..., M)` complex, √γ̄₁ v g_d.
        interference: `(..., M)` complex, √γ̄₂′ v u.
        uplink: `(..., M)` complex, √(P₂/σ²) g_u u.
        self_interference: `(...)` real, γ̄₁ |g_AP|².
    """

    direct: np.ndarray
    downlink: np.ndarray
    interference: np.ndarray
    uplink: np.ndarray
    self_interference: np.ndarray

    def __init__(
        self,
        direct: ArrayLike,
        downlink: ArrayLike,
        interference: ArrayLike,
        uplink: ArrayLike,
        self_interference: ArrayLike = 0.0,
    ) -> None:
        self.downlink, self.interference, self.uplink = _per_element(
            downlink=downlink, interference=interference, uplink=uplink
        )
        self.direct = _per_slot("direct", direct, complex, self.shape)
        self.self_interference = _per_slot("self_interference", self_interference, float, self.shape)
        if (self.self_interference < 0).any():
            raise ValueError(f"self_interference is {self.self_interference.min()}, expected a power of at least 0")

    @classmethod
    def _trusted(cls, arrays: list[Any]) -> Self:
        channels = cls.__new__(cls)
        for name, array in zip(FIELDS, arrays, strict=True):
            setattr(channels, name, np.asarray(array))
        return channels

    @classmethod
    def zeros(cls, slots: int, num_elements: int) -> Self:
        """A batch of empty slots to fill in place."""
        cascades = [np.zeros((slots, num_elements), complex) for _ in CASCADES]
        return cls._trusted([np.zeros(slots, complex), *cascades, np.zeros(slots)])

    @classmethod
    def stack(cls, slots: "list[Channels]", axis: int = 0) -> Self:
        """Join slots, or batches of one shape, along a new leading axis (`axis` counts from the front)."""
        return cls._trusted([np.stack([getattr(slot, name) for slot in slots], axis) for name in FIELDS])

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes: `()` for one slot."""
        return self.downlink.shape[:-1]

    @property
    def num_elements(self) -> int:
        return self.downlink.shape[-1]

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The five fields in the constructor's order."""
        return self.direct, self.downlink, self.interference, self.uplink, self.self_interference

    def __getitem__(self, index: Any) -> Self:
        """A copy of the slots that `index` picks along the leading axes."""
        index = index if isinstance(index, tuple) else (index,)
        whole = (*index, slice(None))
        return self._trusted([np.array(getattr(self, name)[whole if name in CASCADES else index]) for name in FIELDS])

    def flat(self) -> Self:
        """The same slots along one leading axis, laid out as the compiled kernels expect."""
        shapes = [(-1, self.num_elements) if name in CASCADES else (-1,) for name in FIELDS]
        return self._trusted(
            [
                np.require(a.reshape(shape), requirements=["C", "W"])
                for a, shape in zip(self.arrays(), shapes, strict=True)
            ]
        )


@dataclass(init=False, eq=False)
class Coefficients:
    """The surface's setting for one slot, or a batch along leading axes.

    Attributes:
        reflect, transmit: `(..., M)` complex.
        downlink_share: `None` in full duplex. Under time switching, the `(...)` share of the slot in which the
            surface reflects; it transmits for the rest.
    """

    reflect: np.ndarray
    transmit: np.ndarray
    downlink_share: np.ndarray | None

    def __init__(self, reflect: ArrayLike, transmit: ArrayLike, downlink_share: ArrayLike | None = None) -> None:
        self.reflect, self.transmit = _per_element(reflect=reflect, transmit=transmit)
        self.downlink_share = None
        if downlink_share is not None:
            self.downlink_share = _per_slot("downlink_share", downlink_share, float, self.reflect.shape[:-1])
            if ((self.downlink_share < 0) | (self.downlink_share > 1)).any():
                raise ValueError(f"downlink_share is {downlink_share}, expected a share from 0 to 1")
