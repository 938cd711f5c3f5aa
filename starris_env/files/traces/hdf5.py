"""The variables of a `.mat` file that is HDF5 inside: MATLAB's `-v7.3` and Octave's `-hdf5`."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from starris_env.files.traces.stored import (
    BLOCK_VALUES,
    MATLAB_NUMBERS,
    Stored,
    as_damage,
    in_memory,
    matlab_object,
    not_numbers,
    refuse_non_finite,
)

_damage = partial(as_damage, "a MATLAB v7.3 file")


def _read(name: str, dataset: Any) -> np.ndarray:
    parts = dataset.dtype.names
    values = np.empty(dataset.shape, complex if parts or dataset.dtype.kind == "c" else float)
    rows = max(BLOCK_VALUES // max(math.prod(dataset.shape[1:]), 1), 1)
    with _damage():
        for index in [np.s_[i : i + rows] for i in range(0, len(dataset), rows)] if dataset.shape else [()]:
            block = dataset[index]
            values[index] = block["real"] + 1j * block["imag"] if parts else block
            refuse_non_finite(name, np.asarray(values[index]))
    return values.T  # HDF5 lists MATLAB's axes in reverse


def _member(group: Any, name: str) -> Any:
    """What a group holds under a name, unless that is a link, which may lead to another file."""
    import h5py

    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)


def _numbers(name: str, dataset: Any, kind: str) -> Stored:
    shape, dtype = (dataset.shape or ())[::-1], dataset.dtype
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return in_memory(name, np.zeros((0, 0)))
    if dtype.names != ("real", "imag") and dtype.kind not in "biufc":
        return matlab_object(name, shape, str(dtype))
    if dataset.external or dataset.is_virtual:
        return not_numbers(name, shape, kind, f"{name} keeps its data in another file, expected it in this one")
    return Stored(name, shape, "complex " * (dtype.kind in "cV") + kind, partial(_read, name, dataset))


def _octave_variable(name: str, group: Any) -> Stored:
    """Octave makes each variable a group, of a `type` such as "float complex matrix" and a `value`."""
    import h5py

    if "OCTAVE_EMPTY_MATRIX" in group.attrs:  # its value is its shape
        return in_memory(name, np.zeros((0, 0)))
    label, value = _member(group, "type"), _member(group, "value")
    is_label = isinstance(label, h5py.Dataset) and label.nbytes < 256 and not (label.external or label.is_virtual)
    kind = _text(label[()]) if is_label else "object"
    if isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar", "bool")) and "diagonal" not in kind:
        return _numbers(name, value, "single" if kind.startswith("float") else "double")
    if kind.endswith(("struct", "cell")):
        return matlab_object(name, (), kind.split()[-1])
    return not_numbers(name, (), kind, f"{name} is an Octave {kind}, expected a full numeric array: use save -v7")


def _describe(name: str, item: Any) -> Stored:
    import h5py

    is_dataset = isinstance(item, h5py.Dataset)
    if isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs:
        return _octave_variable(name, item)
    if item is None:
        return not_numbers(name, (), "link", f"{name} is a link, expected an array in this file")
    kind = _text(item.attrs.get("MATLAB_class", "double" if is_dataset else "struct"))
    if is_dataset and kind in MATLAB_NUMBERS:
        return _numbers(name, item, kind)
    return matlab_object(name, (), "sparse" if "MATLAB_sparse" in item.attrs else kind)


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[list[Stored]]:
    import h5py

    with _damage():
        file = h5py.File(path, "r")
    with file:
        with _damage():
            variables = [_describe(name, _member(file, name)) for name in file if not name.startswith("#")]
        yield variables
