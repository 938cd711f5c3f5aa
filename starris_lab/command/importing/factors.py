"""What `--scale` and `--path-loss-db` multiply a hop by: typed numbers, or an array of the files."""

import math
import re

import numpy as np

from starris_env.core import checks
from starris_env.files.traces import parts
from starris_env.files.traces.stored import MAX_BYTES, check_size, in_memory
from starris_lab.command.importing.sources import OWN_AXES, Finder, MappedArray, NoSuchArrayError, split_axes

_LOSS_DB = checks.real(-600, 600)
_SEEMS_LINEAR_DB = 0.01  # no path loses so little
_ROOT = re.compile(r"sqrt\((?P<inside>.*)\)(?P<axes>:[^:]*)?")
_FORMS = (
    "can be a number, one number for each user as in 70,75,80, or an array of the file as ARRAY[:AXES]. "
    "Work out a formula yourself: only --scale takes sqrt(...), and only --path-loss-db a minus before an array"
)
Shape = tuple[int, ...] | None  # of a field as (episodes, slots, ...), or `None` if its axes have no letters


def _numbers(text: str) -> list[float] | None:
    """The numbers of `3`, `3,6,9` or `[3 6 9]`; `None` if the text is anything else."""
    words = re.split(r"\s*[,;]\s*|\s+", text.strip("[]() ").replace("\u2212", "-"))
    try:
        return [float(word) for word in words]
    except ValueError:
        return None


def _without_unit(text: str) -> str:
    return re.sub(r"(?<=[\d\]])\s*dB", "", text, flags=re.IGNORECASE)


def with_lists_joined(words: list[str]) -> list[str]:
    """`NAME=3 6 9` comes from the shell as three words."""
    joined: list[str] = []
    for word in words:
        is_numbers = _numbers(split_axes(_without_unit(word))[0].strip(",")) is not None
        if joined and (is_numbers or word.lower() == "db"):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _require_axes(factor: str, field: str, shape: Shape) -> tuple[int, ...]:
    if shape is None:
        raise ValueError(
            f"the factor {factor} has several values, so {field} needs its axes: "
            f"add --map {field}=ARRAY:AXES, with letters such as S{OWN_AXES[field]}"
        )
    return shape


def _along_one_axis(numbers: np.ndarray, letter: str | None, field: str, shape: Shape) -> np.ndarray:
    """Typed numbers, along the axis with this letter or else along the field's users."""
    text = ",".join(f"{number:g}" for number in numbers)
    order = "ES" + OWN_AXES[field]
    letter = letter or "".join(axis for axis in order if axis in "KL")
    if len(letter) != 1 or order.count(letter) != 1:
        raise ValueError(
            f"the factor {text} of {field} is a list, expected a single number with a point for its decimals, "
            f"or the one axis of {order} that the list runs along, as in {text}:S"
        )
    axis = order.index(letter)
    size = _require_axes(text, field, shape)[axis]
    if size != len(numbers):
        raise ValueError(
            f"the factor {text} has {len(numbers)} numbers, and {field} has {size} along {letter}: "
            "give one for each, or a single number with a point for its decimals"
        )
    return numbers.reshape([size if index == axis else 1 for index in range(len(order))])


def _from_array(source: MappedArray, field: str, shape: Shape) -> np.ndarray:
    check_size(16 * source.arrays[0].size, MAX_BYTES)
    if source.arrays[0].size == 1:
        return source.read().reshape(())
    shape = _require_axes(str(source), field, shape)
    if not source.axes:
        raise ValueError(
            f"the factor {source} has several values, so it needs its :AXES, "
            f"with letters of ES{OWN_AXES[field]}, as in {source.arrays[0].name}:{OWN_AXES[field][:1] or 'S'}"
        )
    values = source.arranged(field)
    if any(1 not in sizes and sizes[0] != sizes[1] for sizes in zip(values.shape, shape, strict=True)):
        raise ValueError(f"the factor {source} does not fit {field}, which is {shape} as ES{OWN_AXES[field]}")
    check_size(16 * math.prod(np.broadcast_shapes(values.shape, shape)), MAX_BYTES)
    return values


def _values(text: str, field: str, shape: Shape, finder: Finder) -> np.ndarray:
    """What the text stands for, in a shape that broadcasts to the field's."""
    before_axes, letters = split_axes(text)
    typed = _numbers(before_axes)
    if typed is None:
        try:
            source = finder.find(text)
        except NoSuchArrayError as error:
            is_a_name = re.fullmatch(r"[A-Za-z][\w./]*", before_axes)
            reason = f"{error}. The factor of {field}" if is_a_name else f"the factor of {field} is {text!r}, and it"
            raise ValueError(f"{reason} {_FORMS}") from None
        return _from_array(source, field, shape)
    numbers = checks.finite_array(f"the factor of {field}", typed, float)
    if numbers.size == 1:
        return numbers.reshape(())
    return _along_one_axis(numbers, letters, field, shape)


def scale(text: str, field: str, shape: Shape, finder: Finder) -> np.ndarray:
    """The amplitude that `--scale FIELD=TEXT` stands for."""
    if re.fullmatch(r"[^A-Za-z]*\d\s*dB", text, re.IGNORECASE):
        raise ValueError(f"--scale has {text!r}, expected a linear amplitude: give a loss in dB to --path-loss-db")
    root = _ROOT.fullmatch(text)
    if root is None:
        return _values(text, field, shape, finder)
    gains = parts.read_real(in_memory(text, _values(root["inside"] + (root["axes"] or ""), field, shape, finder)))
    if (gains < 0).any():
        raise ValueError(f"{text} is the root of {gains.min():g}, expected linear gains: give dB to --path-loss-db")
    return np.sqrt(gains)


def _losses_db(text: str, field: str, shape: Shape, finder: Finder) -> np.ndarray:
    sign = 1
    if _numbers(split_axes(_without_unit(text))[0]) is not None:
        text = _without_unit(text)
    elif text.startswith("-"):  # an array of gains in dB
        sign, text = -1, text[1:]
    return sign * parts.read_real(in_memory(text, _values(text, field, shape, finder)))


def path_loss(text: str, field: str, shape: Shape, finder: Finder, notes: list[str]) -> np.ndarray:
    """The amplitude that `--path-loss-db FIELD=TEXT` stands for."""
    losses_db = _losses_db(text, field, shape, finder)
    farthest_from_zero = float(losses_db.flat[np.abs(losses_db).argmax()])
    _LOSS_DB(f"the path loss of {field}", farthest_from_zero)
    if 0 < abs(farthest_from_zero) < _SEEMS_LINEAR_DB:
        notes.append(
            f"the path loss of {field} is at most {abs(farthest_from_zero):g} dB: "
            f'if that is a linear power gain, write --scale "{field}=sqrt({text})" instead'
        )
    elif farthest_from_zero < 0:
        notes.append(
            f"the path loss of {field} is {farthest_from_zero:g} dB, which makes it stronger: a loss is positive. "
            "For an array of gains in dB, write -ARRAY"
        )
    return 10 ** (-losses_db / 20)
