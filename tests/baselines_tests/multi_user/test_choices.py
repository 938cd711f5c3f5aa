"""The solver's discrete choices against exhaustive search. Of two sizes, the larger is too many to climb them all."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import MultiBinary, MultiDiscrete
from own_systems import ID, power

from baselines import solve
from starris_env import Beams, Shares

SLOTS = 6


def solved(env_id=ID, **settings):
    envs = gym.make_vec(env_id, SLOTS, **settings)
    envs.reset(seed=0)
    return envs.channels, solve(envs.channels, "multistart", config=envs.config)


def water_filling(gains):
    """The sum of log2(1 + g p) under Σ p = 1."""
    floors = np.sort(1 / gains)
    levels = (1 + np.cumsum(floors)) / np.arange(1, len(floors) + 1)
    return np.log2(np.maximum(levels[levels > floors][-1] * gains, 1)).sum()


def test_subcarriers_get_their_best_user_and_the_water_filling_power():
    def rates(link):
        gains = power(link.channels["gains"] * link.reflect[..., None])  # whose one phase changes nothing
        bits = link.xp.log2(1 + gains * link.controls["power"][..., None])
        return link.xp.sum(link.controls["owner"] * bits, axis=-2)

    controls = {"owner": MultiDiscrete([3] * 8), "power": Shares(8)}
    model = lambda draw: {"gains": 1.5 * draw.fading(8, 3)}  # noqa: E731
    channels, best = solved(num_elements=1, protocol="reflect", channel_model=model, rates=rates, controls=controls)
    expected = [water_filling(gains.max(axis=1)) for gains in power(channels["gains"])]
    np.testing.assert_allclose(best.rates.sum(axis=1), expected, rtol=1e-4)


def items(draw):
    count = draw.config.num_elements
    return {"cascade": draw.fading(count), "costs": 0.2 + power(draw.fading(count))}


def switched_rate(link):
    through = link.channels["cascade"] * link.reflect * link.controls["on"]
    return link.xp.log2(1 + power(link.xp.sum(through, axis=-1)))[..., None]


def within_budget(link):
    return 2.5 - link.xp.sum(link.channels["costs"] * link.controls["on"], axis=-1)


def exactly_three(link):
    count = link.xp.sum(link.controls["on"], axis=-1)
    return [count - 3, 3 - count]


@pytest.mark.parametrize("count", [5, 13])
@pytest.mark.parametrize("constraints", [within_budget, exactly_three])
def test_elements_that_are_switched_on_under_a_constraint(count, constraints):
    """A knapsack, whose relaxed optimum takes a part of an item. The phases of any set add up its magnitudes."""
    system = {"channel_model": items, "rates": switched_rate, "controls": {"on": MultiBinary(count)}}
    channels, best = solved(num_elements=count, protocol="reflect", constraints=constraints, **system)
    sets = np.array(list(itertools.product((0, 1), repeat=count))).T
    allowed = channels["costs"] @ sets <= 2.5 if constraints is within_budget else sets.sum(axis=0) == 3
    expected = np.log2(1 + np.where(allowed, abs(channels["cascade"]) @ sets, 0).max(axis=1) ** 2)
    assert best.feasible.all()
    np.testing.assert_allclose(best.objective, expected, rtol=1e-4)


def spread_thin(link):
    """The shares of the relaxed choice pay for being even, which says nothing of the best option."""
    return link.xp.sum(link.xp.sqrt(link.controls["pick"] * link.channels["worth"] + 1e-12), axis=-1)


def by_index(link):
    """It has no gradient in the choice."""
    picked = link.xp.argmax(link.controls["pick"], axis=-1, keepdims=True)
    return link.xp.sqrt(link.xp.take_along_axis(link.channels["worth"], picked, axis=-1))[..., 0]


@pytest.mark.parametrize("users", [3, 7])
@pytest.mark.parametrize("worth", [spread_thin, by_index])
def test_an_assignment_whose_relaxation_misleads(users, worth):
    def rates(link):
        crowds = link.xp.sum(link.controls["pick"], axis=-2, keepdims=True)
        gain = power(link.xp.mean(link.reflect, axis=-1, keepdims=True))
        return gain * worth(link) / link.xp.sum(link.controls["pick"] * crowds, axis=-1)

    model = lambda draw: {"worth": power(draw.fading(users, 4))}  # noqa: E731
    controls = {"pick": MultiDiscrete([4] * users)}
    channels, best = solved(num_elements=2, protocol="reflect", channel_model=model, rates=rates, controls=controls)
    picks = np.array(list(itertools.product(range(4), repeat=users)))
    crowds = (picks[:, :, None] == picks[:, None, :]).sum(axis=2)
    expected = (np.sqrt(channels["worth"][:, range(users), picks]) / crowds).mean(axis=2).max(axis=1)
    np.testing.assert_allclose(best.objective, expected, rtol=1e-4)


def test_where_no_choice_meets_the_constraint_the_reward_decides():
    def impossible(link):
        return -0.1 - 0.3 * link.xp.sum(link.controls["on"], axis=-1)

    system = {"channel_model": items, "rates": switched_rate, "controls": {"on": MultiBinary(5)}}
    channels, best = solved(num_elements=5, protocol="reflect", constraints=impossible, **system)
    sets = np.array(list(itertools.product((0, 1), repeat=5)))
    rewards = np.log2(1 + (abs(channels["cascade"]) @ sets.T) ** 2) - 0.3 * sets.sum(axis=1)
    assert not best.feasible.any()
    np.testing.assert_array_equal(best.controls["on"], sets[rewards.argmax(axis=1)])


@pytest.mark.parametrize("hardware", [{}, {"phase_bits": 1}])
def test_antenna_selection_on_a_built_in_link(hardware):
    def one_antenna(hops, controls):
        chosen = controls["antenna"][..., None, :]
        return hops.replace(ap_to_surface=hops.ap_to_surface * chosen, ap_to_users=hops.ap_to_users * chosen)

    scene = {"num_elements": 5, "num_antennas": 3, "downlink_sides": (0,), "min_rates": 0, "rician_k_db": None}
    own = {"controls": {"antenna": gym.spaces.Discrete(3)}, "channel_map": one_antenna}
    hops, best = solved("StarRIS-Downlink-v0", protocol="reflect", **scene, **own, **hardware)
    cascades, direct = hops.surface_to_users.mT * hops.ap_to_surface, hops.ap_to_users
    if hardware:
        signs = np.array(list(itertools.product((1, -1), repeat=5)))
        amplitudes = abs(direct + signs @ cascades).max(axis=1)
    else:
        amplitudes = abs(direct[:, 0]) + abs(cascades).sum(axis=1)
    np.testing.assert_allclose(best.objective, np.log2(1 + amplitudes.max(axis=1) ** 2), rtol=1e-3)


def test_switches_that_cost_watts_are_found_far_below_full_power():
    """Each switch adds a path and draws a watt. The best power is about a thousandth of the full one."""

    def rates(link):
        amplitude = link.xp.sum(link.controls["on"] * link.channels["paths"] * link.reflect, axis=-1, keepdims=True)
        return link.xp.log2(1 + 1e5 * power(amplitude * link.controls["beam"]))

    def efficiency(link):
        watts = 1000 * power(link.controls["beam"][..., 0]) + 6 + link.xp.sum(link.controls["on"], axis=-1)
        return link.rates[..., 0] / watts

    system = {"rates": rates, "objective": efficiency, "controls": {"on": MultiBinary(4), "beam": Beams(1)}}
    model = lambda draw: {"paths": draw.fading(4)}  # noqa: E731
    channels, best = solved(num_elements=4, protocol="reflect", channel_model=model, **system)
    switches = np.array(list(itertools.product([0, 1], repeat=4)))
    gains = (abs(channels["paths"]) @ switches.T)[..., None] ** 2
    watts = np.geomspace(0.01, 1000, 2000)
    expected = np.log2(1 + 100 * gains * watts) / (watts + 6 + switches.sum(axis=1)[:, None])
    np.testing.assert_allclose(best.objective, expected.max(axis=(1, 2)), rtol=1e-4)
