"""Each network with a few gains that were set by hand: the baseline that shows how much training adds."""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.utils import ConstantSchedule

from agents.networks.feedback.parts import GainHead, Values
from agents.networks.feedback.policy import RecurrentPolicy, recurrent_network
from agents.networks.policies import ElementwiseTD3Policy
from agents.networks.scenarios import family_of
from baselines.provenance.wrappers import attribute_of
from starris_env.link.settings import LinkSettings
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import OPEN_BOUND, ObservationLayout

Settings = dict[str, dict[str, float]]  # gains by the part of the policy that takes them

# benchmarks/feedback_agents.py is the search for these, on validation seeds. Other gains stay where training starts.
_RECURRENT: dict[str, Values] = {
    "pilots": {
        "split": [0.4],
        "transmit_probe": [-3.6, -3.4],
        "pull": [-1.7],
        "reflect_probe": [-0.6],
        "coupling": [0.0, 0.15, 0.2, 0.15, 0.1, 0.0],
        "drift": [0.0] * 3,
        "flatness": [-0.9] * 3,
        "step": [0.0] * 3,
    },
    "powers": {
        "split": [-0.2],
        "transmit_probe": [-3.9, -3.7],
        "pull": [-1.4],
        "reflect_probe": [-0.8],
        "coupling": [0.0, 0.1, 0.0, 0.05, 0.1, 0.0],
        "drift": [0.0] * 3,
        "offset": [-0.6],
        "step": [0.0] * 3,
    },
    "beams": {
        "split": [0.0],
        "probe": [-0.6, -1.1],
        "leak_drift": [-13.0, -11.0, -9.0, -7.0, -5.0],
        "damping": [-2.7] * 4,
        "leak_jolt": [0.0] * 5,
        "forget": [-5.4, -5.4],
        "phase_step": [-0.5, -0.5],
    },
}


def hand_set_recurrent(config: LinkSettings, values: Values) -> RecurrentPolicy:
    """The recurrent policy for a link, with these constant gains."""
    spaces = ObservationLayout(config).space(OPEN_BOUND), ActionLayout(config).space()
    with torch.random.fork_rng(devices=[]):  # the random weights play no part, and must not disturb a seeded run
        policy = RecurrentPolicy(*spaces, ConstantSchedule(0.0), config.to_dict(), recurrent_network(config), width=1)
    for gains in [module for module in policy.modules() if isinstance(module, GainHead)]:
        gains.set(values)
    return policy


def hand_set_gains(config: LinkSettings) -> dict[str, Any]:
    """The gains that `hand_set` gives the network for these settings."""
    if config.shows_channels:
        return family_of(config).hand_set(config)
    return _RECURRENT["beams" if recurrent_network(config) == "beams" else config.to_dict()["feedback"]]


def set_gains(policy: Any, settings: Settings) -> None:
    """Give an untrained TD3 policy these gains."""
    for part, gains in settings.items():
        if part == "predictor":
            policy.predictor.set_by_hand(**gains)
        elif part == "net":
            policy.actor.net.set_by_hand(**gains)
        else:
            policy.actor.net.get_submodule("layers.gains" if part == "layers" else part).set(**gains)


def hand_set(env: Any, *, layers: int | None = None) -> Any:
    """The network that TD3 and gradient training use on `env` (an env, a vector env or an id), with nothing learned.

    A few constant gains are set, and the small networks give zero. The policy's `predict` is deterministic, and
    `baselines.evaluate` takes it as it is. `layers` is the depth of the multi-user network.
    """
    env = gym.make(env) if isinstance(env, str) else env
    config = attribute_of(env, "config")
    if not isinstance(config, LinkSettings) or attribute_of(env, "observation_kind") != "full":
        raise ValueError(f"env is {env}, expected a starris env that shows every element")
    if not config.shows_channels:
        return hand_set_recurrent(config, hand_set_gains(config))
    spaces = ObservationLayout(config).space(OPEN_BOUND), ActionLayout(config).space()
    network = family_of(config).suited(config)
    with torch.random.fork_rng(devices=[]):  # the random weights play no part, and must not disturb a seeded run
        policy = ElementwiseTD3Policy(*spaces, ConstantSchedule(0.0), config.to_dict(), layers=layers, network=network)
    policy.fitted_slots = None  # type: ignore[assignment]
    set_gains(policy, hand_set_gains(config))
    return policy
