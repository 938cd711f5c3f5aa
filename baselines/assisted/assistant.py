"""Between the link's observation and action, and the few numbers that the agent sees and chooses."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from baselines.assisted.choices import Choices, Chosen
from baselines.assisted.sizes import Sizes, sizes_of, typical_case
from baselines.assisted.summary import Summary, summarise
from baselines.core.acting import Actor, with_all_controls
from baselines.core.problem import Problem
from baselines.multi_user import methods
from baselines.multi_user.engines import compiled, general
from starris_env.link.features import ARRAY_PATH, HARDWARE, Feature
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design
from starris_env.simulation.observation import OPEN_BOUND
from starris_env.simulation.policy_state import Stateful, reset_policy

ASSISTED_ATTRIBUTE = "starris_assisted"  # of an observation space: `config` and `chooses`. It goes into SB3 zips
_BEYOND_THE_KERNELS = (ARRAY_PATH | HARDWARE) - {Feature.FAIRNESS}
_OF_THE_OBJECTIVE = frozenset({Feature.OBJECTIVE, Feature.CHANGE_COST})  # which priorities replace


def observation_space_of(size: int) -> spaces.Box:
    return spaces.Box(-OPEN_BOUND, OPEN_BOUND, (size,), np.float32)


def _is_compiled(config: LinkSettings, has_priorities: bool) -> bool:
    """Whether the compiled solver knows all that the solver is to plan for."""
    unknown = _BEYOND_THE_KERNELS - _OF_THE_OBJECTIVE if has_priorities else _BEYOND_THE_KERNELS | _OF_THE_OBJECTIVE
    return config.features.isdisjoint(unknown) and not config.eavesdroppers


class Assistant:
    """It remembers nothing, and sees only the link's observation. `observed` counts the entries that a source adds."""

    def __init__(self, config: LinkSettings, chooses: Any = None, observed: int | None = None) -> None:
        config.require_channels("Assisted")
        self.config, self.observed = config, observed
        self.choices = Choices(config, chooses)
        self.action_space = self.choices.space
        self._actor = Actor(config, observed)
        self.link_size = self._actor.layout.size
        self.is_compiled = _is_compiled(config, self.choices.has_priorities)
        left_out = [name for name in config.controls or () if name not in self.choices.names]
        if left_out and self.is_compiled:
            raise ValueError(
                f"nobody would choose the control {left_out[0]!r}: it changes no rate of the slot, and the solver sees "
                "nothing else here. Add it to chooses"
            )

    @property
    def labels(self) -> dict[str, Any]:
        return {"config": self.config.stored(), "chooses": list(self.choices.names)}

    @functools.cached_property
    def _sizes(self) -> Sizes:
        return sizes_of(self.config)

    @functools.cached_property
    def observation_space(self) -> spaces.Box:
        """Its size follows from a design that needs no search. That calls the user's functions."""
        summary = summarise(*typical_case(self.config), self._sizes)
        space = observation_space_of(summary.entries.shape[1] + (self.observed or 0))
        setattr(space, ASSISTED_ATTRIBUTE, self.labels)
        return space

    def _designed(self, problem: Problem, observations: np.ndarray, chosen: Chosen) -> Design:
        config = self.config
        problem = problem._replace(fixed=chosen.controls, power_share=chosen.power_share)
        if chosen.priorities is not None:
            problem = problem._replace(priorities=chosen.priorities, rate_unit=self._sizes.rate)
        elif config.reconfiguration_cost:
            problem = problem._replace(previous=self._actor.layout.surface(observations).mT)
        engine, effort = (compiled, "quick") if self.is_compiled else (general, "draft")
        if config.protocol == "off":
            design = methods.no_surface(engine, problem, config.joint, effort)
        elif config.protocol == "ts":
            design = methods.half_duplex(engine, problem, config.joint, effort)
        else:
            design = methods.multistart(engine, problem, config.protocol, config.joint, effort)
        return with_all_controls(problem, design)

    def _rows(self, observations: Any) -> np.ndarray:
        return self._actor.layout.check(observations).reshape(-1, self.link_size)

    def summary(self, observations: Any) -> Summary:
        """Of the link's observations `(slots, size)`, from one solve at the zero action."""
        rows = self._rows(observations)
        zero = self.choices.read(self.choices.zero(len(rows)))
        entries = np.empty((len(rows), self.observation_space.shape[0]))
        rewards = np.empty(len(rows))
        own_size = entries.shape[1] - (self.observed or 0)
        for group, problem in self._actor.problems(rows):
            design = self._designed(problem, rows[group], zero.select(group))
            entries[group, :own_size], rewards[group] = summarise(problem, design, self._sizes)
        entries[:, own_size:] = rows[:, self.link_size - (self.observed or 0) :]
        return Summary(entries.clip(-OPEN_BOUND, OPEN_BOUND).astype(np.float32), rewards)

    def inputs(self, observations: Any) -> np.ndarray:
        """What the agent sees for one observation of the link, or for each of a batch."""
        return self.summary(observations).entries.reshape(*np.shape(observations)[:-1], -1)

    def link_actions(self, observations: Any, actions: Any) -> np.ndarray:
        """The link's own action for the agent's, in one slot or in each of a batch."""
        leading = np.shape(observations)[:-1]
        rows = self._rows(observations)
        chosen = self.choices.read(self.choices.checked(actions, leading))
        found = np.empty((len(rows), self._actor.actions.size), np.float32)
        for group, problem in self._actor.problems(rows):
            design = self._designed(problem, rows[group], chosen.select(group))
            found[group] = self._actor.actions.action_for(design)
        return found.reshape(*leading, -1)

    def as_policy(self, act: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """A policy for the link, from one for `Assisted`. Its `reset()` calls that of `act`, if there is one."""
        return _LinkPolicy(self, act)


class _LinkPolicy(Stateful):
    def __init__(self, assistant: Assistant, act: Callable[[np.ndarray], Any]) -> None:
        super().__init__()
        self._assistant, self._act = assistant, act

    def _forget(self) -> None:
        reset_policy(self._act)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        self._follow_episode()
        action = self._act(self._assistant.inputs(observations))
        return self._assistant.link_actions(observations, action)


class ZeroAction:
    """The baseline that shows what an agent behind `Assisted` has not had to learn."""

    takes_batches = True

    def __init__(self, config: LinkSettings, chooses: Any = None, *, observed: int | None = None) -> None:
        self._assistant = Assistant(config, chooses, observed)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        zero = self._assistant.choices.zero(*np.shape(observation)[:-1])
        return self._assistant.link_actions(observation, zero)
