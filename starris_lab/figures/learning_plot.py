"""A sweep's learning curves, with bands over the training seeds."""

import collections
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from baselines.scoring.report import estimate
from starris_lab.figures import style
from starris_lab.figures.curves import Curve, draw_curves, looks
from starris_lab.figures.sweep_axis import ShortNames
from starris_lab.sweeps import store

_TITLE_LINE = 36  # characters
_MOST_PANELS = 12


def mean_curve(name: str, colour: str, seeds: list[list[dict[str, float]]], metric: str = "reward") -> Curve:
    """The seeds' mean with Student's margin, over the slots that all of them reached."""
    along = np.array([point["steps"] for point in min(seeds, key=lambda curve: curve[-1]["steps"])])
    values = [np.interp(along, [at["steps"] for at in curve], [at[metric] for at in curve]) for curve in seeds]
    means, margins = np.array([estimate(column) for column in np.transpose(values)], float).T
    return Curve(name, colour, along, means, np.nan_to_num(margins))


def _draw_point(axes: Axes, cells: dict[str, list[Any]], colours: dict[str, str]) -> list[tuple[Any, str]]:
    curves, levels = [], []
    for label, own in cells.items():
        if all(len(cell.get("curve", ())) > 1 for cell in own):
            kind = " (while exploring)" * ("train" not in own[0]["task"]) + " (one seed)" * (len(own) == 1)
            curves.append(mean_curve(label + kind, colours[label], [cell["curve"] for cell in own]))
        else:
            level = np.mean([row["reward"] for cell in own for row in cell["rows"]])
            levels.append((axes.axhline(float(level), color=colours[label], ls="--", lw=0.8), label))
    axes.set_xlabel("slots of training")
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    return draw_curves(axes, curves, looks(curves, markers=False)) + levels


def _learning_points(folder: Path, manifest: dict[str, Any]) -> dict[str, dict[str, list[Any]]]:
    """The finished cells by point and policy, for the first points at which some policy has a curve."""
    points: dict[str, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    short = ShortNames(manifest)
    for entry in manifest["cells"]:
        cell = store.read_cell(folder, entry["key"]) if entry["plot"] else None
        if cell:
            values = [f"{key} = {short.name(key, value)}" for key, value in entry["point"].items()]
            name = ", ".join(values) or cell["task"]["env"]
            points[name][entry["label"]].append(cell)
    shown = [name for name, cells in points.items() if any(len(own[0].get("curve", ())) > 1 for own in cells.values())]
    return {name: points[name] for name in shown[:_MOST_PANELS]}


def plot_learning(folder: Path, stem: Path) -> list[Path]:
    """Write `stem` as .png and .pdf, with a panel for each of the first points of the grid. Returns the paths."""
    manifest = store.read_manifest(folder)
    points = _learning_points(folder, manifest)
    if not points:
        return []
    colours = style.colours(entry["label"] for entry in manifest["cells"])
    columns = min(len(points), 3)
    rows = math.ceil(len(points) / columns)
    width_in = max(style.COLUMN_WIDTH_IN, 2.4 * columns)
    height_in = 2.4 * rows + 0.08 * len(colours) + 0.2
    key = style.wrapped("\n".join(ShortNames(manifest).key()), int(14 * width_in))
    height_in += style.LINE_IN * len(key.splitlines())
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    legend: dict[str, Any] = {}
    with style.figure(paths, width_in, height_in) as figure:
        for index, (name, cells) in enumerate(points.items()):
            axes = figure.add_subplot(rows, columns, index + 1)
            legend |= {label: handle for handle, label in _draw_point(axes, cells, colours)}
            axes.set_title(style.wrapped(name, _TITLE_LINE), fontsize=7)
            if index % columns == 0:
                axes.set_ylabel("mean reward")
        if key:
            figure.suptitle(key, fontsize=7)
        figure.legend(
            legend.values(), list(legend), loc="outside lower center", ncols=columns + 1, frameon=False, fontsize=7
        )
    return paths
