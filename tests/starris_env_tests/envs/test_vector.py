"""The batched envs play exactly the single env."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecVideoRecorder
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


def test_same_step_autoreset_and_partial_seeds_are_gymnasiums_own():
    mode = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    native = gym.make_vec(ID, 2, max_episode_steps=2, **mode, **SMALL)
    other = gym.make_vec(ID, 2, "sync", mode, max_episode_steps=2, **SMALL)
    assert (
        native.metadata["autoreset_mode"] is mode["autoreset_mode"] is not StarRISVectorEnv.metadata["autoreset_mode"]
    )
    np.testing.assert_array_equal(native.reset(seed=[None, 3])[0][1], make(**SMALL).reset(seed=3)[0])
    for seed in (5, [None, 3]):
        np.testing.assert_array_equal(native.reset(seed=seed)[0], other.reset(seed=seed)[0])
        for action in actions((2, 24), 5):
            ours, theirs = native.step(action), other.step(action)
            np.testing.assert_array_equal(*(list(each[4].pop("final_obs", ())) for each in (ours, theirs)))
            np.testing.assert_equal(ours, theirs)


def test_sb3_env_answers_as_sb3s_own():
    native, other = make_sb3_vec_env(ID, 2, seed=0, **SMALL), make_vec_env(ID, 2, seed=0, env_kwargs=SMALL)
    for name in ("config", "decode_action", "snr_db", "action_masks"):
        assert native.has_attr(name) == other.has_attr(name) == native.env_method("has_wrapper_attr", name)[0]
    native.reset(), other.reset()
    for name in ("config", "min_rates", "observation_space", "snr_db"):
        assert native.env_method("get_wrapper_attr", name) == other.env_method("get_wrapper_attr", name)


@pytest.mark.filterwarnings("ignore")
def test_sb3_env_records_video(tmp_path):
    env = make_sb3_vec_env(ID, 2, seed=0, render_mode="rgb_array", **SMALL)
    env = VecVideoRecorder(env, str(tmp_path), lambda step: step == 0, 2)
    env.reset()
    single = make(render_mode="rgb_array", **SMALL)
    single.reset(seed=1)
    for action in actions((2, 24), 2):
        env.step(action), single.step(action[1])
    np.testing.assert_array_equal(env.get_images()[1], single.render())
    env.close()
    assert next(tmp_path.glob("*.mp4")).stat().st_size > 1000


def test_a_size_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="GiB of memory"):
        gym.make_vec(ID, 10**7, num_elements=16_384)
