"""The best point that a search has met in each slot."""

import numpy as np
import torch

from baselines.core.problem import meets_floors
from baselines.multi_user.any_objective.landscape import Earned, Landscape
from starris_env.problem.reward import shortfall, slot_reward


def finite_values(earned: Earned) -> np.ndarray:
    """The values, with -inf for a point at which the objective or a constraint is not a finite number."""
    is_finite = earned.values.isfinite() & earned.constraints.isfinite().all(-1)
    return np.where(is_finite, earned.values, -np.inf)


class Best:
    """A point that meets the floors and constraints beats all that do not. With `for_reward`, the reward alone counts.

    Attributes:
        points: `(slots, size)`.
        feasible: `(slots,)`, whether each meets them. It stays false with `for_reward`.
    """

    def __init__(self, land: Landscape, for_reward: bool) -> None:
        self._land, self._for_reward = land, for_reward
        slots = len(land.floors)
        self.points = np.ones((slots, land.variables.size))
        self.feasible = np.zeros(slots, bool)
        self._rewards = np.full(slots, -np.inf)

    def offer(self, points: np.ndarray) -> Earned:
        """Keep the best of legal points `(slots, count, size)` wherever it is better. Returns what they all earn."""
        land = self._land
        earned = land.earned(land.design(torch.tensor(points)))
        rates, constraints = earned.rates.numpy(), earned.constraints.numpy()
        floors = land.floors[:, None]
        with np.errstate(invalid="ignore"):
            rewards = slot_reward(land.config, finite_values(earned), shortfall(rates, floors, constraints))
        is_valid = np.isfinite(rewards)
        feasible = np.zeros_like(is_valid) if self._for_reward else is_valid & meets_floors(rates, floors, constraints)
        self._keep(points, np.where(is_valid, rewards, -np.inf), feasible)
        return earned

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
