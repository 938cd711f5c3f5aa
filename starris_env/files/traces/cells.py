"""Numbers as MATLAB and spreadsheets write them into a table's cells."""

import cmath
import re

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand and more, or one and a bit
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "i": "j", "I": "j", "J": "j", "*": None})


class NumberReader:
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
        for mark in self._doubtful.keys() - self._certain.keys() - {usual}:
            raise ValueError(
                f"{self._doubtful[mark]} is ambiguous, as {mark!r} may mark decimals or thousands: "
                "write another number of decimals, or no thousands separators"
            )
