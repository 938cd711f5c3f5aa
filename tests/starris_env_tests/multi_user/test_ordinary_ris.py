"""A surface that only reflects, and links with no direct paths."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
from starris_env import Coefficients, rates, record_trace
from starris_env.envs.rendering import _routes
from starris_env.simulation.element_view import ElementView

BOTH = "StarRIS-FD-MultiUser-v0"
DIRECT_HOPS = ("ap_to_users", "users_to_ap", "user_to_user")
PLACED_USERS = {"downlink_at_m": [(25, 0, 1), (20, 4, 1)], "uplink_at_m": [(25, 5, 1), (35, 4, 1)]}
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


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])  # the compiled rates, and the array path
def test_two_users_behind_it_do_not_hear_each_other_through_it(objective):
    scene = {"downlink_sides": (1,), "uplink_sides": (1,), "num_antennas": 1, "far_side_blockage_db": 0}
    env = ris(**scene, objective=objective, min_rates=0)
    observation, _ = env.reset(seed=0)
    hops, action = env.channels, np.random.default_rng(0).uniform(-1, 1, 12)
    reward = agents.DifferentiableLink(env)(observation[None], action[None])
    _, paid, _, _, info = env.step(action)
    sinr = abs(hops.ap_to_users.item()) ** 2 / (1 + abs(hops.user_to_user.item()) ** 2)
    assert info["rates"][0] == pytest.approx(np.log2(1 + sinr))
    assert reward.item() == pytest.approx(paid, rel=1e-4)


def test_a_user_with_no_path_is_named():
    with pytest.warns(UserWarning, match=r"user\(s\) 2, 3 have no path.*far_side_blockage_db"):
        ris(downlink_sides=(0, 1, 1))
    trace = record_trace("StarRIS-Downlink-v0", slots=2, num_elements=6, downlink_sides=(1, 0))
    with pytest.warns(UserWarning, match=r"user\(s\) 1 have no path"):
        ris(downlink_sides=(1, 0), channel_source=trace, min_rates=0).reset(seed=0)
    with pytest.warns(UserWarning, match=r"'off', user\(s\) 1 have no path.*far_side_blockage_db"):
        ris(protocol="off", ap_at_m=(0, 0, 10), surfaces_at_m=(40, 20, 5), downlink_at_m=[(45, 5, 1.5)])


@pytest.mark.filterwarnings("error")
def test_a_user_behind_one_surface_is_served_by_the_other_alone():
    env = ris(ap_at_m=(0, 0, 5), surfaces_at_m=[(30, 9, 5), (60, 9, 5)], downlink_at_m=[(45, 0, 1.5)], min_rates=0)
    env.reset(seed=0)
    hops, phasors = env.channels, np.exp(1j * np.arange(6))
    through_the_second = (phasors * hops.surface_to_users[0])[3:] @ hops.ap_to_surface[3:]
    rate = env.step(phasors.view(float))[4]["rates"][0]
    assert rate == pytest.approx(np.log2(1 + np.linalg.norm(through_the_second) ** 2))


@pytest.mark.parametrize("scene", [{}, {"ap_at_m": (0, 0, 5), "surfaces_at_m": (30, 9, 5), **PLACED_USERS}])
def test_without_direct_paths_the_other_hops_stay_and_the_observation_shrinks(scene):
    usual, bare = (gym.make(BOTH, num_elements=6, direct_paths=each, **scene).unwrapped for each in (True, False))
    usual.reset(seed=3)
    observation, _ = bare.reset(seed=3)
    assert usual.observation_space.shape[0] - len(observation) == 2 * (2 * 4 + 2 * 4 + 2 * 2)
    shown = bare.decode_observation(observation)
    for hop in bare.channels.AXES:
        expected = getattr(usual.channels, hop) * (hop not in DIRECT_HOPS)
        np.testing.assert_array_equal(getattr(bare.channels, hop), expected)
        np.testing.assert_allclose(getattr(shown, hop), expected, rtol=1e-5)
    assert usual.channels.ap_to_users.all()


class _Still:
    """One slot for ever."""

    def __init__(self, slot):
        self.slot = slot

    def reset(self, rng):
        return self.slot

    def step(self):
        return self.slot


class _Observing(_Still):
    def observe(self):
        return [0.5]


@pytest.mark.parametrize("source", [lambda slot: slot.stack([slot]), _Still, _Observing])
def test_own_channels_lose_their_direct_paths_too(source):
    slot = record_trace(BOTH, slots=1, num_elements=6, far_side_blockage_db=0)[0, 0]
    env = gym.make(BOTH, num_elements=6, direct_paths=False, channel_source=source(slot), min_rates=0).unwrapped
    env.reset(seed=0)
    action = np.random.default_rng(0).uniform(-1, 1, 24)
    bare = slot.replace(**{hop: 0 * getattr(slot, hop) for hop in DIRECT_HOPS})
    np.testing.assert_allclose(env.step(action)[4]["rates"], rates(bare, env.decode_action(action)))


def test_a_law_of_direct_paths_that_do_not_exist_is_named():
    with pytest.warns(UserWarning, match="blockage_db=0.0 has no effect without direct_paths"):
        ris(direct_paths=False, blockage_db=0)


def test_what_sets_both_sides_refuses_an_ordinary_ris_by_name():
    for call in (agents.pretrained, agents.hand_set, lambda env: ElementView(env.config)):
        with pytest.raises(ValueError, match="protocol is 'reflect'"):
            call(ris())
    with pytest.raises(ValueError, match="protocol is 'reflect'"):
        gym.make("StarRIS-Flight-v0", protocol="reflect")


def test_the_picture_draws_only_the_paths_that_exist():
    env = ris(downlink_sides=(0, 1), far_side_blockage_db=0, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().std() > 0
    scene = env.simulator.scenario.scene(None)
    assert {kind: len(paths) for kind, paths in _routes(scene, env.config).items() if paths} == {
        "downlink": 1,
        "direct": 2,
    }
    assert not _routes(scene, dataclasses.replace(env.config, direct_paths=False))["direct"]


def test_our_networks_and_the_per_element_view_take_missing_direct_paths_for_zeros():
    blocked, bare = (gym.make(BOTH, num_elements=6, **each) for each in ({"blockage_db": 300}, {"direct_paths": False}))
    actions, shown = [], []
    for env in (blocked, bare):
        observation, _ = env.reset(seed=0)
        actions.append(agents.hand_set(env).predict(observation, deterministic=True)[0])
        shown.append(ElementView(env.unwrapped.config).inputs(observation[None]))
    np.testing.assert_allclose(*actions, atol=1e-3)
    np.testing.assert_allclose(*shown, atol=1e-3)
