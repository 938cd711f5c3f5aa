"""The single env: its contract, its rates and its errors."""

import copy
import dataclasses
import pickle
import warnings
from collections import deque
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from own_systems import settings_of
from scipy.optimize import minimize
from slots import gaussian
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import EVERY_EFFECT, MULTI_USER_EFFECTS, assert_legal, make, rollout, same_channels

import baselines
from starris_env import Channels, Coefficients, CompactAction, CompactObservation, Config, rates
from starris_env.envs.registration import IDS, MULTI_USER_ID

VARIANTS = [(env_id, settings_of(env_id)) for env_id in IDS]
VARIANTS += [(IDS[0], EVERY_EFFECT), (IDS[0], {"protocol": "ts"})]
VARIANTS += [(MULTI_USER_ID, MULTI_USER_EFFECTS), (MULTI_USER_ID, {"protocol": "ts"})]


@pytest.mark.parametrize(("env_id", "settings"), VARIANTS)
def test_both_checkers_pass_without_a_warning(env_id, settings):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, **settings).unwrapped, skip_render_check=env_id != IDS[0])
        sb3_check_env(gym.make(env_id, **settings))


@pytest.mark.parametrize(("env_id", "settings"), VARIANTS)
def test_a_seed_repeats_and_a_copy_goes_on_alike(env_id, settings):
    env = gym.make(env_id, **settings)
    first = rollout(env, 1, 5)[0]
    assert not np.array_equal(first, rollout(env, 2, 5)[0])
    np.testing.assert_array_equal(first, rollout(env, 1, 5)[0])
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = rollout(env, None, 0)[0]
    for other in copies:
        np.testing.assert_array_equal(rollout(copy.deepcopy(other), None, 0)[0], expected)
    rollout(env, 1, 5)
    for _ in range(4):
        action = env.action_space.sample()
        observation, reward, *_ = env.step(action)
        for other in copies:
            result = other.step(action)
            assert np.array_equal(result[0], observation) and result[1] == reward


def test_an_env_can_be_made_again_from_its_spec():
    env = gym.make("StarRIS-FD-Compact-v0", num_elements=16)
    np.testing.assert_array_equal(rollout(gym.make(env.spec), 0, 3)[1], rollout(env, 0, 3)[1])


def test_rates_are_the_papers_matrix_form():
    rng, p1, p2 = np.random.default_rng(0), 30.0, 12.0
    (g_d, g_u, u, v, s_r, s_t), (f, g_ap) = gaussian(rng, 6, 5), gaussian(rng, 2)
    theta_r, theta_t = np.diag(s_r), np.diag(s_t)
    sinr1 = p1 * abs(f + v @ theta_r @ g_d) ** 2 / (p2 * abs(v @ theta_t @ u) ** 2 + 1)
    sinr2 = p2 * abs(g_u @ theta_t @ u) ** 2 / (p1 * abs(g_ap) ** 2 + 1)
    channels = Channels(p1**0.5 * f, p1**0.5 * v * g_d, p2**0.5 * v * u, p2**0.5 * g_u * u, p1 * abs(g_ap) ** 2)
    np.testing.assert_allclose(rates(channels, Coefficients(s_r, s_t)), np.log2([1 + sinr1, 1 + sinr2]))
    half_duplex = [
        0.4 * np.log2(1 + p1 * abs(f + v @ theta_r @ g_d) ** 2 / 0.4),
        0.6 * np.log2(1 + p2 * abs(g_u @ theta_t @ u) ** 2 / 0.6),
    ]
    np.testing.assert_allclose(rates(channels, Coefficients(s_r, s_t, 0.4)), half_duplex)
    assert rates(channels, Coefficients(*np.ones((2, 3, 4, 5)))).shape == (3, 4, 2)


def test_a_step_plays_the_slot_just_observed():
    env = make(qos_penalty=2.5, min_rates=(0.4, 3.0))
    observation, _ = env.reset(seed=0)
    for step in range(100):
        slot = env.unwrapped.channels
        same_channels(env.unwrapped.decode_observation(observation), slot, rtol=1e-6)
        action = env.action_space.sample()
        parts = action.astype(float).reshape(64, 4)
        reflect, transmit = (parts / np.linalg.norm(parts, axis=1, keepdims=True)).view(complex).T
        first = np.log2(
            1 + abs(slot.direct + reflect @ slot.downlink) ** 2 / (1 + abs(transmit @ slot.interference) ** 2)
        )
        second = np.log2(1 + abs(transmit @ slot.uplink) ** 2 / (1 + slot.self_interference))
        cost = max(0.4 - first, 0) + max(3 - second, 0)
        observation, reward, terminated, truncated, info = env.step(action)
        expected = {"downlink_rate": first, "uplink_rate": second, "weighted_sum_rate": 0.7 * first + 0.3 * second}
        assert info == pytest.approx(expected | {"cost": cost, "qos_met": bool(cost == 0)})
        assert reward == pytest.approx(0.7 * first + 0.3 * second - 2.5 * cost)
        assert (terminated, truncated) == (False, step == 99)


def test_observation_layout_and_scale():
    env = make(num_elements=4096, self_interference_db=None)
    observation, slot = env.reset(seed=0)[0], env.unwrapped.channels
    cascades = observation[:-3].astype(float).view(complex).reshape(-1, 3).T
    for shown, true in zip(cascades, (slot.downlink, slot.interference, slot.uplink), strict=True):
        np.testing.assert_allclose(shown / abs(shown), true / abs(true), atol=1e-6)
        assert np.mean(abs(shown) ** 2) == pytest.approx(1, abs=0.06)
    assert observation[-1] == 0 == slot.self_interference
    assert Config().floors == pytest.approx((2.057373, 1.368008))


@given(
    arrays(float, 13, elements=st.floats(allow_nan=False, allow_infinity=False)), st.sampled_from(["es", "ms", "ts"])
)
def test_every_finite_action_is_a_legal_surface(action, protocol):
    env = make(num_elements=3, protocol=protocol, qos_kappa=0).unwrapped
    found = env.decode_action(action[: env.action_space.shape[0]])
    assert_legal(found, protocol)
    assert env.encode_action(found) in env.action_space
    np.testing.assert_allclose(env.decode_action(env.encode_action(found)).transmit, found.transmit, atol=1e-6)


def test_zero_action_and_mode_choice():
    es, ms = (make(num_elements=2, protocol=protocol, qos_kappa=0).unwrapped for protocol in ("es", "ms"))
    np.testing.assert_allclose(dataclasses.astuple(es.decode_action(np.zeros(8)))[:2], np.sqrt(0.5))
    found = ms.decode_action([0, 0, 0, 0, 0.3, 0, 0, -0.4])
    np.testing.assert_allclose([found.reflect, found.transmit], [[1, 0], [0, -1j]])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros(192), r"shape \(192,\), expected \(256,\)"),
        (np.full(256, np.nan, np.float32), r"action\[0\] is nan"),
        (np.r_[np.zeros(255), np.inf].astype(np.float32), r"action\[255\] is inf"),
        (np.zeros(256, complex), "complex128"),
        ("left", "expected real numbers"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(action, message):
    env, twin = make(reconfiguration_cost=1), make(reconfiguration_cost=1)
    rollout(env, 0, 2), rollout(twin, 0, 2)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    ours, theirs = env.step(np.ones(256)), twin.step(np.ones(256))
    assert np.array_equal(ours[0], theirs[0]) and ours[1:] == theirs[1:]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_element": 8}, "did you mean 'num_elements'"),
        ({"num_users": 3}, "downlink_sides and uplink_sides"),
        ({"num_elements": 0}, "num_elements is 0"),
        ({"num_elements": 16_385}, "16,384"),
        ({"num_elements": 8.5}, "whole number"),
        ({"snr_db": float("nan")}, "snr_db is nan"),
        ({"doppler_hz": float("inf")}, "doppler_hz is inf"),
        ({"weights": (0.7, 0.7)}, "sum to 1"),
        ({"min_rates": (1, -1)}, r"min_rates\[1\]"),
        ({"protocol": "fd"}, "es, ms, ts"),
        ({"nakagami_ap": 0.4}, "nakagami_ap"),
        ({"coupled_phases": "no"}, "true or false"),
        ({"snr_range_db": (20, 10)}, "lower end first"),
        ({"phase_bits": 1, "coupled_phases": True}, "quarter turn"),
        ({"user_speeds_mps": (1, 1), "fading": "independent"}, "Doppler"),
        ({"user_speeds_mps": (1, 0), "roam_m": 14}, "own side"),
        ({"rician_k_db": 3, "ap_user1_m": 200}, "no triangle"),
        ({"array_columns": 7}, "divisor"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        make(**settings)


class HydraList(Sequence):
    """Like a config library's list: a sequence, and no `list`."""

    def __init__(self, *items):
        self.items = items

    def __getitem__(self, index):
        return self.items[index]

    def __len__(self):
        return len(self.items)


@pytest.mark.parametrize("kind", [HydraList, lambda *x: deque(x), lambda *x: torch.tensor(x), lambda *x: np.array(x)])
def test_any_sequence_of_numbers_is_a_pair(kind):
    assert Config(weights=kind(0.25, 0.75), snr_range_db=range(2)) == Config(weights=(0.25, 0.75), snr_range_db=(0, 1))
    for wrong in ("12", {1, 0}, {0: 1, 1: 0}, kind(1, 0, 0)):
        with pytest.raises(ValueError, match="expected two numbers"):
            Config(weights=wrong)


def test_rates_name_a_surface_that_makes_energy():
    with pytest.warns(UserWarning, match="passes 1"):
        rates(Channels(0, *np.ones((3, 4))), Coefficients(*np.ones((2, 4))))


def test_bad_channels_and_coefficients_are_named():
    ones = np.ones((3, 4))
    with pytest.raises(ValueError, match=r"uplink has shape \(4, 3\)"):
        Channels(np.ones(3), ones, ones, ones.T)
    with pytest.raises(ValueError, match=r"direct\[1\] is nan"):
        Channels([1, np.nan, 1], ones, ones, ones)
    with pytest.raises(ValueError, match="coefficients have shape"):
        rates(Channels(0, ones, ones, ones), Coefficients(ones.T, ones.T))
    with pytest.raises(ValueError, match="half duplex"):
        make(num_elements=4, qos_kappa=0).unwrapped.encode_action(Coefficients(ones, ones, 0.5))
    with pytest.raises(RuntimeError, match="reset"):
        _ = make().unwrapped.channels


@pytest.mark.parametrize(
    "settings", [{"link_gain_db": 0}, {"min_rates": (9.5, 10.5)}, {"protocol": "ts", "min_rates": (7, 7)}]
)
def test_unreachable_floors_warn_once_and_truly(settings):
    with pytest.warns(UserWarning, match="practically never reachable.*link_gain_db") as caught:
        env = make(**settings)
        rollout(env, 0, 3)
    assert len(caught) == 1
    method = "hd" if "protocol" in settings else "oracle-es"
    assert not baselines.solve(env.unwrapped.channels, method, min_rates=env.unwrapped.min_rates).feasible


def test_compact_action_plays_the_optimal_form():
    env = CompactObservation(CompactAction(make(num_elements=12, qos_kappa=0)))
    env.reset(seed=0)
    slot = env.unwrapped.channels
    env.step([0.2, 0.5, -0.3])
    reflect, transmit = env.unwrapped.simulator.surface[0].T
    np.testing.assert_allclose(np.angle(reflect * slot.downlink / slot.direct), 0, atol=1e-5)
    # conj(transmit) |downlink| / |reflect| = (uplink + μ interference) / λ, with one real λ and one complex μ.
    fit = np.linalg.lstsq(np.c_[slot.uplink, slot.interference], transmit.conj() * abs(slot.downlink / reflect))
    lam = np.sqrt(0.7 / 0.3) * np.linalg.norm(slot.uplink) / np.linalg.norm(slot.downlink) * np.exp(1.5 * 0.2)
    assert fit[1] < 1e-9 and fit[0][0] == pytest.approx(1 / lam, rel=1e-4)


def test_compact_env_can_reach_the_optimum():
    env = baselines.OracleInfo(gym.make("StarRIS-FD-Compact-v0"))

    def regret(action, seed):
        env.reset(seed=seed)
        return env.step(action)[4]["regret"]

    for seed in range(4):
        assert abs(minimize(regret, [0.1, 0.3, 0.1], (seed,), "Nelder-Mead").fun) < 1e-3
        hinted = regret([0, env.reset(seed=seed)[0][4], 0], seed)  # the observation's first-order estimate of μ
        assert hinted < regret([0, 0, 0], seed) / 4
    with pytest.raises(ValueError, match=r"expected \(3,\)"):
        env.step(np.zeros(256))
    with pytest.raises(ValueError, match="CompactObservation last"):
        CompactAction(CompactObservation(make()))
