"""The `xp` that a user's function gets in an env: NumPy, completed to the array API standard.

NumPy 2 follows the standard in all but a few functions, and its oldest allowed release lacks a few more. The namespace
of array-api-compat has them, but refuses NumPy's own forms such as `std(x, axis=-1, ddof=1)` and `sort(x, -1)`, which
programs use. So NumPy's own function is taken wherever it takes the standard's arguments too.
"""

import contextlib
from typing import Any

import numpy as np


class StandardNumpy:
    """All of NumPy's names, and all of the standard's."""

    like_numpy = contextlib.nullcontext  # what a solver's namespace needs around a user's function

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and not name.startswith("__array_"):
            raise AttributeError(name)
        if hasattr(np, name):
            found = getattr(np, name)
        else:
            from array_api_compat import numpy as completed  # slow to import, and seldom needed

            found = getattr(completed, name, None)
            if found is None:
                raise AttributeError(f"xp has no {name!r}: it has the functions of the array API standard")
        vars(self)[name] = found
        return found

    @staticmethod
    def sort(x: Any, axis: int | None = -1, *more: Any, descending: bool = False, **keywords: Any) -> np.ndarray:
        ascending = np.sort(x, axis, *more, **keywords)
        return np.flip(ascending, axis) if descending else ascending

    @staticmethod
    def argsort(
        x: Any, axis: int | None = -1, kind: Any = None, *, descending: bool = False, stable: bool = True
    ) -> Any:
        """Equal values keep their order, in either direction."""
        kind = kind or ("stable" if stable else None)
        if not descending:
            return np.argsort(x, axis, kind)
        from_the_end = np.flip(np.argsort(np.flip(x, axis), axis, kind), axis)
        return np.size(x, axis) - 1 - from_the_end

    @staticmethod
    def clip(x: Any, min: Any = None, max: Any = None, *more: Any, **keywords: Any) -> np.ndarray:
        low = keywords.pop("a_min", min)
        high = keywords.pop("a_max", max)
        if low is None and high is None:
            return np.array(x)
        return np.clip(x, low, high, *more, **keywords)

    @staticmethod
    def take_along_axis(x: Any, indices: Any, axis: int | None = -1) -> np.ndarray:
        return np.take_along_axis(x, indices, axis)

    @staticmethod
    def reshape(x: Any, shape: Any, order: Any = "C", *, copy: bool | None = None) -> np.ndarray:
        reshaped = np.reshape(x, shape, order)
        return reshaped.copy() if copy else reshaped

    @staticmethod
    def astype(x: Any, dtype: Any, *, copy: bool = True, device: Any = None) -> np.ndarray:
        return np.asarray(x, device=device).astype(dtype, copy=copy)


STANDARD_NUMPY = StandardNumpy()
