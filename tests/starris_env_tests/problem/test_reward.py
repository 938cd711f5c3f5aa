"""The env's compiled reward against the one definition on the array path, and that against sums by hand."""

import gymnasium as gym
import numpy as np
import pytest
from problems import harvest, split_rates

from starris_env import MultiUserConfig
from starris_env.problem.reward import shortfall, slot_reward, surface_change

PRICES = {"qos_penalty": 2.5, "reconfiguration_cost": 0.7, "num_elements": 6}
HARVESTING = {"joint": True, "controls": {"split": 4}, "access": split_rates, "constraints": harvest}


def test_the_definition_gives_the_sums_by_hand():
    missing = shortfall(np.array([0.5, 3.0]), np.array([2.0, 1.0]), np.array([-0.25, 4.0]))
    change = surface_change(np.array([[1, 1], [0, 0]]), np.array([[1, 0], [0, 1j]]))
    assert (missing, change) == (1.75, 0.5)
    assert slot_reward(MultiUserConfig(**PRICES), 10.0, missing, change) == pytest.approx(10 - 4.375 - 0.35)


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("StarRIS-FD-v0", {"min_rates": (2, 0.3)}),
        ("StarRIS-FD-MultiUser-v0", {"min_rates": 0.2}),
        ("StarRIS-Downlink-v0", {"min_rates": 0.2, "objective": "max-min"}),
        ("StarRIS-Downlink-v0", {"min_rates": 0.2, **HARVESTING}),
    ],
)
def test_the_env_pays_the_definition(env_id, settings):
    envs = gym.make_vec(env_id, 16, **PRICES, **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(2)]
    surfaces = [np.stack([each.reflect, each.transmit], axis=-2) for each in map(envs.decode_action, actions)]
    envs.step(actions[0])
    _, rewards, _, _, info = envs.step(actions[1])

    rates = info.get("rates", np.stack([info["downlink_rate"], info["uplink_rate"]], axis=-1))
    missing = shortfall(rates, envs.min_rates, info.get("constraints", np.empty((16, 0))))
    objective = info.get("objective", info["weighted_sum_rate"])
    assert missing.any()
    np.testing.assert_allclose(info["cost"], missing, rtol=1e-12)
    np.testing.assert_allclose(rewards, slot_reward(envs.config, objective, missing, surface_change(*surfaces)))
