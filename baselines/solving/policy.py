"""A method of `solve` as a policy."""

from typing import Any

import numpy as np

from baselines.core.acting import Actor
from baselines.core.baseline import Baseline
from baselines.core.problem import Problem
from baselines.oracle.methods import KERNELS
from baselines.solving.one_slot import OneSlotOracle
from starris_env.link.features import Feature
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design


class SlotPolicy:
    """Designs for each slot on its own, so that a batch of observations can be solved ahead of their play."""

    takes_batches = True
    is_slow = False  # unless it solves a batch

    def __init__(self, config: LinkSettings, observed: int | None = None) -> None:
        self.config = config
        self.actor = Actor(config, observed)
        self.ahead: dict[bytes, np.ndarray] = {}  # actions by `key`, for observations that were solved in a batch

    def key(self, observation: np.ndarray) -> bytes:
        """The same for observations that pose the same problem."""
        return observation.tobytes()

    def _design(self, problem: Problem, observations: np.ndarray) -> Design:
        raise NotImplementedError

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if self.ahead:
            actions = [self.ahead.get(self.key(row)) for row in np.atleast_2d(observation)]
            if all(action is not None for action in actions):
                return np.array(actions).reshape(*np.shape(observation)[:-1], -1)
        return self.actor.act(observation, self._design)


def _check_playable(row: Baseline, config: LinkSettings, options: dict[str, Any]) -> None:
    if config.protocol == "ts" and not row.plays_half_duplex:
        raise ValueError(f"{row.name} is a full-duplex method, and protocol is 'ts': use hd")
    if (row.own_protocol == "off") != (config.protocol == "off"):
        raise ValueError(f"{row.name} cannot play protocol={config.protocol!r}: no-surface goes with protocol='off'")
    if config.only_reflects and options.get("protocol", "reflect") != "reflect":
        raise ValueError(
            f"{row.name} has protocol={options['protocol']!r}, and this env's surface only reflects: leave the option "
            "out, or make an env with that protocol"
        )
    if options.get("joint") and not config.joint:
        raise ValueError(f"{row.name} has joint=True, and this env's action has no precoder: make it with joint=True")


class SolverPolicy(SlotPolicy):
    """A row's method on the newest observed channels, as if they were true.

    It does not go through `solve`, whose checks and rates would take longer than a quick method does.
    """

    _counts_change = False  # from the surface in place. Older pickles lack it

    def __init__(self, row: Baseline, config: LinkSettings, observed: int | None = None, **options: Any) -> None:
        _check_playable(row, config, options)
        super().__init__(config, observed)
        self._method = row.function
        self._options = row.link_options(config) | options
        if row.is_random or options.get("start") == "random":
            self._options["seed"] = np.random.default_rng(options.get("seed", 0))
        self.takes_batches = row.takes_batches and "start" not in options
        self._counts_change = Feature.CHANGE_COST in config.features & row.plans_for
        # A slot's problem then depends on the action before it, so it cannot be solved ahead.
        self.is_slow = row.is_slow and not self._counts_change
        has_kernel = row.name in KERNELS and observed is None
        self._one_slot = OneSlotOracle(config, row.name) if has_kernel else None

    def key(self, observation: np.ndarray) -> bytes:
        layout = self.actor.layout
        return observation[: layout.frame_size].tobytes() + observation[layout.surface_end :].tobytes()

    def _design(self, problem: Problem, observations: np.ndarray) -> Design:
        if self._counts_change:
            problem = problem._replace(previous=self.actor.layout.surface(observations).mT)
        return self._method(problem, **self._options)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if self._one_slot and self._one_slot.takes(observation):
            return self._one_slot.action(observation)
        return super().__call__(observation)
