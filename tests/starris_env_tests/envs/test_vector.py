"""The batched envs play exactly the single env."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from support import EVERY_EFFECT, MULTI_USER_EFFECTS, make

from starris_env import StarRISVectorEnv, make_sb3_vec_env

ID = "starris_env:StarRIS-FD-v0"
SMALL = {"num_elements": 6, "qos_kappa": 0.01}


def actions(shape, count):
    return np.random.default_rng(0).uniform(-1, 1, (count, *shape)).astype(np.float32)


@pytest.mark.parametrize(
    ("mode", "settings"),
    [
        ("sync", SMALL),
        ("async", SMALL),
        ("sync", EVERY_EFFECT),
        ("sync", SMALL | {"protocol": "ts"}),
        ("sync", MULTI_USER_EFFECTS | {"scenario": "multi-user"}),
    ],
)
def test_native_env_equals_gymnasiums_own_across_episodes(mode, settings):
    native = gym.make_vec(ID, 3, max_episode_steps=4, **settings)
    other = gym.make_vec(ID, 3, mode, max_episode_steps=4, **settings)
    assert isinstance(native, StarRISVectorEnv) and native.observation_space == other.observation_space
    np.testing.assert_array_equal(native.reset(seed=5)[0], other.reset(seed=5)[0])
    for action in actions(native.action_space.shape, 12):
        np.testing.assert_equal(native.step(action), other.step(action))
    other.close()


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv])
def test_sb3_env_equals_sb3s_own_across_episodes(kind):
    native = make_sb3_vec_env(ID, 2, seed=3, max_episode_steps=4, **SMALL)
    other = make_vec_env(ID, 2, seed=3, vec_env_cls=kind, env_kwargs=SMALL | {"max_episode_steps": 4})
    np.testing.assert_array_equal(native.reset(), other.reset())
    for action in actions((2, 24), 9):
        ours, theirs = native.step(action), other.step(action)
        np.testing.assert_array_equal(ours[0], theirs[0])
        np.testing.assert_allclose(ours[1:3], theirs[1:3], rtol=1e-6)
        for mine, expected in zip(ours[3], theirs[3], strict=True):
            assert mine.pop("episode", {"l": 0})["l"] == expected.pop("episode", {"l": 0})["l"]
            np.testing.assert_equal(mine, expected)
    other.close()


def test_a_bad_batch_is_named_and_changes_nothing():
    env, twin = (gym.make_vec(ID, 3, **SMALL) for _ in range(2))
    env.reset(seed=[4, 9, 2]), twin.reset(seed=[4, 9, 2])
    good = actions((3, 24), 1)[0]
    bad = good.copy()
    bad[2, 5] = np.nan
    for action, message in ((bad, r"action\[2, 5\] is nan"), (good[0], r"expected \(3, 24\)")):
        with pytest.raises(ValueError, match=message):
            env.step(action)
    with pytest.raises(ValueError, match="reset together"):
        env.reset(options={"reset_mask": np.array([True, False, True])})
    np.testing.assert_equal(env.step(good), twin.step(good))
    np.testing.assert_array_equal(env.reset(seed=[4, 9, 2])[0][1], make(**SMALL).reset(seed=9)[0])


def test_a_size_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="GiB of memory"):
        gym.make_vec(ID, 10**7, num_elements=16_384)
