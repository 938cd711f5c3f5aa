"""The trace of an own system: an `.npz` file of arrays `(episodes, slots, ...)` under any names."""

from pathlib import Path

import numpy as np

from starris_env.core import checks
from starris_env.files import storage
from starris_env.files.storage import StrPath
from starris_env.files.text import check_file
from starris_env.files.traces import npz
from starris_env.files.traces.stored import check_size, check_version, one_value
from starris_env.own.channels import OwnChannels

VERSION = 1
MARK = "own_format_version"  # in a file that we wrote. A user's own needs none


def _check_suffix(path: StrPath) -> None:
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(
            f"{path} is no .npz file, and an own system's trace must be one: write numpy.savez(file, **arrays), with "
            "the axes (episodes, slots, ...) in each array"
        )


def is_marked(path: StrPath) -> bool:
    """Whether `save_trace` wrote this file for an own system."""
    if Path(path).suffix.lower() != ".npz" or not Path(path).is_file():
        return False
    with checks.blamed_on(path), npz.open_arrays(Path(path)) as arrays:
        return any(array.name == MARK for array in arrays)


def read(path: StrPath, max_bytes: int) -> OwnChannels:
    _check_suffix(path)
    file = check_file(path, checks.whole(1)("max_bytes", max_bytes), "split it, or pass load_trace a larger max_bytes")
    with checks.blamed_on(path), npz.open_arrays(file) as stored:
        by_name = {array.name: array for array in stored}
        if MARK in by_name:
            check_version(one_value(by_name.pop(MARK)), VERSION)
        check_size(16 * sum(array.size for array in by_name.values()), max_bytes)
        return OwnChannels({name: array.read() for name, array in by_name.items()}, leading_axes=2)


def write(path: StrPath, channels: OwnChannels) -> None:
    """One slot, or slots without an episode axis, are written as one episode."""
    _check_suffix(path)
    missing_axes = (None,) * (2 - len(channels.shape))
    arrays = dict(channels[missing_axes].items()) | {MARK: np.array(VERSION)}
    if arrays.keys() & {"file", "allow_pickle"}:
        raise ValueError("NumPy cannot save an array under the name file or allow_pickle: rename it")
    with storage.atomic_path(path) as scratch:
        npz.write(scratch, arrays)
