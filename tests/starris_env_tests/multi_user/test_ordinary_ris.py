"""A surface that only reflects, and links with no direct paths."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
from starris_env import Coefficients

ACTIVE = {"amplifier_gain_db": 10, "joint": True}
HARDWARE = {"phase_bits": 2, "lossy_amplitude": True}


def ris(**settings):
    usual = {"protocol": "reflect", "num_elements": 6, "downlink_sides": (0, 0), "joint": False}
    return gym.make("StarRIS-Downlink-v0", **usual | settings).unwrapped


@pytest.mark.parametrize("size", [1e-200, 0.3, 1e200])
def test_an_element_has_two_numbers_and_only_their_angle_counts(size):
    env = ris()
    phasors = np.exp(1j * np.arange(6))
    found = env.decode_action(size * phasors.view(float))
    assert env.action_space.shape == (12,)
    np.testing.assert_allclose(found.reflect, phasors)
    assert not found.transmit.any()
    np.testing.assert_allclose(env.encode_action(found), phasors.view(float), atol=1e-6)


def test_what_does_not_fit_an_ordinary_ris_is_refused_by_name():
    env = ris()
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"transmit has .* protocol='reflect'"):
        env.encode_action(Coefficients(np.full(6, 0.8), np.full(6, 0.6)))
    with pytest.raises(ValueError, match=r"expected \(12,\): two values for each of 6"):
        env.step(np.zeros(24, np.float32))
    with pytest.raises(ValueError, match="action"):
        env.step(np.full(12, np.nan, np.float32))
    with pytest.raises(ValueError, match="use a multi-user id"):
        gym.make("StarRIS-FD-v0", protocol="reflect")


@pytest.mark.parametrize("settings", [{}, {"joint": True}, HARDWARE, ACTIVE, ACTIVE | HARDWARE])
def test_it_pays_what_a_star_ris_pays_that_transmits_nothing(settings):
    env, star = ris(**settings), ris(**settings, protocol="es")
    action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape)
    padded = np.pad(action[:12].reshape(6, 2), ((0, 0), (0, 2)))
    np.testing.assert_array_equal(env.reset(seed=1)[0], star.reset(seed=1)[0])
    np.testing.assert_allclose(env.step(action)[4]["rates"], star.step(np.append(padded, action[12:]))[4]["rates"])


def test_the_observation_shows_the_phases_in_place_and_a_half_turn_costs_double():
    env = ris(reconfiguration_cost=0.5)
    assert env.observation_space.shape[0] == ris().observation_space.shape[0] + 12
    action = np.exp(1j * np.arange(6)).view(float)
    env.reset(seed=0)
    np.testing.assert_allclose(env.step(action)[0][-12:], action, atol=1e-6)
    assert env.step(-action)[4]["reconfiguration_cost"] == pytest.approx(1.0)


@pytest.mark.parametrize("settings", [{}, HARDWARE, ACTIVE | {"reconfiguration_cost": 0.5}])
def test_the_differentiable_link_pays_what_the_env_pays(settings):
    env = ris(**settings)
    link = agents.DifferentiableLink(env)
    observation, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (3, *env.action_space.shape)).astype(np.float32):
        action[:2] = 0
        tensor = torch.tensor(action[None], requires_grad=True)
        reward = link(observation[None], tensor)
        reward.backward()
        observation, paid, *_ = env.step(action)
        assert reward.item() == pytest.approx(paid, abs=1e-4)
        assert tensor.grad.isfinite().all()
        assert tensor.grad[0, 2:12].all()
