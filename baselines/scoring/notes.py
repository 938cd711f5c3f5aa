"""What a reader of a report must know beside its figures."""

import warnings


class Notes:
    """Sentences for the report, each once."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        """Also as a warning, for whoever reads only the figures."""
        if text not in self.lines:
            self.add(text)
            warnings.warn(text, stacklevel=3)
