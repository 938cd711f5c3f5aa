"""Play one episode through the user's wrappers, and keep what a row of the table needs."""

import dataclasses
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.scoring.players import Player
from baselines.scoring.report import COLUMNS, Notes
from baselines.scoring.rewiring import RewiredEnv
from starris_env.core import checks

# The entries of the link's info that become columns. An own system has a sum rate in place of the two directions.
LINK_COLUMNS = ("downlink_rate", "uplink_rate", "sum_rate", "weighted_sum_rate", "qos_met", "objective")
_TAKEN_NAMES = (*COLUMNS, "score", "objective", "maximised")


@dataclasses.dataclass(frozen=True)
class Recording:
    """What one policy did in one episode.

    Attributes:
        columns: each of the `link_columns` as `(slots,)`, at the link.
        constraints: `(slots, C)` the values of the user's constraints.
        reward: the mean over the slots, outside all wrappers.
        link_reward: the same, inside them.
        decision_s: the mean time for one decision.
        metrics: the means that the user asked for, by column.
        fingerprints: of the slots that were met, where a wrapper or the policy could have changed them.
    """

    columns: dict[str, np.ndarray]
    constraints: np.ndarray
    reward: float
    link_reward: float
    decision_s: float
    metrics: dict[str, float]
    fingerprints: np.ndarray | None = None

    @property
    def slots(self) -> int:
        return len(self.columns["qos_met"])

    @property
    def objective(self) -> np.ndarray:
        return self.columns["objective"]

    @property
    def served(self) -> np.ndarray:
        """The objective of each slot, or 0 where the QoS was missed."""
        return self.objective * self.columns["qos_met"]


def link_columns(info: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `LINK_COLUMNS` that the link's info has. Where it has no objective, that is the weighted sum rate."""
    with_objective = {"objective": info["weighted_sum_rate"], **info}
    names = [name for name in LINK_COLUMNS if name in with_objective]
    if "downlink_rate" in names and "sum_rate" in names:  # which is then a source's own entry
        names.remove("sum_rate")
    return {name: with_objective[name] for name in names}


def metric_means(values: Mapping[str, Any], offered: Iterable[str]) -> dict[str, float]:
    """An episode's mean of each entry, over the slots that had it. A vector gives a column for each part."""
    means: dict[str, float] = {}
    for name, found in values.items():
        if name == "sum_rate" and not len(found):  # the table adds the link's own
            continue
        if not len(found):
            raise ValueError(f"no slot of an episode had {name!r} in its info, which holds: {', '.join(offered)}")
        array = np.asarray(found)
        if array.dtype == bool:
            array = array.astype(float)
        mean = checks.finite_array(f"info[{name!r}]", array, float).mean(axis=0)
        column = f"info_{name}" if name in _TAKEN_NAMES else name
        if mean.ndim:
            means |= {f"{column}[{index}]": float(part) for index, part in enumerate(mean.ravel())}
        else:
            means[column] = float(mean)
    return means


def _check_action(action: Any) -> None:
    if isinstance(action, tuple) and len(action) == 2 and action[1] is None:
        raise ValueError("it returns (action, state), as predict does: pass the model itself")


def _note_rewritten(info: dict[str, Any], at_link: dict[str, Any], notes: Notes) -> None:
    in_both = [key for key in LINK_COLUMNS if key in info and key in at_link]
    if changed := [key for key in in_both if not np.array_equal(info[key], at_link[key])]:
        notes.add(
            f"A wrapper rewrites {', '.join(changed)} in info. The table has the link's own; metrics= adds the "
            "wrapper's."
        )


def _fingerprints(slots: list[Any]) -> np.ndarray:
    """Of single slots, whose sides may differ."""
    alike = [slots[0].with_arrays(slot.arrays()) for slot in slots]
    return slots[0].stack(alike).fingerprints()


def record_episode(
    player: Player, env: gym.Env, seed: int, slots: int, metrics: Sequence[str], notes: Notes
) -> Recording:
    """Play until the link has seen `slots` slots or the episode ends. One step of a wrapper may take several slots."""
    total_reward = 0.0
    decision_times = []
    metric_values: dict[str, list[np.ndarray]] = {name: [] for name in metrics}
    with RewiredEnv(env, player) as rewired:
        observation = rewired.reset(seed)
        act = player.begin()
        while len(rewired.link_steps) < slots:
            try:
                started = time.perf_counter()
                action = act(observation)
                decision_times.append(time.perf_counter() - started)
                _check_action(action)
                step = rewired.step(action)
            except ValueError as error:
                raise ValueError(f"policy {player.label!r}: {error}") from error
            observation = step.observation
            total_reward += step.reward
            for name in metric_values.keys() & step.info.keys():
                metric_values[name].append(np.array(step.info[name]))
            if rewired.link_steps:
                _note_rewritten(step.info, rewired.link_steps[-1].info, notes)
            if step.ends:
                break

    steps = rewired.link_steps[:slots]
    known = steps[:1] if player.simulator.source.follows_actions else steps  # those that follow from the seed
    columns = [link_columns(each.info) for each in steps]
    return Recording(
        columns={name: np.array([each[name] for each in columns], float) for name in columns[0]},
        constraints=np.array([each.info.get("constraints", ()) for each in steps]),
        reward=total_reward / len(steps),
        link_reward=sum(each.reward for each in steps) / len(steps),
        decision_s=player.decision_s or float(np.mean(decision_times)),
        metrics=metric_means(metric_values, step.info),
        fingerprints=_fingerprints([each.channels for each in known]),
    )
