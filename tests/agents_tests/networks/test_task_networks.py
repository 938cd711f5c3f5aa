"""The networks for stale channels and for few phases, the predictor's fit, and the hand-set gains."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from learning import gain_in_one_round, learner_for, over_seeds
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from support import DATA

import agents
from agents.training.learners import make_learner
from agents.training.runs import Run
from starris_env import record_trace

DELAYED, HARDWARE, MOBILE = (f"StarRIS-FD-{name}-v0" for name in ("Delayed", "Hardware", "Mobile"))
CLASSES = [(PPO, agents.ElementwisePolicy), (SAC, agents.ElementwiseSACPolicy), (TD3, agents.ElementwiseTD3Policy)]


def mean_reward(policy, env_id, episodes=64, **settings):
    env = gym.make_vec(env_id, episodes, **settings)
    return env.step(policy.predict(env.reset(seed=10**12)[0], deterministic=True)[0])[1].mean()


@pytest.mark.parametrize(
    ("env_id", "by_hand", "model_free", "model_based"),
    [
        ("StarRIS-FD-v0", 8.59, 8.6, 8.61),
        ("StarRIS-FD-MS-v0", 7.9, 7.9, 8.1),
        (HARDWARE, 6.9, 6.9, 6.9),
        (DELAYED, 6.03, 6.03, 6.03),
        (MOBILE, 5.35, 6.05, 6.07),
    ],
)
def test_the_hand_set_and_the_shipped_agents_earn_at_least(env_id, by_hand, model_free, model_based):
    assert mean_reward(agents.hand_set(env_id), env_id) > by_hand
    for is_free, least in ((True, model_free), (False, model_based)):
        agent = agents.pretrained(env_id, model_free=is_free)
        assert (agent.info["algo"] != "gradient") == is_free
        assert mean_reward(agent, env_id) > least


@pytest.mark.parametrize("settings", [{}, {"phase_bits": 3}, {"phase_bits": 1, "coupled_phases": False}])
def test_the_quantised_network_leaves_nothing_to_round(settings):
    env = gym.make(HARDWARE, **settings).unwrapped
    action = agents.hand_set(env).predict(env.reset(seed=0)[0])[0]
    commanded = env.encode_action(env.simulator.actions.decode(action, radiated=False))
    np.testing.assert_allclose(action / 0.7, commanded, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*floor")
@pytest.mark.parametrize("env_id", [HARDWARE, MOBILE])
@pytest.mark.parametrize("settings", [{"num_elements": 1}, {"snr_db": -60}, {"snr_db": 100}, {"snr_range_db": (0, 30)}])
def test_actions_and_gradients_stay_finite(env_id, settings):
    env = gym.make_vec(env_id, 4, **{"num_elements": 8} | settings)
    observations, actor = torch.tensor(env.reset(seed=0)[0]), agents.hand_set(env).actor
    observations[0, : actor.twin.layout.surface_end] = 0
    actions = actor(observations)
    actions.sum().backward()
    assert actions.abs().max() <= 1
    for name, parameter in actor.named_parameters():
        assert parameter.grad is not None and parameter.grad.isfinite().all(), name


@over_seeds
def test_the_predictor_learns_from_observations_and_turns_with_the_cascades(seed):
    learner, env = learner_for(MOBILE, "td3", {"num_elements": 16}, seed), gym.make_vec(MOBILE, 64, num_elements=16)
    predictor, twin = learner.policy.predictor, learner.policy.actor.twin
    observations = torch.tensor(env.reset(seed=10**12)[0])
    true = twin.slot(env.channels, env.min_rates)
    stale = twin.estimation_error(predictor.believe(twin, observations).slot, true)
    learner._fit.learn(seed * 10**6, 5000, 0.01)
    belief = predictor.believe(twin, observations)
    left = float(twin.estimation_error(belief.slot, true) / stale)
    assert left < 0.35

    frames = observations[:, : twin.layout.frames_end].unflatten(1, (4, -1))
    frames[..., 2:-3:6], frames[..., 3:-3:6] = -frames[..., 3:-3:6], frames[..., 2:-3:6].clone()
    turned = predictor.believe(twin, observations)
    torch.testing.assert_close(turned.slot.cascades.imag[:, 1], belief.slot.cascades.real[:, 1], atol=1e-3, rtol=1e-3)


@over_seeds
@pytest.mark.parametrize(("env_id", "steps"), [(DELAYED, 1920), (HARDWARE, 960)])
def test_td3_learns(env_id, steps, seed):
    gain = gain_in_one_round(learner_for(env_id, "td3", {}, seed, num_envs=16, sb3={"batch_size": 16}), steps, env_id)
    assert gain > 2


@pytest.mark.parametrize("algo", ["td3", "gradient"])
def test_a_restored_learner_goes_on_alike(algo):
    first = learner_for(MOBILE, algo, {"num_elements": 16})
    first.learn(0, 256)
    second = learner_for(MOBILE, algo, {"num_elements": 16})
    second.restore({name: tensor.clone() for name, tensor in first.state().items()})
    for learner in (first, second):
        learner.learn(1, 256)
    torch.testing.assert_close(first.state(), second.state(), atol=0, rtol=0)


@over_seeds
@pytest.mark.parametrize(("slots", "least"), [(1, 0.1), (12, 1)])
def test_it_learns_from_a_trace_however_short(slots, least, seed):
    trace = record_trace(num_elements=16, episodes=3, slots=slots + 1)
    run = Run.plan(DELAYED, {"num_elements": 16}, "gradient", seed=seed)
    run = dataclasses.replace(run, settings=run.settings | {"channel_source": trace})
    learner = make_learner(run, "cpu", Logger(None, []))
    assert gain_in_one_round(learner, 256, DELAYED, num_elements=16) > least
    assert all(tensor.isfinite().all() for tensor in learner.policy.state_dict().values())


@pytest.mark.parametrize(("algorithm", "policy"), CLASSES)
@pytest.mark.parametrize(("env_id", "network"), [(MOBILE, "predictive"), (HARDWARE, "quantised")])
def test_each_algorithm_trains_saves_and_loads_it(tmp_path, algorithm, policy, env_id, network):
    env = gym.make(env_id, num_elements=8)
    sizes = {"n_steps": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 16, "learning_starts": 6}
    model = algorithm(policy, env, batch_size=8, policy_kwargs={"network": network}, seed=0, **sizes).learn(8)
    observation = env.reset(seed=0)[0]
    model.save(tmp_path / "model.zip")
    agents.save(model, tmp_path / "agent")
    for loaded in (algorithm.load(tmp_path / "model.zip"), agents.load(tmp_path / "agent", env)):
        np.testing.assert_array_equal(*(each.predict(observation, deterministic=True)[0] for each in (model, loaded)))


def test_another_algorithm_starts_from_the_whole_network(tmp_path):
    first = agents.train(tmp_path / "first", DELAYED, algo="gradient", steps=512, num_elements=8)
    second = agents.train(tmp_path / "second", DELAYED, algo="td3", steps=0, init=tmp_path / "first", num_elements=8)
    assert first.policy.predictor.errors.all()
    assert mean_reward(first, DELAYED, num_elements=8) == pytest.approx(mean_reward(second, DELAYED, num_elements=8))


@pytest.mark.parametrize(("env_id", "network"), [("StarRIS-FD-MS-v0", "quantised"), (DELAYED, "other")])
def test_a_network_that_does_not_fit_is_refused(env_id, network):
    with pytest.raises(ValueError, match="network"):
        TD3(agents.ElementwiseTD3Policy, gym.make(env_id), buffer_size=1, policy_kwargs={"network": network})


@pytest.mark.parametrize("name", ["hardware", "mobile"])
def test_the_agents_of_the_first_release_act_as_they_did(name):
    with np.load(DATA / "v1" / "shipped" / "actions.npz") as stored:
        actions = agents.load(DATA / "v1" / "shipped" / name).predict(stored[f"{name}_observations"])[0]
        np.testing.assert_allclose(actions, stored[f"{name}_actions"], atol=1e-4)


@pytest.mark.parametrize(
    "path",
    [
        "agents.networks.single_link.belief_critic BeliefCritic",
        "agents.networks.single_link.estimator Estimator",
        "agents.networks.single_link.predictor Predictor",
        "baselines.feedback.beams BeamBelief",
        "baselines.feedback.sample_mean SampleMean",
    ],
)
def test_a_pickled_policy_finds_its_parts_where_a_release_had_them(path):
    module, name = path.split()
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("single_link.gains", "Gains", "PooledGains"),
        ("single_link.parts", "Gains", "PooledGains"),
        ("feedback.parts", "Gains", "GainHead"),
        ("feedback.parts", "Layer", "SharedLinear"),
    ],
)
def test_a_pickled_policy_finds_its_parts_by_the_names_that_a_release_gave_them(module, old, new):
    assert pickle.loads(f"cagents.networks.{module}\n{old}\n.".encode()).__name__ == new
