"""An array as a file's headers describe it, and the checks that every format shares."""

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2**30
BLOCK_VALUES = 2**18
CASCADES_VERSION = 1
HOPS_VERSION = 2
MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)

Shape = tuple[int, ...]


class Stored(NamedTuple):
    """One of a file's variables. Nothing but its header is read until `read` is called."""

    name: str
    shape: Shape
    kind: str  # in its format's words: "complex128", "complex double", "struct"
    read: Callable[[], np.ndarray]  # finite numbers, of a real type if they are stored so
    is_numeric: bool = True

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.kind.startswith("complex")


def in_memory(name: str, values: np.ndarray) -> Stored:
    return Stored(name, values.shape, str(values.dtype), lambda: values)


def not_numbers(name: str, shape: Shape, kind: str, complaint: str) -> Stored:
    """A variable that is no obstacle unless it is needed."""

    def refuse() -> np.ndarray:
        raise ValueError(complaint)

    return Stored(name, shape, kind, refuse, is_numeric=False)


def matlab_object(name: str, shape: Shape, kind: str) -> Stored:
    way_out = {
        "struct": f": save its fields with save(file, '-struct', '{name}')",
        "cell": f": join its cells with cat(3, {name}{{:}})",
        "sparse": f": save full({name})",
        "table": f": save table2array({name})",
    }.get(kind, "")
    return not_numbers(name, shape, kind, f"{name} is a MATLAB {kind}, expected a full numeric array{way_out}")


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


@contextlib.contextmanager
def as_damage(kind: str, *more: type[Exception]) -> Iterator[None]:
    """Name the file's kind for the many ways in which a parser trips over broken bytes."""
    trips: tuple[type[Exception], ...] = (OSError, EOFError, LookupError, TypeError, RuntimeError, zlib.error, *more)
    try:
        yield
    except PermissionError:
        raise
    except trips as error:
        raise ValueError(f"it is damaged or not {kind} ({error})") from None


def refuse_non_finite(name: str, block: np.ndarray) -> None:
    if not np.isfinite(block).all():
        raise ValueError(
            f"{name} holds {block[~np.isfinite(block)].flat[0]}, expected finite numbers (no NaN or infinity)"
        )


def check_size(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise ValueError(
            f"its channels take at least {size_bytes:,} bytes, over the limit of {max_bytes:,}: "
            "split it, or pass load_trace a larger max_bytes"
        )


def check_version(version: float, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"its format_version is {version:g}, and this release reads {CASCADES_VERSION} for cascades and "
            f"{HOPS_VERSION} for hops: upgrade starris"
        )


def one_value(array: Stored) -> float:
    """The real number that an array holds."""
    if array.is_numeric and array.size != 1:
        raise ValueError(f"{array.name} has shape {array.shape}, expected one value")
    value = array.read().item()
    if value.imag:
        raise ValueError(f"{array.name} is {value}, expected a real number")
    return float(value.real)


def one_count(array: Stored) -> int:
    value = one_value(array)
    if value < 1 or not value.is_integer():
        raise ValueError(f"{array.name} is {value:g}, expected a whole number of at least 1")
    return int(value)
