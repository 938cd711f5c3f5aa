"""Claims about methods, with 95 % intervals that count both the training seeds and the episodes.

Where each seed has episodes of its own, the interval is Student's over the seeds' means. Where the seeds share their
episodes, each method's seeds and the paired episodes are separate sources of chance. Their Student margins then add in
squares, which holds at least 95 % whatever their sizes (Banerjee's rule for the Behrens-Fisher problem).
"""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from baselines.scoring.report import Estimate
from starris_env.core import checks
from starris_env.scenarios import CONFIG_TYPES
from starris_lab.sweeps.store import load_results, unfinished

if TYPE_CHECKING:
    import pandas as pd

ONE_SEED = "With one training seed, nothing is known about the method"
METRICS = {
    "served_rate": "{objective}",
    "objective": "{objective}",
    "sum_rate": "sum rate (bit/s/Hz)",
    "weighted_sum_rate": "weighted sum rate (bit/s/Hz)",
    "downlink_rate": "downlink sum rate (bit/s/Hz)",
    "uplink_rate": "uplink sum rate (bit/s/Hz)",
    "reward": "mean reward",
    "score": "score (share of the reference solver)",
    "qos_met": "share of slots that meet the QoS",
    "decision_s": "time for a decision (s)",
}


class Comparison(NamedTuple):
    """A difference with the ends of its 95 % interval. The methods differ if that leaves out 0."""

    mean: float
    low: float
    high: float


def column_of(metric: str) -> str:
    """Where a sweep's rows hold a metric, or the numerator of the score."""
    return {"score": "served_rate", "objective": "objective_value"}.get(metric, metric)


def is_trained(rows: "pd.DataFrame") -> bool:
    return bool(rows["trained"].all()) if "trained" in rows else rows["seed"].nunique() > 1


def has_one_seed(rows: "pd.DataFrame") -> bool:
    return is_trained(rows) and rows["seed"].nunique() == 1


def _grid(rows: "pd.DataFrame", episodes: np.ndarray, column: str) -> np.ndarray:
    """`(seeds, episodes)`, with NaN where a seed has not played. A policy that is not trained has one row.

    If any row lacks the column, all is NaN: the seeds that lack a score are those that failed.
    """
    seeds = np.unique(rows["seed"].to_numpy() * is_trained(rows), return_inverse=True)[1]
    known, places = np.unique(episodes, return_inverse=True)
    grid = np.full((seeds.max() + 1, len(known)), np.nan)
    grid[seeds, places] = np.nan if rows[column].isna().any() else rows[column].to_numpy(float)
    return grid


def _squared_margin(values: np.ndarray, less: float = 0.0) -> float:
    if len(values) < 2:
        return math.inf
    return float(stdtrit(len(values) - 1, 0.975) ** 2 * max(values.var(ddof=1) / len(values) - less, 0))


def estimate_sum(grids: list[np.ndarray], over: np.ndarray | None) -> tuple[float, float]:
    """The mean of the grids' sum, and its margin. With `over`, the ratio to that, by the delta method."""
    episodes = np.sum([np.nanmean(grid, axis=0) for grid in grids], axis=0)
    scale = 1.0 if over is None else over.mean()
    if not scale > 0 or np.isnan(episodes).any():
        return math.nan, math.nan
    mean = episodes.mean() / scale
    episodes = episodes - (0 if over is None else mean * over)
    total, noise, blocks = 0.0, 0.0, None
    for grid in [grid for grid in grids if len(grid) > 1]:
        if np.isnan(grid).any():
            blocks = ~np.isnan(grid)
            continue
        total += _squared_margin(grid.mean(axis=1))
        residuals = grid - grid.mean(axis=0) - grid.mean(axis=1, keepdims=True) + grid.mean()
        freedom = (len(grid) - 1) * max(grid.shape[1] - 1, 1)
        noise += (residuals**2).sum() / (freedom * grid.size)  # counted with the seeds
    total += (
        _squared_margin(episodes, noise) if blocks is None else _squared_margin(blocks @ episodes / blocks.sum(axis=1))
    )
    return float(mean), math.sqrt(total) / scale


def _reference(rows: "pd.DataFrame", episodes: np.ndarray, metric: str) -> np.ndarray | None:
    return np.nanmean(_grid(rows, episodes, "reference_rate"), axis=0) if metric == "score" else None


def summarise(rows: "pd.DataFrame", metric: str) -> Estimate:
    """One policy's mean and margin. No episode counts twice, however many seeds played it."""
    # The reference's rate tells a trace's episodes apart, whichever seed led to them.
    reference = rows["reference_rate"].to_numpy(float)
    episodes = np.where(rows["trace"].notna() & (reference > 0), -reference, rows["env_seed"])
    with warnings.catch_warnings(action="ignore"):  # of a metric that no row has
        found = estimate_sum([_grid(rows, episodes, column_of(metric))], _reference(rows, episodes, metric))
    return Estimate(*(value if math.isfinite(value) else None for value in found))


def _episode_column(rows: "pd.DataFrame") -> str:
    return "env_seed" if "env_seed" in rows else "episode"


def unpaired_seeds(rows: "pd.DataFrame", other: "pd.DataFrame") -> str:
    """A sentence on the training seeds of `rows` that share no episode with `other`, if there are any."""
    name = _episode_column(rows)
    left = sorted(set(rows["seed"]) - set(rows["seed"][rows[name].isin(other[name])])) if is_trained(rows) else []
    return (
        f"Training seeds {', '.join(map(str, left))} of {rows['policy'].iloc[0]} share no episode with "
        f"{other['policy'].iloc[0]}, so their gap leaves those out: give both the same seeds, or a test_seed."
    ) * bool(left)


def difference(first: "pd.DataFrame", second: "pd.DataFrame", metric: str) -> Comparison:
    """`first` minus `second`, on the episodes that both have played."""
    name = _episode_column(first)
    first, second = first[first[name].isin(second[name])], second[second[name].isin(first[name])]
    if first.empty:
        raise ValueError("the two policies have played no episode in common: give them the same seeds, or a test_seed")
    grids = [sign * _grid(rows, rows[name].to_numpy(), column_of(metric)) for sign, rows in ((1, first), (-1, second))]
    with warnings.catch_warnings(action="ignore"):
        mean, margin = estimate_sum(grids, _reference(first, first[name].to_numpy(), metric))
    margin = math.inf if has_one_seed(first) or has_one_seed(second) else margin
    return Comparison(mean, mean - margin, mean + margin)


def compare(results: Any, a: str, b: str, metric: str = "reward") -> Comparison:
    """How far method `a` is ahead of method `b`, over training seeds and test episodes.

    Args:
        results: a sweep's folder, or rows of `load_results`. Of a sweep with a grid, pass one point's rows.
        a, b: two policies' labels.
        metric: a measured column of the rows, "sum_rate", "objective" or "score".

    A method that was trained with one seed gives an infinite interval and a warning.
    """
    rows = results if hasattr(results, "columns") else load_results(results)
    note = "" if rows is results else unfinished(results)
    if note:
        warnings.warn(f"{note} Run starris sweep again to finish it", stacklevel=2)
    if "sum_rate" not in rows and "uplink_rate" in rows:  # as in a report's rows
        rows = rows.assign(sum_rate=rows["downlink_rate"] + rows["uplink_rate"])
    settings = {name for kind in CONFIG_TYPES.values() for name in kind.names()}
    measured = [name for name in rows.select_dtypes("number") if name not in settings]
    checks.known("metric", metric, dict.fromkeys([*measured, "score", "objective"]))
    chosen = [rows[rows["policy"] == checks.known("policy", label, rows["policy"].unique())] for label in (a, b)]
    for label, own in zip((a, b), chosen, strict=True):
        if own.duplicated(["seed", _episode_column(own)]).any():
            raise ValueError(
                f"{label} has rows for several points of the grid: pass one point's, as in rows[rows.snr_db == 15]"
            )
        if has_one_seed(own):
            warnings.warn(f"{ONE_SEED} {label!r}: set seeds = [0, 1, 2] or more", stacklevel=2)
    found = difference(chosen[0], chosen[1], metric)
    if math.isnan(found.mean):
        raise ValueError(f"these rows have no {metric}, or some seeds lack it: compare the reward or the objective")
    for note in filter(None, (unpaired_seeds(*chosen), unpaired_seeds(*chosen[::-1]))):
        warnings.warn(note, stacklevel=2)
    return found
