"""Stable-Baselines3's `VecEnv` over the native vector env. Importing this module loads torch."""

import inspect
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from starris_env.core import checks
from starris_env.envs.link_view import is_setting
from starris_env.envs.registration import DEFAULT_ID, id_text
from starris_env.envs.vector import StarRISVectorEnv


class NativeVecEnv(VecEnv):
    """Adapts `StarRISVectorEnv` to SB3, which resets within the step that ends an episode."""

    def __init__(self, env: StarRISVectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("the native vector env's envs share their settings: give set_options one dict for all")
        observations, _ = self.env.reset(seed=self._seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, batch = self.env.step(self._actions)
        columns = {
            key: values.tolist() if values.ndim == 1 else list(values)
            for key, values in batch.items()
            if not key.startswith("_")
        }
        columns["TimeLimit.truncated"] = (truncated > terminated).tolist()
        infos = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        ended = terminated | truncated
        if ended[0]:  # all episodes end together
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations, _ = self.env.reset()
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        is_space = attr_name in ("observation_space", "action_space")
        value = getattr(self.env, f"single_{attr_name}" if is_space else attr_name)
        if attr_name == "min_rates":
            value = [tuple(floors) for floors in value.tolist()]
        return [value[i] if attr_name in ("channels", "min_rates") else value for i in self._get_indices(indices)]

    def has_attr(self, attr_name: str) -> bool:
        return hasattr(type(self.env), attr_name) or hasattr(self.env, attr_name)

    def _require_all(self, name: str, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(
                f"{name} is shared by all envs of the native vector env: leave out the indices, or pass "
                "make_sb3_vec_env vectorization_mode='sync'"
            )

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(attr_name, indices)
        if is_setting(attr_name, near=not self.has_attr(attr_name), config=self.env.config):
            self.env.configure(**{attr_name: value})
        else:
            setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        chosen = list(self._get_indices(indices))
        if method_name in ("reset", "step"):
            raise ValueError(f"the native vector env's envs {method_name} together: call {method_name}() on the VecEnv")
        if method_name in ("get_wrapper_attr", "has_wrapper_attr"):
            name = args[0] if args else kwargs["name"]
            return self.get_attr(name, indices) if method_name[0] == "g" else [self.has_attr(name)] * len(chosen)
        if method_name == "set_wrapper_attr":
            given = dict(zip(("name", "value"), args, strict=False)) | kwargs
            self.set_attr(given["name"], given["value"], indices)
            return [True] * len(chosen)
        if method_name == "render":
            frames = self.get_images()
            return [frames[index] for index in chosen]
        if method_name == "configure":
            self._require_all("configure", indices)
        return [getattr(self.env, method_name)(*args, **kwargs) for _ in chosen]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class SeparateVecEnv(DummyVecEnv):
    """SB3's `DummyVecEnv`, but a wrong setting is refused at once, and not at the next reset."""

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if is_setting(attr_name, near=not self.has_attr(attr_name), config=self.get_attr("config", 0)[0]):
            self.env_method("configure", indices=indices, **{attr_name: value})
        else:
            super().set_attr(attr_name, value, indices)


class VecMonitor(vec_env.VecMonitor):
    """SB3's `VecMonitor`, which can be copied and pickled once its table of its class's members is left out."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "class_attributes"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, class_attributes=dict(inspect.getmembers(type(self))))


def make_sb3_vec_env(env: str = DEFAULT_ID, num_envs: int = 8, *, seed: int | None = None, **settings: Any) -> VecEnv:
    """A monitored SB3 `VecEnv`: the native vector env, or separate envs where the id has none.

    `settings` are the keywords of `gym.make`. `vectorization_mode="sync"` asks for separate envs.
    """
    name = id_text(env)
    checks.whole(1)("num_envs", num_envs)
    modes = checks.optional(checks.one_of("sync", "vector_entry_point"))
    mode = settings.pop("vectorization_mode", None)
    mode = modes("vectorization_mode", getattr(mode, "value", mode))
    if "autoreset_mode" in settings:
        raise ValueError("an SB3 VecEnv always resets within the step that ends an episode: leave out autoreset_mode")
    batch: VecEnv
    if mode == "sync" or gym.spec(name).vector_entry_point is None:
        batch = SeparateVecEnv([lambda: gym.make(env, **settings)] * num_envs)
    else:
        native = gym.make_vec(env, num_envs, **settings)
        if not isinstance(native, StarRISVectorEnv):
            raise ValueError(f"{env} is not a starris env")
        batch = NativeVecEnv(native)
    if seed is not None:
        batch.seed(seed)
    return VecMonitor(batch)
