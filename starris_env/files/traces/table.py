"""Traces as text: one row for each slot and element, read row by row so that a bad one stops the reading."""

import cmath
import csv
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from starris_env.files.text import open_text
from starris_env.files.traces import names, parts
from starris_env.files.traces.cascades import REQUIRED, as_power
from starris_env.files.traces.names import INDICES, WHOLE, meaning
from starris_env.files.traces.stored import CASCADES_VERSION, Stored, check_size, check_version
from starris_env.multi_user.channels import HOPS
from starris_env.single_link.channels import CASCADES, FIELDS, Channels

_PER_SLOT = ("direct", "self_interference")
_COLUMNS = (*INDICES, *FIELDS, "format_version")
_DELIMITERS = ",;\t|"
_SPACES = " "
_MAX_TITLE_LINES = 50
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]?$)")  # but #DIV/0! is a broken cell
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand and more, or one and a bit
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "i": "j", "I": "j", "J": "j", "*": None})


class _NumberReader:
    """Reads one file's cells, and sees to it that they agree on the decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._certain: dict[str, str] = {}  # for each mark, where it first stood as a decimal mark beyond doubt
        self._doubtful: dict[str, str] = {}

    def __call__(self, cell: str, line: int, column: str) -> complex:
        text = cell.strip()
        for mark in ".,":
            if mark in text and mark not in self._certain:
                seen = self._doubtful if _GROUPED.fullmatch(text) else self._certain
                seen.setdefault(mark, f"{text!r} in line {line}")
        if text.startswith("(") and not re.search("[ijIJ]", text):  # NumPy brackets complex numbers, accountants losses
            raise ValueError(f"line {line}: {column} is {text!r}, and brackets may mean a negative: write the sign")
        try:
            value = complex(text if "_" not in text else "?")
        except ValueError:
            value = self._unusual(text, line, column)
        if not cmath.isfinite(value):
            raise ValueError(f"line {line}: {column} is {text!r}, expected a finite number (no NaN or infinity)")
        return value

    def _unusual(self, text: str, line: int, column: str) -> complex:
        plain = re.sub(r"\s*([-+])\s*", r"\1", text.translate(_PLAIN)).replace("+-", "-").replace(",", ".")
        try:
            return complex(plain if "_" not in plain else "?")
        except ValueError:
            shown = f"{text[:40]!r}" if text else "empty"
            grouped = " without thousands separators" if re.search(r"\d[.,'\s]\d{3}[.,'\s]", text + " ") else ""
            raise ValueError(
                f"line {line}: {column} is {shown}, expected a number{grouped}, like 1.5 or 1+2i"
            ) from None

    def finish(self) -> None:
        """Refuse a file whose commas or points could be thousands separators."""
        seen = self._doubtful | self._certain
        if len(seen) == 2:
            raise ValueError(
                f"it mixes {seen['.']} with {seen[',']}: use one decimal mark throughout, and no thousands separators"
            )
        usual = "," if self._delimiter == ";" else "."
        ambiguous = self._doubtful.keys() - self._certain.keys() - {usual}
        if ambiguous:
            (mark,) = ambiguous
            raise ValueError(
                f"{self._doubtful[mark]} is ambiguous, as {mark!r} may mark decimals or thousands: "
                "write another number of decimals, or no thousands separators"
            )


def _single_spaced(line: str) -> str:
    """A line with one space between its cells, and none inside a number such as `1 + 2i`."""
    return re.sub(r" ([-+]) (?=\S+[ijIJ]\b)", r"\1", " ".join(line.split()))


def _header_cells(line: str, delimiter: str) -> list[str]:
    line = _single_spaced(line).lstrip("#% ") if delimiter == _SPACES else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _count_known(cells: Iterable[str], fields: Iterable[str] = (*INDICES, *FIELDS)) -> int:
    return sum(meaning(cell)[0] in fields for cell in cells)


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Skip any title. Returns the header's line number, its delimiter and its cells."""
    options = [
        (number, delimiter, _header_cells(line, delimiter))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS + _SPACES
    ]
    titles = [cell for *_, cells in options for cell in cells]
    if _count_known(titles, HOPS) and not _count_known(titles, CASCADES):
        raise ValueError("its columns are hops, and a table holds only cascades: store hops as .npz or .mat")
    # A title may well have our words between its spaces, so spaces win only with more of them.
    best = max(options, key=lambda option: (_count_known(option[2]), option[1] != _SPACES), default=None)
    if best is not None and _count_known(best[2]) >= 3:
        return best
    if lines and lines[0].startswith("# Created by Octave"):
        raise ValueError("it is in Octave's text format, expected a table: save it as a .mat file with save -v7")
    raise ValueError("it has no header row: expected the columns slot, element, direct, downlink, interference, uplink")


def _check_header(header: list[str]) -> None:
    seen = set()
    for title in header:
        if meaning(title)[0] in _COLUMNS and meaning(title) in seen:
            raise ValueError(f"the column {title!r} occurs twice")
        seen.add(meaning(title))
    for name in ("slot", "element", *REQUIRED):
        if not _count_known(header, [name]):
            raise ValueError(names.missing_message(name, header, "column") + ", beside slot and element")


def _rows(lines: Iterable[str], offset: int, delimiter: str, header: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row of numbers with its line number, and a cell for each column."""
    width = max(position for position, title in enumerate(header) if title) + 1
    lines = map(_single_spaced, lines) if delimiter == _SPACES else lines
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in rows:
        line = offset + rows.line_num
        if not "".join(row).strip(" \t\x1a\xa0") or _COMMENT.match(row[0]) or row == header:
            continue
        if len(row) == 1:  # numpy.savetxt puts spaces under any header
            spaced = _single_spaced(row[0]).split()
            row = spaced if len(spaced) == width else row
        if delimiter == _SPACES and len(row) != width:
            raise ValueError(
                f"line {line} has {len(row)} cells, expected {width}: between spaces, no cell may be empty, and "
                "no number or title may hold a space"
            )
        if "".join(row[width:]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells, expected {width}: with decimal commas, separate by semicolons"
            )
        yield line, row + [""] * (width - len(row))


class _Column:
    """The numbers under one title. A per-slot field is NaN where its cell is blank."""

    def __init__(self, title: str, header: list[str]) -> None:
        self.title = title
        self.field, part = meaning(title)
        self._may_be_blank = self.field in (*_PER_SLOT, "format_version")
        self._may_be_spare = part != WHOLE and (self.field, WHOLE) in map(meaning, header)  # beside a whole copy
        self._cells = array("d")
        self._complaint: ValueError | None = None  # about a bad cell, which matters only if the column is read

    def add(self, cell: str, line: int, number: _NumberReader) -> None:
        value = complex(np.nan)
        try:
            if cell.strip() or not self._may_be_blank:
                value = number(cell, line, self.title)
        except ValueError as error:
            if not self._may_be_spare:
                raise
            self._complaint = self._complaint or error
        self._cells.extend((value.real, value.imag))

    def read(self) -> np.ndarray:
        if self._complaint:
            raise self._complaint
        values = np.frombuffer(self._cells, complex)
        return values if values.imag.any() else values.real


def _untitled_after_fields(header: list[str]) -> list[int]:
    """The columns in which the second part of a field may stand without a title."""
    return [i for i in range(1, len(header)) if not header[i] and meaning(header[i - 1])[0] in FIELDS]


def _read_columns(path: Path, max_bytes: int, notes: list[str]) -> tuple[list[Stored], np.ndarray]:
    """Each column that has a title, and the rows' line numbers."""
    with open_text(path) as text:
        first = list(itertools.islice(text, _MAX_TITLE_LINES))
        offset, delimiter, header = _find_header(first)
        _check_header(header)
        number = _NumberReader(delimiter)
        columns = [_Column(title, header) for title in header]
        ours = {i: column for i, column in enumerate(columns) if column.field in _COLUMNS}
        bytes_per_row = 16 * len({column.field for column in ours.values()})
        untitled = _untitled_after_fields(header)
        lines = array("q")
        for line, row in _rows(itertools.chain(first[offset:], text), offset, delimiter, header):
            for i, column in ours.items():
                column.add(row[i], line, number)
            filled = [i for i in untitled if i < len(row) and row[i].strip()]
            for i in filled:
                untitled.remove(i)
                notes.append(f"the column after {header[i - 1]!r} has no title, and is ignored: give it one")
            lines.append(line)
            check_size(bytes_per_row * len(lines), max_bytes)
        number.finish()
    if not lines:
        raise ValueError("it has a header but no rows")
    stored = [Stored(column.title, (len(lines),), "column", column.read) for column in columns if column.title]
    return stored, np.frombuffer(lines, np.int64)


def _row_order(values: dict[str, np.ndarray], lines: np.ndarray) -> np.ndarray:
    """The row at each place of the `([episodes,] slots, M)` grid. Indices may count from any number."""
    axes = [name for name in INDICES if name in values]
    places, firsts = [], []
    for name in axes:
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
    where = ", ".join(f"{name} {i + first}" for name, i, first in zip(axes, index, firsts, strict=True))
    raise ValueError(f"line {lines[order[wrong]]} repeats {where}" if repeated else f"the row of {where} is missing")


def _one_for_each_slot(name: str, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    given = ~np.isnan(values)
    if not given.any(axis=-1).all():
        raise ValueError(f"line {lines[~given.any(axis=-1)].min()}: {name} is empty in every row of this slot")
    first = np.take_along_axis(values, given.argmax(axis=-1)[..., None], axis=-1)
    if (given & (values != first)).any():
        raise ValueError(f"line {lines[given & (values != first)].min()}: {name} differs within one slot")
    return first[..., 0]


def read(path: Path, max_bytes: int, notes: list[str]) -> Channels:
    try:
        columns, lines = _read_columns(path, max_bytes, notes)
    except csv.Error as error:
        raise ValueError(f"it is not a CSV table ({error})") from None
    names.check_beside_cascades(columns, notes)
    values = {field: column.read() for field, column in parts.gather(columns, _COLUMNS, notes).items()}
    versions = values.get("format_version", np.empty(0)).real
    for version in np.unique(versions[~np.isnan(versions)]):
        check_version(version, CASCADES_VERSION)
    order = _row_order(values, lines)
    parts.note_real({name: values[name] for name in CASCADES}, "format_version" in values, notes)
    slots = {name: _one_for_each_slot(name, values[name][order], lines[order]) for name in _PER_SLOT if name in values}
    downlink, interference, uplink = (values[name][order] for name in CASCADES)
    residual = as_power(slots.get("self_interference", np.zeros(())))
    return Channels(slots["direct"], downlink, interference, uplink, residual)


def write(path: Path, channels: Channels) -> None:
    shape = channels.downlink.shape
    columns: dict[str, np.ndarray] = dict(zip(INDICES[-len(shape) :], np.indices(shape), strict=True))
    for name in FIELDS:
        values = getattr(channels, name)
        values = np.broadcast_to(values[..., None], shape) if name in _PER_SLOT else values
        columns |= (
            {f"{name}_re": values.real, f"{name}_im": values.imag} if values.dtype.kind == "c" else {name: values}
        )
    columns["format_version"] = np.full(shape, CASCADES_VERSION)
    with path.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.flat for column in columns.values()), strict=True))
