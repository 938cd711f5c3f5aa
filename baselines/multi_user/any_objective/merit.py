"""What an ascent climbs: roughly the logarithm of the objective, less an augmented Lagrangian's penalty.

So the objective's unit does not matter. An objective that changes sign, as a power in dBm does, is climbed as it is.
"""

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.landscape import Earned, Landscape, for_all_starts

_MARGIN = 1e-3  # aimed for above a constraint, and above a floor as a share of it up to 1 bit/s/Hz
_LINEAR_BELOW = 0.05  # of the objective's size at the start of a stage; above, its logarithm is climbed
_HARD_PRICE = 50.0  # of a floor: the share of the objective that 1 bit/s/Hz of shortfall costs at most


class Merit:
    """With `for_reward` the floors and constraints are priced as the env prices them, and else they are to be met.

    Attributes:
        has_limits: whether there is any floor or constraint.
        size: `(slots, 1)`, the objective's size at the start of the stage.
    """

    def __init__(self, land: Landscape, for_reward: bool) -> None:
        floors, slots = land.floors, len(land.floors)
        self._for_reward, self._qos_penalty = for_reward, land.config.qos_penalty
        self.has_limits = bool(floors.any() or land.config.constraints)
        units = np.where(floors > 0, floors.clip(None, 1), 1)
        self._units = for_all_starts(units)
        self._aims = for_all_starts(np.where(floors > 0, floors + _MARGIN * units, 0))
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

    def gaps(self, earned: Earned) -> Tensor:
        """`(slots, starts, users + C)`: how far each rate and each constraint is below its aim."""
        aims, lacking = self._aims, _MARGIN - earned.constraints
        if self._for_reward:
            return torch.cat([aims - earned.rates, lacking], -1)
        # The logarithm keeps a user from fading to where it has no gradient.
        below_floors = aims / self._units * torch.log((aims + 1e-30) / (earned.rates.abs() + 1e-30))
        return torch.cat([below_floors, lacking.asinh()], -1)

    def prices(self, gaps: Tensor, multipliers: Tensor, stiffness: float) -> Tensor:
        """What each gap costs, as a share of the objective's size. These are the next stage's multipliers."""
        prices = (multipliers + stiffness * gaps.detach()).nan_to_num().clamp(0, _HARD_PRICE)
        if self._for_reward:
            prices = torch.minimum(prices, self._qos_penalty / self.size[..., None])
        return prices

    def penalty(self, earned: Earned, multipliers: Tensor, stiffness: float) -> Tensor:
        gaps = self.gaps(earned)
        prices = self.prices(gaps, multipliers, stiffness)
        return (prices * gaps - (prices - multipliers) ** 2 / (2 * stiffness)).sum(-1)
