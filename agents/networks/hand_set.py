"""The multi-user network with gains that were set by hand: the baseline that shows how much training adds."""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.utils import ConstantSchedule

from agents.networks.multi_user.gains import HAND_SET_GAINS
from agents.networks.policies import ElementwiseTD3Policy
from baselines.wrappers.inspection import attribute_of
from starris_env import MultiUserConfig
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import OPEN_BOUND, ObservationLayout


def hand_set(env: Any, *, layers: int | None = None) -> ElementwiseTD3Policy:
    """The multi-user network for `env` (an env, a vector env or an id), with nothing learned.

    Every layer has the same four gains, and the small networks give zero. The policy's `predict` is
    deterministic, and `baselines.evaluate` takes it as it is.
    """
    env = gym.make(env) if isinstance(env, str) else env
    config = attribute_of(env, "config")
    if not isinstance(config, MultiUserConfig):
        raise ValueError(f"env is {env}, expected a multi-user env: only its network has gains to set by hand")
    spaces = ObservationLayout(config).space(OPEN_BOUND), ActionLayout(config).space()
    with torch.random.fork_rng(devices=[]):  # the random weights play no part, and must not disturb a seeded run
        policy: Any = ElementwiseTD3Policy(*spaces, ConstantSchedule(0.0), config=config.to_dict(), layers=layers)
    policy.actor.net.layers.gains.set(**HAND_SET_GAINS)
    return policy
