"""Traces as CSV: one row for each slot and element, read row by row so that a bad one stops the reading."""

import csv
import itertools
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from starris_env.files.text import open_text
from starris_env.files.traces.cells import NumberReader
from starris_env.files.traces.layout import (
    FORMAT_VERSION,
    as_power,
    canonical,
    check_size,
    check_version,
    missing_message,
    refuse_misspelt_self_interference,
)
from starris_env.single_link.channels import CASCADES, FIELDS, Channels

_INDICES = ("episode", "slot", "element")
_PER_SLOT = ("direct", "self_interference")
_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
_PART = re.compile(r"(?:(re|real|im|imag)_)?(.+?)(?:_(re|real|im|imag))?")


def _column_key(title: str) -> tuple[str, complex]:
    """The field that a column holds, and the factor that makes its numbers a part of that field."""
    match = _PART.fullmatch(canonical(re.sub(r"[()#%\u200b\ufeff]", " ", title)))
    if not match:
        return "", 0
    part = match[1] or match[3]
    return match[2], 0 if part is None else 1 if part.startswith("re") else 1j


def _find_header(lines: Iterator[str]) -> tuple[int, str, list[str]]:
    """Skip any title. Returns the header's line number, its delimiter and its cells."""
    for number, line in enumerate(itertools.islice(lines, _MAX_TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if sum(_column_key(cell)[0] in (*_INDICES, *FIELDS) for cell in cells) >= 3:
                return number, delimiter, [cell.strip() for cell in cells]
    raise ValueError("it has no header row: expected the columns slot, element, direct, downlink, interference, uplink")


def _columns(header: list[str]) -> dict[str, dict[complex, int]]:
    """For each field, the position of its whole value (key 0), or of its real (1) and imaginary (1j) part."""
    columns: dict[str, dict[complex, int]] = {}
    for position, (name, part) in enumerate(map(_column_key, header)):
        if (
            name in (*_INDICES, *FIELDS, "format_version")
            and columns.setdefault(name, {}).setdefault(part, position) != position
        ):
            raise ValueError(f"the column {header[position]!r} occurs twice")
    for name in ("slot", "element", "direct", *CASCADES):
        if name not in columns:
            raise ValueError(missing_message(name, header, "column") + ", beside slot and element")
    refuse_misspelt_self_interference(_column_key(title)[0] for title in header)
    for name, parts in columns.items():
        if set(parts) not in ({0}, {1, 1j}):
            raise ValueError(f"expected either the column {name} or both {name}_re and {name}_im")
    return columns


def _read_rows(path: Path, max_bytes: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each field's values row by row, and the rows' line numbers. A per-slot field is NaN where its cell is blank."""
    with open_text(path) as text:
        offset, delimiter, header = _find_header(text)
        columns, number = _columns(header), NumberReader(delimiter)
        values, lines = {name: array("d") for name in columns}, array("q")
        width = max(position for position, title in enumerate(header) if title) + 1
        rows = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        for row in rows:
            line = offset + rows.line_num
            is_comment = bool(row) and re.match(r"%|#(?![A-Z/0]+[!?]?$)", row[0])  # but #DIV/0! is a broken cell
            if not "".join(row).strip(" \t\x1a\xa0") or is_comment or row == header:
                continue
            if "".join(row[width:]).strip():
                raise ValueError(
                    f"line {line} has {len(row)} cells, expected {width}: with decimal commas, separate by semicolons"
                )
            row += [""] * (width - len(row))
            for name, parts in columns.items():
                if name in (*_PER_SLOT, "format_version") and not any(row[i].strip() for i in parts.values()):
                    value = complex(np.nan)
                else:
                    value = sum(number(row[i], line, header[i]) * (part or 1) for part, i in parts.items())
                values[name].extend((value.real, value.imag))
            lines.append(line)
            check_size(16 * len(columns) * len(lines), max_bytes)
        number.finish()
    if not lines:
        raise ValueError("it has a header but no rows")
    return {name: np.frombuffer(column, complex) for name, column in values.items()}, np.frombuffer(lines, np.int64)


def _row_order(values: dict[str, np.ndarray], lines: np.ndarray) -> np.ndarray:
    """The row at each place of the `([episodes,] slots, M)` grid. Indices may count from any number."""
    names = [name for name in _INDICES if name in values]
    places, firsts = [], []
    for name in names:
        wrong = np.flatnonzero(values[name] != np.round(values[name].real))
        if wrong.size:
            raise ValueError(
                f"line {lines[wrong[0]]}: {name} is {values[name][wrong[0]].real:g}, expected a whole number"
            )
        labels, place = np.unique(values[name].real, return_inverse=True)
        gaps = np.flatnonzero(np.diff(labels) != 1)
        if gaps.size:
            raise ValueError(f"{name} {labels[gaps[0]] + 1:g} is missing: the numbers jump to {labels[gaps[0] + 1]:g}")
        places.append(place)
        firsts.append(int(labels[0]))
    shape = tuple(int(place.max()) + 1 for place in places)
    flat = np.ravel_multi_index(places, shape)
    order = np.argsort(flat, kind="stable")
    wrong = np.flatnonzero(np.append(flat[order], -1) != np.arange(flat.size + 1))[0]
    if wrong == flat.size == np.prod(shape):
        return order.reshape(shape)
    repeated = wrong < flat.size and flat[order[wrong]] < wrong
    index = np.unravel_index(wrong - repeated, shape)
    where = ", ".join(f"{name} {i + first}" for name, i, first in zip(names, index, firsts, strict=True))
    raise ValueError(f"line {lines[order[wrong]]} repeats {where}" if repeated else f"the row of {where} is missing")


def _one_for_each_slot(name: str, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    given = ~np.isnan(values)
    if not given.any(axis=-1).all():
        raise ValueError(f"line {lines[~given.any(axis=-1)].min()}: {name} is empty in every row of this slot")
    first = np.take_along_axis(values, given.argmax(axis=-1)[..., None], axis=-1)
    if (given & (values != first)).any():
        raise ValueError(f"line {lines[given & (values != first)].min()}: {name} differs within one slot")
    return first[..., 0]


def read(path: Path, num_elements: int | None, max_bytes: int) -> Channels:
    try:
        values, lines = _read_rows(path, max_bytes)
    except csv.Error as error:
        raise ValueError(f"it is not a CSV table ({error})") from None
    versions = values.get("format_version", np.empty(0)).real
    for version in np.unique(versions[~np.isnan(versions)]):
        check_version(version)
    order = _row_order(values, lines)
    slots = {name: _one_for_each_slot(name, values[name][order], lines[order]) for name in _PER_SLOT if name in values}
    downlink, interference, uplink = (values[name][order] for name in CASCADES)
    residual = as_power(slots.get("self_interference", np.zeros(())))
    return Channels(slots["direct"], downlink, interference, uplink, residual)


def write(path: Path, channels: Channels) -> None:
    shape = channels.downlink.shape
    columns: dict[str, np.ndarray] = dict(zip(_INDICES[-len(shape) :], np.indices(shape), strict=True))
    for name in FIELDS:
        values = getattr(channels, name)
        values = np.broadcast_to(values[..., None], shape) if name in _PER_SLOT else values
        columns |= (
            {f"{name}_re": values.real, f"{name}_im": values.imag} if values.dtype.kind == "c" else {name: values}
        )
    columns["format_version"] = np.full(shape, FORMAT_VERSION)
    with path.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.flat for column in columns.values()), strict=True))
