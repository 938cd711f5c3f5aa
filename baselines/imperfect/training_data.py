"""What a channel predictor may be fitted to: training seeds, or the training part of a trace."""

import dataclasses
import math
from typing import Any

import numpy as np

from baselines.core.seeds import training_seed
from starris_env import StarRISVectorEnv
from starris_env.core.quiet import without_warnings
from starris_env.simulation.replay import replay
from starris_env.simulation.trace_player import TracePlayer, can_split


def _training_env(config: Any, channel_source: Any, count: int) -> StarRISVectorEnv:
    def make(num_envs: int, split: str | None) -> StarRISVectorEnv:
        settings = dataclasses.replace(config, trace_split=split).to_dict()
        return StarRISVectorEnv(num_envs, None, channel_source=channel_source, **settings)

    with without_warnings():  # the env that is scored gives them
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
    # Users' own channels have no past before an episode's first slot.
    own = channel_source is not None or config.trace is not None
    first = int(min(config.csi_delay + config.csi_history, length - 1)) if own else 0
    last = int(min(length, first + math.ceil(count / env.num_envs)))
    true, following = zip(*replay(env.simulator, last), strict=True)
    seen = [observations, *following][first:last]
    return np.concatenate(seen)[:count], true[0].stack(true[first:]).flat()[:count]
