"""The episodes that are scored: how long they are, their true channels, and that no slot is among them twice."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.scoring.report import Notes
from starris_env.envs.wrappers import time_limit, wrappers_of
from starris_env.link.slots import Slots
from starris_env.simulation.replay import look_ahead


class Episode(NamedTuple):
    seed: int
    channels: Slots  # with the config's sides
    sides: np.ndarray  # (slots, ·): the true ones
    floors: tuple[float, ...]
    fingerprints: np.ndarray


def episode_slots(env: gym.Env, notes: Notes) -> int:
    """The length that the env's time limits and its channels allow."""
    simulator = env.get_wrapper_attr("simulator")
    limit = time_limit(wrappers_of(env))
    stored = simulator.source.episode_slots
    slots = int(min(limit if limit < math.inf else simulator.whole_episode_slots, stored))
    if slots < stored < math.inf:
        notes.add(
            f"Only the first {slots} of each episode's {stored} slots are scored: see max_episode_steps (--slots)."
        )
    return slots


def _look_ahead(env: gym.Env, seed: int, slots: int) -> Episode:
    base: Any = env.unwrapped
    config = base.config
    env.reset(seed=seed)
    if base.config != config:
        raise ValueError("a wrapper changes the link's settings at a reset, as in a curriculum: score without it")
    simulator = base.simulator
    if simulator.source.follows_actions:  # only the first slot is known
        channels, sides = simulator.source.slot[:], simulator.sides
    else:
        ahead = look_ahead(simulator, slots)
        channels, sides = ahead.channels[0], ahead.sides[0]
    return Episode(seed, channels, sides, base.min_rates, channels.fingerprints())


def distinct_episodes(env: gym.Env, seeds: list[int], slots: int, notes: Notes) -> Iterator[Episode]:
    """The seeds' episodes, without any that repeats a slot of an earlier one, which would narrow the intervals."""
    simulator = env.get_wrapper_attr("simulator")
    stored = simulator.source.num_episodes
    if len(seeds) > stored:
        text = f"the trace has only {stored} episodes, so each is played once, not {len(seeds)}"
        has_episode_axis = len(simulator.source.whole.shape) >= 2
        if not has_episode_axis:
            text += ": if its slots are independent, a smaller trace_episode_slots gives more"
        notes.warn(text)
    seen: set[int] = set()
    skipped = 0
    for seed in itertools.islice(seeds, int(min(stored, len(seeds)))):
        episode = _look_ahead(env, seed, slots)
        prints = set(episode.fingerprints.tolist()) - {0}
        if seen.isdisjoint(prints) or simulator.source.follows_actions:
            seen |= prints
            yield episode
        else:
            skipped += 1
    if skipped:
        notes.warn(
            f"{skipped} episode(s) share slots with another, and are left out so that no slot counts twice. A trace "
            "without an episode axis ends in such an episode unless trace_episode_slots divides its length."
        )
