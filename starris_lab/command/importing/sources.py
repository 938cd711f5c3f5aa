"""A user's `ARRAY[:AXES]`: the file's array, with its axes put in our order."""

import difflib
import re
from typing import NamedTuple

import numpy as np

from starris_env.files.traces import parts
from starris_env.files.traces.stored import Stored, squeezed
from starris_env.multi_user.channels import HOPS
from starris_env.single_link.channels import CASCADES, FIELDS

OWN_AXES = HOPS | {name: "M" if name in CASCADES else "" for name in FIELDS}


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
        real, imaginary = map(parts.read_real, self.arrays)
        return real + 1j * imaginary.reshape(real.shape)

    def arranged(self, field: str) -> np.ndarray:
        """The values as `(episodes, slots, ...)` with the field's own axes last. Those not named have length one."""
        letters, order, values = self.axes or "", "ES" + OWN_AXES[field], self.read()
        if any(letters.count(letter) > (order + "FC").count(letter) for letter in letters):
            raise ValueError(
                f"{field} has no axes {letters}: expected one of {order}FC for each axis of {self.arrays[0].name}"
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
    name, _, value = word.partition("=")
    if not value:
        raise ValueError(f"{flag} has {word!r}, expected NAME=VALUE, such as ap_to_surface=G")
    return known_field(flag, name, choices), value


def known_field(flag: str, name: str, choices: list[str]) -> str:
    field = name.strip().lower().replace("-", "_")
    if field not in choices:
        raise ValueError(f"{flag} names {name!r}, expected one of {', '.join(choices)}")
    return field


def _hint(name: str, arrays: list[Stored]) -> str:
    known = [each for array in arrays for each in (array.name, array.label)]
    near = [each for each in known if each.lower() == name.lower()] or difflib.get_close_matches(name, known)
    return f"did you mean {near[0]!r}?" if near else "`starris import FILE` lists its arrays"


def _named(name: str, arrays: list[Stored]) -> Stored:
    """The one array of this name. A file's name may stand for its only array."""
    matches = [array for array in arrays if name and name in (array.name, array.label, array.file)]
    if not matches:
        raise ValueError(f"it has no array {name!r}: {_hint(name, arrays)}")
    labels = list(dict.fromkeys(array.label for array in matches))
    if len(labels) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(labels[:4])}: write the one that you mean")
    if len(matches) > 1:
        raise ValueError(f"it holds {name!r} {len(matches)} times, expected once: save it again")
    (array,) = matches
    if array.complaint or not array.size:
        raise ValueError(array.complaint or f"{name} has shape {array.shape}, expected values")
    return array


def find(text: str, arrays: list[Stored], subcarrier: int | None) -> MappedArray:
    """What `ARRAY[:AXES]` or `REAL,IMAG[:AXES]` names."""
    names, *axes = re.split(":(?=[A-Za-z]*$)", text)
    letters = "".join(axes).upper()
    found = tuple(_named(name, arrays) for name in names.split(",", 1))
    return MappedArray(found, letters or None, subcarrier)
