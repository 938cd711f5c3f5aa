"""The baselines plan for the link that they play, and the table says what one leaves out."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from challenger import challenge
from problems import HARDWARE_KINDS, hardware_reference
from scipy.optimize import minimize, minimize_scalar

from baselines import evaluate, solve, solver_policy
from starris_env import Coefficients, MultiUserChannels, record_trace
from starris_env.problem.physics import Design, zero_forcing

DOWN, BOTH = "StarRIS-Downlink-v0", "StarRIS-FD-MultiUser-v0"
REAL = {"phase_bits": 2, "coupled_phases": True, "lossy_amplitude": True}
SMALL = {"num_elements": 8, "num_antennas": 2, "ap_power_dbm": 36, "min_rates": 0}


def paid(channels, action_of, **settings):
    """What the env pays in each slot for the actions that `action_of(envs)` gives."""
    count, sizes = channels.shape[0], channels.sizes
    envs = gym.make_vec(BOTH, count, channel_source=channels[:, None], min_rates=0, **sizes, **settings)
    envs.reset(seed=0)
    return envs.step(action_of(envs))[1]


@pytest.mark.parametrize("kind", HARDWARE_KINDS)
def test_multistart_reaches_the_best_known_on_real_hardware(kind):
    channels, hardware, stored = hardware_reference(kind)
    best = Coefficients(*np.moveaxis(stored["best_surface"], -1, 0))
    np.testing.assert_allclose(paid(channels, lambda e: e.encode_action(best), **hardware), stored["best_value"], 1e-5)
    found = solve(channels, "multistart", **hardware)
    np.testing.assert_allclose(
        paid(channels, lambda e: e.encode_action(found.coefficients), **hardware), found.objective, 1e-5
    )
    assert found.objective.mean() > 0.99 * stored["best_value"].mean()


def test_the_rounded_design_is_the_ideal_one_as_the_env_plays_it():
    channels = hardware_reference("all_three")[0]
    ideal, rounded = (
        solve(channels, "multistart", effort="quick", **more) for more in ({}, REAL | {"hardware": "rounded"})
    )
    np.testing.assert_allclose(
        paid(channels, lambda e: e.encode_action(ideal.coefficients), **REAL), rounded.objective, 1e-4
    )


@pytest.mark.parametrize(("method", "protocol"), [("conventional", "es"), ("hd", "ts"), ("multistart", "ms")])
def test_few_bits_come_near_a_search_of_every_surface(method, protocol):
    settings = SMALL | {"num_elements": 4, "phase_bits": 1, "lossy_amplitude": True, "protocol": protocol}
    link = gym.make(BOTH, **settings).unwrapped
    link.reset(seed=0)
    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    found = solve(link.channels, method, config=link.config)
    reflects = {"conventional": np.arange(4) < 2, "multistart": signs[:, 4:] > 0}.get(method)
    every = (
        Coefficients(signs[:, :4], signs[:, 4:], found.coefficients.downlink_share)
        if reflects is None
        else Coefficients(signs[:, :4] * reflects, signs[:, :4] * ~reflects)
    )
    copies = link.channels.stack([link.channels] * 256)
    best = paid(
        copies, lambda envs: envs.encode_action(every), phase_bits=1, lossy_amplitude=True, protocol=protocol
    ).max()
    assert 0.99 * best < found.objective < best * (1 + 1e-5)


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (BOTH, REAL | {"weights": (0.6, 0.1, 0.2, 0.1), "joint": True, "access": "rsma"}),
        (DOWN, {"protocol": "ms", "phase_bits": 2, "objective": "max-min", "joint": True, "access": "oma"}),
        (BOTH, {"reconfiguration_cost": 0.5, "objective": "proportional-fair", "min_rates": 0.3}),
    ],
)
def test_a_plain_local_search_gains_nothing_on_the_best_baseline(env_id, settings):
    own, polished = challenge(env_id, SMALL | settings, slots=2, rounds=15)
    assert polished < 1.01 * own


def test_that_search_gains_nothing_where_both_modes_and_phases_are_rounded():
    settings = {
        "protocol": "ms",
        "phase_bits": 2,
        "objective": "proportional-fair",
        "weights": (10 / 16, 1 / 16, 3 / 16, 2 / 16),
    }
    own, polished = challenge(
        BOTH, settings | {"num_elements": 16, "ap_power_dbm": 30, "min_rates": 0.5}, slots=3, rounds=15
    )
    assert polished < 1.01 * own


def test_that_search_does_gain_on_a_baseline_that_ignores_the_hardware():
    own, polished = challenge(BOTH, REAL | {"num_elements": 16, "min_rates": 0}, slots=2, rounds=15, policy="wmmse")
    assert polished > 1.1 * own


def test_robust_gains_where_the_leak_is_uncertain_and_the_table_says_who_ignores_that():
    env = gym.make(BOTH, num_elements=32, csi_nmse_db=-10, phase_bits=8, min_rates=0, max_episode_steps=1)
    policies = {"robust": ("robust", {"effort": "medium"}), "plain": ("multistart", {"hardware": "rounded"})}
    report = evaluate(policies | {"random": "random"}, env, episodes=32, score=False)
    gain = report.difference("robust", "plain")
    assert gain.mean > gain.margin > 0
    assert report.meta["notes"] == ["The baseline 'plain' does not plan for phase_bits, csi_nmse_db."]


def test_rsma_finds_the_common_stream_under_unequal_weights():
    h, weights = 10 * np.stack([np.ones(4), np.exp(2j * np.pi / 9 * np.arange(4))]), np.array([10, 1]) / 11

    def loss(x):
        heard = abs(h @ (x / np.linalg.norm(x)).view(complex).reshape(4, 3)) ** 2
        private = 1 + heard[:, :2].sum(axis=1)
        rates = -np.log2(1 - heard.diagonal() / private)
        return -weights @ rates - weights[0] * np.log2(1 + heard[:, 2] / private).min()

    plain = -min(minimize(loss, start).fun for start in np.random.default_rng(0).normal(size=(12, 24)))
    channels = MultiUserChannels(ap_to_users=h, ap_to_surface=np.zeros((1, 4)), downlink_sides=(0, 0))
    assert solve(channels, "multistart", access="rsma", joint=True, weights=weights).objective > 0.997 * plain > 7.9


def test_a_minimum_is_solved_alike_however_it_is_written():
    def pairwise(link):
        return functools.reduce(link.xp.minimum, [link.rates[..., user] for user in range(4)])

    def logarithm(link):
        return link.xp.log(link.xp.min(link.rates, axis=-1) + 1e-9)

    channels = record_trace(DOWN, episodes=4, slots=1, num_elements=8)
    found = [
        solve(channels, "multistart", objective=f, joint=True, effort="medium")
        for f in ("max-min", pairwise, logarithm)
    ]
    lowest = [each.rates.min(axis=-1).mean() for each in found]
    assert min(lowest) > 0.99 * max(lowest)


def test_oma_levels_two_users_as_a_search_over_the_band_does():
    gains = np.array([30.0, 800.0])
    channels = MultiUserChannels(ap_to_surface=[[0]], ap_to_users=gains[:, None] ** 0.5, downlink_sides=(0, 0))
    found = solve(channels, "no-surface", joint=True, objective="max-min", access="oma")

    def power_needed(share):
        shares = np.array([share, 1 - share])
        return (shares * (2 ** (found.objective / shares) - 1) / gains).sum()

    assert minimize_scalar(power_needed, bounds=(0.1, 0.9)).fun == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("objective", ["sum-rate", "max-min", "proportional-fair", "energy-efficiency", "secrecy"])
def test_random_phases_keep_a_random_surface_and_improve_the_rest(objective):
    more = {"eavesdroppers": (3,)} if objective == "secrecy" else {}
    envs = gym.make_vec(DOWN, 4, objective=objective, access="oma", joint=True, **SMALL, **more)
    envs.reset(seed=0)
    drawn = solve(envs.channels, "random", config=envs.config).coefficients
    found = solve(envs.channels, "random-phases", config=envs.config, effort="quick")
    np.testing.assert_allclose(np.angle(found.coefficients.reflect), np.angle(drawn.reflect))
    beams = zero_forcing(np, envs.channels.effective(Design.of(found.coefficients).surface).downlink)
    plain = envs.step(envs.encode_action(found.coefficients, beams, common_shares=np.full(4, 0.25)))[1]
    assert (found.objective >= plain).all() and found.objective.mean() > 1.05 * plain.mean()
    envs.reset(seed=0)
    action = envs.encode_action(found.coefficients, found.precoder, common_shares=found.common_shares)
    np.testing.assert_allclose(envs.step(action)[1], found.objective, rtol=1e-4, atol=1e-5)


def test_a_baseline_that_knows_no_hardware_refuses_its_keywords():
    with pytest.raises(ValueError, match="unknown wmmse option 'phase_bits'"):
        solve(record_trace(BOTH, slots=1), "wmmse", phase_bits=2)
    with pytest.raises(ValueError, match="hardware is 'ideal', expected one of planned, rounded"):
        solver_policy("multistart", gym.make(BOTH).unwrapped.config, hardware="ideal")(gym.make(BOTH).reset()[0])


@pytest.mark.parametrize("method", ["conventional", "hd", "random-phases"])
def test_the_rivals_plan_for_lossy_elements_too(method):
    envs = gym.make_vec(BOTH, 4, lossy_amplitude=True, joint=True, **SMALL)
    envs.reset(seed=0)
    lossless = solve(envs.channels, method, joint=True, effort="quick")
    planned = solve(envs.channels, method, config=envs.config, effort="medium")
    chosen = lossless.coefficients, lossless.precoder, lossless.uplink_powers
    played = {"protocol": "ts" if method == "hd" else "es", "joint": True, "lossy_amplitude": True}
    assert planned.objective.mean() > 1.01 * paid(envs.channels, lambda e: e.encode_action(*chosen), **played).mean()
