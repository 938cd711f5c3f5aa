"""The compiled solver on max-min and proportional fairness, against closed forms and the general solver."""

import gymnasium as gym
import numpy as np
import pytest
from problems import slowest_user

from baselines import solve
from starris_env import MultiUserChannels

GAINS = np.array([400.0, 30.0, 5.0])
APART = MultiUserChannels(ap_to_surface=np.zeros((2, 3)), ap_to_users=np.diag(GAINS**0.5), downlink_sides=(0, 0, 0))


def test_max_min_inverts_the_gains_of_separate_channels():
    found = solve(APART, "multistart", objective="max-min", joint=True)
    np.testing.assert_allclose(found.rates, np.log2(1 + 1 / (1 / GAINS).sum()), rtol=2e-4)


@pytest.mark.parametrize("floor", [0, 2.2])
def test_proportional_fairness_splits_the_power_as_brute_force_does(floor):
    weights = np.array([0.6, 0.3, 0.1])
    first, second = np.meshgrid(*[np.linspace(0, 1, 1001)] * 2)
    powers = np.stack([first, second, 1 - first - second], axis=-1)[first + second <= 1].clip(0)
    rates = np.log2(1 + GAINS * powers)
    best = (rates**weights).prod(axis=1)[(rates >= floor).all(axis=1)].max()
    found = solve(APART, "multistart", objective="proportional-fair", joint=True, weights=weights, min_rates=floor)
    assert found.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("env_id", "method", "settings"),
    [
        ("StarRIS-FD-v0", "multistart", {}),
        ("StarRIS-FD-MultiUser-v0", "multistart", {"joint": True}),
        ("StarRIS-FD-MultiUser-v0", "hd", {"joint": True, "protocol": "ts"}),
        ("StarRIS-Downlink-v0", "conventional", {}),
    ],
)
def test_it_earns_what_the_general_solver_does_with_a_users_function(env_id, method, settings):
    means = []
    for objective in ("max-min", slowest_user):
        envs = gym.make_vec(env_id, 4, num_elements=16, min_rates=0, objective=objective, **settings)
        envs.reset(seed=0)
        means.append(solve(envs.channels, method, config=envs.config).objective.mean())
    assert means[0] == pytest.approx(means[1], rel=0.01)
