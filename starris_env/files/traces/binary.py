"""Traces in `.npz` and MATLAB files. Names and shapes are judged from the headers, before any data is read."""

import contextlib
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from starris_env.core.checks import finite_array
from starris_env.files.traces.layout import FORMAT_VERSION, Shape, assemble, select
from starris_env.single_link.channels import FIELDS, Channels

_BLOCK_VALUES = 2**18
_MATLAB_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


@contextlib.contextmanager
def _as_damage(kind: str, *more: type[Exception]) -> Iterator[None]:
    """Name the file's kind for the many ways in which a parser trips over broken bytes."""
    trips: tuple[type[Exception], ...] = (OSError, EOFError, LookupError, TypeError, RuntimeError, zlib.error, *more)
    try:
        yield
    except PermissionError:
        raise
    except trips as error:
        raise ValueError(f"it is damaged or not {kind} ({error})") from None


def _refuse_non_finite(name: str, block: np.ndarray) -> None:
    if not np.isfinite(block).all():
        raise ValueError(
            f"{name} holds {block[~np.isfinite(block)].flat[0]}, expected finite numbers (no NaN or infinity)"
        )


def _npy_header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _read_npy(name: str, file: IO[bytes]) -> np.ndarray:
    shape, fortran_order, dtype = _npy_header(file)
    if dtype.kind not in "iufc":
        raise ValueError(f"{name} holds {dtype} values, expected numbers (pickled objects are never loaded)")
    values = np.empty(math.prod(shape), dtype)
    for first in range(0, values.size, _BLOCK_VALUES):
        block = values[first : first + _BLOCK_VALUES]
        data = file.read(block.nbytes)
        if len(data) != block.nbytes:
            raise ValueError(f"it is damaged: {name} ends early")
        block[:] = np.frombuffer(data, dtype)
        _refuse_non_finite(name, block)
    return values.reshape(shape, order="F" if fortran_order else "C")


def read_npz(path: Path, num_elements: int | None, max_bytes: int) -> Channels:
    with _as_damage("an .npz file", zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        shapes, arrays = {}, {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shapes[member.removesuffix(".npy")] = _npy_header(file)[0]
        for key, name in select(shapes, max_bytes).items():
            with archive.open(f"{name}.npy") as file:
                arrays[key] = _read_npy(name, file)
    return assemble(arrays, num_elements)


def _not_numbers(name: str, kind: str) -> ValueError:
    return ValueError(f"{name} is a MATLAB {kind}, expected a full numeric array")


def _hint_at_structs(error: ValueError, structs: list[str]) -> ValueError:
    hint = f". For the fields of a struct, use save(file, '-struct', '{structs[0]}')" if structs else ""
    return ValueError(f"{error}{hint}")


def _read_mat_v5(path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    with _as_damage("a MATLAB file", MatReadError, ValueError):
        listed = whosmat(path)
    kinds = {name: kind for name, _, kind in listed}
    try:
        names = select({name: shape for name, shape, _ in listed}, max_bytes)
    except ValueError as error:
        raise _hint_at_structs(error, [name for name in kinds if kinds[name] == "struct"]) from None
    arrays = {}
    for key, name in names.items():
        if kinds[name] not in _MATLAB_NUMBERS:
            raise _not_numbers(name, kinds[name])
        with _as_damage("a MATLAB file", MatReadError, ValueError, Warning), warnings.catch_warnings(action="error"):
            array = loadmat(path, variable_names=[name])[name]
        arrays[key] = finite_array(name, array, complex)
    return arrays


def _read_dataset(name: str, dataset: Any) -> np.ndarray:
    kind = np.bytes_(dataset.attrs.get("MATLAB_class", "double")).decode()
    parts = dataset.dtype.names
    if kind not in _MATLAB_NUMBERS or not (parts == ("real", "imag") or dataset.dtype.kind in "iufc"):
        raise _not_numbers(name, kind if kind not in _MATLAB_NUMBERS else str(dataset.dtype))
    if dataset.attrs.get("MATLAB_empty"):
        raise ValueError(f"{name} is empty")
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{name} keeps its data in another file, expected it in this one")
    values = np.empty(dataset.shape, complex)
    rows = max(_BLOCK_VALUES // math.prod(dataset.shape[1:]), 1)
    for index in [np.s_[i : i + rows] for i in range(0, len(dataset), rows)] if dataset.shape else [()]:
        block = dataset[index]
        values[index] = block["real"] + 1j * block["imag"] if parts else block
        _refuse_non_finite(name, np.asarray(values[index]))
    return values.T  # HDF5 lists MATLAB's axes in reverse


def _read_mat_v73(path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    import h5py

    with _as_damage("a MATLAB v7.3 file"), h5py.File(path, "r") as file:
        local = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        datasets = {name: item for name, item in local.items() if isinstance(item, h5py.Dataset)}
        try:
            names = select({name: item.shape[::-1] for name, item in datasets.items()}, max_bytes)
        except ValueError as error:
            raise _hint_at_structs(error, [name for name in local.keys() - datasets if name[0] != "#"]) from None
        return {key: _read_dataset(name, datasets[name]) for key, name in names.items()}


def read_mat(path: Path, num_elements: int | None, max_bytes: int) -> Channels:
    import h5py

    return assemble((_read_mat_v73 if h5py.is_hdf5(path) else _read_mat_v5)(path, max_bytes), num_elements)


def _contents(channels: Channels) -> dict[str, Any]:
    arrays = dict(zip(FIELDS, channels.arrays(), strict=True))
    return arrays | {"format_version": float(FORMAT_VERSION), "num_elements": float(channels.num_elements)}


def write_npz(path: Path, channels: Channels) -> None:
    with path.open("wb") as file:
        np.savez(file, **_contents(channels))


def write_mat(path: Path, channels: Channels) -> None:
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, _contents(channels), oned_as="column")
