"""Each element as an agent: the view's symmetries and meaning, and its two shells."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from support import EVERY_EFFECT, MULTI_USER_EFFECTS, assert_legal, make

from starris_env import Channels, ElementView, make_element_parallel_env, make_element_vec_env, rates
from starris_env.envs.registration import FLIGHT_ID, OWN_ID, PRESETS

VIEWED = [env_id for env_id in PRESETS if "feedback" not in PRESETS[env_id] and env_id not in (FLIGHT_ID, OWN_ID)]
CASES = [(env_id, {"num_elements": 16}, False) for env_id in VIEWED] + [
    ("StarRIS-FD-v0", EVERY_EFFECT, False),
    ("StarRIS-FD-v0", EVERY_EFFECT, True),
    ("StarRIS-FD-MS-v0", {"num_elements": 16, "phase_bits": 1}, True),
    ("StarRIS-FD-MultiUser-v0", MULTI_USER_EFFECTS | {"joint": False, "protocol": "ms"}, False),
    ("StarRIS-Downlink-v0", {"num_elements": 16, "phase_bits": 3}, True),
]


def random_actions(view, *leading):
    view.action_space.seed(0)
    actions = [view.action_space.sample() for _ in range(np.prod(leading))]
    return np.reshape(actions, (*leading, *view.action_space.shape))


@pytest.mark.parametrize(("env_id", "settings", "discrete"), CASES)
def test_the_vec_env_plays_the_links_and_torch_agrees(env_id, settings, discrete):
    env = make_element_vec_env(env_id, 2, seed=3, discrete=discrete, max_episode_steps=2, **settings)
    links = gym.make_vec(env_id, 2, max_episode_steps=2, **settings)
    view, count = ElementView(links.config, discrete), links.config.num_elements
    seen, observations = env.reset(), links.reset(seed=3)[0]
    for _ in range(2):
        actions = random_actions(view, 2, count)
        chosen = view.link_actions(observations, actions)
        assert all(each in view.observation_space for each in seen) and chosen in links.action_space
        np.testing.assert_array_equal(seen.reshape(2, count, -1), view.inputs(observations))
        tensors = torch.tensor(observations), torch.tensor(actions)
        np.testing.assert_allclose(view.inputs(tensors[0]), view.inputs(observations), atol=1e-3)
        np.testing.assert_allclose(view.link_actions(*tensors), chosen, atol=2e-3)
        if discrete:  # already allowed, so the hardware moves nothing
            commanded = links.simulator.actions.decode(chosen, radiated=False)
            np.testing.assert_allclose(links.encode_action(commanded), chosen, atol=1e-5)
        seen, rewards, dones, infos = env.step(actions.reshape(2 * count, *view.action_space.shape))
        observations, expected, *_ = links.step(chosen)
        np.testing.assert_allclose(rewards, np.repeat(expected, count), rtol=1e-6)
    assert dones.all() and infos[count + 1]["TimeLimit.truncated"]
    np.testing.assert_array_equal(infos[count + 1]["terminal_observation"], view.inputs(observations)[1, 1])


@pytest.mark.parametrize(("env_id", "settings", "discrete"), CASES)
def test_pettingzoos_own_tests_pass(env_id, settings, discrete):
    def made():
        return make_element_parallel_env(env_id, discrete=discrete, max_episode_steps=3, **settings)

    with warnings.catch_warnings(action="error", category=UserWarning):
        parallel_api_test(made(), 5)
        parallel_seed_test(made, 5)


def test_the_two_shells_play_alike():
    parallel, batch = (
        make_element_parallel_env(num_elements=16),
        make_element_vec_env(num_links=1, seed=5, num_elements=16),
    )
    np.testing.assert_array_equal(list(parallel.reset(seed=5)[0].values()), batch.reset())
    actions = random_actions(batch.view, 16)
    rewards = parallel.step(dict(reversed(list(zip(parallel.agents, actions, strict=True)))))[1]
    np.testing.assert_allclose(list(rewards.values()), batch.step(actions)[1], rtol=1e-6)
    with pytest.raises(ValueError, match="element_15 is missing"):
        parallel.step(dict(zip(parallel.agents[:-1], actions, strict=False)))


def test_inputs_ignore_the_elements_order_and_phases():
    rng, env = np.random.default_rng(0), make().unwrapped
    view, observation = ElementView(env.config), env.reset(seed=0)[0]
    slot, order, turns = env.channels, rng.permutation(64), np.exp(2j * np.pi * rng.random((2, 64)))
    turned = slot.downlink * turns[0], slot.interference * turns[1], slot.uplink * turns[1]
    other = Channels(1j * slot.direct, *(part[order] for part in turned), slot.self_interference)
    np.testing.assert_allclose(
        view.inputs(make(channel_source=other).reset()[0]), view.inputs(observation)[order], atol=1e-5
    )


@pytest.mark.parametrize("protocol", ["es", "ms"])
def test_the_zero_action_cophases_and_leaves_the_leak(protocol):
    env = gym.make_vec("StarRIS-FD-v0", 50, protocol=protocol)
    view, observations, slot = ElementView(env.config), env.reset(seed=0)[0], env.channels
    found = env.decode_action(view.link_actions(observations, np.zeros((50, 64, 4))))
    assert_legal(found, protocol)
    for paths in (found.reflect * slot.downlink / slot.direct[:, None], found.transmit * slot.uplink):
        np.testing.assert_allclose(paths, abs(paths), atol=1e-4 * abs(paths).max())
    assert np.median(rates(slot, found)[:, 0]) < 4  # the optimum has 8.5: the view solves nothing


def test_a_curriculum_reaches_the_view():
    env, new = (make_element_vec_env(num_links=1, num_elements=16, **more) for more in ({}, {"snr_db": 25}))
    env.reset()
    env.set_attr("snr_db", 25)
    env.seed(0), new.seed(0)
    np.testing.assert_array_equal(env.reset(), new.reset())


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        ("StarRIS-FD-Compact-v0", {}, "shows no elements"),
        ("StarRIS-FD-v0", {"discrete": True}, "set phase_bits"),
        ("StarRIS-FD-v0", {"protocol": "ts"}, "time share"),
        ("StarRIS-Downlink-v0", {"joint": True}, "joint=False"),
    ],
)
def test_what_has_no_such_view_is_named(env_id, settings, message):
    with pytest.raises(ValueError, match=message):
        make_element_vec_env(env_id, **settings)


def test_each_link_is_seen_with_its_own_settings():
    env = make_element_vec_env(num_links=3, seed=0, num_elements=16, vectorization_mode="sync")
    env.set_attr("snr_db", 35, indices=range(16, 32))
    alone = [
        make_element_vec_env(num_links=1, seed=i, num_elements=16, snr_db=snr) for i, snr in enumerate((15, 35, 15))
    ]
    np.testing.assert_allclose(env.reset(), np.concatenate([each.reset() for each in alone]), atol=1e-5)
    actions = random_actions(env.view, 3, 16)
    expected = [each.step(own)[1] for each, own in zip(alone, actions, strict=True)]
    np.testing.assert_allclose(env.step(actions.reshape(48, 4))[1], np.concatenate(expected), rtol=1e-5)


@pytest.mark.parametrize(("links", "episodes"), [(32, 20), (2, 7), (1, 20)])
def test_sb3_counts_each_links_episode_once(links, episodes):
    env = make_element_vec_env(num_links=links, seed=0, num_elements=16, max_episode_steps=2)
    with warnings.catch_warnings(action="error", category=UserWarning):
        returns, _ = evaluate_policy(PPO("MlpPolicy", env), env, episodes, return_episode_rewards=True)
    assert len(set(returns)) == len(returns) == episodes


def test_a_setting_reaches_the_pettingzoo_env():
    env, new = (make_element_parallel_env(num_elements=16, **more) for more in ({}, {"snr_db": 25, "qos_kappa": 0}))
    env.snr_db = 25
    env.configure(qos_kappa=0)
    np.testing.assert_equal(env.reset(seed=0), new.reset(seed=0))
    assert env.view.config == new.view.config
