"""An array as a file's headers describe it, and the checks that every format shares."""

import contextlib
import errno
import math
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2**30
CASCADES_VERSION = 1
HOPS_VERSION = 3  # which adds num_surfaces. A file of one surface is still written as 2
MATLAB_INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u"))
MATLAB_NUMBERS = ("double", "single", "logical", *MATLAB_INTEGERS)
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))

Shape = tuple[int, ...]


class Stored(NamedTuple):
    """One of a file's variables. Nothing but its header is read until `read` is called."""

    name: str
    shape: Shape
    kind: str  # in its format's words: "complex128", "complex double", "struct"
    read: Callable[[], np.ndarray]  # finite numbers, of a real type if they are stored so
    complaint: str = ""  # why it cannot be read, and the way out
    members: Callable[[], list["Stored"]] = list  # a struct's fields or a group's contents
    file: str = ""  # where several files are read together

    @property
    def label(self) -> str:
        return f"{self.file}/{self.name}" if self.file else self.name

    @property
    def is_numeric(self) -> bool:
        return not self.complaint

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

    return Stored(name, shape, kind, refuse, complaint)


def matlab_object(name: str, shape: Shape, kind: str) -> Stored:
    way_out = {
        "struct": f": name a field to `starris import` as {name}.FIELD, or use save(file, '-struct', '{name}')",
        "field of a struct array": f": join its values with cat(3, {name})",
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
        if isinstance(error, OSError) and error.errno == errno.EMFILE:
            raise ValueError(
                "too many files are open: raise the limit with ulimit -n, or import them in parts and --join those"
            ) from None
        raise ValueError(f"it is damaged or not {kind} ({error})") from None


def part_names(dtype: np.dtype) -> list[str]:
    """The fields that hold Re and Im, if this is a record of just those two."""
    names = dtype.names or ()
    fields = {name.lower(): name for name in names if dtype[name].kind in "iuf" and len(names) == 2}
    return [fields[name] for pair in _PART_NAMES if fields.keys() == set(pair) for name in pair]


def numbers(name: str, values: np.ndarray) -> np.ndarray:
    """What a library read, as finite numbers."""
    if parts := part_names(values.dtype):
        values = values[parts[0]] + 1j * values[parts[1]]
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} holds {values[~np.isfinite(values)].flat[0]}, expected finite numbers (no NaN or infinity)"
        )
    return np.asarray(values, np.uint8 if values.dtype.kind == "b" else None)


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
