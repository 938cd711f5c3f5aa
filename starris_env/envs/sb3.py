"""Stable-Baselines3's `VecEnv` over the native vector env. Importing this module loads torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID
from starris_env.envs.vector import StarRISVectorEnv


class NativeVecEnv(VecEnv):
    """Adapts `StarRISVectorEnv` to SB3, which resets within the step that ends an episode."""

    def __init__(self, env: StarRISVectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        seeds = [seed for seed in self._seeds if seed is not None]
        observations, _ = self.env.reset(seed=seeds or None)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, batch = self.env.step(self._actions)
        columns = {
            key: values.tolist() if values.ndim == 1 else list(values)
            for key, values in batch.items()
            if not key.startswith("_")
        }
        columns["TimeLimit.truncated"] = truncated.tolist()
        infos = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if truncated[0]:
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations, _ = self.env.reset()
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self.env, attr_name)
        return [value[i] if attr_name in ("channels", "min_rates") else value for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(f"{attr_name} is shared by all envs of the native vector env: set it without indices")
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name in ("reset", "step"):
            raise ValueError(f"the native vector env's envs {method_name} together: call {method_name}() on the VecEnv")
        return [getattr(self.env, method_name)(*args, **kwargs) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_sb3_vec_env(env: str = DEFAULT_ID, num_envs: int = 8, *, seed: int | None = None, **settings: Any) -> VecEnv:
    """A monitored SB3 `VecEnv`: the native vector env where the id has one, else a `DummyVecEnv`."""
    checks.whole(1)("num_envs", num_envs)
    batch: VecEnv
    if gym.spec(env.removeprefix("starris_env:")).vector_entry_point is None:
        batch = DummyVecEnv([lambda: gym.make(env, **settings)] * num_envs)
    else:
        native = gym.make_vec(env, num_envs, **settings)
        if not isinstance(native, StarRISVectorEnv):
            raise ValueError(f"{env} is not a starris env")
        batch = NativeVecEnv(native)
    if seed is not None:
        batch.seed(seed)
    return VecMonitor(batch)
