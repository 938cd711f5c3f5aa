"""The one way in which kernels are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """`cache=True`, but a hit does not import Numba's whole compiler, which is a fifth of the time to a first step."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, OSError):  # another Numba's internals, or an unreadable cache
            return super().load_overload(sig, target_context)


def _compile(function: Function, **options: Any) -> Function:
    # nogil kernels on ordinary threads survive a fork; Numba's own parallel pool does not.
    options.update(nogil=True, error_model="numpy")
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in every process
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, so that every processor gives the same bits."""
    return _compile(function, fastmath=False)


def inlined(function: Function) -> Function:
    """A strict kernel that is pasted into its caller, whose loop can then use SIMD."""
    return _compile(function, fastmath=False, inline="always")


def summing_kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, which SIMD needs. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
