"""Tensors that behave as NumPy's arrays do, while a user's function runs. Importing this module loads torch.

A function is written and tried in an env, on NumPy. In torch the same lines would compute `0.1 * integers` in single
precision, and would refuse a real matrix times a complex one, `x[::-1]`, and a NumPy array as an operand. All that is
mended here for the calling thread alone: torch's default dtype belongs to the whole process, and is left as it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DOUBLE_OF = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NOT_TORCHS = (np.ndarray, list, tuple)
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def as_tensor(value: Any) -> Tensor:
    """With NumPy's types. A list may hold tensors, whose gradients are kept."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor | list | tuple) for item in value):
        return torch.stack([as_tensor(item) for item in value])
    return torch.from_numpy(np.array(value))


def is_whole(value: Any) -> bool:
    """Whether this is a tensor of integers or of truth values."""
    return isinstance(value, Tensor) and not value.is_floating_point() and not value.is_complex()


def _steps_back(part: Any) -> bool:
    return isinstance(part, slice) and part.step is not None and part.step < 0


def _axes_indexed(part: Any) -> int:
    """How many axes one part of an index stands for, unless it is `...`."""
    if part is None or part is Ellipsis:
        return 0
    is_mask = isinstance(part, Tensor | np.ndarray) and part.dtype in (torch.bool, bool)
    return part.ndim if is_mask else 1


def _index_backwards(x: Tensor, index: tuple[Any, ...]) -> Tensor:
    """`x[index]`, where a slice with a negative step becomes one with a positive step on the flipped axis."""
    forwards = []
    axis = 0
    for part in index:
        if _steps_back(part):
            last = x.shape[axis] - 1
            start, stop, step = part.indices(last + 1)
            x = x.flip(axis)
            forwards.append(slice(last - start, last - stop, -step))
        else:
            forwards.append(part)
        axis += x.ndim - sum(map(_axes_indexed, index)) if part is Ellipsis else _axes_indexed(part)
    return x[tuple(forwards)]


class Operand(Tensor):
    """A tensor whose operators also take NumPy's arrays and lists. Torch refuses those before any mode sees them."""

    # As `nn.Parameter` does: results are plain tensors. The default hook would treble the time of a small operation.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __hash__ = Tensor.__hash__

    def __getitem__(self, index: Any) -> Tensor:
        parts = index if isinstance(index, tuple) else (index,)
        if any(map(_steps_back, parts)):
            return _index_backwards(self, parts)
        return super().__getitem__(index)


def _taking_arrays(name: str) -> Callable[[Tensor, Any], Tensor]:
    plain = getattr(Tensor, name)

    def operator(self: Tensor, other: Any) -> Tensor:
        if isinstance(other, _NOT_TORCHS):
            other = as_tensor(other).to(self.device)
        return plain(self, other)

    return operator


for _name in (
    *(f"__{form}{operation}__" for operation in _ARITHMETIC for form in ("", "r", "i")),
    *(f"__{operation}__" for operation in (*_COMPARISONS, "matmul", "rmatmul")),
):
    setattr(Operand, _name, _taking_arrays(_name))


def as_operand(value: Any) -> Any:
    """A tensor that nobody else holds becomes an `Operand`, in place, which adds no step to its gradient's way."""
    if type(value) is Tensor:
        value.__class__ = Operand
    return value


def _in_common_type(arguments: Any) -> list[Any]:
    dtype = functools.reduce(torch.promote_types, [each.dtype for each in arguments if isinstance(each, Tensor)])
    return [each.to(dtype) if isinstance(each, Tensor) else each for each in arguments]


def _detached(arguments: Any) -> list[Any]:
    return [each.detach() if isinstance(each, Tensor) else each for each in arguments]


def _truths_as_numbers(arguments: Any) -> list[Any]:
    return [each.long() if isinstance(each, Tensor) and each.dtype is torch.bool else each for each in arguments]


# What some of torch's functions need done to their arguments, by the function's name.
_PREPARATIONS = {
    **dict.fromkeys(("matmul", "__matmul__", "__rmatmul__", "dot", "einsum", "tensordot"), _in_common_type),
    **dict.fromkeys(("linalg_solve", "linalg_vecdot", "linalg_cross"), _in_common_type),
    **dict.fromkeys(("floor_divide", "__floordiv__", "__rfloordiv__"), _detached),  # torch refuses their slope of 0
    **dict.fromkeys(("sub", "__sub__", "__rsub__"), _truths_as_numbers),
}


class LikeNumpy(TorchFunctionMode):
    """Within it, types mix as in NumPy, and every new tensor is an `Operand`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _PREPARATIONS:
            args = _PREPARATIONS[name](args)
        result = func(*args, **kwargs)
        if type(result) is Tensor:
            if result.dtype in DOUBLE_OF and _all_whole(args):  # torch has fallen back on its default dtype
                result = func(*(each.double() if is_whole(each) else each for each in args), **kwargs)
            if id(result) not in map(id, args):
                as_operand(result)
        elif isinstance(result, tuple) and name != "__get__":  # which gives only shapes, and is called most often
            for part in result:
                if id(part) not in map(id, args):
                    as_operand(part)
        return result


def _all_whole(arguments: Any) -> bool:
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    return bool(tensors) and all(map(is_whole, tensors))
