"""The sentences of the results page that judge its figures. Each follows from them, and changes when they do."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from starris_lab.figures.results.collection import Collection
from starris_lab.figures.results.pictures import DecisionPoint, decision_point
from starris_lab.sweeps.statistics import summarise

_DOWNLINK = "StarRIS-Downlink-v0"
_STALE_TASKS = ("StarRIS-FD-Delayed-v0", "StarRIS-FD-Mobile-v0")
_LITTLE_GAIN = 0.01  # of the solver's score
_MATCHING_SHARE = 0.995  # of the best solver's reward
_COUNTS = ("none", "one", "two", "three", "four", "five")


class Standing(NamedTuple):
    """An agent's reward and decision time, each over those of the best solver."""

    reward_share: float
    time_share: float


def _count_text(count: int) -> str:
    return _COUNTS[count] if count < len(_COUNTS) else str(count)


def _score(rows: pd.DataFrame) -> float:
    return summarise(rows, "score").mean or 0.0


def on_other_objectives(folder: Path) -> str:
    """What TD3 adds to the hand-set network on the downlink, from the finished sweep in `folder`."""
    results = Collection([folder])
    policies = results.policies(_DOWNLINK)
    learned = dict(iter(policies["model-free (TD3)"].groupby("objective")))
    by_hand = dict(iter(policies["ours, set by hand"].groupby("objective")))
    most_gain = max(_score(learned[objective]) - _score(by_hand[objective]) for objective in learned)
    curves = results.curves(learned["energy-efficiency"])
    return downlink_sentence(most_gain, [curve["reward"].tolist() for curve in curves])


def downlink_sentence(most_gain: float, curves: list[list[float]]) -> str:
    """Each curve has a run's validation rewards under energy efficiency, the untrained one first."""
    gain = "little" if most_gain < _LITTLE_GAIN else f"up to {100 * most_gain:.1f} points"
    stuck = sum(max(rewards) <= rewards[0] for rewards in curves)
    runs = f"{_count_text(stuck)} of the {_count_text(len(curves))} runs"
    return (
        f"On the downlink, learning adds {gain} to the network set by hand. Under energy efficiency, the untrained "
        f"start stays the best in {runs}."
    )


def _beats(first: DecisionPoint, second: DecisionPoint) -> bool:
    return first.score_percent > second.score_percent and first.time_ms < second.time_ms


def on_exact_channels(rows: pd.DataFrame) -> str:
    """Whether the solver beats every agent in both score and time, from the sweep of decision times."""
    unbeaten = []
    for env, of_env in rows.groupby("env", sort=False):
        points = {label: decision_point(own) for label, own in of_env.groupby("policy", sort=False)}
        agents = [point for label, point in points.items() if "agent" in label]
        if not all(_beats(points["multistart: medium"], agent) for agent in agents):
            unbeaten.append(f"`{env}`")
    if unbeaten:
        return (
            f"With several users and exact channels, learning may be worth it: on {' and '.join(unbeaten)}, an agent "
            "is at least as good or as quick as `multistart` at medium effort."
        )
    return (
        "With several users and exact channels, learning is not worth it: `multistart` at medium effort is both better "
        "and quicker than the agents, even exported ones."
    )


def on_stale_channels(results: Collection) -> str:
    """Whether the shipped agents match the best solver in less time."""
    standings = []
    for env in _STALE_TASKS:
        policies = results.policies(env)
        solver_s = policies[results.best_solver(env)]["decision_s"].mean()
        for label, rows in policies.items():
            if label.startswith("shipped"):
                standings.append(Standing(results.share(env, rows).mean or 0.0, rows["decision_s"].mean() / solver_s))
    return stale_sentence(standings)


def stale_sentence(standings: list[Standing]) -> str:
    least_reward = min(each.reward_share for each in standings)
    most_time = max(each.time_share for each in standings)
    verdict = "is worth it" if least_reward >= _MATCHING_SHARE and most_time < 1 else "does not clearly pay"
    return (
        f"With stale channels, learning {verdict}: on the Delayed and Mobile tasks below, the shipped agents earn "
        f"{100 * least_reward:.1f} % of the best solver's reward or more, in up to {most_time:.1f} times its time."
    )
