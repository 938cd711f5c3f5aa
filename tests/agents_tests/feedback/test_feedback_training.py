"""Training without channel knowledge: the link in torch, learning, resuming, and what is refused."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from learning import over_seeds

import agents
from agents.training import feedback_learner, loop
from agents.training.runs import Run

PILOTS, BLIND, TRACKING = IDS = [f"StarRIS-FD-{name}-v0" for name in ("Pilots", "Blind", "Tracking")]


def small_run(env_id, updates, rounds, window, seed=0, **settings):
    run = Run.plan(env_id, settings, "gradient", seed=seed, steps=16 * window * updates * rounds)
    small = {"num_envs": 16, "groups": 2, "window": window, "round_steps": run.steps // rounds}
    return dataclasses.replace(
        run, recipe=run.recipe | small | {"learning_rate": [0.01] * 2, "belief_worth": [3.0, 0, 0]}
    )


@pytest.mark.parametrize("env_id", IDS)
def test_the_link_in_torch_is_the_envs(env_id):
    env = gym.make_vec(env_id, 4, num_elements=6, pilot_symbols=1e12, qos_penalty=2)
    policy, slots = agents.hand_set(env), feedback_learner.record(env, 3, 4)
    env.reset(seed=3)
    env.action_space.seed(0)
    for slot in range(1, 4):
        observations, rewards, *_ = env.step(env.action_space.sample())
        true = feedback_learner.TrueSlots(*(part[slot] for part in slots))
        sums, frames = feedback_learner.measure(policy, torch.tensor(observations[:, :24]), true)
        np.testing.assert_allclose(frames, observations, atol=1e-4)
        np.testing.assert_allclose(
            feedback_learner.reward(env.config, sums, true.self_interference), rewards, atol=1e-4
        )


def test_the_rewards_gradient_is_that_of_the_papers_rates_even_in_an_empty_slot():
    config = gym.make(PILOTS, weights=(0.3, 0.7), min_rates=(0, 0)).unwrapped.config
    sums = torch.randn(5, 3, 2, 1, generator=torch.Generator().manual_seed(0))
    sums[0] = 0
    sums.requires_grad_()
    signal, leak, uplink = (sums.square().sum((2, 3)) * torch.tensor(config.nominal_rms[:3]) ** 2).unbind(1)
    expected = 0.3 * (1 + signal / (1 + leak)).log2() + 0.7 * (1 + uplink / (1 + config.nominal_rms[4] ** 2)).log2()
    found = feedback_learner.reward(config, sums, torch.ones(5, 1))
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), sums)[0] for each in (found, expected)))


def test_the_noise_in_torch_has_the_envs_variance():
    env = gym.make_vec(PILOTS, 50, num_elements=2, pilot_symbols=4)
    noise = feedback_learner.record(env, 0, 41).noise[1:, ..., 0].square().sum(-1).mean((0, 1))
    np.testing.assert_allclose(noise.numpy() * np.square(env.config.nominal_rms[:3]), 1 / 4, rtol=0.1)


@over_seeds
@pytest.mark.parametrize(
    ("env_id", "settings", "updates", "least"),
    [(PILOTS, {"weights": (1, 0), "min_rates": (0, 0)}, 10, 0.05), (TRACKING, {}, 20, 0.6)],
)
def test_it_learns(tmp_path, env_id, settings, updates, least, seed):
    run = small_run(env_id, updates, 1, 12, seed, num_elements=4, **settings)
    before, after = loop.execute(tmp_path, run).info["training"]["curve"]
    gain = after["reward"] - before["reward"]
    assert gain > least


@pytest.mark.parametrize(("env_id", "settings"), [(BLIND, {"csi_delay": 1}), (TRACKING, {"phase_bits": 6})])
def test_a_resumed_run_ends_like_an_unbroken_one(tmp_path, monkeypatch, env_id, settings):
    run, write, written = small_run(env_id, 2, 2, 3, num_elements=2, **settings), loop.write_checkpoint, []

    def write_and_stop(path, tensors, document):
        write(path, tensors, document)
        written.append({name: tensor.clone() for name, tensor in tensors.items() if name.startswith("policy/")})
        if len(written) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "write_checkpoint", write_and_stop)
    with pytest.raises(KeyboardInterrupt):
        loop.execute(tmp_path / "broken", run)
    loop.execute(tmp_path / "broken", run, resume=True)
    loop.execute(tmp_path / "whole", run)
    _, halfway, resumed, _, _, whole = written
    assert all(torch.equal(resumed[name], whole[name]) for name in whole)
    assert not any(torch.equal(halfway[name], whole[name]) for name in whole)


def test_training_goes_on_where_compiling_fails(tmp_path, monkeypatch):
    def no_compiler(*arguments):
        raise RuntimeError("no working C++ compiler")

    run = small_run(PILOTS, 1, 1, 2, num_elements=2, min_rates=(0, 0))
    run.recipe["compile_from_steps"] = 0
    monkeypatch.setattr(torch, "compile", lambda function, dynamic: no_compiler)
    with pytest.warns(UserWarning, match="no working C"):
        assert loop.execute(tmp_path, run).info["training"]["steps"] == run.steps


@pytest.mark.parametrize(("algo", "policy"), [("gradient", "recurrent"), ("ppo", "mlp")])
def test_the_command_trains_saves_and_loads(tmp_path, starris, algo, policy):
    words = "--env", PILOTS, "--algo", algo, "--num-elements", 2, "--steps", 1, "--out", tmp_path / "trained"
    assert starris("train", *words)[0] == 0
    agent = agents.load(tmp_path / "trained")
    agents.save(agent, tmp_path / "copy")
    observation = np.linspace(-1, 1, 15, dtype=np.float32)
    np.testing.assert_array_equal(agents.load(tmp_path / "copy").predict(observation)[0], agent.predict(observation)[0])
    assert agent.info["policy"] == policy


@pytest.mark.parametrize(
    ("env_id", "choices", "reason"),
    [
        (PILOTS, {"policy": "elementwise"}, "policy 'elementwise' reads the channels"),
        (BLIND, {"policy": "per-element"}, "policy 'per-element' reads the channels"),
        (PILOTS, {"policy": "recurrent", "algo": "ppo"}, "only with each other"),
        (PILOTS, {"algo": "gradient", "protocol": "ms"}, "use protocol 'es'"),
        (PILOTS, {"algo": "gradient", "elements_range": (4, 8)}, "neither elements_range"),
        ("StarRIS-FD-v0", {"algo": "gradient", "policy": "recurrent"}, "shows its channels"),
    ],
)
def test_what_cannot_train_is_refused(tmp_path, env_id, choices, reason):
    with pytest.raises(ValueError, match=reason):
        agents.train(tmp_path, env_id, **choices)


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3", "ddpg"])
def test_a_stock_network_looks_ahead_only_where_it_must_probe(algo):
    assert [Run.plan(env, algo=algo, policy="mlp").recipe["sb3"]["gamma"] for env in (PILOTS, "StarRIS-FD-v0")] == [
        0.99,
        0,
    ]


def test_what_needs_the_channels_or_the_sum_rate_is_refused():
    with pytest.raises(ValueError, match="DifferentiableLink needs the channels"):
        agents.DifferentiableLink(PILOTS)
    with pytest.raises(ValueError, match="weighted sum rate alone"):
        Run.plan(PILOTS, {"objective": "max-min"}, "gradient")
