"""The results page's pictures."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from starris_lab.figures import style
from starris_lab.figures.curves import Curve, draw_curves, looks
from starris_lab.figures.learning_plot import mean_curve
from starris_lab.figures.results.collection import FULL_IDS, RUNGS, Collection
from starris_lab.sweeps.statistics import summarise

_CURVE_IDS = ("StarRIS-FD-v0", "StarRIS-FD-MultiUser-v0", "StarRIS-Downlink-v0")


def draw_ladder(results: Collection, path: Path) -> None:
    """Without the last rung, which is level with the one before."""
    rungs, colours = list(RUNGS)[:-1], style.colours(RUNGS)
    with style.figure([path], 9, 3.1) as figure:
        axes, names = figure.subplots(), []
        for place, env in enumerate(FULL_IDS):
            ladder = results.ladder(env)
            names.append(f"{env.removeprefix('StarRIS-').removesuffix('-v0')}\nof {ladder.best_solver}")
            for index, rung in enumerate(rungs):
                if rung in ladder.rungs:
                    mean, margin = (100 * (value or 0) for value in ladder.rungs[rung])
                    look = {"color": colours[rung], "label": None if place else rung, "error_kw": {"lw": 0.6}}
                    bars = axes.bar(place + 0.225 * (index - 1.5), mean, 0.21, yerr=margin, **look)  # type: ignore[arg-type]
                    axes.bar_label(bars, fmt="%.1f", fontsize=6, padding=1)
        axes.axhline(0, color="black", lw=0.6)
        axes.axhline(100, color="black", lw=0.6, ls=":")
        axes.set_xticks(range(len(names)), names)
        axes.set(ylabel="% of the best solver", ylim=(-30, 112))
        axes.set_title("Score on test seeds; on the Delayed, Hardware and Mobile tasks, reward", fontsize=8)
        figure.legend(loc="outside lower center", ncols=len(rungs), frameon=False)


def draw_learning(results: Collection, path: Path) -> None:
    """As gaps to the solver, since the best scores would hide each other."""
    learners = {}
    for env in _CURVE_IDS:
        found = {name: results.curves(rows) for name, rows in results.policies(env).items()}
        learners[env] = {name: each for name, each in found.items() if each}
    colours = style.colours(name for each in learners.values() for name in each)
    legend: dict[str, Any] = {}
    with style.figure([path], 9, 3.3) as figure:
        styles = looks([Curve(name, colour, *np.empty((3, 0))) for name, colour in colours.items()], markers=False)
        for axes, (env, of_env) in zip(figure.subplots(1, 3, sharey=True), learners.items(), strict=True):
            curves = [
                mean_curve(name, colours[name], [seed.to_dict("records") for seed in seeds], "score")
                for name, seeds in of_env.items()
            ]
            curves = [each._replace(means=100 * (1 - each.means), margins=100 * each.margins) for each in curves]
            legend |= {name: handle for handle, name in draw_curves(axes, curves, styles)}
            axes.set(title=env, xlabel="slots of training", xlim=(0, None), yscale="log", ylim=(130, 0.03))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.ticklabel_format(axis="x", scilimits=(-3, 4))
        figure.axes[0].set_ylabel("gap to the solver on validation seeds (%)")
        figure.legend(legend.values(), list(legend), loc="outside lower center", ncols=4, frameon=False)


class DecisionPoint(NamedTuple):
    time_ms: float
    score_percent: float


def decision_point(rows: pd.DataFrame) -> DecisionPoint:
    """A slow spell of the machine only adds time, so the quickest seed counts."""
    quickest_s = rows.groupby("seed")["decision_s"].mean().min()
    return DecisionPoint(1e3 * quickest_s, 100 * (summarise(rows, "score").mean or 0))


def draw_decision_times(rows: pd.DataFrame, path: Path) -> None:
    """Labels are a curve's name, then a colon and the budget. The legend lists a curve's budgets, quickest first."""
    rows = rows.assign(curve=rows["policy"].str.partition(": ")[0], budget=rows["policy"].str.partition(": ")[2])
    colours = style.colours(rows["curve"].unique())
    with style.figure([path], 9, 3.6) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (env, of_env) in zip(panels, rows.groupby("env", sort=False), strict=True):
            for (name, curve), marker in zip(of_env.groupby("curve", sort=False), "os^D", strict=False):
                points = {budget: decision_point(own) for budget, own in curve.groupby("budget", sort=False)}
                look = {"color": colours[name], "marker": marker, "ms": 4, "mfc": "none", "lw": 0.9}
                axes.plot(*zip(*points.values(), strict=True), label=f"{name}: {', '.join(points)}", **look)
            axes.set(title=env, xscale="log", xlabel="time for one decision (ms)")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
            axes.grid(lw=0.3, alpha=0.5)
        panels[0].set_ylabel("score (% of multistart)")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
