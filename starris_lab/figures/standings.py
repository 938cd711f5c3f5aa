"""How each policy of a sweep stands at each point of its grid, and what must be said beside those figures."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.scoring.report import Estimate, qos_text
from starris_lab.figures.sweep_axis import Axis, Position, ShortNames
from starris_lab.sweeps import statistics, store

IGNORE_QOS = ("objective", "sum_rate", "weighted_sum_rate", "downlink_rate", "uplink_rate")


class Gap(NamedTuple):
    """A paired difference, and the ends of its 95 % interval."""

    mean: float
    low: float
    high: float


class Entrant(NamedTuple):
    """One policy at one point, with the episodes of all its seeds."""

    name: str  # of its curve: the label, and the point's values on the other axes
    short_name: str  # the same, with a letter for a long value
    label: str
    position: Position
    is_plotted: bool
    rows: pd.DataFrame

    @property
    def qos_met(self) -> float:
        return self.rows["qos_met"].mean()


class Standing(NamedTuple):
    """An entrant's mean, and its gap to the best entrant of the same point."""

    own: Entrant
    best: Entrant
    estimate: Estimate
    gap: Gap

    def negated(self) -> "Standing":
        """The same standing, of a cost. Subtracting from 0 leaves no -0."""
        estimate = Estimate(0 - (self.estimate.mean or 0.0), self.estimate.margin)
        gap = Gap(mean=0 - self.gap.mean, low=0 - self.gap.high, high=0 - self.gap.low)
        return self._replace(estimate=estimate, gap=gap)


def _direction(metric: str) -> int:
    """1 if more is better, and -1 if less is."""
    return -1 if metric == "decision_s" else 1


def _gap(own: Entrant, other: Entrant, metric: str) -> Gap:
    if own is other:
        return Gap(0.0, 0.0, 0.0)
    try:
        return Gap(*statistics.difference(own.rows, other.rows, metric))
    except ValueError:  # they have met other episodes
        return Gap(math.nan, math.nan, math.nan)


def _best(rivals: list[Entrant], metric: str) -> Entrant:
    """The policy that is least behind any other on the episodes that the two share. Means settle a tie."""
    direction = _direction(metric)

    def rank(own: Entrant) -> tuple[float, float]:
        least_lead = float(np.nanmin([direction * _gap(own, other, metric).mean for other in rivals]))
        mean = statistics.summarise(own.rows, metric).mean
        return least_lead, -math.inf if mean is None else direction * mean

    return max(rivals, key=rank)


def _entrants(results: pd.DataFrame, manifest: dict[str, Any], axis: Axis) -> dict[tuple[str, str], Entrant]:
    """By point and label, in the sweep's order."""
    several_envs = results["env"].nunique() > 1 and "env" not in manifest["axes"]
    finished = dict(iter(results.groupby(["policy", "cell"])))
    short = ShortNames(manifest)
    entrants: dict[tuple[str, str], Entrant] = {}
    for entry, position in zip(manifest["cells"], axis.positions, strict=True):
        label = entry["label"]
        rows = finished.get((label, entry["key"]))
        if rows is None:
            continue
        others = {name: value for name, value in entry["point"].items() if name != axis.setting}
        envs = [rows["env"].iloc[0]] if several_envs else []
        name = ", ".join([label, *(f"{k}={v}" for k, v in others.items()), *envs])
        short_name = ", ".join([label, *(f"{k}={short.name(k, v)}" for k, v in others.items()), *envs])
        key = repr((position, others, envs)), label
        if key in entrants:  # a further seed
            rows = pd.concat([entrants[key].rows, rows])
        entrants[key] = Entrant(name, short_name, label, position, entry["plot"], rows)
    return entrants


def find_standings(results: pd.DataFrame, manifest: dict[str, Any], axis: Axis, metric: str) -> list[Standing]:
    """One for each policy and point."""
    entrants = _entrants(results, manifest, axis)
    rivals: dict[str, list[Entrant]] = {}
    for (point, _), entrant in entrants.items():
        rivals.setdefault(point, []).append(entrant)
    best = {point: _best(each, metric) for point, each in rivals.items()}
    return [
        Standing(own, best[point], statistics.summarise(own.rows, metric), _gap(own, best[point], metric))
        for (point, _), own in entrants.items()
    ]


def by_curve(standings: list[Standing]) -> dict[str, list[Standing]]:
    curves: dict[str, list[Standing]] = {}
    for standing in standings:
        curves.setdefault(standing.own.short_name, []).append(standing)
    return curves


def positions_of(standings: list[Standing]) -> list[Position]:
    """Each position once, in the sweep's order."""
    return list(dict.fromkeys(standing.own.position for standing in standings))


def _on_seeds_and_episodes(standings: list[Standing]) -> list[str]:
    sentences = []
    lone = dict.fromkeys(each.own.label for each in standings if statistics.has_one_seed(each.own.rows))
    if lone:
        sentences.append(f"{statistics.ONE_SEED} {', '.join(lone)}: its interval covers the episodes alone.")
    if any(set(each.own.rows["env_seed"]) != set(each.best.rows["env_seed"]) for each in standings):
        sentences.append("The means rest on different episodes, so only the paired gaps rank the policies.")
    for each in standings:
        sentences.append(statistics.unpaired_seeds(each.own.rows, each.best.rows))
        sentences.append(statistics.unpaired_seeds(each.best.rows, each.own.rows))
    return list(dict.fromkeys(sentences))


def _on_the_ranking(standings: list[Standing], metric: str) -> list[str]:
    sentences = []
    if any(_direction(metric) * each.gap.mean > 0 for each in standings):
        sentences.append("Where no policy is ahead of all others, the best is the one that is least behind.")
    objectives_differ = any(len({*each.own.rows["objective"], *each.best.rows["objective"]}) > 1 for each in standings)
    if objectives_differ and metric in ("objective", "served_rate", "reward"):
        sentences.append("The policies have different objectives, so these figures may have different units.")
    return sentences


def _on_the_qos(results: pd.DataFrame, metric: str) -> list[str]:
    met = results.groupby("policy", sort=False)["qos_met"].mean()
    if metric == "qos_met" or not (met < 1).any():
        return []
    shares = ", ".join(f"{label} {qos_text(share, 0)} %" for label, share in met.items())
    sentences = ["These figures ignore the QoS."] if metric in IGNORE_QOS else []
    return [*sentences, f"† marks missed floors. The shares of slots that meet the QoS are: {shares}."]


def caveats(folder: Path, standings: list[Standing], results: pd.DataFrame, metric: str) -> list[str]:
    """A sentence on each thing that would make the figures mislead if it went unsaid."""
    sentences = [
        store.unfinished(folder),
        *_on_seeds_and_episodes(standings),
        *_on_the_ranking(standings, metric),
        *_on_the_qos(results, metric),
        *store.policy_notes(folder),
    ]
    return [sentence for sentence in sentences if sentence]
