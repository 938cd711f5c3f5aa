"""What an ascent climbs: roughly the logarithm of the objective, less an augmented Lagrangian's penalty.

So the objective's unit does not matter. An objective that changes sign, as a power in dBm does, is climbed as it is.
Each constraint is divided by its own size, so its unit does not matter either.
"""

import math

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.landscape import Earned, Landscape, for_all_starts

_MARGIN = 1e-3  # aimed for above a constraint, of its size; and above a floor, as a share of it up to 1 bit/s/Hz
_LINEAR_BELOW = 0.05  # of the objective's size at the start of a stage; above, its logarithm is climbed
_LEAST_AMOUNT = 1e-12  # of a quota, above which the amount's logarithm is climbed
HARD_PRICE = 50.0  # of a floor: the share of the objective that 1 bit/s/Hz of shortfall costs at most


class Merit:
    """With `for_reward` the floors and constraints are priced as the env prices them, and else they are to be met.

    Attributes:
        has_limits: whether there is any floor or constraint.
        size: `(slots, 1)`, the objective's size at the start of the stage.
    """

    def __init__(self, land: Landscape, for_reward: bool) -> None:
        floors, slots = land.floors, len(land.floors)
        self._land, self._for_reward = land, for_reward
        self.has_limits = bool(floors.any() or land.config.constraints)
        units = np.where(floors > 0, floors.clip(None, 1), 1)
        self._units = for_all_starts(units)
        self._aims = for_all_starts(np.where(floors > 0, floors + _MARGIN * units, 0))
        self._has_floors = bool(floors.any())
        self._sizes = torch.tensor(land.sizes)
        self._is_quota = torch.tensor(land.constraint_sizes.is_quota)
        floor_units = np.ones(floors.shape[1] if self._has_floors else 0)
        self._penalties = torch.tensor(land.config.qos_penalty * np.concatenate([floor_units, land.sizes]))  # of a gap
        self._met_negative, self._met_positive = np.zeros(slots, bool), np.zeros(slots, bool)
        self._largest_size = torch.zeros(())
        self._changes_sign = torch.zeros(slots, 1, dtype=torch.bool)
        self.size = torch.ones(slots, 1)

    def notice(self, values: np.ndarray) -> None:
        """Learn from true values `(slots, count)` whether the objective changes sign."""
        self._met_negative |= ((values < 0) & (values > -np.inf)).any(axis=1)
        self._met_positive |= (values > 0).any(axis=1)

    def rescale(self, values: np.ndarray) -> None:
        """Take the objective's size from the ascents' true values `(slots, starts)`."""
        self.notice(values)
        sizes = np.abs(np.nan_to_num(values, neginf=0))
        size = for_all_starts(np.median(sizes, axis=1) + 1e-3 * sizes.max(axis=1) + 1e-200)
        # There a logarithm would pull an ascent through 0, and off its constraints.
        self._changes_sign = for_all_starts(self._met_negative & self._met_positive & self.has_limits)
        self._largest_size = torch.maximum(self._largest_size, size)
        self.size = torch.where(self._changes_sign, self._largest_size, size)

    def of_values(self, values: Tensor) -> Tensor:
        merit = torch.asinh(values / (_LINEAR_BELOW * self.size))
        if self._changes_sign.any():
            merit = torch.where(self._changes_sign, values / self.size, merit)
        return merit

    def _below_floors(self, rates: Tensor) -> Tensor:
        if self._for_reward:
            return self._aims - rates
        # The logarithm keeps a user from fading to where it has no gradient.
        return self._aims / self._units * torch.log((self._aims + 1e-30) / (rates.abs() + 1e-30))

    def _below_constraints(self, constraints: Tensor) -> Tensor:
        relative = constraints / self._sizes
        if self._for_reward:
            return _MARGIN - relative
        if not self._is_quota.any():
            return torch.asinh(_MARGIN - relative)
        # As for a floor: an amount that fades, such as a harvest, would otherwise miss its quota by 1 at most.
        below_quotas = math.asinh((1 + _MARGIN) / _LEAST_AMOUNT) - torch.asinh((1 + relative) / _LEAST_AMOUNT)
        if self._is_quota.all():
            return below_quotas
        return torch.where(self._is_quota, below_quotas, torch.asinh(_MARGIN - relative))

    def gaps(self, earned: Earned) -> Tensor:
        """`(slots, starts, limits)`: how far each rate, if there are floors, and each constraint is below its aim."""
        if not self._has_floors:
            return self._below_constraints(earned.constraints)
        if not len(self._sizes):
            return self._below_floors(earned.rates)
        return torch.cat([self._below_floors(earned.rates), self._below_constraints(earned.constraints)], -1)

    def prices(self, gaps: Tensor, multipliers: Tensor, stiffness: float) -> Tensor:
        """What each gap costs, as a share of the objective's size. These are the next stage's multipliers."""
        prices = (multipliers + stiffness * gaps.detach()).nan_to_num().clamp(0, HARD_PRICE)
        if self._for_reward:
            prices = torch.minimum(prices, self._penalties / self.size[..., None])
        return prices

    def penalty(self, earned: Earned, multipliers: Tensor, stiffness: float) -> Tensor:
        gaps = self.gaps(earned)
        prices = self.prices(gaps, multipliers, stiffness)
        return (prices * gaps - (prices - multipliers) ** 2 / (2 * stiffness)).sum(-1)

    def score(self, points: np.ndarray, multipliers: Tensor, stiffness: float) -> np.ndarray:
        """`(slots, count)`: the merit of points on the true problem, for moves that need no gradient."""
        return self.of_earned(self._land.earned_at(points), multipliers, stiffness)

    def of_earned(self, earned: Earned, multipliers: Tensor, stiffness: float) -> np.ndarray:
        merit = self.of_values(earned.values) - self.penalty(earned, multipliers, stiffness)
        return np.where(merit.isfinite(), merit, -np.inf)
