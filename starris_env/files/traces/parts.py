"""Complex values that a file keeps in two real parts, or has lost one of."""

from collections.abc import Collection, Iterable
from functools import partial

import numpy as np

from starris_env.files.traces.names import WHOLE, meaning
from starris_env.files.traces.stored import Stored, squeezed

_CARTESIAN = (("re", "im"), ("r", "i"), ("i", "q"), (WHOLE, "im"))
_POLAR = tuple((size, phase) for size in ("mag", "db", WHOLE) for phase in ("rad", "deg"))
_SECOND_PARTS = ("im", "i", "q", "phase", "rad", "deg")
PLANES_WAY_OUT = "join them as re + 1j * im, or give that axis the letter C in `starris import`"


def read_real(array: Stored) -> np.ndarray:
    values = array.read()
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError(f"{array.name} is complex, expected real numbers")
    return values.real.astype(float)


def check_alike(first: Stored, second: Stored) -> None:
    if first.is_numeric and second.is_numeric and first.shape != second.shape:
        is_vector = len(squeezed(first.shape)) < 2
        if not is_vector or squeezed(first.shape) != squeezed(second.shape):
            raise ValueError(f"{second.name} has shape {second.shape}, expected {first.shape} like {first.name}")


def _join(pair: tuple[str, str], first: Stored, second: Stored) -> np.ndarray:
    check_alike(first, second)
    size = read_real(first)
    other = read_real(second).reshape(size.shape)
    if (np.isnan(size) != np.isnan(other)).any():  # a table's blank cells
        raise ValueError(f"a row has only one of {first.name} and {second.name}, expected both or neither")
    if pair in _CARTESIAN:
        return size + 1j * other
    if pair[0] == "db":
        if (size > 3000).any():
            raise ValueError(f"{first.name} holds {np.nanmax(size):g}, expected a magnitude in dB")
        size = 10 ** (size / 20)
    elif (size < 0).any():
        raise ValueError(
            f"{first.name} holds {np.nanmin(size):g}, expected a magnitude of at least 0 beside {second.name}: "
            f"if it is in dB, name it {meaning(first.name)[0]}_db"
        )
    return size * np.exp(1j * (np.radians(other) if pair[1] == "deg" else other))


def _pair(field: str, parts: dict[str, Stored]) -> tuple[str, str]:
    """The two of these parts that make up the field."""
    for pair in (*_CARTESIAN, *_POLAR):
        if parts.keys() >= set(pair):
            return pair
    if field == "self_interference":
        raise ValueError(
            f"{next(iter(parts.values())).name!r} looks like self_interference: give that as a linear power under "
            "that name, or use a different one"
        )
    if "phase" in parts:
        raise ValueError(
            f"{parts['phase'].name!r} does not say its unit: name it {field}_phase_rad or {field}_phase_deg, "
            f"beside {field}_mag"
        )
    raise ValueError(
        f"it has {' and '.join(repr(array.name) for array in parts.values())}, expected either {field} alone, "
        f"both {field}_re and {field}_im, or both {field}_mag and {field}_phase_rad"
    )


def _note_spare(field: str, parts: dict[str, Stored], used: Collection[str], notes: list[str]) -> None:
    spare = [repr(array.name) for part, array in parts.items() if part not in used]
    if spare:
        source = " and ".join(repr(parts[part].name) for part in used)
        notes.append(f"{field} is read from {source}, and {', '.join(spare)} ignored: keep only the copy that you mean")


def _read(field: str, parts: dict[str, Stored], notes: list[str]) -> np.ndarray:
    """The array that has the field's own name, unless there is none or it is only the first of two parts."""
    if WHOLE in parts:
        values = parts[WHOLE].read()
        is_complex = np.iscomplexobj(values) and values.imag.any()
        if is_complex or parts.keys().isdisjoint(_SECOND_PARTS):
            _note_spare(field, parts, [WHOLE], notes)
            return values
    first, second = _pair(field, parts)
    values = _join((first, second), parts[first], parts[second])
    _note_spare(field, parts, [first, second], notes)
    return values


def gather(arrays: Iterable[Stored], fields: Collection[str], notes: list[str]) -> dict[str, Stored]:
    """Each of these fields that a file holds, as one array that joins its parts when it is read."""
    found: dict[str, dict[str, Stored]] = {}
    for array in arrays:
        field, part = meaning(array.name)
        if field not in fields:
            continue
        first = found.setdefault(field, {}).setdefault(part, array)
        if first is not array:
            raise ValueError(
                f"both {first.label!r} and {array.label!r} could be {field}: remove one, "
                "or choose one with --map in `starris import`, which joins a file for each draw with --join episodes"
            )
    gathered = {}
    for field, parts in found.items():
        main = parts.get(WHOLE) or max(parts.values(), key=lambda array: array.size)
        gathered[field] = main if list(parts) == [WHOLE] else main._replace(read=partial(_read, field, parts, notes))
    return gathered


def note_real(values: dict[str, np.ndarray], is_declared: bool, notes: list[str]) -> None:
    """Note the channels that have no phase, unless a file with a `format_version` stores them as complex."""
    real = [
        name
        for name, array in values.items()
        if array.size > 1 and array.any() and not (np.iscomplexobj(array) and (is_declared or array.imag.any()))
    ]
    if real:
        notes.append(
            f"{', '.join(real)} {'is' if len(real) == 1 else 'are'} all real, and channels have phases: check that "
            "the file holds neither magnitudes nor real parts alone. Imaginary parts may go in NAME_im; if Re and Im "
            f"lie along an axis, {PLANES_WAY_OUT}"
        )


def refuse_planes(name: str, shape: tuple[int, ...]) -> None:
    raise ValueError(
        f"the channels are all real, and {name} has shape {shape}, whose axis of length 2 may hold Re and Im: "
        f"{PLANES_WAY_OUT}. If they are meant to be real, store them as complex or add format_version = 1"
    )
