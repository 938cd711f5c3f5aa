"""Whatever wraps an env or a model, a table shows what each policy really earns."""

import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

import agents
import baselines
from baselines import evaluate
from baselines.core.seeds import episode_seeds
from starris_env import make_element_vec_env, make_sb3_vec_env

FULL, COMPACT = "starris_env:StarRIS-FD-v0", "starris_env:StarRIS-FD-Compact-v0"
SMALL = {"num_elements": 16, "max_episode_steps": 4}
QUICK = {"episodes": 2, "sca_slots": 0}


def bare(env_id=FULL):
    return gym.make(env_id, **SMALL)


def reward(policy, env):
    return evaluate({"p": policy}, env, **QUICK).estimate("p", "reward").mean


def reward_in_training_env(model, batch):
    """The same episodes, played through SB3's own wrappers."""
    rewards = []
    for seed in episode_seeds("test", 0, 2):
        batch.unwrapped._seeds = [seed]
        observation = batch.reset()
        for _ in range(4):
            observation, _, _, (info,) = batch.step(model.predict(observation, deterministic=True)[0])
            rewards.append(info["weighted_sum_rate"] - info["cost"])
    return np.mean(rewards)


def opinionated(batch, algorithm=PPO, **keywords):
    """A model whose actions depend strongly on its input, behind wrappers that have seen some slots."""
    sizes = {"n_steps": 16, "batch_size": 16, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 50}
    model = algorithm("MlpPolicy", batch, seed=0, **sizes, **keywords).learn(32)
    for parameter in model.policy.parameters():
        parameter.data += 0.15 * torch.randn_like(parameter)
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    if model.get_env().has_attr("update_running_mean"):
        model.get_env().env_method("set_wrapper_attr", "update_running_mean", False)
    return model


class TransmitCap(gym.Wrapper):
    def step(self, action):
        share = np.mean(abs(self.unwrapped.decode_action(action).transmit) ** 2)
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 20 * max(0, share - 0.1), *rest


class UplinkOnly(gym.Wrapper):
    def step(self, action):
        observation, _, *rest = self.env.step(action)
        return observation, rest[-1]["uplink_rate"], *rest


class Doubled(gym.Wrapper):
    """Changes the observation, and neither its class nor its space says so."""

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return 2 * observation, info

    def step(self, action):
        observation, *rest = self.env.step(action)
        return 2 * observation, *rest


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class BrokenHalf(gym.ActionWrapper):
    def action(self, action):
        return np.concatenate([np.tile([1, 0, 0, 0], 8), action[32:]])


class VecDoubled(VecEnvWrapper):
    def reset(self):
        return 2 * self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 2 * observations, *rest


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(0), np.float32(4))


def single(wrap):
    return lambda env_id: DummyVecEnv([lambda: wrap(bare(env_id))])


STACKS = {
    "VecNormalize": lambda env_id: VecNormalize(single(lambda env: env)(env_id), clip_obs=1.5),
    "VecFrameStack": lambda env_id: VecNormalize(VecFrameStack(single(lambda env: env)(env_id), 3)),
    "NormalizeObservation": single(wrappers.NormalizeObservation),
    "RescaleObservation": single(lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(50))),
    "RescaleAction": single(rescaled),
    "rewards alone": lambda env_id: VecNormalize(single(RisingPrice)(env_id), norm_obs=False),
    "Flatten": single(wrappers.FlattenObservation),
}


@pytest.mark.parametrize("env_id", [FULL, COMPACT])
@pytest.mark.parametrize("stack", STACKS)
def test_a_model_brings_its_own_wrappers_to_scoring_and_to_disk(tmp_path, stack, env_id):
    batch = STACKS[stack](env_id)
    model = opinionated(batch)
    expected = pytest.approx(reward_in_training_env(model, batch), abs=1e-3)
    with warnings.catch_warnings(action="error"):
        assert reward(model, bare(env_id)) == expected
        assert reward(model, wrappers.NormalizeObservation(bare(env_id))) == expected
        if stack != "VecFrameStack":
            agents.save(model, tmp_path)
            agent = agents.load(tmp_path)
            assert reward(agent, bare(env_id)) == expected
            assert reward(lambda observation: agent.predict(observation)[0], bare(env_id)) == expected
            agents.save(agent, tmp_path / "again")
            assert reward(agents.load(tmp_path / "again"), bare(env_id)) == expected


def test_wrappers_in_subprocesses_count_too():
    batch = make_vec_env(
        COMPACT, 1, wrapper_class=wrappers.NormalizeObservation, env_kwargs=SMALL, vec_env_cls=SubprocVecEnv
    )
    model = opinionated(batch)
    assert reward(model, bare(COMPACT)) == pytest.approx(reward_in_training_env(model, batch), abs=1e-4)
    batch.close()
    with pytest.raises(ValueError, match="wrappers of its training"):
        reward(model, bare(COMPACT))


@pytest.mark.parametrize("wrap", [Halved, BrokenHalf, lambda env: wrappers.FrameStackObservation(env, 2)])
def test_a_wrapper_that_cannot_be_carried_must_be_in_the_env(tmp_path, wrap):
    batch, name = single(wrap)(FULL), type(wrap(bare())).__name__
    model = opinionated(batch)
    with pytest.warns(UserWarning, match=f"{name} cannot be saved"):
        agents.save(model, tmp_path)
    for policy in (model, agents.load(tmp_path, wrap(bare()))):
        assert reward(policy, wrap(bare())) == pytest.approx(reward_in_training_env(model, batch), abs=1e-4)
        with pytest.raises(ValueError, match=f"trained behind {name}"):
            reward(policy, bare())
    with pytest.raises(ValueError, match=f"trained behind {name}"):
        agents.load(tmp_path)


def test_a_wrapper_that_declares_nothing_is_named_where_it_is_missing(tmp_path):
    batch = single(Doubled)(FULL)
    model = opinionated(batch)
    agents.save(model, tmp_path)
    with warnings.catch_warnings(action="error"):
        for policy in (model, agents.load(tmp_path, Doubled(bare()))):
            assert reward(policy, Doubled(bare())) == pytest.approx(reward_in_training_env(model, batch), abs=1e-4)
    with pytest.warns(UserWarning, match="trained behind Doubled, which this env lacks"):
        agents.load(tmp_path)
    for other, name in ((model, "Doubled"), (opinionated(VecDoubled(DummyVecEnv([bare]))), "VecDoubled")):
        with pytest.warns(UserWarning, match=f"trained behind {name}, which this env lacks"):
            reward(other, bare())


def as_zip(batch, seed=0):
    model = TD3("MlpPolicy", batch, buffer_size=99, learning_starts=999, policy_kwargs={"net_arch": [2]}, seed=seed)
    model.learn(30 + seed).save(file := io.BytesIO())
    batch.close()
    file.seek(0)
    return TD3.load(file)


@pytest.mark.parametrize("make", [make_sb3_vec_env, make_element_vec_env])
@pytest.mark.parametrize("seed", range(4))
def test_an_off_policy_zip_tells_exactly_whether_it_was_normalised(make, seed):
    env_id = COMPACT if make is make_sb3_vec_env and seed % 2 else FULL
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert np.isfinite(reward(as_zip(make(env_id, 1, **SMALL), seed), bare(env_id)))
    with pytest.raises(ValueError, match="has no statistics"):
        reward(as_zip(VecNormalize(make(env_id, 1, **SMALL)), seed), bare(env_id))


def test_a_zip_that_cannot_tell_says_so():
    with pytest.warns(UserWarning, match="does not tell whether it was trained behind VecNormalize"):
        reward(as_zip(SubprocVecEnv([bare], "fork")), bare())


def test_the_notes_say_what_solvers_and_columns_do_not_see():
    class Rewriting(UplinkOnly):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, info | {"downlink_rate": 100.0}

    report = evaluate({"o": "oracle-es"}, Rewriting(bare()), **QUICK)
    assert "still maximise its weighted sum rate" in str(report) and "rewrites downlink_rate in info" in str(report)
    assert report.estimate("o", "downlink_rate").mean < 20 and "weighted" in str(report).splitlines()[1]


@pytest.mark.parametrize("algorithm", [PPO, TD3])
@pytest.mark.parametrize("env_id", [FULL, COMPACT])
def test_a_zip_is_scored_with_its_statistics_or_not_at_all(tmp_path, starris, algorithm, env_id):
    batch = VecNormalize(DummyVecEnv([lambda: bare(env_id)]))
    model = opinionated(batch, algorithm)
    model.save(tmp_path / "m.zip")
    batch.save(tmp_path / "m.pkl")
    words = ["evaluate", tmp_path / "m.zip", "--trust-zip", "--env", env_id, "--num-elements", 16, "--slots", 4]
    words += ["--episodes", 2, "--sca-slots", 0, "--out", tmp_path / "r.json", "--baselines"]
    assert "--vecnormalize" in starris(*words)[2]
    assert starris(*words, "--vecnormalize", tmp_path / "m.pkl")[0] == 0
    found = baselines.Report.load(tmp_path / "r.json").estimate(str(tmp_path / "m.zip"), "reward").mean
    assert found == pytest.approx(reward_in_training_env(model, batch), abs=1e-4)

    plain = opinionated(DummyVecEnv([lambda: bare(env_id)]), algorithm)
    plain.save(tmp_path / "plain.zip")
    assert reward(algorithm.load(tmp_path / "plain.zip"), bare(env_id)) == pytest.approx(reward(plain, bare(env_id)))


@pytest.mark.parametrize("wrap", [wrappers.NormalizeObservation, rescaled])
def test_a_zip_whose_spaces_tell_of_a_wrapper_is_refused_without_it(tmp_path, wrap):
    opinionated(single(wrap)(FULL)).save(tmp_path / "m.zip")
    with pytest.raises(ValueError, match="wrappers of its training"):
        reward(PPO.load(tmp_path / "m.zip"), bare())


def by_closure(env):
    return wrappers.TransformReward(env, lambda value: value - env.unwrapped.simulator.surface[0, 0, 0].real)


@pytest.mark.parametrize("wrap", [TransmitCap, UplinkOnly, BrokenHalf, by_closure])
@pytest.mark.parametrize(
    "outside", [lambda env: env, wrappers.NormalizeObservation, rescaled, wrappers.NormalizeReward]
)
def test_a_users_reward_or_constraint_holds_for_the_named_baselines(wrap, outside):
    as_function = baselines.solver_policy("oracle-es", bare().unwrapped.config)
    expected = reward(as_function, wrap(bare()))
    assert reward("oracle-es", outside(wrap(bare()))) == pytest.approx(expected)
    assert abs(expected - reward("oracle-es", bare())) > 0.01


def test_half_duplex_and_the_compact_env_meet_a_users_reward_too():
    report = evaluate({"hd": "hd", "oracle": "oracle-es"}, UplinkOnly(bare(COMPACT)), **QUICK)
    assert all(row["reward"] == pytest.approx(row["uplink_rate"]) for row in report.rows)
    assert report.estimate("oracle").mean == pytest.approx(1) and "wrapped env's" in str(report)
    with pytest.raises(ValueError, match="put that wrapper inside RescaleAction"):
        reward("oracle-es", TransmitCap(rescaled(bare())))


def test_the_shipped_agent_looks_past_what_only_recodes():
    env = gym.make(FULL, max_episode_steps=4)
    agent = agents.pretrained(wrappers.FlattenObservation(env))
    normalised = wrappers.NormalizeObservation(rescaled(env))
    assert reward(agent, normalised) == pytest.approx(reward(agent, env), abs=1e-4)
    assert normalised.obs_rms.count < 1 and normalised.update_running_mean
    with pytest.raises(ValueError, match="without FrameStackObservation"):
        agents.pretrained(wrappers.FrameStackObservation(env, 2))


class RisingPrice(gym.RewardWrapper):
    price = 0

    def reward(self, reward):
        self.price += 0.01
        return reward - self.price


class StopAtOutage(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, not info["qos_met"], truncated, info


class Curriculum(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"snr_db": self.unwrapped.snr_db + 1})


class Unseeded(gym.Wrapper):
    def reset(self, **_):
        return self.env.reset()


def test_what_cannot_be_made_fair_is_said():
    assert "cannot see Doubled" in str(evaluate({"o": "oracle-es"}, Doubled(bare()), **QUICK))
    for wrap, message in ((RisingPrice, "changes with time"), (Halved, "do not meet Halved")):
        with pytest.warns(UserWarning, match=message):
            assert message in str(evaluate({"o": "oracle-es"}, wrap(bare()), **QUICK))
    for wrap, message in ((StopAtOutage, "after 1 slots"), (Curriculum, "curriculum"), (Unseeded, "pass the seed on")):
        with pytest.raises(ValueError, match=message):
            evaluate({"o": "oracle-es", "r": "random"}, wrap(bare()), **QUICK)


@pytest.mark.parametrize("env_id", ["StarRIS-FD-v0", "StarRIS-FD-Mobile-v0"])
def test_side_by_side_equals_one_at_a_time(env_id):
    policies = {"agent": agents.pretrained(env_id), "oracle": "oracle-es", "hd": "hd"}
    env = gym.make(env_id, max_episode_steps=5)
    together, alone = (evaluate(policies, each, episodes=3, sca_slots=0).rows for each in (env, gym.Wrapper(env)))
    for first, second in zip(together, alone, strict=True):
        assert first | {"decision_s": 0} == pytest.approx(second | {"decision_s": 0}, abs=2e-3)


def test_a_wrapper_is_either_passed_through_or_not_met():
    def in_phases(env):
        return wrappers.TransformAction(env, lambda action: np.tile(action, 4), gym.spaces.Box(-1, 1, (16,)))

    def notes(env):
        with pytest.warns(UserWarning, match="do not meet"):
            return " ".join(evaluate({"o": "oracle-es"}, env, **QUICK).meta["notes"])

    alone, around, observed = (
        notes(in_phases(bare())),
        notes(Doubled(in_phases(bare()))),
        notes(Doubled(Halved(bare()))),
    )
    assert "directly, so they do not meet TransformAction" in alone and "cannot see" not in alone
    assert "cannot see Doubled." in around and "pass through" not in around
    assert "cannot see Doubled. Their actions pass through" in observed and "directly" not in observed


def net_gain(link):
    return 1 + link.controls["gain"][..., 0] - link.controls["waste"][..., 0]


@pytest.mark.parametrize("kept_as", ["model", "network", "zip", "zip in the env", "agent"])
def test_an_env_that_reads_the_action_differently_is_noticed(kept_as, tmp_path):
    def link(**controls):
        return gym.make("StarRIS-Downlink-v0", objective=net_gain, controls=controls, min_rates=0, **SMALL)

    model = PPO("MlpPolicy", link(waste=1, gain=1), seed=0)
    model.policy.action_net.bias.data[-2:] = torch.tensor([-1.0, 1.0])
    model.save(tmp_path / "model.zip")

    def scored(env):
        if kept_as == "agent":
            agents.save(model, tmp_path / str(id(env)))
            policy = agents.load(tmp_path / str(id(env)), link(waste=1, gain=1))
        elif kept_as.startswith("zip"):
            policy = PPO.load(tmp_path / "model.zip", env=None if kept_as == "zip" else env)
        else:
            policy = model if kept_as == "model" else model.policy
        return evaluate({"p": policy}, env, episodes=2, score=False).estimate("p", "reward").mean

    own, swapped, wider = link(waste=1, gain=1), link(gain=1, waste=1), link(waste=1, gain={"low": 0, "high": 2})
    assert scored(own) == pytest.approx(2, abs=0.05)
    with pytest.raises(ValueError, match=r"controls waste, gain, .* order gain, waste"):
        scored(swapped)
    with pytest.warns(UserWarning, match="another env, with controls="):
        scored(wider)
