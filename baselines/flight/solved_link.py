"""A task above the link: the agent steers and ranks the users, and the quick solver does the rest."""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.assisted.wrapper import BehindSolver
from baselines.core.acting import Actor, with_all_controls
from baselines.core.problem import Problem
from baselines.multi_user.engines import Request, compiled
from starris_env.core.checks import finite_array
from starris_env.link.features import ARRAY_PATH
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design
from starris_env.simulation.simulator import Simulator

_LEAST_PRIORITY = 0.001


def check_solvable(what: str, config: LinkSettings) -> None:
    config.require_channels(what)
    if config.features & ARRAY_PATH or config.protocol not in ("es", "ms", "reflect"):
        raise ValueError(
            f"{what} uses the quick solver, which needs one passive surface under protocol 'es', 'ms' or 'reflect', "
            "the sum rate under SDMA, and no constraints or channel_map: use baselines.Assisted, which serves any "
            "problem"
        )


def actor_of(simulator: Simulator) -> Actor:
    return Actor(simulator.config, simulator.source.observed_size)


def solved_action(actor: Actor, observation: np.ndarray, action: np.ndarray) -> np.ndarray:
    """The link's own action for one of `SolvedLink`, from the newest channels that its observation shows."""
    config = actor.config
    users = len(config.user_weights)
    priorities = action[None, -users:].clip(-1, 1) + (1 + _LEAST_PRIORITY)
    fixed = actor.actions.read_own_controls(action[None, :-users])

    def design(problem: Problem, observations: np.ndarray) -> Design:
        problem = problem._replace(weights=priorities / priorities.sum(), fixed=fixed)
        return with_all_controls(problem, compiled(problem, Request(config.protocol, config.joint, "quick")))

    return actor.act(observation, design)


class _WeightedSum:
    """The agent sees what the source observes, and its priorities are the weights of the sum rate."""

    def __init__(self, simulator: Simulator) -> None:
        check_solvable("SolvedLink", simulator.config)
        self.config = simulator.config
        self._actor = actor_of(simulator)
        layout, bound = simulator.observer.layout, simulator.observer.bound
        self._first = layout.context_end + layout.num_sides
        own_entries = simulator.actions.size - simulator.actions.link_entries
        self.observation_space = gym.spaces.Box(-bound, bound, (layout.size - self._first,))
        self.action_space = gym.spaces.Box(-1, 1, (own_entries + simulator.scenario.num_users,))

    def inputs(self, observations: Any) -> np.ndarray:
        return observations[self._first :].copy()

    def link_actions(self, observations: Any, actions: Any) -> np.ndarray:
        action = finite_array("action", actions, float)
        expected = self.action_space.shape
        if action.shape != expected:
            raise ValueError(f"action has shape {action.shape}, expected {expected}: the controls, then the priorities")
        return solved_action(self._actor, observations, action)


class SolvedLink(BehindSolver, gym.utils.RecordConstructorArgs):
    """Leaves the agent the env's own `controls` and the users' priorities. `Assisted` serves more problems.

    The action has the controls' entries and then one for each user, all from -1 to 1. The solver maximises the sum of
    the rates under weights in proportion to 1.001 plus those, on the channels that the env shows. It designs for ideal
    elements, which the env then rounds. The observation is what the `channel_source` observes, and else empty.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def _translator_for(self, simulator: Simulator) -> _WeightedSum:
        return _WeightedSum(simulator)
