"""Tables for a paper. They need no LaTeX package, and whatever users have named stays text."""

import re
import unicodedata
from typing import Any

_SIGNS = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "ß": r"\ss{}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau"
_GREEK += " upsilon phi chi psi omega"
_SIGNS |= {chr(ord("α") + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))
_COLUMN_CHARACTERS = 58  # that fit in one column of an IEEE paper


def _character(char: str) -> str:
    base, *accents = list(unicodedata.normalize("NFKD", char))
    if char in _SIGNS or not accents:
        return _SIGNS.get(char) or _SIGNS.get(base) or (base if base.isascii() and base.isprintable() else "?")
    return (
        f"\\{_ACCENTS[accents[0]]}{{{base}}}" if base.isascii() and base.isalpha() and accents[0] in _ACCENTS else "?"
    )


def latex_text(text: Any) -> str:
    """`text` on one line, with nothing that LaTeX would read as a command. What plain LaTeX cannot set becomes "?"."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(str(text).split()))))


def latex_table(rows: list[list[str]], caption: str, label: str = "") -> str:
    """A float with its heads in the first row. After the first column, the other rows hold numbers."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    kind = "table" if sum(widths) <= _COLUMN_CHARACTERS else "table*"
    lines = [" & ".join(map(latex_text, rows[0])) + r" \\", r"\hline"]
    for name, *cells in rows[1:]:
        numbers = (f"${cell.replace('±', chr(92) + 'pm')}$" if cell.strip("-") else "--" * bool(cell) for cell in cells)
        lines.append(" & ".join([latex_text(name), *numbers]) + r" \\")
    caption = latex_text(caption).replace(r"95 \%", r"95\,\%")
    head = [rf"\begin{{{kind}}}[t]", r"\centering\footnotesize", rf"\caption{{{caption}}}", r"\smallskip"]
    head[2] += rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', label)}}}" if label else ""
    body = [rf"\begin{{tabular}}{{l{'r' * (len(widths) - 1)}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    return "\n".join([*head, *body, rf"\end{{{kind}}}", ""])
