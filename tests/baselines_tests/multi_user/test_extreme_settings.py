"""The general solver at bounds, over wide ranges and on large links. A looser problem earns no less."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from challenger import challenge
from torch.utils._python_dispatch import TorchDispatchMode

from baselines import solve, solver_policy
from baselines.multi_user.any_objective.scene.cascades import effective_by_sides
from baselines.multi_user.any_objective.stepper import Ascents, Bounds
from starris_env import MultiUserChannels, record_trace

DOWN, BOTH = "StarRIS-Downlink-v0", "StarRIS-FD-MultiUser-v0"
SMALL = {"num_elements": 8, "joint": True, "min_rates": 0}
TWO_USERS = SMALL | {"num_antennas": 2, "downlink_sides": (0, 1)}


def solved(env_id, method="multistart", effort="medium", **settings):
    envs = gym.make_vec(env_id, 3, **settings)
    envs.reset(seed=0)
    return solve(envs.channels, method, config=envs.config, effort=effort)


def test_an_ascent_stops_at_a_bound_and_leaves_it_when_the_peak_moves():
    ascents, bounds = Ascents.at(np.full((1, 1, 2), 0.5)), Bounds.of(np.zeros(2), np.ones(2), 1.0)
    curvature = np.array([[2.0, 1], [1, 2]])
    for peak, best in (([2, 0], [1, 0.5]), ([0.3, 0.6], [0.3, 0.6])):
        ascents.restart(np.ones((1, 1, 2)))
        for _ in range(20):
            away = ascents.trials - peak
            ascents.advance(-(away @ curvature * away).sum(-1) / 2, -away @ curvature, bounds)
        np.testing.assert_allclose(ascents.points[0, 0], best, atol=1e-3)


@pytest.mark.parametrize("method", ["multistart", "conventional", "random-phases"])
def test_a_higher_cap_on_the_gain_earns_no_less(method):
    active = TWO_USERS | {"objective": "energy-efficiency", "surface_power_dbm": 30}
    low, high = (solved(DOWN, method, amplifier_gain_db=cap, **active).objective.mean() for cap in (40, 100))
    assert high > 0.99 * low


def test_more_power_than_is_worth_spending_changes_nothing():
    usual, huge = (
        solved(BOTH, objective="energy-efficiency", ap_power_dbm=dbm, user_power_dbm=dbm, **SMALL) for dbm in (36, 80)
    )
    assert huge.objective.mean() > 0.99 * usual.objective.mean()


@pytest.mark.parametrize(("low", "high"), [(0, 1e6), (-1e6, 1e6), (0, 1e9)])
def test_a_wide_control_finds_values_of_any_size(low, high):
    best = np.array([0.03, 5, 4e5])

    def objective(link):
        misses = (link.controls["x"] / link.xp.asarray(best) - 1) ** 2
        return link.xp.sum(link.rates, axis=-1) - link.xp.sum(misses, axis=-1)

    found = solved(
        DOWN, effort="default", objective=objective, controls={"x": gym.spaces.Box(low, high, (3,))}, **TWO_USERS
    )
    np.testing.assert_allclose(found.controls["x"], [best] * 3, rtol=0.03)
    assert found.objective.mean() > 0.99 * 2 * solved(DOWN, **TWO_USERS).objective.mean()


def test_a_peak_on_a_wide_plain_is_found_without_a_warning():
    def objective(link):
        return link.xp.sum(link.rates * link.xp.exp(-((link.controls["x"] - 3) ** 2) / 20), axis=-1)

    with warnings.catch_warnings(action="error"):
        found = solved(DOWN, objective=objective, controls={"x": gym.spaces.Box(0, 1e6, (1,))}, **TWO_USERS)
    np.testing.assert_allclose(found.controls["x"], 3, atol=0.05)


def test_starts_do_not_gather_at_zero_because_their_beams_fit_there():
    def turned(hops, controls):  # the ramp is only a change of phases, so the gain alone decides
        xp, turn = hops.xp, controls["turn"][..., None]
        ramps = xp.exp(3j * turn * xp.asarray([[1.0], [-1.0]]) * xp.arange(8))
        return hops.replace(surface_to_users=hops.surface_to_users * ramps * (1 + turn**2))

    own = {"controls": {"turn": gym.spaces.Box(-1, 1, (1,))}, "channel_map": turned, "ap_power_dbm": 50}
    np.testing.assert_allclose(abs(solved(DOWN, effort="default", **TWO_USERS, **own).controls["turn"]), 1, atol=0.02)


def test_a_rounded_control_is_named_and_one_that_nothing_reads_is_not():
    def carried(link):
        return link.xp.sum(link.rates, axis=-1) * link.xp.mean(link.xp.round(link.controls["blocks"]), axis=-1)

    controls = {"blocks": gym.spaces.Box(0, 4, (4,)), "unread": 2}
    with pytest.warns(UserWarning, match="control 'blocks' changes the result, but its gradient is zero") as caught:
        found = solved(DOWN, effort="quick", objective=carried, controls=controls, **TWO_USERS)
    assert len(caught) == 1 and (found.controls["blocks"].round() == 4).all()


@pytest.mark.parametrize(
    ("policy", "hardware"),
    [("multistart", {"phase_bits": 1}), ("multistart", {"phase_bits": 2}), ("conventional", {"phase_bits": 1})],
)
def test_restarts_gain_little_where_every_setting_is_on_a_grid(policy, hardware):
    settings = {"num_elements": 16, "protocol": "ms", "ap_power_dbm": 30, "min_rates": 0.5} | hardware
    own, best = challenge(BOTH, settings, slots=3, rounds=0, policy=policy, restarts=15)
    assert best < 1.01 * own


def test_restarts_do_gain_on_a_spoiled_surface_and_keep_to_a_baselines_rules():
    def spoiled(actions):
        return np.abs(actions)

    settings = {"num_elements": 8, "protocol": "ms", "phase_bits": 1, "ap_power_dbm": 36, "min_rates": 0}
    true, _ = challenge(BOTH, settings, slots=2, rounds=0, policy="conventional")
    own, best = challenge(BOTH, settings, slots=2, rounds=0, policy="conventional", restarts=20, spoiled=spoiled)
    assert best > 1.05 * own and best == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("sides", [([0, 1, 1], [1, 0]), ([(0, 1), (1, 1), (0, 0)], [(1, 0), (1, 1)])])
def test_the_lean_effective_channels_are_the_envs(sides):
    rng = np.random.default_rng(0)
    drawn = record_trace(BOTH, slots=2, num_elements=6, downlink_sides=(0, 0, 0), uplink_sides=(1, 1))
    hops = MultiUserChannels(**vars(drawn) | {"downlink_sides": sides[0], "uplink_sides": sides[1]})
    surface = rng.normal(size=(2, 6, 2)) @ [1, 1j]
    for lean, true in zip(effective_by_sides(hops, surface), hops.effective(surface), strict=True):
        np.testing.assert_allclose(lean, true)


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor):
            self.numbers = max(self.numbers, result.numel())
        return result


def test_no_array_outgrows_the_channels_of_many_users():
    sides = {"downlink_sides": (0,) * 24, "uplink_sides": (1,) * 24}
    channels = record_trace(BOTH, slots=1, num_elements=64, **sides)
    with LargestTensor() as largest:
        solve(channels, "multistart", objective="max-min", lossy_amplitude=True, effort="draft")
    assert 0 < largest.numbers < 3 * sum(hop.size for hop in channels.arrays())


def test_a_slot_past_the_limit_is_refused_at_once():
    channels = record_trace(DOWN, slots=1, num_elements=8)
    with pytest.raises(ValueError, match="GiB of memory, and the general solver takes at most 8 GiB: use fewer"):
        solve(channels, "multistart", controls={"x": 2**20}, effort="thorough")


def test_floors_hold_in_the_env_at_a_millionth_of_the_users_power():
    """An action holds such a power only to a few per cent, which the solver must allow for."""
    powers = {"ap_power_dbm": 70, "user_power_dbm": 70, "objective": "energy-efficiency"}
    envs = gym.make_vec(BOTH, 4, num_elements=16, joint=True, min_rates=0.5, protocol="ms", phase_bits=1, **powers)
    observations, _ = envs.reset(seed=0)
    actions = solver_policy("random-phases", envs.config, effort="medium")(observations)
    assert envs.decode_controls(actions)["uplink_powers"].min() < 1e-5
    assert envs.step(actions)[4]["qos_met"].all()
