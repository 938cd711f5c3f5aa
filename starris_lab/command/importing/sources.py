"""A user's `ARRAY[:AXES]`: the file's array, with its axes put in our order."""

import collections
import difflib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from starris_env.files.traces import binary, parts
from starris_env.files.traces.stored import Stored, squeezed
from starris_env.multi_user.channels import HOPS
from starris_env.single_link.channels import CASCADES, FIELDS

OWN_AXES = HOPS | {name: "M" if name in CASCADES else "" for name in FIELDS}
JOIN_WAY_OUT = "if each is one draw of the channels, add --join episodes or --join slots"
_LETTERS = "E episodes, S slots, M elements, N antennas, K downlink users, L uplink users, F subcarriers, C Re and Im"
_AXES = re.compile(r":[(\[]?([A-Za-z,\s]*)[)\]]?$")
# What people write in an array's place, and the way to get it. The first that fits is told.
_NOT_NAMES = {
    r"=": "put a space, and no comma, between the words of --map",
    r"^(none|zeros?|0)$": "leave out a hop that is zero",
    r"^[-+\[\d][-+\d.,\s\[\]]*$": "--map takes the names of arrays. Sides and powers have flags of their own",
    r"'$|\^[HT]$|\.[HT]$|^(conj|transpose|permute)\(|\.conj\(": (
        "write its bare name. The letters of :AXES give the order of its axes, and --conjugate NAME conjugates it"
    ),
    r":[^,]*\d$|\([A-Za-z, ]+\)$": "write a colon and a letter for each axis after the name, as in G:MNS",
    r"^\w+[(\[{]": (
        "no part of an array can be picked, but a subcarrier by the letter F. Save that part under a name of its own"
    ),
    r"\*($|[./_])": "a * stands for the arrays of several draws, and needs --join episodes or --join slots",
    r"[-+*^].|./\d": "nothing is computed. REAL,IMAG joins two parts, and --scale NAME=FACTOR multiplies",
}


class NoSuchArrayError(ValueError):
    """A flag names an array that no file holds."""


class MappedArray(NamedTuple):
    """One array, or a real and an imaginary part, and the letters of its axes if they are given."""

    arrays: tuple[Stored, ...]
    axes: str | None
    subcarrier: int | None = None

    def __str__(self) -> str:
        names = " + j ".join(array.label for array in self.arrays)
        return f"{names} {self.arrays[0].shape}" + (f" as {self.axes}" if self.axes else "")

    @property
    def num_subcarriers(self) -> int:
        return self._shape()[self.axes.index("F")] if self.axes and "F" in self.axes else 1

    def read(self) -> np.ndarray:
        if len(self.arrays) == 1:
            return self.arrays[0].read()
        parts.check_alike(*self.arrays)
        if all(array.is_complex for array in self.arrays):
            raise ValueError(
                f"{self} are both complex, expected real numbers, as a comma joins REAL,IMAG. "
                "For groups of users or for draws, give each array a NAME=ARRAY of its own"
            )
        real, imaginary = map(parts.read_real, self.arrays)
        return real + 1j * imaginary.reshape(real.shape)

    def arranged(self, field: str) -> np.ndarray:
        """The values as `(episodes, slots, ...)` with the field's own axes last. Those not named have length one."""
        letters, order, values = self.axes or "", "ES" + OWN_AXES[field], self.read()
        if any(letters.count(letter) > (order + "FC").count(letter) for letter in letters):
            raise ValueError(
                f"{field} has no axes {letters}: expected one of {order}FC for each axis of {self.arrays[0].name} "
                f"({_LETTERS})"
            )
        values = values.reshape(self._shape())
        if "F" in letters:
            values, letters = values.take(self._subcarrier(), letters.index("F")), letters.replace("F", "")
        if "C" in letters:
            planes = np.moveaxis(values, letters.index("C"), 0)
            if len(planes) != 2 or np.iscomplexobj(planes):
                raise ValueError(f"{self} has no Re and Im along C, expected a real array with 2 values on that axis")
            values, letters = planes[0] + 1j * planes[1], letters.replace("C", "")
        places: list[int] = []
        for letter in letters:  # ap_to_ap has N twice, and keeps their order
            places.append(next(i for i, each in enumerate(order) if each == letter and i not in places))
        full = values.reshape(values.shape + (1,) * (len(order) - values.ndim))
        return np.moveaxis(full, range(len(places)), places)

    def _subcarrier(self) -> int:
        count = self.num_subcarriers
        if count > 1 and self.subcarrier not in range(count):
            raise ValueError(
                f"{self} has {count} subcarriers, and the link is narrowband: choose one with --subcarrier, from 0 to "
                f"{count - 1}, or give that axis the letter E to play each as an episode"
            )
        return (self.subcarrier or 0) if count > 1 else 0

    def _shape(self) -> tuple[int, ...]:
        """A size for each letter. Axes of length one need no letter, and MATLAB drops those at the end."""
        shape, count = self.arrays[0].shape, len(self.axes or "")
        if len(shape) <= count:
            return shape + (1,) * (count - len(shape))
        if len(squeezed(shape)) == count or not squeezed(shape):
            return squeezed(shape) or (1,) * count
        raise ValueError(
            f"{self} has {len(shape)} axes and {count} letters, expected one letter for each axis "
            "(F for subcarriers, C for Re and Im)"
        )


def split_pair(flag: str, word: str, choices: list[str]) -> tuple[str, str]:
    name, equals, value = word.partition("=")
    if not equals and Path(word).suffix.lower() in (*binary.FORMATS, *binary.IMPORT_ONLY, ".csv"):
        raise ValueError(f"{flag} has {word!r}, expected NAME=VALUE: put the files and the trace before the flags")
    if not name or not value:
        example = "ap_to_surface=G" if flag == "--map" else f"{choices[0]}=30"
        raise ValueError(f"{flag} has {word!r}, expected NAME=VALUE with no spaces, such as {example}")
    if split_axes(value)[0] in choices and _as_field(name) not in choices:
        raise ValueError(f"{flag} has {word!r}, expected our name first, as in {split_axes(value)[0]}={name}")
    return known_field(flag, name, choices), value


def _as_field(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def known_field(flag: str, name: str, choices: list[str]) -> str:
    field = _as_field(name)
    if field not in choices:
        raise ValueError(f"{flag} names {name!r}, expected one of {', '.join(choices)}")
    return field


def split_axes(text: str) -> tuple[str, str | None]:
    """What stands before `:AXES`, and the letters. They may also be written as `M,N,S`, `MxNxS` or `(M, N, S)`."""
    found = _AXES.search(text)
    if found is None:
        return text, None
    return text[: found.start()], re.sub(r"[,X\s]", "", found[1].upper()) or None


def array_names(text: str) -> list[str]:
    """The one name of `ARRAY[:AXES]`, or the two of `REAL,IMAG[:AXES]`."""
    names, _ = split_axes(text)
    if re.search(r"=|[(\[{][^)\]}]*,|^[-\d.,]+$", names):  # any commas in these do not stand between two names
        return [names]
    if names.count(",") > 1:
        raise ValueError(f"{names!r} is a list, expected ARRAY or REAL,IMAG: give each array a NAME=ARRAY of its own")
    return names.split(",")


def in_numerical_order(texts: Iterable[str]) -> list[str]:
    """With draw2 before draw10."""
    return sorted(texts, key=lambda text: re.sub(r"\d+", lambda number: number[0].zfill(30), text))


def _hint(name: str, arrays: list[Stored]) -> str:
    known = [each for array in arrays for each in (array.name, array.label)]
    near = [each for each in known if each.lower() == name.lower()] or difflib.get_close_matches(name, known)
    ways_out = [way_out for pattern, way_out in _NOT_NAMES.items() if re.search(pattern, name)]
    if ways_out:
        return ways_out[0]
    return f"did you mean {near[0]!r}?" if near else "`starris import FILE` lists its arrays"


def matching(name: str, arrays: list[Stored], takes_patterns: bool) -> list[Stored]:
    """The arrays that a name could be, in the files' order. A file's name stands for its arrays.

    In a pattern, * stands for any text.
    """
    matches = [array for array in arrays if name and name in (array.name, array.label, array.file)]
    if not matches and takes_patterns and "*" in name:
        pattern = re.compile(".*".join(map(re.escape, name.split("*"))))
        by_file: dict[str, dict[str, Stored]] = collections.defaultdict(dict)
        for array in arrays:
            if any(pattern.fullmatch(each) for each in (array.name, array.label, array.file) if each):
                by_file[array.file][array.name] = array
        matches = [held[each] for held in by_file.values() for each in in_numerical_order(held)]
    if not matches:
        raise NoSuchArrayError(f"it has no array {name!r}: {_hint(name, arrays)}")
    return matches


def _only_one(name: str, matches: list[Stored]) -> Stored:
    labels = list(dict.fromkeys(array.label for array in matches))
    if len(labels) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(labels[:4])}: write the one that you mean, or {JOIN_WAY_OUT}")
    if len(matches) > 1:
        raise ValueError(f"it holds {name!r} {len(matches)} times, expected once: save it again")
    (array,) = matches
    if array.complaint or not array.size:
        raise ValueError(array.complaint or f"{name} has shape {array.shape}, expected values")
    return array


class Finder:
    """Finds the arrays that the flags name, and remembers them."""

    def __init__(self, arrays: list[Stored], subcarrier: int | None, takes_patterns: bool) -> None:
        self._arrays = arrays
        self._takes_patterns = takes_patterns
        self._subcarrier = subcarrier
        self.found: list[MappedArray] = []

    def find(self, text: str) -> MappedArray:
        """What `ARRAY[:AXES]` or `REAL,IMAG[:AXES]` names."""
        arrays = tuple(
            _only_one(name, matching(name, self._arrays, self._takes_patterns)) for name in array_names(text)
        )
        source = MappedArray(arrays, split_axes(text)[1], self._subcarrier)
        self.found.append(source)
        return source
