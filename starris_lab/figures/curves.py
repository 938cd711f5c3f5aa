"""Several curves in one narrow figure, each readable even where some coincide."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from starris_lab.figures import style

_MARKERS = "os^Dv<>Ph"
_SAME = 0.012  # curves closer than this share of the figure's height hide each other
_DASH = 5.0


class Curve(NamedTuple):
    name: str
    along: np.ndarray
    means: np.ndarray
    margins: np.ndarray


def coinciding(curves: list[Curve]) -> list[list[int]]:
    """The curves' numbers, in groups that lie on top of each other at most of their points."""
    height = np.ptp(np.nan_to_num(np.concatenate([curve.means for curve in curves]))) if curves else 0
    groups: list[list[int]] = []
    for index, curve in enumerate(curves):
        for group in groups:
            first = curves[group[0]]
            if np.array_equal(first.along, curve.along) and np.median(abs(first.means - curve.means)) <= _SAME * height:
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def draw_curves(axes: Axes, curves: list[Curve]) -> list[tuple[Any, str]]:
    """Draw them with their intervals as bands. Those that coincide take turns, dash by dash and marker by marker."""
    looks = zip(itertools.cycle(style.COLOURS), itertools.cycle(_MARKERS))
    turns = {index: (turn, len(group)) for group in coinciding(curves) for turn, index in enumerate(group)}
    handles = []
    for index, (curve, (colour, marker)) in enumerate(zip(curves, looks, strict=False)):
        turn, count = turns[index]
        look: dict[str, Any] = {"color": colour, "marker": marker, "ms": 3.4, "mec": "white", "mew": 0.3, "lw": 1.1}
        handles.append((axes.plot([], [], **look)[0], curve.name))
        if count > 1:
            axes.plot(curve.along, curve.means, color=colour, lw=0.4, zorder=1.5)  # shows where they part
            look["ls"] = (_DASH * (count - turn), (_DASH, _DASH * (count - 1)))
            look |= {"markevery": (turn, count)} if len(curve.along) >= count else {}
        axes.plot(curve.along, curve.means, **look)
        if len(curve.along) > 1:
            axes.fill_between(
                curve.along, curve.means - curve.margins, curve.means + curve.margins, color=colour, alpha=0.15, lw=0
            )
        else:
            axes.errorbar(curve.along, curve.means, curve.margins, color=colour, capsize=1.5, lw=0.8)
    return handles
