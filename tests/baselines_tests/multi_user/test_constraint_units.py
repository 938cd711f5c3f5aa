"""A constraint means the same in any unit, to the env and to the solver."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from problems import split_rates

from baselines import evaluate, solve
from starris_env import MultiUserChannels, record_trace
from starris_env.simulation.probes import constraint_sizes

pytestmark = pytest.mark.filterwarnings("ignore:the constraint .* has a size of about")

DOWN = "StarRIS-Downlink-v0"
SMALL = {"num_elements": 8, "num_antennas": 2, "downlink_sides": (0, 1), "joint": True, "min_rates": 0}
NEAR = {"ap_surface_m": 4, "user_range_m": (1, 2), "ap_power_dbm": 40, "noise_dbm": -50}
SPLITTING = NEAR | {"controls": {"split": 2}, "access": split_rates}


def received(link):
    return link.xp.sum(link.heard, axis=-1)


def harvested_watts(link):
    return 7e-9 * (1 - link.controls["split"]) * received(link)


def both_ways(values):
    return [values, -values]


# Each with its settings, and a function that returns a list.
PROBLEMS = {
    "a harvest and a budget": (SPLITTING, lambda link: [harvested_watts(link) - 2e-8, 5 - link.radiated_watts]),
    "an error bound": ({}, lambda link: [2.0 - 1 / (link.heard[..., 1, 1] + 1e-30)]),
    "a power that is held": ({}, lambda link: both_ways(link.radiated_watts - 0.1)),
    "equal rates": ({}, lambda link: both_ways(link.rates[..., 0] - link.rates[..., 1])),
}


def reset(count=3, **settings):
    envs = gym.make_vec(DOWN, count, **SMALL | settings)
    envs.reset(seed=0)
    return envs


def played(envs, found):
    """The env's `info` for a solution."""
    return envs.step(envs.encode_action(found.coefficients, found.precoder, controls=found.controls))[4]


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_constraint_may_be_multiplied_by_a_factor_of_its_own(name):
    settings, function = PROBLEMS[name]
    rng = np.random.default_rng(list(PROBLEMS).index(name))
    values, verdicts = [], []
    for factors in ([1, 1], rng.permutation([1e-9, 1e7]), 10 ** rng.uniform(-9, 7, 2)):

        def scaled(link, factors=factors):
            return [float(factor) * each for factor, each in zip(factors, function(link), strict=False)]

        envs = reset(constraints=scaled, **settings)
        found = solve(envs.channels, "multistart", config=envs.config, effort="medium")
        assert found.feasible.all() and played(envs, found)["qos_met"].all()
        values.append(found.objective)

        many = reset(64, constraints=scaled, **settings)
        actions = np.random.default_rng(0).uniform(-1, 1, many.action_space.shape) * np.geomspace(0.01, 1, 64)[:, None]
        verdicts.append(many.step(actions)[4]["qos_met"])
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=0.01)
    np.testing.assert_array_equal(verdicts[1:], [verdicts[0]] * 2)
    assert not verdicts[0].all()


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda link: 1e-2 * received(link) - 1e-6, 1e-6),  # far above its threshold
        (lambda link: 1e-15 * received(link) - 1e-6, 1e-6),  # and far below
        (lambda link: 1e-4 - 1 / (received(link) + 1e-30), 1e-4),
        (lambda link: 0.1 - link.radiated_watts, 0.1),
        (lambda link: link.controls["x"] - 5, 5),
    ],
)
@pytest.mark.parametrize("gain", [None, 1e-2, 1e2])
def test_the_size_is_the_threshold_on_any_channels(function, size, gain):
    own = {}
    if gain:
        trace = record_trace(DOWN, slots=4, **SMALL)
        own = {"channel_source": trace.with_arrays([gain * hop for hop in trace.arrays()])}
    with warnings.catch_warnings(action="ignore"):  # of the channels' unusual strength
        envs = reset(constraints=function, controls={"x": gym.spaces.Box(-1e6, 1e6, (1,))}, **own)
    np.testing.assert_allclose(constraint_sizes(envs.config).sizes, size, rtol=1e-3)


def test_a_constraint_with_no_threshold_has_the_size_of_its_values():
    envs = gym.make_vec("StarRIS-FD-MultiUser-v0", 1, constraints=lambda link: link.rates[..., 0] - link.rates[..., 2])
    assert 0.01 < constraint_sizes(envs.config).sizes.item() < 10


def test_a_silent_link_misses_a_harvest_in_watts_and_the_table_says_so():
    def harvest(link):
        return received(link) * 1e-12 - 1e-5

    env = gym.make(DOWN, constraints=harvest, max_episode_steps=1, **SMALL)
    report = evaluate({"mute": lambda _: np.zeros(env.action_space.shape)}, env, episodes=2, score=False)
    assert report.estimate("mute", "qos_met").mean == 0
    assert "harvest[1] is missed by 'mute' in 2 of 2 slots" in str(report)


def test_a_budget_that_is_spent_exactly_is_met():
    envs = reset(64, joint=False, ap_power_dbm=20, constraints=lambda link: 0.1 - link.radiated_watts)
    assert envs.step(np.ones(envs.action_space.shape))[4]["qos_met"].all()


@pytest.mark.parametrize("equality", [False, True])
def test_a_budget_in_watts_earns_what_that_transmit_power_does(equality):
    def budget(link):
        return both_ways(0.1 - link.radiated_watts)[: 1 + equality]

    capped, weak = reset(constraints=budget, ap_power_dbm=40), reset(ap_power_dbm=20)
    found, compiled = (solve(envs.channels, "multistart", config=envs.config) for envs in (capped, weak))
    np.testing.assert_allclose(found.objective, compiled.objective, rtol=3e-3)


def test_the_least_power_for_rates_that_are_constraints_meets_its_closed_form():
    gains = np.array([1e3, 1e8])
    channels = MultiUserChannels(
        ap_to_surface=np.zeros((2, 1, 1)), ap_to_users=gains[:, None, None] ** 0.5, downlink_sides=[0]
    )
    posed = {"objective": lambda link: -link.xp.log10(link.radiated_watts), "constraints": lambda link: link.rates - 2}
    found = solve(channels, "no-surface", joint=True, ap_power_dbm=30, **posed)
    np.testing.assert_allclose(10**-found.objective, 3 / gains, rtol=0.01)


def test_what_is_feasible_is_met_even_where_an_action_holds_a_control_to_two_digits():
    settings = {
        "controls": {"x": gym.spaces.Box(0, 1e6, (2,))},
        "objective": lambda link: link.xp.sum(link.rates - 0.1 * link.controls["x"], axis=-1),
        "constraints": lambda link: link.controls["x"] - link.xp.asarray([3.0, 1.7]),
    }
    envs = reset(**settings)
    found = solve(envs.channels, "multistart", config=envs.config, effort="medium")
    assert found.feasible.all() and played(envs, found)["qos_met"].all()
    np.testing.assert_allclose(found.controls["x"], [[3.0, 1.7]] * 3, atol=0.07)


def test_a_list_of_constraints_is_laid_side_by_side():
    envs = reset(constraints=lambda link: (link.rates - 1, 0.2 - link.radiated_watts))
    info = envs.step(np.ones(envs.action_space.shape))[4]
    np.testing.assert_allclose(info["constraints"][:, :2], info["rates"] - 1)
    np.testing.assert_allclose(info["constraints"][:, 2], 0.2 - envs.config.full_watts[0])


@pytest.mark.parametrize("second", [lambda link: 1.0, lambda link: link.rates > 1, lambda link: link.heard])
def test_a_wrong_item_of_a_list_is_named(second):
    envs = reset(constraints=lambda link: [link.rates, second(link)])
    with pytest.raises(ValueError, match="a list whose item 1 is"):
        envs.step(np.ones(envs.action_space.shape))


def test_a_constraint_of_zeros_and_ones_is_named():
    def served(link):
        return [link.rates[..., 0] - 0.1, link.xp.astype(link.rates[..., 1] > 1, link.rates.dtype)]

    envs = reset(constraints=served)
    with pytest.warns(UserWarning, match=r"served\[1\] gives only zeros and ones"):
        solve(envs.channels, "multistart", config=envs.config, effort="draft")
    with pytest.warns(UserWarning, match=r"served\[1\] gives only zeros and ones"):
        envs.step(np.ones(envs.action_space.shape))


@pytest.mark.parametrize(
    ("factor", "qos_penalty", "said"),
    [(1e-6, 1, ["hardly notice"]), (1e7, 1, ["notice little else"]), (1, 1, []), (1e-6, 1e6, []), (1e-6, 0, [])],
)
def test_a_penalty_that_is_useless_for_learning_is_warned_of_once_and_stays_as_written(factor, qos_penalty, said):
    envs = reset(constraints=lambda link: factor * (link.rates[..., 0] - 3), qos_penalty=qos_penalty)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            _, rewards, _, _, info = envs.step(np.ones(envs.action_space.shape))
    assert len(caught) == len(said) and all(
        words in str(each.message) for words, each in zip(said, caught, strict=True)
    )
    missing = factor * (3 - info["rates"][:, 0])
    np.testing.assert_allclose(rewards, info["objective"] - qos_penalty * missing)
