"""Tables for a paper. They need no LaTeX package, and whatever users have named stays text."""

import re
import unicodedata
import warnings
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
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "‐": "-",
}
_LETTERS = "ßss øo ØO æae ÆAE œoe ŒOE łl ŁL ıi åaa ÅAA §S ¶P †dag ‡ddag …dots"
_MATHS = """±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast •bullet ≤leq ≥geq ≠neq ≈approx ∼sim ≡equiv ∝propto ≪ll ≫gg ∞infty ∈in
→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ∑sum ∏prod √surd ∂partial ∇nabla ‖Vert ⊗otimes
ℓell ⋆star ∆Delta ϵepsilon εvarepsilon ϕphi φvarphi ϑvartheta ςvarsigma αalpha βbeta γgamma δdelta ζzeta ηeta θtheta
ιiota κkappa λlambda μmu νnu ξxi πpi ρrho σsigma τtau υupsilon χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi
ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"""
_SIGNS |= {word[0]: f"\\{word[1:]}{{}}" for word in _LETTERS.split()}
_SIGNS |= {word[0]: f"$\\{word[1:]}$" for word in _MATHS.split()} | {"−": "$-$", "°": r"$^\circ$", "′": "$'$"}
_SIGNS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # LaTeX sets these as Latin letters
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)
_FORMS = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}", "<compat>": "%s", "<noBreak>": "%s"}
_COLUMN_CHARACTERS = 58  # that fit in one column of an IEEE paper


def _typeset(letter: str) -> str | None:
    """A character with any accents after it, if plain LaTeX can set it."""
    if letter in _SIGNS or (letter.isascii() and letter.isprintable()):
        return _SIGNS.get(letter, letter)
    parts = unicodedata.normalize("NFD", letter)
    if len(parts) > 1:
        inner = _typeset(parts[:-1])
        return f"\\{_ACCENTS[parts[-1]]}{{{inner}}}" if inner and parts[-1] in _ACCENTS else None
    form, *codes = unicodedata.decomposition(letter).split() or [""]
    plain = [_typeset(chr(int(code, 16))) for code in codes]
    return _FORMS[form] % "".join(map(str, plain)) if form in _FORMS and all(plain) else None


def latex_text(text: Any) -> str:
    """`text` on one line, with nothing that LaTeX would read as a command.

    What plain LaTeX cannot set becomes "?", with a warning.
    """
    line = unicodedata.normalize("NFC", " ".join(str(text).split()))
    letters = re.findall(".[\u0300-\u036f]*", line)
    if lost := [letter for letter in dict.fromkeys(letters) if _typeset(letter) is None]:
        warnings.warn(
            f"LaTeX cannot set {', '.join(map(repr, lost))} in {line!r} without a package, so the table has "
            "a question mark there: choose another label, or edit the table",
            stacklevel=2,
        )
    return "".join(_typeset(letter) or "?" for letter in letters)


def _number(cell: str) -> str:
    if not cell.strip("-"):
        return "--" if cell else ""
    cell = re.sub(r"e([-+]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", cell)
    return "$" + cell.replace("±", r"\pm").replace("†", r"^\dagger") + "$"


def latex_table(rows: list[list[str]], caption: str, label: str = "") -> str:
    """A float with its heads in the first row. After the first column, the other rows hold numbers."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    kind = "table" if sum(widths) <= _COLUMN_CHARACTERS else "table*"
    lines = [" & ".join(map(latex_text, rows[0])) + r" \\", r"\hline"]
    for name, *cells in rows[1:]:
        lines.append(" & ".join([latex_text(name), *map(_number, cells)]) + r" \\")
    caption = latex_text(caption).replace(r"95 \%", r"95\,\%")
    caption = rf"\caption{{{caption}}}"
    if label:
        caption += rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', label)}}}"
    head = [rf"\begin{{{kind}}}[t]", r"\centering\footnotesize", caption, r"\smallskip"]
    body = [rf"\begin{{tabular}}{{l{'r' * (len(widths) - 1)}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    return "\n".join([*head, *body, rf"\end{{{kind}}}", ""])
