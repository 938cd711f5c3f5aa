"""Batches of slots: what every scenario's channels can do."""

import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from starris_env.core import checks
from starris_env.problem.physics import Effective

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Slots:
    """Named arrays that share their leading axes. One slot has none."""

    AXES: ClassVar[dict[str, int]]  # each array's name, and how many axes it has after the leading ones
    xp: ClassVar[Any] = np  # the arrays' namespace; a solver's slots hold tensors

    def with_arrays(self, arrays: Sequence[Any], xp: Any = np) -> Self:
        """Slots of the same link that hold these arrays, in the order of `AXES`. They are not checked."""
        made = object.__new__(type(self))
        made.__dict__ = self.__dict__.copy()
        made.__dict__.update(zip(self.AXES, map(xp.asarray, arrays), strict=True))
        made.__dict__.pop("xp", None)
        if xp is not np:
            made.__dict__["xp"] = xp
        return made

    def replace(self, **arrays: Any) -> Self:
        """The same slots with other arrays under these names, as a `channel_map` returns them."""
        for name in arrays.keys() - self.AXES.keys():
            checks.known("hop", name, self.AXES)
        return self.with_arrays([arrays.get(name, getattr(self, name)) for name in self.AXES], self.xp)

    def lent(self, batch: tuple[int, ...], xp: Any = None) -> Self:
        """A copy for a user's function, with all the axes of the `batch`, and with the namespace `xp`."""
        xp = xp or self.xp
        copies = []
        for array, axes in zip(self.arrays(), self.AXES.values(), strict=True):
            shape = (*batch, *array.shape[array.ndim - axes :])
            copy = 1 * array
            copies.append(copy if copy.shape == shape else xp.broadcast_to(copy, shape))
        return self.with_arrays(copies, xp).with_sides(self.sides)  # `sides` is a new array

    def effective(self, surface: Any) -> Effective:
        """The channels under a radiated surface `(..., 2, M)`, on NumPy and torch alike."""
        raise NotImplementedError

    def checked(self) -> Self:
        """The same slots, checked again, as their arrays may have been changed in place."""
        return type(self)(**{name: value for name, value in vars(self).items() if name != "xp"})

    @classmethod
    def stack(cls, slots: Sequence[Any], axis: int = 0) -> Self:
        """Join slots, or batches of one shape, along a new leading axis (`axis` counts from the front)."""
        if not len(slots):
            raise ValueError("there are no slots to stack")
        by_name = zip(*[slot.arrays() for slot in slots], strict=True)
        return slots[0].with_arrays([np.stack(arrays, axis) for arrays in by_name])

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes: `()` for one slot."""
        name, axes = next(iter(self.AXES.items()))
        array = getattr(self, name)
        return array.shape[: array.ndim - axes]

    @property
    def num_elements(self) -> int:
        raise NotImplementedError

    @property
    def sizes(self) -> dict[str, Any]:
        """The settings that a link needs to play these slots."""
        return {"num_elements": self.num_elements}

    @property
    def sides(self) -> np.ndarray:
        """All users' sides in one row, where they can change."""
        return np.zeros(0, np.int64)

    def with_sides(self, sides: np.ndarray) -> Self:
        """The same arrays under other `sides`. They are not checked."""
        return self

    def arrays(self) -> Any:
        """The arrays in the order of `AXES`, as a tuple."""
        return operator.itemgetter(*self.AXES)(self.__dict__)

    def __getitem__(self, index: Any) -> Self:
        """A copy of the slots that `index` picks along the leading axes."""
        index = index if isinstance(index, tuple) else (index,)
        pairs = zip(self.arrays(), self.AXES.values(), strict=True)
        return self.with_arrays([np.array(array[index + (slice(None),) * axes]) for array, axes in pairs])

    def fingerprints(self) -> np.ndarray:
        """A 48-bit hash of each slot, the same for equal values in single precision. It is 0 for an empty slot."""
        count, total = int(np.prod(self.shape)), np.uint64(0)
        for index, array in enumerate(self.arrays()):
            words = np.ascontiguousarray(array, np.complex64).reshape(count, array.size // count).view(np.uint64)
            odd = (2 * np.arange(words.shape[1], dtype=np.uint64) + np.uint64(1 + 2**40 * index)) * _MIXER
            total = total + ((words ^ (words >> np.uint64(29))) * odd).sum(axis=1)
        return (total >> np.uint64(16)).astype(np.int64).reshape(self.shape)

    def flat(self) -> Self:
        """The same slots along one leading axis, laid out as the compiled kernels expect."""
        shape = self.shape
        count = int(np.prod(shape))
        return self.with_arrays(
            [np.require(a.reshape(count, *a.shape[len(shape) :]), requirements=["C", "W"]) for a in self.arrays()]
        )


def alike_in_sides(sides: np.ndarray) -> list[Any]:
    """An index for each group of equal rows in `sides` `(slots, ·)`."""
    if len(sides) == 1 or (sides == sides[0]).all():
        return [slice(None)]
    kinds, kind_of = np.unique(sides, axis=0, return_inverse=True)
    return [np.flatnonzero(kind_of == kind) for kind in range(len(kinds))]


def by_sides(slots: Slots, sides: np.ndarray) -> list[tuple[Any, Slots]]:
    """Flat slots that each have their own row of `sides`, as batches that share them. Each comes with its index."""
    groups = alike_in_sides(sides)
    if len(groups) == 1:
        return [(groups[0], slots.with_sides(sides[0]))]
    return [(group, slots[group].flat().with_sides(sides[group[0]])) for group in groups]
