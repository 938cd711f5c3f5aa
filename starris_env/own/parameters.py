"""The setting `parameters`: a user's own named numbers."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any


def _plain(name: str, value: Any) -> Any:
    """As a file holds it. A whole number stays one, as it may be a size."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_plain(f"{name}[{index}]", item) for index, item in enumerate(value))
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if not is_number and not isinstance(value, str):
        raise ValueError(f"{name} is {value!r}, expected a finite real number, a word, or a list of those")
    return value


def parameters(setting: str, value: Any) -> dict[str, Any]:
    """The check of the setting."""
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(isinstance(name, str) and name for name in value):
        raise ValueError(f"{setting} is {value!r}, expected a name for each number, as in {{'power_dbm': 20}}")
    return {name: _plain(f"{setting}[{name!r}]", each) for name, each in value.items()}


class Watched(Mapping[str, Any]):
    """Parameters that note which of them are read."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self.unread = set(values)

    def __getitem__(self, name: str) -> Any:
        self.unread.discard(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
