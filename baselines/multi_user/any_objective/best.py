"""The best point that a search has met in each slot."""

from typing import NamedTuple

import numpy as np

from baselines.core.problem import meets_floors
from baselines.multi_user.any_objective.landscape import Earned, Landscape
from starris_env.problem.constraints import are_met
from starris_env.problem.reward import shortfall, slot_reward

_LEEWAY = 0.1  # the share of the env's tolerance of a constraint that a search may use


def finite_values(earned: Earned) -> np.ndarray:
    """The values, with -inf for a point at which the objective or a constraint is not a finite number."""
    is_finite = earned.values.isfinite() & earned.constraints.isfinite().all(-1)
    return np.where(is_finite, earned.values, -np.inf)


class Verdict(NamedTuple):
    earned: Earned
    feasible: np.ndarray  # (slots, count)


class Best:
    """A point that meets the floors and constraints beats all that do not. With `for_reward`, the reward alone counts.

    Only that reward takes the constraints in the user's units.

    Attributes:
        points: `(slots, size)`.
        feasible: `(slots,)`, whether each meets them. It stays false with `for_reward`.
    """

    def __init__(self, land: Landscape, for_reward: bool) -> None:
        self._land, self._for_reward = land, for_reward
        slots, variables = len(land.floors), land.variables
        any_point = np.ones(variables.size).clip(variables.lower, variables.upper)
        self.points = np.tile(variables.on_grids(any_point), (slots, 1))
        self.feasible = np.zeros(slots, bool)
        self._rewards = np.full(slots, -np.inf)

    def offer(self, points: np.ndarray) -> Verdict:
        """Keep the best of legal points `(slots, count, size)` wherever it is better."""
        land = self._land
        earned = land.earned_in_env(points)
        rates, constraints = earned.rates.numpy(), earned.constraints.numpy()
        floors = land.floors[:, None]
        with np.errstate(invalid="ignore"):
            missing = shortfall(rates, floors, constraints if self._for_reward else constraints / land.sizes)
            rewards = slot_reward(land.config, finite_values(earned), missing)
        is_valid = np.isfinite(rewards)
        meets_constraints = are_met(constraints, land.sizes, _LEEWAY).all(axis=-1)
        feasible = is_valid & meets_floors(rates, floors) & meets_constraints
        self._keep(points, np.where(is_valid, rewards, -np.inf), feasible & (not self._for_reward))
        return Verdict(earned, feasible)

    def _keep(self, points: np.ndarray, rewards: np.ndarray, feasible: np.ndarray) -> None:
        slots = np.arange(len(points))
        winners = np.lexsort((rewards, feasible))[:, -1]
        winners_reward = rewards[slots, winners]
        winner_is_feasible = feasible[slots, winners]
        newly_feasible = winner_is_feasible & ~self.feasible
        earns_more = (winner_is_feasible == self.feasible) & (winners_reward > self._rewards)
        better = newly_feasible | earns_more
        self.points[better] = points[slots, winners][better]
        self.feasible[better] = winner_is_feasible[better]
        self._rewards[better] = winners_reward[better]
