"""The channels of an own system: arrays under any names, and the record of their shapes and sizes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from starris_env.core import checks
from starris_env.link.slots import Slots


class OwnChannels(Slots):
    """One slot of an own system, or a batch along leading axes. It reads like a dict, and other indices pick slots.

    Args:
        arrays: by name. Whole numbers and truth values become floats.
        leading_axes: how many axes at the front of every array count the slots.
    """

    def __init__(self, arrays: Mapping[str, Any], leading_axes: int = 0) -> None:
        if not isinstance(arrays, Mapping) or not arrays or not all(isinstance(name, str) for name in arrays):
            raise ValueError(f"the channels are {_kind_of(arrays)}, expected a dict with a name for each array")
        self._arrays = tuple(_numbers(name, values) for name, values in arrays.items())
        first_name, first = next(iter(arrays)), self._arrays[0]
        for name, array in zip(arrays, self._arrays, strict=True):
            if array.ndim < leading_axes or array.shape[:leading_axes] != first.shape[:leading_axes]:
                like = "" if name == first_name else f", and {first_name} has {first.shape}"
                raise ValueError(
                    f"{name} has shape {array.shape}{like}, expected the same {leading_axes} leading axes in every "
                    "array. A trace's are (episodes, slots, ...)"
                )
        vars(self)["AXES"] = {name: a.ndim - leading_axes for name, a in zip(arrays, self._arrays, strict=True)}

    def arrays(self) -> tuple[Any, ...]:
        return self._arrays

    def with_arrays(self, arrays: Sequence[Any], xp: Any = np) -> Self:
        made = object.__new__(type(self))
        vars(made).update(AXES=self.AXES, _arrays=tuple(map(xp.asarray, arrays)))
        if xp is not np:
            vars(made)["xp"] = xp
        return made

    def checked(self) -> Self:
        return type(self)(dict(self.items()), len(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        first = self._arrays[0]
        return tuple(first.shape[: first.ndim - next(iter(self.AXES.values()))])

    @property
    def sizes(self) -> dict[str, Any]:
        return {}

    def keys(self) -> Iterator[str]:
        return iter(self.AXES)

    def values(self) -> Iterator[Any]:
        return iter(self._arrays)

    def items(self) -> Iterator[tuple[str, Any]]:
        return zip(self.AXES, self._arrays, strict=True)

    def __iter__(self) -> Iterator[str]:
        return self.keys()

    def __getitem__(self, index: Any) -> Any:
        """The array of this name, or a copy of the slots that `index` picks along the leading axes."""
        return dict(self.items())[index] if isinstance(index, str) else super().__getitem__(index)

    def __repr__(self) -> str:
        return f"OwnChannels({', '.join(f'{name}: {tuple(array.shape)}' for name, array in self.items())})"


def _kind_of(value: Any) -> str:
    return f"a dict with the keys {list(value)}" if isinstance(value, Mapping) else f"a {type(value).__name__}"


def _numbers(name: str, values: Any) -> np.ndarray:
    """As a finite array in double precision, which is complex only if the values are."""
    if isinstance(values, bool) or getattr(values, "dtype", None) == np.dtype(bool):
        values = np.asarray(values, float)
    array = checks.finite_array(name, values, complex)
    return array if np.iscomplexobj(values) else array.real.copy()


class ArrayForm(NamedTuple):
    """What an env must know of one array in order to show it."""

    shape: tuple[int, ...]  # in one slot
    is_complex: bool
    rms: float  # by which the observation divides it

    @property
    def entries(self) -> int:
        """In an observation."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)


def _scale(array: np.ndarray) -> float:
    """The RMS to three digits. That of a real array is a power of two, so that whole numbers stay whole."""
    peak = np.abs(array).max(initial=0)
    if not peak:
        return 1.0
    rms = peak * np.sqrt(np.mean(np.abs(array / peak) ** 2))
    return float(f"{rms:.3g}") if np.iscomplexobj(array) else 2.0 ** round(math.log2(rms))


def forms_of(sample: OwnChannels) -> dict[str, ArrayForm]:
    """From typical slots."""
    leading = len(sample.shape)
    return {name: ArrayForm(a.shape[leading:], np.iscomplexobj(a), _scale(a)) for name, a in sample.items()}


def in_forms(given: Any, forms: Mapping[str, ArrayForm]) -> list[np.ndarray]:
    """One slot's arrays in the order of `forms`, if they still have those names and shapes. NaN is not looked for."""
    if not isinstance(given, Mapping | OwnChannels):
        raise ValueError(f"it returned {_kind_of(given)}, expected a dict with a name for each array")
    if set(given) != forms.keys():
        raise ValueError(f"it returned the arrays {list(given)}, and {list(forms)} at first: keep to one set")
    arrays = []
    for name, form in forms.items():
        array = np.asarray(given[name])
        if array.shape != form.shape:
            raise ValueError(
                f"it gave {name} the shape {array.shape}, and {form.shape} at first: an array must keep its shape, so "
                "fill what is absent with zeros"
            )
        if array.dtype.kind not in ("biufc" if form.is_complex else "biuf"):
            expected = "numbers" if form.is_complex else "real numbers as at first: add 0j to make it always complex"
            raise ValueError(f"it gave {name} as {array.dtype}, expected {expected}")
        arrays.append(array)
    return arrays


def batch_in_forms(given: Mapping[str, Any] | OwnChannels, forms: Mapping[str, ArrayForm]) -> OwnChannels:
    """Arrays of these names and shapes, after any leading axes that they share."""
    if set(given) != forms.keys():
        raise ValueError(f"it has the arrays {list(given)}, expected {list(forms)}")
    first_name, first_form = next(iter(forms.items()))
    leading = max(np.ndim(given[first_name]) - len(first_form.shape), 0)
    found = OwnChannels({name: given[name] for name in forms}, leading)
    arrays = []
    for (name, form), array in zip(forms.items(), found.arrays(), strict=True):
        if array.shape[leading:] != form.shape or (np.iscomplexobj(array) and not form.is_complex):
            expected = "complex" if form.is_complex else "real"
            raise ValueError(f"{name} is {array.dtype} {array.shape}, expected {expected} (..., *{form.shape})")
        arrays.append(array.astype(complex) if form.is_complex else array)
    return found.with_arrays(arrays)
