"""Whether a snippet printed what the manual shows below it."""

import re
from typing import NamedTuple

_DURATION = re.compile(r"\d+(\.\d+)? (µs|ms)\b")
_RULE = re.compile(r"^-{4,}$", re.MULTILINE)  # a table's rule is as long as its widest timing makes it
_TOKEN = re.compile(r"[+-]?\d+\.\d*(?:e[+-]\d+)?|\w+|\S")
_FIGURE = re.compile(r"[+-]?\d+\.(?P<decimals>\d*)(?:e(?P<exponent>[+-]\d+))?")


class Tolerance(NamedTuple):
    """How far a figure, and the ± after it, may be off beyond their last digits. Both are shares of the figure."""

    figures: float
    margins: float


EXACT = Tolerance(0, 0)
SEARCHED = Tolerance(0.01, 0.01)  # on another processor a local search may end on another peak in some slot
CHAOTIC = Tolerance(0.08, 0.08)  # training and tracking feed rounding back, until the run is another one

_SEARCHES = re.compile(r"multistart|wmmse|conventional|random-phases|SolvedLink|Assisted")
_FEEDS_BACK = re.compile(r"\.learn\(|\.backward\(|(Pilots|Blind|Tracking)-v0")


def tolerance_for(code):
    if _FEEDS_BACK.search(code):
        return CHAOTIC
    return SEARCHED if _SEARCHES.search(code) else EXACT


def _tokens(line):
    return _TOKEN.findall(_DURATION.sub("duration", line))


def _last_digit(figure):
    """What one unit in a figure's last place is worth."""
    decimals = len(figure["decimals"]) or 2  # NumPy prints 2.00 as "2."
    return 10.0 ** (int(figure["exponent"] or 0) - decimals)


def _agree(shown, printed, tolerance):
    """Words and whole numbers must be the same, and figures close.

    A margin or a signed difference is as uncertain as the figure before it, so that figure's size sets its allowance.
    """
    expected, found = _tokens(shown), _tokens(printed)
    if len(expected) != len(found):
        return False
    size = 0.0
    for before, wanted, given in zip(["", *expected], expected, found, strict=False):
        figure = _FIGURE.fullmatch(wanted)
        if not figure or not _FIGURE.fullmatch(given):
            if wanted != given:
                return False
            continue
        is_margin = before == "±"
        is_derived = is_margin or wanted[0] in "+-"
        size = max(size, abs(float(wanted))) if is_derived else float(wanted)
        share = tolerance.margins if is_margin else tolerance.figures
        if abs(float(given) - float(wanted)) > 1.5 * _last_digit(figure) + share * size:
            return False
    return True


def differences(shown, printed, tolerance):
    """The pairs of lines that disagree, timings and spacing aside."""
    shown_lines, printed_lines = (_RULE.sub("----", text).splitlines() for text in (shown, printed))
    if len(shown_lines) != len(printed_lines):
        return [(shown, printed)]
    return [pair for pair in zip(shown_lines, printed_lines, strict=True) if not _agree(*pair, tolerance)]
