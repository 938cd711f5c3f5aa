"""The per-element view as a PettingZoo `ParallelEnv`. It needs the `pettingzoo` extra."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from starris_env.envs.link_view import is_setting
from starris_env.envs.registration import DEFAULT_ID, full_id
from starris_env.simulation.element_view import ElementView

try:
    from pettingzoo import ParallelEnv
except ImportError:  # only making the env needs it
    ParallelEnv = object


class ElementParallelEnv(ParallelEnv):
    """One agent for each element, "element_0" and so on. All get the link's reward; `state()` is its observation."""

    metadata = {"name": "starris_elements_v0", "render_modes": ["rgb_array", "human"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, link: gym.Env, discrete: bool = False) -> None:
        self.link, self.view = link, ElementView(link.get_wrapper_attr("config"), discrete)
        self.render_mode, self.state_space = link.render_mode, link.observation_space
        self.possible_agents = [f"element_{m}" for m in range(self.view.config.num_elements)]
        self.agents: list[str] = []
        self.observation_spaces = dict.fromkeys(self.possible_agents, self.view.observation_space)
        self.action_spaces = {name: copy.deepcopy(self.view.action_space) for name in self.possible_agents}

    def configure(self, **settings: Any) -> None:
        """Change the link's settings from the next episode on."""
        self.link.get_wrapper_attr("configure")(**settings)

    def __setattr__(self, name: str, value: Any) -> None:
        if is_setting(name):
            return self.configure(**{name: value})
        return super().__setattr__(name, value)

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def _for_all(self, value: Any) -> dict[str, Any]:
        return {name: copy.copy(value) for name in self.possible_agents}

    def _shown(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        self._observation = observation
        return dict(zip(self.possible_agents, self.view.inputs(observation), strict=True))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        settings = dict(options or {})
        settings.pop("options", None)  # PettingZoo's own probe
        observation, info = self.link.reset(seed=seed, options=settings)
        if self.link.get_wrapper_attr("config") != self.view.config:
            self.view = self.view.following(self.link.get_wrapper_attr("config"))
        self.agents = list(self.possible_agents)
        return self._shown(observation), self._for_all(info)

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise RuntimeError("there is no episode under way: call reset() first")
        unmatched = set(self.agents).symmetric_difference(actions)
        if unmatched:
            name = min(unmatched, key=str)
            fault = "no agent" if name in actions else "missing"
            raise ValueError(f"{name} is {fault}: give one action for each element")
        chosen = self.view.link_actions(self._observation, [actions[name] for name in self.agents])
        observation, reward, terminated, truncated, info = self.link.step(chosen)
        if terminated or truncated:
            self.agents = []
        return self._shown(observation), *map(self._for_all, (reward, terminated, truncated, info))  # type: ignore[return-value]

    def state(self) -> np.ndarray:
        return self._observation.copy()

    def render(self) -> Any:
        return self.link.render()

    def close(self) -> None:
        self.link.close()


def make_element_parallel_env(env: str = DEFAULT_ID, *, discrete: bool = False, **settings: Any) -> ElementParallelEnv:
    """A PettingZoo `ParallelEnv` with one agent for each element. `ElementView` describes the spaces."""
    if ParallelEnv is object:
        raise ImportError(
            "this env needs PettingZoo: install starris with its extra, as in pip install '.[pettingzoo]'"
        )
    return ElementParallelEnv(gym.make(full_id(env), **settings), discrete)
