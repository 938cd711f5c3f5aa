"""`starris plot`: a sweep's results as a figure for one IEEE column, its data as CSV, and a LaTeX table."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.scoring.latex import latex_table
from baselines.scoring.report import Estimate, aligned_table
from starris_env.envs.registration import settings_type
from starris_env.files import storage
from starris_env.files.console import printable
from starris_env.problem.objectives import of_one_slot
from starris_lab.figures import style
from starris_lab.figures.curves import Curve, draw_curves, looks
from starris_lab.figures.learning_plot import plot_learning
from starris_lab.figures.standings import IGNORE_QOS, Standing, by_curve, caveats, find_standings, positions_of
from starris_lab.figures.sweep_axis import NODES, Axis, Position, ShortNames, are_numbers, choose_axis
from starris_lab.figures.sweep_quantity import Quantity, choose_quantity
from starris_lab.sweeps import store
from starris_lab.sweeps.statistics import column_of

_CLOSE = 0.03  # of the figure's height: curves this near the best hide each other
_LINE = 44  # characters that fit in a line under or beside the axes
_TITLE_LINE = 52
_BAR_LINE = 24  # characters in a line of a bar's name
_MARK_KEY = "† misses the QoS in some slots"


class _Plot(NamedTuple):
    """All that is known of a sweep when it is drawn."""

    manifest: dict[str, Any]
    results: pd.DataFrame  # with the metric already scaled
    axis: Axis
    quantity: Quantity
    standings: list[Standing]
    short: ShortNames

    def position_name(self, position: Position) -> str:
        if self.axis.setting and self.axis.is_by_value:
            return self.short.name(self.axis.setting, position)
        return str(position)

    @property
    def key(self) -> list[str]:
        """What the letters stand for."""
        return self.short.key(but=None if self.axis.is_by_value else self.axis.setting)

    @property
    def shown(self) -> list[Standing]:
        return [standing for standing in self.standings if standing.own.is_plotted]

    @property
    def colours(self) -> dict[str, str]:
        return style.colours(entry["label"] for entry in self.manifest["cells"])

    @property
    def lowest(self) -> float:
        """Where the intervals end: at 0, unless the quantity can be negative."""
        values = self.results[column_of(self.quantity.metric)]
        if self.quantity.is_negated:
            values = -values
        return 0.0 if self.quantity.metric != "reward" and (values >= 0).all() else -math.inf


def _plain(value: Any) -> Any:
    """A setting as it was before pandas made a float of every number in a column with gaps."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _weighted_floor(row: pd.Series) -> float:
    kind = settings_type(row["env"])
    given = row[row.index.intersection(kind.names())].dropna()
    config = kind(**{name: _plain(value) for name, value in given.items()})
    return float(np.dot(config.user_weights, config.floors))


def _has_qos_line(plot: _Plot) -> bool:
    is_sum_rate = (plot.results["objective"].map(of_one_slot) == "sum-rate").all()
    shows_sum_rate = is_sum_rate and plot.quantity.metric in ("served_rate", "weighted_sum_rate")
    is_along_numbers = are_numbers(positions_of(plot.standings)) and plot.axis.setting not in NODES
    return plot.manifest["qos_line"] and shows_sum_rate and is_along_numbers


def _draw_qos_line(axes: Axes, plot: _Plot) -> tuple[Any, str]:
    """Returns its entry in the legend."""
    floors: dict[Position, float] = {}
    for standing in plot.standings:
        if standing.own.position not in floors:
            floors[standing.own.position] = plot.quantity.scale * _weighted_floor(standing.own.rows.iloc[0])
    along = sorted(floors)
    (line,) = axes.plot(along, [floors[position] for position in along], "k:", lw=0.8)
    return line, "weighted QoS floor"


def _close_to_the_best(standings: list[Standing]) -> list[str]:
    """The curves that would hide each other at the top."""
    if not standings:
        return []
    means = np.array([standing.estimate.mean for standing in standings], float)
    near = _CLOSE * np.ptp(np.nan_to_num(means))
    close = {}
    for name, curve in by_curve(standings).items():
        gaps = pd.Series([abs(standing.gap.mean) for standing in curve]).dropna()
        if gaps.median() <= near:
            close[name] = curve[0].own.label
    return list(close) if len(set(close.values())) > 1 else []


class _Line(NamedTuple):
    """What is drawn of one curve's standings."""

    means: Curve
    gaps: Curve
    misses_floors: np.ndarray  # at each point


def _line(name: str, colour: str, standings: list[Standing], ticks: dict[Position, float], is_sorted: bool) -> _Line:
    if is_sorted:
        standings = sorted(standings, key=lambda standing: ticks[standing.own.position])
    along = np.array([ticks[standing.own.position] for standing in standings], float)
    means, margins = np.array([standing.estimate for standing in standings], float).T
    gaps, _, highs = np.array([standing.gap for standing in standings], float).T
    return _Line(
        means=Curve(name, colour, along, means, np.nan_to_num(margins)),
        gaps=Curve(name, colour, along, gaps, np.nan_to_num(highs - gaps, posinf=0)),
        misses_floors=np.array([standing.own.qos_met < 1 for standing in standings]),
    )


def _mark_missed_floors(axes: Axes, line: _Line) -> None:
    curve = line.means
    for x, y in zip(curve.along[line.misses_floors], curve.means[line.misses_floors], strict=True):
        axes.annotate("†", (x, y), (2, 2), textcoords="offset points", color=curve.colour)


def _draw_legend(figure: Figure, entries: list[tuple[Any, str]]) -> None:
    """Under the panels, in two columns if they fit. The figure grows by its height."""
    handles = [handle for handle, _ in entries]
    names = [style.wrapped(name, _LINE) for _, name in entries]
    legend = figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False)
    if legend.get_window_extent().width > figure.bbox.width:
        legend.remove()
        legend = figure.legend(handles, names, loc="outside lower center", frameon=False)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def _draw_lines(figure: Figure, plot: _Plot, close: list[str]) -> None:
    """The curves, and in a panel under them the gap to the best for those that are `close`."""
    heights = [2, 1] if close else [2]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    top, bottom = panels[0], panels[-1]
    positions = positions_of(plot.shown)
    is_numeric = are_numbers(positions)
    ticks = {each: float(each) if is_numeric else index for index, each in enumerate(positions)}
    colours = plot.colours
    lines = [
        _line(name, colours[standings[0].own.label], standings, ticks, is_numeric)
        for name, standings in by_curve(plot.shown).items()
    ]
    if plot.quantity.metric in IGNORE_QOS:
        for line in lines:
            _mark_missed_floors(top, line)
    curves = [line.means for line in lines]
    legend = draw_curves(top, curves, looks(curves), plot.lowest)
    if close:
        draw_curves(bottom, [line.gaps for line in lines if line.gaps.name in close], looks(curves))
        bottom.set_ylabel("gap to the best")
    if _has_qos_line(plot):
        legend.append(_draw_qos_line(top, plot))
    top.set_title(style.wrapped(plot.manifest["title"], _TITLE_LINE), fontsize=8)
    top.set_ylabel(style.wrapped(plot.quantity.label, _LINE))
    bottom.set_xlabel(_under_the_lines(plot))
    _draw_legend(figure, legend)
    if is_numeric:  # last, as only now is it known how much room the labels have
        style.tick_numbers(bottom, cast(list[float], positions))
    else:
        style.tick_names(bottom, [plot.position_name(position) for position in positions])


def _under_the_lines(plot: _Plot) -> str:
    """The axis's label, and the key to any letters and marks."""
    lines = [plot.axis.label, *plot.key]
    if plot.quantity.metric in IGNORE_QOS and any(standing.own.qos_met < 1 for standing in plot.shown):
        lines.append(_MARK_KEY)
    return style.wrapped("\n".join(lines), _LINE)


def _write_lines(plot: _Plot, paths: list[Path]) -> None:
    close = _close_to_the_best(plot.shown)
    panels_in = 3.5 if close else 2.6
    key_in = style.LINE_IN * _under_the_lines(plot).count("\n")
    with style.figure(paths, style.COLUMN_WIDTH_IN, panels_in + key_in) as figure:
        _draw_lines(figure, plot, close)


def _write_bars(plot: _Plot, paths: list[Path]) -> None:
    colours = plot.colours
    bars, marked = [], []
    for standing in plot.shown:
        name = style.wrapped(standing.own.name, _BAR_LINE)
        bars.append((name, standing.estimate, colours[standing.own.label]))
        if _mark(standing, plot.quantity.metric):
            marked.append(name)
    label = style.wrapped(f"{plot.quantity.label}\n{_MARK_KEY}" if marked else plot.quantity.label, _LINE)
    bar_in = 0.2 + style.LINE_IN * max((name.count("\n") for name, _, _ in bars), default=0)
    height_in = 0.8 + bar_in * len(bars) + style.LINE_IN * label.count("\n")
    with style.figure(paths, style.COLUMN_WIDTH_IN, height_in) as figure:
        axes = figure.subplots()
        style.draw_bars(axes, bars, digits=2, lowest=plot.lowest, marked=marked)
        # Long names push the axes aside, so these are centred on the figure.
        figure.supxlabel(label, fontsize=8)
        figure.suptitle(style.wrapped(plot.manifest["title"], _TITLE_LINE), fontsize=8)


def _mark(standing: Standing, metric: str) -> str:
    return "†" if standing.own.qos_met < 1 and metric != "qos_met" else ""


def _mean_text(standing: Standing, mark: str) -> str:
    return standing.estimate.text() + mark


def _gap_text(standing: Standing, mark: str) -> str:
    gap = standing.gap
    if standing.own is standing.best:
        return "best" + mark
    if not math.isfinite(gap.high):
        return "not known" + mark
    leaves_out_zero = gap.low * gap.high > 0
    return Estimate(gap.mean, gap.high - gap.mean).text(sign="+") + mark + (" *" if leaves_out_zero else "  ")


def _table(plot: _Plot, head: str, text: Callable[[Standing, str], str]) -> list[list[str]]:
    """A row for each curve, and a column for each position. Without a grid, the one column has this `head`."""
    positions = positions_of(plot.standings)
    rows = [[plot.axis.label, *map(plot.position_name, positions)] if plot.axis.setting else ["policy", head]]
    for name, curve in by_curve(plot.standings).items():
        texts = {each.own.position: text(each, _mark(each, plot.quantity.metric)) for each in curve}
        rows.append([name, *(texts.get(position, "-") for position in positions)])
    return rows


def _caption(results: pd.DataFrame, title: str, label: str) -> str:
    if not title:
        letters = {"num_elements": "M", "num_antennas": "N"}
        fixed = [name for name in letters if name in results and results[name].nunique() == 1]
        title = ", ".join([*results["env"].unique(), *(f"{letters[name]} = {results[name].max():g}" for name in fixed)])
    caption = f"{title}: {label}. ± is a 95 % interval over test episodes"
    seed_counts = sorted(set(results[results["trained"]].groupby("policy")["seed"].nunique()))
    if seed_counts:
        caption += f", and for a trained policy also over its training seeds ({' or '.join(map(str, seed_counts))})"
    return caption + "."


def _data(plot: _Plot) -> pd.DataFrame:
    """The figure's numbers, with a row for each policy and point."""
    rows = []
    for own, best, estimate, gap in plot.standings:
        row: dict[str, Any] = {"policy": own.name}
        if plot.axis.column:
            row[plot.axis.column] = own.position
        row |= {plot.quantity.column: estimate.mean, "ci95": estimate.margin}
        row |= {"best": best.label, "gap": gap.mean, "gap_low": gap.low, "gap_high": gap.high}
        row.setdefault("qos_met", own.qos_met)
        rows.append(row)
    return pd.DataFrame(rows, dtype=object)


def plot_sweep(folder: Path, stem: Path, x: str | None = None, metric: str | None = None) -> tuple[list[Path], str]:
    """Write `stem` as .png, .pdf, .csv and .tex. Returns the paths, and what the results allow one to claim."""
    manifest = store.read_manifest(folder)
    results = store.load_results(folder)
    quantity = choose_quantity(manifest, results, metric)
    axis = choose_axis(manifest, x)
    results[column_of(quantity.metric)] *= quantity.scale
    standings = find_standings(results, manifest, axis, quantity.metric)
    remarks = caveats(folder, standings, results, quantity.metric)
    if quantity.is_negated:
        standings = [standing.negated() for standing in standings]
    plot = _Plot(manifest, results, axis, quantity, standings, ShortNames(manifest))

    png, pdf, csv, tex = (stem.with_suffix(suffix) for suffix in (".png", ".pdf", ".csv", ".tex"))
    remarks += [f"{line}." for line in plot.key]
    write_figure = _write_lines if axis.setting else _write_bars
    write_figure(plot, [png, pdf])
    store.write_csv(csv, _data(plot))
    label = quantity.label.replace("\n", ", ")
    caption = " ".join([_caption(results, manifest["title"], label), *remarks])
    tex_label = f"{stem.resolve().parent.name}-{stem.name}"
    storage.write_text(tex, latex_table(_table(plot, "mean", _mean_text), caption, tex_label))

    gaps = aligned_table(_table(plot, "gap", _gap_text))
    key = " ".join(["± is a paired 95 % interval, and * marks a gap whose interval leaves out 0.", *remarks])
    return [png, pdf, csv, tex], f"{label}: each policy's gap to the best\n{gaps}\n{key}"


def command(arguments: argparse.Namespace) -> None:
    folder = Path(arguments.folder)
    stem = folder / "-".join(filter(None, ["figure", arguments.metric, arguments.x]))
    paths, claims = plot_sweep(folder, stem, arguments.x, arguments.metric)
    print(printable(claims))
    print("Wrote", ", ".join(map(str, paths + plot_learning(folder, folder / "learning"))))
