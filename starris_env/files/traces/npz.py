"""The arrays of a NumPy `.npz` file. Nothing is unpickled."""

import contextlib
import math
import tokenize
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from starris_env.files.traces.stored import BLOCK_VALUES, Shape, Stored, as_damage, not_numbers, refuse_non_finite

_damage = partial(as_damage, "an .npz file", zipfile.BadZipFile, tokenize.TokenError)


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _read(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with _damage(), archive.open(member) as file:
        shape, fortran_order, dtype = _header(file)
        values = np.empty(math.prod(shape), dtype)
        for first in range(0, values.size, BLOCK_VALUES):
            block = values[first : first + BLOCK_VALUES]
            data = file.read(block.nbytes)
            if len(data) != block.nbytes:
                raise ValueError(f"it is damaged: {name} ends early")
            block[:] = np.frombuffer(data, dtype)
            refuse_non_finite(name, block)
    values = values.astype(np.uint8) if dtype.kind == "b" else values
    return values.reshape(shape, order="F" if fortran_order else "C")


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stored:
    name = member.filename.removesuffix(".npy")
    with _damage(ValueError), archive.open(member) as file:
        shape, _, dtype = _header(file)
        if min(shape, default=0) < 0:
            raise ValueError(f"{name} has shape {shape}")
    if dtype.kind in "biufc":
        return Stored(name, shape, dtype.name, partial(_read, name, archive, member))
    complaint = f"{name} holds {dtype} values, expected numbers (pickled objects are never loaded)"
    return not_numbers(name, shape, str(dtype), complaint)


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[list[Stored]]:
    with _damage():
        archive = zipfile.ZipFile(path)
    with archive:
        yield [_describe(archive, member) for member in archive.infolist() if member.filename.endswith(".npy")]


def write(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)
