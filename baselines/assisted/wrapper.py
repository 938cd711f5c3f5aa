"""One env behind a solver."""

from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from baselines.assisted.assistant import ASSISTED_ATTRIBUTE, Assistant
from starris_env import StarRISEnv
from starris_env.simulation.simulator import Simulator


class Translator(Protocol):
    """What stands between the link and the agent."""

    @property
    def config(self) -> Any: ...

    @property
    def observation_space(self) -> Any: ...

    @property
    def action_space(self) -> Any: ...

    def inputs(self, observations: Any) -> np.ndarray: ...

    def link_actions(self, observations: Any, actions: Any) -> np.ndarray: ...


def _spaces_of(owner: gym.Env | Translator) -> tuple[gym.Space, gym.Space]:
    return owner.observation_space, owner.action_space


def check_same_spaces(what: str, before: Translator, after: Translator) -> None:
    if _spaces_of(before) != _spaces_of(after):
        raise ValueError(f"the env's new settings would change the spaces of {what}: make a new env")


class BehindSolver(gym.Wrapper):
    """A subclass says, by `_translator_for`, what the agent sees and what the solver is asked."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        link = getattr(env, "unwrapped", None)
        if not isinstance(link, StarRISEnv) or _spaces_of(env) != _spaces_of(link):
            raise ValueError(f"{type(self).__name__} wraps a single starris env with its own spaces, and got {env}")
        self._translator = self._translator_for(self.get_wrapper_attr("simulator"))
        self.observation_space = self._translator.observation_space
        self.action_space = self._translator.action_space

    def _translator_for(self, simulator: Simulator) -> Translator:
        raise NotImplementedError

    def _follow_settings(self) -> None:
        """They may change between episodes."""
        simulator = self.get_wrapper_attr("simulator")
        if self._translator.config is not simulator.config:
            translator = self._translator_for(simulator)
            check_same_spaces(type(self).__name__, self._translator, translator)
            self._translator = translator

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._seen, info = self.env.reset(seed=seed, options=options)
        self._follow_settings()
        return self._translator.inputs(self._seen), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self.unwrapped.simulator.require_reset()  # type: ignore[attr-defined]
        solved = self._translator.link_actions(self._seen, action)
        self._seen, reward, terminated, truncated, info = self.env.step(solved)
        return self._translator.inputs(self._seen), reward, terminated, truncated, info


class Assisted(BehindSolver, gym.utils.RecordConstructorArgs):
    """Leaves the agent a few decisions, and lets a quick solver set the surface and the precoder.

    With priorities the solver never sees the objective. It raises the least of rate over priority, within the floors
    and constraints. Without them it climbs the objective over whatever is left. It sees only what the env shows.

    The observation tells of the slot, and of what the zero action would earn in it. docs/assisted.md lists its entries.
    `baselines.make_assisted_vec_env` is the same for many envs at once, and much quicker for each.

    Args:
        chooses: what the action holds, in this order. Each entry runs from -1 to 1. "priorities" has one for each
            user, who is to get a rate in proportion to exp(a). "power" has one, and lets every transmitter use the
            share min(1, 100^a) of its power. The name of a control has the entries of the env's own action. By
            default it is all that the link has, but for `Beams` and `Phases`. If all are discrete controls, the
            action space is `Discrete` over their combinations, or `MultiDiscrete` beyond 1,024.
    """

    def __init__(self, env: gym.Env, chooses: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, chooses=chooses)
        self._asked = chooses
        super().__init__(env)
        self.chooses = tuple(getattr(self.observation_space, ASSISTED_ATTRIBUTE)["chooses"])

    def _translator_for(self, simulator: Simulator) -> Assistant:
        return Assistant(simulator.config, self._asked, simulator.source.observed_size)
