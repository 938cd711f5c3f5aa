"""Play many episodes in one batch, where neither the env nor the policy could tell."""

import copy
import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.core.problem import Solution
from baselines.multi_user.any_objective.memory import SLOTS_AT_ONCE
from baselines.provenance.policies import network_of
from baselines.provenance.wrappers import MADE_BY_GYM
from baselines.scoring.players import Player
from baselines.scoring.recording import Recording, link_columns, metric_means
from starris_env import StarRISEnv
from starris_env.envs.wrappers import library_name, wrappers_of
from starris_env.link import reward
from starris_env.simulation.replay import replay
from starris_env.simulation.simulator import Simulator

_TIMED_SLOTS = 8  # single observations for each batch of episodes
_TIMING_S = 0.3  # after which no more of them are timed

Progress = Callable[[int], object]  # is told of each number of slots that are done


def _is_bare(env: gym.Env) -> bool:
    link = env.unwrapped
    if type(link) is not StarRISEnv or link.render_mode:
        return False
    return all(library_name(wrapper) in MADE_BY_GYM for wrapper in wrappers_of(env))


def _is_of_sb3(function: object) -> bool:
    return getattr(function, "__module__", "").startswith("stable_baselines3.")


def _takes_batches(policy: Any) -> bool:
    """Whether the policy says so itself, or predicts with SB3's own code, which remembers nothing."""
    if hasattr(policy, "takes_batches"):
        return bool(policy.takes_batches)
    if hasattr(policy, "reset") or not _is_of_sb3(getattr(policy, "predict", None)):
        return False
    return _is_of_sb3(type(network_of(policy)).predict)


def allowed(player: Player, env: gym.Env) -> bool:
    """The env must be a bare link, and the policy known to treat each episode of a batch on its own."""
    return _is_bare(env) and _takes_batches(player.policy) and all(layer.is_affine for layer in player.carried)


def _decision_s(player: Player, observations: np.ndarray) -> float:
    """The mean time for one observation, from the first few of `(episodes, slots, size)` in the order of play."""
    timed_episodes = max(_TIMED_SLOTS // observations.shape[1], 1)
    times: list[float] = []
    for episode in observations[:timed_episodes]:
        act = player.begin()
        for observation in episode[:_TIMED_SLOTS]:
            if sum(times) < _TIMING_S:
                started = time.perf_counter()
                act(observation)
                times.append(time.perf_counter() - started)
    return float(np.mean(times))


def _actions_for(solution: Solution, simulator: Simulator) -> np.ndarray:
    names = ["controls"]
    if simulator.config.joint:
        names += ["precoder", "uplink_powers", "common_shares"]
    return simulator.actions.encode(solution.coefficients, **{name: getattr(solution, name) for name in names})


def solve_ahead(player: Player, seeds: list[int], slots: int, known: list[Solution], progress: Progress) -> None:
    """Let a slow solver decide all slots in batches before it plays, which it can as no action changes a later slot.

    `known` are its solutions for the slots, in parts of `SLOTS_AT_ONCE`, if the reference has found them already.
    """
    policy = player.policy
    simulator = player.simulator.sibling(len(seeds))
    first_slot = simulator.reset(seeds)
    later_slots = [seen for _, seen in replay(simulator, slots - 1)]
    observations = np.stack([first_slot, *later_slots], axis=1)
    rows = observations.reshape(len(seeds) * slots, -1)

    policy.ahead = {}
    actions: list[np.ndarray] = []
    for part, first in enumerate(range(0, len(rows), SLOTS_AT_ONCE)):
        found = _actions_for(known[part], simulator) if known else policy(rows[first : first + SLOTS_AT_ONCE])
        actions.extend(found)
        progress(len(found))
    if not player.decision_s:  # on a copy, so that the timing takes none of the policy's random draws
        twin = dataclasses.replace(player, policy=copy.deepcopy(policy))
        player.decision_s = _decision_s(twin, observations)
    policy.ahead = {policy.key(row): action for row, action in zip(rows, actions, strict=True)}


def record_episodes(
    player: Player, seeds: list[int], slots: int, metrics: Sequence[str], progress: Progress
) -> list[Recording]:
    """What `record_episode` gives for each seed. The time to decide is still that of one observation."""
    simulator = player.simulator.sibling(len(seeds))
    act = player.begin()
    observations = simulator.reset(seeds)
    outcomes = []
    to_time = []
    for slot in range(slots):
        if slot < _TIMED_SLOTS:
            to_time.append(observations[:_TIMED_SLOTS].copy())
        try:
            actions = simulator.actions.check(act(observations), (len(seeds),))
            observations, outcome = simulator.step(actions)
        except ValueError as error:
            raise ValueError(f"policy {player.label!r}: {error}") from error
        outcomes.append(outcome)
        progress(len(seeds))

    decision_s = player.decision_s
    if not decision_s:
        player.begin()(to_time[0][0])  # compile and fill caches before the clock counts
        decision_s = _decision_s(player, np.stack(to_time, axis=1))
    by_episode = np.transpose(outcomes, (1, 2, 0))
    return [_recording(simulator, columns, decision_s, metrics) for columns in by_episode]


def _recording(simulator: Simulator, columns: np.ndarray, decision_s: float, metrics: Sequence[str]) -> Recording:
    """One episode from its outcomes `(columns, slots)`."""
    info = simulator.info(columns)
    mean_reward = float(columns[reward.REWARD].mean())
    return Recording(
        columns=link_columns(info),
        constraints=info.get("constraints", np.empty((columns.shape[1], 0))),
        reward=mean_reward,
        link_reward=mean_reward,
        decision_s=decision_s,
        metrics=metric_means({name: info.get(name, []) for name in metrics}, info),
    )
