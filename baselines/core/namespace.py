"""The `xp` of a `Reception` whose arrays are tensors. Importing this module loads torch."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as standard
from torch import Tensor

from baselines.core.like_numpy import DOUBLE_OF, LikeNumpy, as_operand, as_tensor, is_whole

_CREATE = {"arange", "empty", "eye", "full", "linspace", "ones", "zeros", "fftfreq", "rfftfreq"}
_TAKE_NO_ARRAY = {*_CREATE, "broadcast_shapes", "can_cast", "finfo", "from_dlpack", "iinfo", "isdtype", "result_type"}
_TAKE_A_LIST = {"concat", "concatenate", "hstack", "stack", "vstack"}
_TAKE_NO_INTEGERS = {"hypot", "logaddexp", "mean", "nextafter", "std", "var"}
# For those that begin with more than one array, how many. `pow` is quicker and safer with a plain exponent.
_NUM_ARRAYS = {"where": 3, "broadcast_arrays": None, "meshgrid": None, "einsum": 0} | dict.fromkeys(
    (
        *("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "atan2", "copysign", "hypot"),
        *("logaddexp", "nextafter", "equal", "not_equal", "greater", "greater_equal", "less", "less_equal", "isin"),
        *("logical_and", "logical_or", "logical_xor", "matmul", "vecdot", "tensordot", "cross", "outer", "solve"),
        *("take", "take_along_axis", "searchsorted"),
    ),
    2,
)
_NUMPY_NAMES = {"array": "asarray", "power": "pow", "amin": "min", "amax": "max", "conjugate": "conj"}


def _look_up(module: Any, name: str) -> Any:
    if (name.startswith("_") and not name.startswith("__array_")) or not hasattr(module, name):
        raise AttributeError(f"xp has no {name!r} in a solver: keep to the functions of the array API standard")
    return getattr(module, name)


def _taking_numbers(function: Any) -> Any:
    return lambda first, *more, **keywords: function(as_tensor(first), *more, **keywords)


class TorchNamespace:
    """The array API on torch. With a `softness`, minima and maxima are rounded off by about that share of their size.

    An ascent stalls on the ridge of a true minimum, so a solver starts soft and sharpens it. That serves a user's
    function as it serves ours. A soft minimum of positive numbers is positive, and depends on its own slot alone, for
    which the arrays must lead with the solver's two batch axes.
    """

    def __init__(self, softness: float = 0.0) -> None:
        self._softness = softness

    def __getattr__(self, name: str) -> Any:
        if name in _NUMPY_NAMES:
            return getattr(self, _NUMPY_NAMES[name])
        found = _look_up(standard, name)
        if callable(found) and name not in {*_TAKE_NO_ARRAY, *_TAKE_A_LIST, "einsum"}:
            found = _taking_numbers(found)
        vars(self)[name] = found
        return found

    @property
    def for_users(self) -> "StandardTorch":
        """The namespace that a user's function gets in place of this one."""
        return StandardTorch(self._softness)

    def asarray(self, values: Any, /, dtype: Any = None, *, device: Any = None, copy: bool | None = None) -> Tensor:
        return as_tensor(values).to(dtype=dtype, device=device, copy=bool(copy))

    def _soft_min(self, x: Tensor, axis: int) -> Tensor:
        """Along one axis, which is kept: a power mean where the numbers are positive, and else a log-sum-exp."""
        fixed = x.detach()
        least = fixed.amin(axis, keepdim=True)
        positive = least > 0
        if positive.all():
            return torch.exp(-self._softness * torch.logsumexp(x.log() / -self._softness, axis, keepdim=True))
        sizes = fixed.abs().nan_to_num(posinf=0)
        width = self._softness * sizes.mean(list({*range(2, x.ndim), axis % x.ndim}), keepdim=True) + 1e-300
        soft = least - width * torch.exp((least - x) / width).sum(axis, keepdim=True).log()
        if positive.any():
            soft = torch.where(positive, self._soft_min(torch.where(positive, x, 1.0), axis), soft)
        return soft

    def min(self, x: Any, /, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        x = as_tensor(x)
        if not self._softness or not x.requires_grad or axis is None:
            return standard.min(x, axis=axis, keepdims=keepdims)
        for each in axis if isinstance(axis, tuple) else (axis,):
            x = self._soft_min(x, each) if x.shape[each] > 1 else x
        return x if keepdims else x.squeeze(axis)

    def max(self, x: Any, /, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        x = as_tensor(x)
        if not x.requires_grad:  # which truth values, that have no negative, never do
            return standard.max(x, axis=axis, keepdims=keepdims)
        return -self.min(-x, axis, keepdims=keepdims)

    def minimum(self, first: Any, second: Any, /) -> Tensor:
        return self.min(torch.stack(torch.broadcast_tensors(as_tensor(first), as_tensor(second)), -1), -1)

    def maximum(self, first: Any, second: Any, /) -> Tensor:
        return self.max(torch.stack(torch.broadcast_tensors(as_tensor(first), as_tensor(second)), -1), -1)


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return as_tensor(value)
    return value.item() if isinstance(value, np.generic) else value


def _in_double_precision(create: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def created(*arguments: Any, dtype: Any = None, **keywords: Any) -> Tensor:
        arguments = tuple(map(_from_numpy, arguments))
        made = create(*arguments, dtype=dtype, **keywords)
        if dtype is None and made.dtype in DOUBLE_OF:
            made = create(*arguments, dtype=DOUBLE_OF[made.dtype], **keywords)
        return made

    return created


def _taking_numpy(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, for NumPy's arrays, lists and numbers wherever it takes a tensor."""
    count = _NUM_ARRAYS.get(name, 1)

    def called(*arguments: Any, **keywords: Any) -> Any:
        if name in _TAKE_A_LIST:
            arrays: list[Any] = [[as_tensor(each) for each in arguments[0]]]
        else:
            arrays = [as_tensor(each) for each in arguments[:count]]
        if name in _TAKE_NO_INTEGERS:
            arrays = [each.double() if is_whole(each) else each for each in arrays]
        others = map(_from_numpy, arguments[len(arrays) :])
        return function(*arrays, *others, **{key: _from_numpy(value) for key, value in keywords.items()})

    return called


@functools.cache
def _for_users(module: Any, name: str) -> Any:
    found = _look_up(module, name)
    if name in ("linalg", "fft") and module is standard:
        return _Extension(found)
    if name in _CREATE:
        return _in_double_precision(found)
    if not callable(found) or name in _TAKE_NO_ARRAY:
        return found
    return _taking_numpy(name, found)


class _Extension:
    """`xp.linalg` or `xp.fft`."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _for_users(self._module, name)


class StandardTorch(TorchNamespace):
    """The same for a user's function, which was tried on NumPy. It is to be used within `like_numpy()`."""

    like_numpy = LikeNumpy

    def __getattr__(self, name: str) -> Any:
        if name in _NUMPY_NAMES:
            return getattr(self, _NUMPY_NAMES[name])
        return _for_users(standard, name)

    def asarray(self, values: Any, /, dtype: Any = None, *, device: Any = None, copy: bool | None = None) -> Tensor:
        tensor = super().asarray(values, dtype, device=device, copy=copy)
        return tensor if tensor is values else as_operand(tensor)

    # An old array-api-compat clips through `torch.asarray`, which warns, and cannot copy in `reshape`.
    def clip(self, x: Any, /, min: Any = None, max: Any = None) -> Tensor:
        x = as_tensor(x)
        if min is None and max is None:
            return x.clone()
        low, high = (None if bound is None else as_tensor(bound).to(x.device) for bound in (min, max))
        return torch.clamp(x, low, high)

    def reshape(self, x: Any, /, shape: tuple[int, ...], *, copy: bool | None = None) -> Tensor:
        reshaped = as_tensor(x).reshape(shape)
        return reshaped.clone() if copy else reshaped
