"""Any algorithm of SB3 or sb3-contrib as a trainer, with its keywords from a sweep file."""

import contextlib
import copy
import importlib
import inspect
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

import agents
from baselines import Assisted, SolvedLink, make_assisted_vec_env
from baselines.core.seeds import training_seed
from starris_env import make_sb3_vec_env
from starris_env.core import checks
from starris_env.envs.sb3 import VecMonitor


def algorithm_class(name: str, options: dict[str, Any]) -> Any:
    """The class of this name, if it takes these options."""
    classes: dict[str, Any] = {}
    for package in ("stable_baselines3", "sb3_contrib"):
        with contextlib.suppress(ImportError):
            members = vars(importlib.import_module(package)).items()
            classes |= {
                key.lower(): each for key, each in members if inspect.isclass(each) and issubclass(each, BaseAlgorithm)
            }
    kind = "algorithm" if "trpo" in classes else "algorithm (sb3-contrib is not installed)"
    found = classes[checks.known(kind, name.lower(), classes)]
    allowed = {*inspect.signature(found).parameters, "num_envs"} - {"env", "seed"}
    for option in options:
        checks.known(f"{found.__name__} option", option, sorted(allowed))
    return found


def spread(seed: int) -> int:
    """A seed for SB3. It seeds env i with seed + i, so runs with neighbouring seeds would share most channels."""
    return training_seed(seed, 0) % 2**31


def _copies(env: gym.Env, count: int) -> VecEnv:
    if isinstance(env, SolvedLink):
        return VecMonitor(DummyVecEnv([lambda: copy.deepcopy(env)] * checks.whole(1)("num_envs", count)))
    source = env.get_wrapper_attr("simulator").channel_source
    settings = env.get_wrapper_attr("config").to_dict()
    env_id = env.get_wrapper_attr("env_id")
    if isinstance(env, Assisted):
        return make_assisted_vec_env(env_id, count, chooses=env.chooses, channel_source=source, **settings)
    return make_sb3_vec_env(env_id, count, channel_source=source, **settings)


def _for_sb3(options: dict[str, Any], action_space: gym.Space) -> dict[str, Any]:
    """A file holds only numbers and text, so `action_noise` is a Gaussian's deviation, `activation_fn` a name in
    `torch.nn`, and a `learning_rate` of two numbers falls from the first to the second.
    """
    keywords = dict(options)
    if "action_noise" in options:
        zero = np.zeros(action_space.shape or ())
        deviation = checks.real(0, 10)("action_noise", options["action_noise"])
        keywords["action_noise"] = NormalActionNoise(zero, zero + deviation)
    if isinstance(options.get("learning_rate"), list):
        first, last = checks.pair(checks.real(0, 10))("learning_rate", options["learning_rate"])
        keywords["learning_rate"] = lambda left: last + (first - last) * max(left, 0)
    if isinstance(options.get("train_freq"), list):
        keywords["train_freq"] = tuple(options["train_freq"])
    network = options.get("policy_kwargs", {})
    if "activation_fn" in network:
        name = checks.known("activation_fn", network["activation_fn"], torch.nn.modules.activation.__all__)
        keywords["policy_kwargs"] = network | {"activation_fn": getattr(torch.nn, name)}
    return keywords


def train(env: gym.Env, seed: int, algorithm: str, steps: int, num_envs: int = 1, **options: Any) -> BaseAlgorithm:
    """The model that the named algorithm learns on copies of `env`, with the options of a sweep file."""
    kind = algorithm_class(algorithm, options)
    envs = _copies(env, num_envs)
    policy = options.pop("policy", next(iter(kind.policy_aliases)))
    if policy.startswith("Elementwise") and policy in agents.__all__:
        policy = getattr(agents, policy)
    model = kind(policy, envs, seed=spread(seed), **_for_sb3(options, envs.action_space))
    return model.learn(steps)
