"""A user's `channel_source` that the action steers."""

import gymnasium as gym
import numpy as np
import pytest

from baselines import OracleInfo, SolvedLink, demonstrations, evaluate
from starris_env import Channels, Coefficients, MultiUserChannels, record_trace


class Rail:
    """The surface slides past one user, who is on its far side from 0 on."""

    episode_slots = 3

    def reset(self, rng):
        self.at = -rng.uniform(0.1, 0.2)
        return self.step()

    def steer(self, controls):
        self.at += controls["slide"][0]

    def step(self):
        hops = {"ap_to_surface": np.ones((2, 1)), "surface_to_users": np.full((1, 2), 1 + abs(self.at))}
        return MultiUserChannels(**hops, downlink_sides=[int(self.at > 0)])

    def observe(self):
        return [self.at]


LINK = {"num_elements": 2, "num_antennas": 1, "downlink_sides": (0,), "min_rates": 0}
SLIDE = {"slide": gym.spaces.Box(-2, 2, (1,))}


def rail(source=None, make=gym.make, **settings):
    return make("StarRIS-Downlink-v0", channel_source=source or Rail(), **LINK | {"controls": SLIDE} | settings)


def test_each_env_of_a_batch_is_steered_to_its_own_side():
    env = rail(make=gym.make_vec, num_envs=3)
    starts, slides = env.reset(seed=0)[0][:, -1], np.array([[-1.0], [2.0], [0.0]])
    reflecting = env.encode_action(Coefficients(np.ones((3, 2)), np.zeros((3, 2))), controls={"slide": slides})
    observations = env.step(reflecting)[0]
    places = starts + slides[:, 0]
    np.testing.assert_allclose(observations[:, -2:], np.c_[[0, 1, 0], places], atol=1e-6)
    np.testing.assert_allclose(env.step(reflecting)[1], np.log2(1 + 4 * (1 + abs(places)) ** 2) * [1, 0, 1], rtol=1e-5)
    assert env.step(reflecting)[2].all()
    with pytest.raises(ValueError, match="one at a time"):
        env.decode_observation(observations)


def test_behind_the_solver_it_has_rewards_and_no_score():
    env = SolvedLink(rail(raw_gains=True, ap_power_dbm=10, noise_dbm=0))
    report = evaluate({"slides": lambda _: [1, 0], "stays": lambda _: [0, 0]}, env, episodes=2)
    places = np.array([env.reset(seed=seed)[0] for seed in report.meta["env_seeds"]]) + np.array([0, 2, 4])
    expected = np.log2(1 + 10 * 4 * (1 + abs(places)) ** 2).mean()
    assert report.estimate("slides", "reward").mean == pytest.approx(expected, rel=1e-3)
    assert report.estimate("slides").mean is None and "no score" in report.meta["notes"][0]
    with pytest.raises(ValueError, match="multistart cannot serve"):
        evaluate({"p": "multistart"}, env)


def test_a_sources_reward_keeps_the_envs_penalty_on_the_single_link():
    class Counting:
        def reset(self, rng):
            return self.step()

        def step(self):
            return Channels(0, *np.ones((3, 2)))

        def reward(self, rates):
            return 7.0, {"served": rates.sum()}

    env = gym.make("StarRIS-FD-v0", num_elements=2, min_rates=(0, 1), channel_source=Counting())
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.array([1, 0, 0, 0] * 2, np.float32))
    assert (reward, info["served"]) == pytest.approx((7 - 1, np.log2(5)))


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"observe": lambda self: [self.at] * (1 + (self.at > 0))}, "gave 2 numbers, and 1 at first"),
        ({"observe": lambda self: [np.nan]}, r"observe\(\)\[0\] is nan"),
        ({"reward": lambda self, rates: 1.0}, "a number and a dict"),
        ({"reward": lambda self, rates: (np.inf, {})}, "reward of channel_source"),
        ({"step": lambda self: Rail.step(self).replace(ap_to_surface=np.full((2, 1), np.nan))}, "is .*nan"),
        ({"step": lambda self: Rail.step(self).with_sides(np.array([2]))}, "expected 0 or 1"),
        ({"step": lambda self: MultiUserChannels(ap_to_surface=np.ones((3, 1)), downlink_sides=[0])}, "3 elements"),
        ({"episode_slots": 0.5}, "episode_slots"),
    ],
)
def test_a_hook_that_goes_wrong_is_named(hooks, message):
    with pytest.raises(ValueError, match=message):
        env = rail(type("Faulty", (Rail,), hooks)())
        env.reset(seed=0)
        env.step(np.ones(env.action_space.shape, np.float32))


def test_steering_needs_controls():
    with pytest.raises(ValueError, match="declare controls="):
        rail(controls=None)


class Wanderer:
    """A user who is on either side by chance, and is watched. Nothing that is played changes that."""

    def reset(self, rng):
        self.rng = rng
        return self.step()

    def step(self):
        self.gain = self.rng.uniform(1, 2)
        hops = {"ap_to_surface": np.ones((2, 1)), "surface_to_users": np.full((1, 2), self.gain)}
        return MultiUserChannels(**hops, downlink_sides=[self.rng.integers(2)])

    def observe(self):
        return [self.gain]


def test_the_teachers_serve_a_source_that_only_observes_and_robust_says_why_not():
    env = OracleInfo(rail(Wanderer(), controls=None))
    observation = env.reset(seed=0)[0]
    optimum = env.step(env.action_space.sample())[-1]["optimum"]
    assert optimum == pytest.approx(np.log2(1 + 4 * observation[-1] ** 2), rel=1e-4)
    seen, _ = demonstrations("StarRIS-Downlink-v0", 3, channel_source=Wanderer(), **LINK)
    assert seen.shape == (3, len(observation))
    with pytest.raises(ValueError, match=r"robust cannot serve .* observe\(\)"):
        evaluate({"p": "robust"}, rail(Wanderer(), controls=None, csi_delay=1), episodes=1)


def test_a_source_that_only_pays_keeps_its_solvers_and_is_named_where_an_optimum_is_needed():
    class Paying:
        def reset(self, rng):
            return self.step()

        def step(self):
            return Wanderer().reset(np.random.default_rng(0))

        def reward(self, rates):
            return 2 * rates[0], {}

    env = rail(Paying(), controls=None, max_episode_steps=2)
    report = evaluate({"best": "multistart"}, env, episodes=2)
    assert report.estimate("best", "reward").mean == pytest.approx(2 * report.estimate("best", "downlink_rate").mean)
    with pytest.raises(ValueError, match=r"has reward\(\)"):
        OracleInfo(env)
    for needs_slots in (record_trace, demonstrations):
        with pytest.raises(ValueError, match=r"has reward\(\)"):
            needs_slots("StarRIS-Downlink-v0", channel_source=Paying(), **LINK)


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_a_source_that_only_observes_keeps_its_solvers_and_its_score(objective):
    env = rail(Wanderer(), controls=None, objective=objective, max_episode_steps=4)
    report = evaluate({"best": "multistart"}, env, episodes=2)
    gains = []
    for seed in report.meta["env_seeds"]:
        gains.append(env.reset(seed=seed)[0][-1])
        gains += [env.step(env.action_space.sample())[0][-1] for _ in range(3)]
    assert report.estimate("best", "reward").mean == pytest.approx(np.log2(1 + 4 * np.square(gains)).mean(), rel=1e-4)
    assert report.estimate("best").mean == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="other sides"):
        record_trace("StarRIS-Downlink-v0", slots=20, channel_source=Wanderer(), **LINK)


def test_a_source_that_pays_keeps_its_solvers_and_has_no_score():
    paying = type("Paying", (Wanderer,), {"reward": lambda self, rates: (2 * rates.sum(), {})})
    report = evaluate({"best": "multistart"}, rail(paying(), controls=None, max_episode_steps=2), episodes=2)
    rate = report.estimate("best", "downlink_rate").mean
    assert rate > np.log2(5) and report.estimate("best", "reward").mean == pytest.approx(2 * rate)
    assert report.estimate("best").mean is None
    assert "does not plan for the reward of channel_source" in report.meta["notes"][-1]
