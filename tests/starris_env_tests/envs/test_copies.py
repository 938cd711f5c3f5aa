"""Every kind of env and wrapper can be deep-copied and pickled in mid-episode, and the copy plays on alike."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from own_systems import settings_of
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

import baselines
from starris_env import make_element_parallel_env, make_element_vec_env, make_sb3_vec_env, record_trace
from starris_env.envs.registration import COMPACT_ID, DEFAULT_ID, IDS

FLIGHT = "StarRIS-Flight-v0"


def small(env_id):
    """Settings under which an episode ends within the test."""
    return (
        settings_of(env_id)
        | {"num_elements": 4}
        | ({"flight_slots": 3} if env_id == FLIGHT else {"max_episode_steps": 3})
    )


def single(env_id, **settings):
    return gym.make(env_id, **small(env_id), **settings)


def replaying():
    channels = record_trace(DEFAULT_ID, episodes=3, slots=3, num_elements=4)
    return make_sb3_vec_env(DEFAULT_ID, 2, channel_source=channels, **small(DEFAULT_ID))


MAKERS = {
    **{env_id: partial(single, env_id) for env_id in IDS},
    **{f"vector {each}": partial(gym.make_vec, each, 2, **small(each)) for each in IDS if each != COMPACT_ID},
    **{f"sb3 {each}": partial(make_sb3_vec_env, each, 2, **small(each)) for each in IDS},
    "sb3 sync": partial(make_sb3_vec_env, DEFAULT_ID, 2, vectorization_mode="sync", **small(DEFAULT_ID)),
    "sb3 replay": replaying,
    "sb3 elements": partial(make_element_vec_env, DEFAULT_ID, 2, **small(DEFAULT_ID)),
    "pettingzoo": partial(make_element_parallel_env, DEFAULT_ID, **small(DEFAULT_ID)),
    "SolvedLink": lambda: baselines.SolvedLink(single(FLIGHT)),
    "BeliefProbing": lambda: baselines.BeliefProbing(single("StarRIS-FD-Pilots-v0")),
    "OracleInfo": lambda: baselines.OracleInfo(single(DEFAULT_ID)),
}


def play(env, steps):
    """The observation and the reward of each step, through the ends of episodes."""
    rng = np.random.default_rng(0)
    played = []
    for _ in range(steps):
        if isinstance(env, VecEnv):
            action = rng.uniform(-1, 1, (env.num_envs, *env.action_space.shape))
        elif isinstance(env, gym.Env | gym.vector.VectorEnv):
            action = rng.uniform(-1, 1, env.action_space.shape)
        else:
            if not env.agents:
                env.reset()
            action = {name: rng.uniform(-1, 1, env.action_space(name).shape) for name in env.agents}
        observation, reward, *ends, _ = env.step(action)
        played.append(copy.deepcopy((observation, reward, ends)))
        if isinstance(env, gym.Env) and any(ends):
            env.reset()
    return played


@pytest.mark.parametrize("kind", MAKERS)
def test_a_copy_plays_on_like_its_original(kind):
    env = MAKERS[kind]()
    if isinstance(env, VecEnv):
        env.seed(0)
        env.reset()
    else:
        env.reset(seed=0)
    play(env, 1)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = play(env, 5)
    for each in copies:
        np.testing.assert_equal(play(each, 5), expected)


def test_a_copied_monitor_keeps_its_count_and_reaches_its_env():
    env = make_sb3_vec_env(DEFAULT_ID, 2, seed=0, **small(DEFAULT_ID))
    env.reset()
    play(env, 2)
    twin = copy.deepcopy(env)
    infos = twin.step(np.ones((2, 16)))[3]
    assert isinstance(twin, VecMonitor) and [info["episode"]["l"] for info in infos] == [3, 3]
    assert twin.env is twin.venv.env and twin.env is not env.env
