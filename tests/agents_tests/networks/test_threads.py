"""Our agents decide on one thread, and leave torch's setting as they found it."""

import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO, SAC

import agents


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def saved_stock_agent(env, folder):
    agents.save(PPO("MlpPolicy", env), folder)
    return agents.load(folder, env)


@pytest.mark.parametrize(
    ("env_id", "make"),
    [
        ("StarRIS-FD-v0", saved_stock_agent),
        ("StarRIS-FD-v0", lambda env, _: PPO(agents.ElementwisePolicy, env)),
        ("StarRIS-FD-v0", lambda env, _: SAC(agents.ElementwiseSACPolicy, env, buffer_size=1)),
        ("StarRIS-Downlink-v0", lambda env, _: agents.hand_set(env)),
        ("StarRIS-FD-Pilots-v0", lambda env, _: agents.hand_set(env)),
    ],
)
def test_a_decision_runs_on_one_thread(three_threads, tmp_path, env_id, make):
    env = gym.make(env_id, num_elements=4)
    agent = make(env, tmp_path)
    threads = set()
    for module in getattr(agent, "policy", agent).modules():
        module.register_forward_hook(lambda *_: threads.add(torch.get_num_threads()))
    agent.predict(env.reset(seed=0)[0])
    assert threads == {1} and torch.get_num_threads() == 3
