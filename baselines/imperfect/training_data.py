"""What a channel predictor may be fitted to: training seeds, or the training part of a trace."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from baselines.core.seeds import training_seed
from starris_env import StarRISVectorEnv
from starris_env.simulation.own_channels import TracePlayer, can_split


def _training_env(config: Any, channel_source: Any, count: int) -> StarRISVectorEnv:
    def make(num_envs: int, split: str | None) -> StarRISVectorEnv:
        settings = dataclasses.replace(config, trace_split=split).to_dict()
        return StarRISVectorEnv(num_envs, None, channel_source=channel_source, **settings)

    with warnings.catch_warnings(action="ignore"):  # the env that is scored gives them
        source = make(1, None).simulator.source
        if not isinstance(source, TracePlayer):
            return make(count, None)
        split = "train" if can_split(source.whole) and config.trace_split != "all" else None
        return make(int(min(make(1, split).simulator.source.num_episodes, count)), split)


def training_slots(config: Any, channel_source: Any) -> np.ndarray | None:
    """The fingerprints of the slots that `training_pairs` draws on, if they are a trace's."""
    return _training_env(config, channel_source, 1).trace_fingerprints


def training_pairs(config: Any, channel_source: Any, count: int) -> tuple[np.ndarray, Any]:
    """`count` observations, or as many as a trace has, each with the true channels that its action would meet."""
    env = _training_env(config, channel_source, count)
    observations, length = env.reset(seed=training_seed(0, 0))[0], env.simulator.source.episode_slots
    if channel_source is None and config.trace is None:
        return observations, env.channels
    # Users' own channels have no past before an episode's first slot.
    first = int(min(config.csi_delay + config.csi_history, length - 1))
    last = int(min(length, first + math.ceil(count / env.num_envs)))
    seen, true, idle = [], [], np.zeros(env.action_space.shape or (), np.float32)
    for slot in range(last):
        if slot >= first:
            seen.append(observations)
            true.append(env.channels)
        observations = env.step(idle)[0]
    return np.concatenate(seen)[:count], true[0].stack(true).flat()[:count]
