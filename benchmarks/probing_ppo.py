"""Stock learners on the ids that show no channels, scored beside `dither`. It prints the table of the guide.

PPO learns behind `BeliefProbing`, with a long horizon and with none. SAC, TD3 and DDPG get one shorter run each.
RecurrentPPO, which needs sb3-contrib, learns on the raw env. The last model of each run is the one that is scored.
A probe pays only over hundreds of slots, so the learners behind the wrapper explore with noise that lasts.
"""

import argparse
import time

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DDPG, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import VecNormalize

import baselines
from baselines.core.seeds import training_seed

RUNS = ("ppo", "myopic", "sac", "td3", "ddpg", "recurrent")
PPO_STEPS, OFF_POLICY_STEPS, RECURRENT_STEPS = 320_000, 24_000, 160_000


def training_envs(env_id, gamma, wrapper=baselines.BeliefProbing):
    envs = make_vec_env(lambda: gym.make(env_id), 8, wrapper_class=wrapper)
    return VecNormalize(envs, norm_obs=False, gamma=gamma)


def ppo(env_id, seed, gamma):
    options = {"n_steps": 250, "batch_size": 250, "n_epochs": 5, "policy_kwargs": {"log_std_init": -2.2}}
    options |= {"use_sde": True, "sde_sample_freq": 64}
    options["learning_rate"] = lambda remaining: 1e-3 * remaining
    return PPO("MlpPolicy", training_envs(env_id, gamma), gamma=gamma, seed=seed, **options), PPO_STEPS


def off_policy(algorithm, env_id, seed):
    def centred(env):  # or the critic spends itself on the mean reward, of which a probe changes little
        return gym.wrappers.TransformReward(baselines.BeliefProbing(env), lambda reward: (reward - 6.5) / 20)

    options = {"learning_rate": 1e-3, "learning_starts": 0, "n_steps": 100, "policy_kwargs": {"net_arch": [64, 64]}}
    options["action_noise"] = OrnsteinUhlenbeckActionNoise(np.zeros(3), np.full(3, 0.045), theta=0.01, dt=1)
    options |= {"ent_coef": 1e-4} if algorithm is SAC else {}
    envs = make_vec_env(lambda: gym.make(env_id), 8, wrapper_class=centred)
    return algorithm("MlpPolicy", envs, seed=seed, **options), OFF_POLICY_STEPS


def recurrent(env_id, seed):
    from sb3_contrib import RecurrentPPO

    options = {"n_steps": 128, "batch_size": 512, "n_epochs": 4, "policy_kwargs": {"lstm_hidden_size": 128}}
    return RecurrentPPO("MlpLstmPolicy", training_envs(env_id, 0.99, None), seed=seed, **options), RECURRENT_STEPS


def learners(env_id, runs, seeds):
    """Each run's label, with its untrained model and its number of steps."""
    for run in runs:
        if run in ("ppo", "myopic"):
            gamma = 0.99 if run == "ppo" else 0.0
            for index in range(seeds):
                yield f"PPO, gamma={gamma:g}, seed {index}", *ppo(env_id, index, gamma)
        elif run == "recurrent":
            yield "RecurrentPPO, raw env", *recurrent(env_id, 0)
        else:
            yield run.upper(), *off_policy({"sac": SAC, "td3": TD3, "ddpg": DDPG}[run], env_id, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", default=["StarRIS-FD-Pilots-v0", "StarRIS-FD-Blind-v0"])
    parser.add_argument("--runs", nargs="*", default=RUNS, choices=RUNS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--split", default="test", choices=("test", "validation"))
    flags = parser.parse_args()
    torch.set_num_threads(1)
    for env_id in flags.envs:
        policies = {"dither": "dither", "zero action": lambda observation: np.zeros(3)}
        for label, model, steps in learners(env_id, flags.runs, flags.seeds):
            started = time.process_time()
            model.get_env().seed(training_seed(model.seed, 0))
            policies[label] = model.learn(steps)
            print(f"{label}: {steps:,} steps in {time.process_time() - started:.0f} s of one core", flush=True)
        env = baselines.BeliefProbing(gym.make(env_id))
        print(baselines.evaluate(policies, env, episodes=flags.episodes, split=flags.split, sca_slots=0), flush=True)
