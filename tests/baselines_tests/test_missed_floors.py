"""Where the floors cannot be met, a baseline earns the best reward under the env's own `qos_penalty`."""

import gymnasium as gym
import numpy as np
import pytest

from baselines import solve, solver_policy
from starris_env import Coefficients, rates
from starris_env.problem.reward import shortfall, slot_reward

pytestmark = pytest.mark.filterwarnings("ignore:the QoS floors")


def earned(env_id, method, **settings):
    """Each slot's reward, with the envs as they were before the step."""
    envs = gym.make_vec(env_id, 6, **settings)
    seen, _ = envs.reset(seed=0)
    channels = envs.channels
    _, rewards, _, _, info = envs.step(solver_policy(method, envs.config)(seen))
    assert not info["qos_met"].any()
    return rewards, envs.config, channels


def reward_of(config, found):
    return slot_reward(config, found @ config.weights, shortfall(found, np.array(config.floors), np.empty(0)))


@pytest.mark.parametrize("method", ["multistart", "wmmse"])
def test_without_a_penalty_floors_out_of_reach_cost_nothing(method):
    link = {"num_elements": 8, "joint": True}
    rewards, _, channels = earned("StarRIS-Downlink-v0", method, min_rates=6, qos_penalty=0, **link)
    free = solve(channels, method, joint=True, min_rates=0).weighted_sum_rate
    assert rewards.mean() > 0.995 * free.mean()


@pytest.mark.parametrize("method", ["multistart", "wmmse"])
def test_a_floor_out_of_reach_adds_the_penalty_to_its_weight(method):
    link = {"num_elements": 8, "joint": True, "min_rates": (30, 0, 0, 0)}
    rewards, _, channels = earned("StarRIS-Downlink-v0", method, qos_penalty=0.1, **link)
    weights = np.array([0.35, 0.25, 0.25, 0.25]) / 1.1
    free = solve(channels, method, joint=True, min_rates=0, weights=weights).weighted_sum_rate
    assert (rewards + 3).mean() > 0.995 * 1.1 * free.mean()


@pytest.mark.parametrize("floors", [(6, 6), (9, 0.3), (0.3, 9), (3, 1.5)])
@pytest.mark.parametrize("penalty", [0, 1, 20])
@pytest.mark.parametrize(("method", "protocol"), [("oracle-es", "es"), ("oracle-ms", "ms")])
def test_no_point_of_the_frontier_earns_more_than_an_oracle(method, protocol, penalty, floors):
    link = {"num_elements": 4, "protocol": protocol, "weights": (0.8, 0.2), "min_rates": floors, "qos_penalty": penalty}
    rewards, config, channels = earned("StarRIS-FD-v0", method, **link)
    for share in np.linspace(0.02, 0.98, 9):
        for least in ((0, 0), (floors[0], 0), (0, floors[1])):
            surface = solve(channels, method, weights=(share, 1 - share), min_rates=least).coefficients
            assert (rewards >= reward_of(config, rates(channels, surface)) - 2e-3 * (1 + penalty)).all()

    env = gym.make("StarRIS-FD-v0", **link)  # one slot at a time takes a quicker way
    seen, _ = env.reset(seed=0)
    policy = solver_policy(method, config)
    np.testing.assert_allclose(policy(seen), policy(seen[None])[0], atol=1e-6)


@pytest.mark.parametrize("penalty", [0, 1, 20])
def test_no_share_of_time_earns_more_than_half_duplex(penalty):
    link = {"num_elements": 4, "protocol": "ts", "min_rates": (6, 1), "qos_penalty": penalty}
    rewards, config, channels = earned("StarRIS-FD-v0", "hd", **link)
    aligned = solve(channels, "hd").coefficients
    for share in np.linspace(0.01, 0.99, 50):
        found = rates(channels, Coefficients(aligned.reflect, aligned.transmit, np.full(6, share)))
        assert (rewards >= reward_of(config, found) - 1e-4).all()
