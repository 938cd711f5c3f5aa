"""The look of every figure, and how one is saved."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.scoring.report import Estimate
from starris_env.files import storage

COLUMN_WIDTH_IN = 3.5  # one column of an IEEE paper
LINE_IN = 0.14  # the height of a line of text
_CHARACTER_IN = 0.065
_MOST_UPRIGHT_NAMES = 20
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")  # Okabe and Ito's
AGENT, SOLVER, FLOOR = COLOURS[0], COLOURS[4], COLOURS[7]


# The policies of our own figures, by the beginnings of their labels. Other labels take the colours that are left.
_KNOWN = {
    "#5F5F7F": ("oracle-ms", "oracle, ms"),
    "#99BB33": ("shipped agent, ms",),
    "#000000": ("multistart", "oracle-", "oracle, es", "ceiling", "solver"),
    "#D55E00": ("wmmse", "sca-es", "dither"),
    "#882255": ("sca-ms", "beam-tracker"),
    "#CC79A7": ("conventional", "estimate-first"),
    "#8C6D31": ("hd", "half duplex", "sample-mean"),
    "#E69F00": ("ours, set by hand", "hand-set"),
    "#0072B2": ("model-free", "ours, model-free", "agent, model-free", "shipped, model-free"),
    "#009E73": (
        "model-based",
        "ours, model-based",
        "agent, model-based",
        "shipped, model-based",
        "pretrained",
        "shipped agent",
    ),
    "#56B4E9": ("per element", "stock, per element", "stock, with a view"),
    "#332288": ("stock network", "greedy"),
    "#999999": ("random",),
    "#44AA99": ("no surface", "no-surface"),
}
_SPARE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", *_KNOWN)


def colours(labels: Iterable[str]) -> dict[str, str]:
    """A colour for each label. Ours are the same in every figure, and a user's in every figure of one sweep."""
    found: dict[str, Any] = {
        label: next((colour for colour, starts in _KNOWN.items() if label.lower().startswith(starts)), None)
        for label in labels
    }
    spare = itertools.cycle([colour for colour in dict.fromkeys(_SPARE) if colour not in found.values()] or _SPARE)
    return {label: colour or next(spare) for label, colour in found.items()}


@contextlib.contextmanager
def figure(paths: list[Path], width_in: float, height_in: float) -> Iterator[Figure]:
    """A figure that is saved to each path when the block ends. Labels are plain text, and PDF fonts are TrueType."""
    settings = {"font.size": 8, "pdf.fonttype": 42, "text.parse_math": False, "text.usetex": False}
    with matplotlib.rc_context(settings | {"axes.spines.top": False, "axes.spines.right": False}):  # type: ignore[arg-type]
        made = Figure(figsize=(width_in, height_in), layout="constrained")
        yield made
        for path in paths:
            with storage.atomic_path(path) as scratch:
                made.savefig(scratch, dpi=300 if width_in <= COLUMN_WIDTH_IN else 150)


def wrapped(text: str, width: int) -> str:
    """With no line longer than `width` characters."""
    return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))


def _ticks_clash(axes: Axes) -> bool:
    """Whether any two labels of the x axis are less than 2 points apart."""
    figure: Any = axes.get_figure()
    figure.draw_without_rendering()
    boxes = [label.get_window_extent().padded(figure.dpi / 72) for label in axes.get_xticklabels()]
    return any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def tick_numbers(axes: Axes, numbers: list[float]) -> None:
    """A tick at each number, on a logarithmic axis if only that makes room. Failing both, the usual ticks."""
    if len(numbers) > 10:
        return
    labels = [str(number) for number in numbers]
    axes.set_xticks(numbers, labels)
    if not _ticks_clash(axes):
        return
    if min(numbers) > 0:
        axes.set_xscale("log")
        axes.set_xticks(numbers, labels)
        axes.set_xticks([], minor=True)
        if not _ticks_clash(axes):
            return
    axes.set_xscale("linear")  # which brings back the usual ticks


def tick_names(axes: Axes, names: list[str]) -> None:
    """The names at 0, 1, 2 and so on. They stand upright if they would clash, and of very many only some are shown."""
    axes.set_xticks(range(len(names)), names)
    if not _ticks_clash(axes):
        return
    axes.tick_params("x", labelrotation=90)
    figure: Any = axes.get_figure()
    figure.set_figheight(figure.get_figheight() + _CHARACTER_IN * max(map(len, names)))
    step = math.ceil(len(names) / _MOST_UPRIGHT_NAMES)
    axes.set_xticks(range(0, len(names), step), names[::step])


def draw_bars(
    axes: Axes,
    bars: list[tuple[str, Estimate, str]],
    factor: float = 1.0,
    digits: int = 1,
    lowest: float = -math.inf,
    marked: Collection[str] = (),
) -> None:
    """Labelled horizontal bars from (label, value, colour), top down.

    Their intervals end at `lowest`, and those whose labels are `marked` have a † after their value.
    """
    means, margins = ([factor * (bar[1][k] or 0) for bar in bars] for k in range(2))
    drawn = axes.barh(
        range(len(bars)),
        means,
        xerr=[[min(margin, mean - lowest) for mean, margin in zip(means, margins, strict=True)], margins],
        color=[bar[2] for bar in bars],
        error_kw={"lw": 0.8, "ecolor": "#666666", "capsize": 2},
    )
    texts = []
    for label, value, _ in bars:
        text = Estimate(value.mean or 0.0, None).text(digits, factor)
        texts.append(f"{text}†" if label in marked else text)
    axes.bar_label(drawn, texts, padding=2)
    axes.set_yticks(range(len(bars)), [bar[0] for bar in bars])
    axes.invert_yaxis()
    axes.margins(x=0.3 if min(means, default=0) < 0 else 0.14)  # a negative bar's figure must clear the names
