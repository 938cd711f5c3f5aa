"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # nogil kernels on ordinary threads survive a fork; Numba's own parallel pool does not.
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile in every process
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, so that every processor gives the same bits."""
    return _compile(function, fastmath=False)


def inlined(function: Function) -> Function:
    """A strict kernel that is pasted into its caller, whose loop can then use SIMD."""
    return _compile(function, fastmath=False, inline="always")


def summing_kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, which SIMD needs. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
