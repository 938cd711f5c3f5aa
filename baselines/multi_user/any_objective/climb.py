"""The ascents of a batch of slots, on their way through the stages."""

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective import grids
from baselines.multi_user.any_objective.best import Best, finite_values
from baselines.multi_user.any_objective.landscape import Earned, Landscape
from baselines.multi_user.any_objective.merit import Merit
from baselines.multi_user.any_objective.stages import Stage, schedule
from baselines.multi_user.any_objective.starts import Starts
from baselines.multi_user.any_objective.stepper import Ascents

_LONGEST_STEP = 0.7  # times the variables' stretch
_ANNEALING_ROUNDS = 200
_SWEEPS = 3  # of single moves on the grids


class Climb:
    """Ascents that leave what they find in `best`. For `for_reward`, see `Merit`; `length` is that of an `Effort`."""

    def __init__(self, land: Landscape, starts: Starts, length: float, for_reward: bool) -> None:
        self._land, self._variables, self._length = land, land.variables, length
        self._is_random = torch.tensor(starts.is_random)
        self._ascents = Ascents.at(starts.points)
        self._merit = Merit(land, for_reward)
        self._multipliers = torch.zeros(())
        self.best = Best(land, for_reward)

    def offer(self, points: np.ndarray) -> Earned:
        """Let legal points `(slots, count, size)` compete with what the ascents find."""
        earned = self.best.offer(points)
        self._merit.notice(finite_values(earned))
        return earned

    def run(self) -> None:
        variables, merit = self._variables, self._merit
        earned = self._judge_ascents()
        values = finite_values(earned)
        self._multipliers = torch.zeros_like(merit.gaps(earned))
        for stage in schedule(self._length, variables.has_grid("split"), variables.has_grid("reflect")):
            merit.rescale(values)
            grids.fix_nearest(variables, self._ascents, stage)
            if stage.walks_grids:
                self._walk_grids()
            self._ascend(stage)
            earned = self._judge_ascents()
            self._multipliers = merit.prices(merit.gaps(earned), self._multipliers, stage.stiffness)
            values = self._keep_leaders(stage, finite_values(earned))
        if merit.has_limits:
            self._step_back()
        grids.exchange(variables, self.best, round(_SWEEPS * self._length))

    def _judge_ascents(self) -> Earned:
        """What the ascents' points truly earn. Once they are on their grids, they are offered too."""
        points = self._ascents.points
        is_legal = not (self._ascents.free * self._variables.grid_steps).any()
        if is_legal:
            return self.offer(points)
        earned = self._land.earned(self._land.design(torch.tensor(points)))
        self._merit.notice(finite_values(earned))
        return earned

    def _eased_merit(self, points: Tensor, stage: Stage) -> Tensor:
        land = self._land
        design = land.design(points, stage.is_rough)
        if stage.exposure < 1:
            exposure = 1 - self._is_random.double() * (1 - stage.exposure)
            earned = land.earned(design, stage.softness, exposure)
            merit = self._opening_merit(earned)
        else:
            earned = land.earned(design, stage.softness)
            merit = self._merit.of_values(earned.values)
        if self._merit.has_limits:
            merit = merit - self._merit.penalty(earned, self._multipliers, stage.stiffness)
        return merit

    def _opening_merit(self, earned: Earned) -> Tensor:
        """Every second random start opens by serving all users fairly, whatever the objective."""
        is_second = torch.arange(len(self._is_random)) % 2 == 1
        own = self._merit.of_values(earned.values)
        fair = (self._land.weights * earned.rates.log1p()).sum(-1)
        return torch.where(self._is_random & is_second, fair, own)

    def _ascend(self, stage: Stage) -> None:
        ascents, longest = self._ascents, _LONGEST_STEP * self._variables.stretch
        ascents.restart()
        for _ in range(stage.steps):
            points = torch.tensor(ascents.trials, requires_grad=True)
            merit = self._eased_merit(points, stage)
            if not merit.requires_grad:  # nothing that is left to choose changes it
                return
            (gradient,) = torch.autograd.grad(merit.sum(), points)
            if not ascents.advance(merit.detach().numpy(), gradient.numpy(), longest):
                return

    def _keep_leaders(self, stage: Stage, values: np.ndarray) -> np.ndarray:
        """Drop all but the stage's survivors, and put the best first. Returns their `values`."""
        survivors = max(round(stage.survivors * len(self._is_random)), 1)
        if survivors >= values.shape[1]:
            return values
        slots = np.arange(len(values))[:, None]
        leaders = np.argsort(-self._ascents.values, axis=1, kind="stable")[:, :survivors]
        self._ascents = self._ascents.select(slots, leaders)
        self._multipliers = self._multipliers[slots, leaders]
        return values[slots, leaders]

    def _grid_score(self, points: np.ndarray) -> np.ndarray:
        earned = self.offer(points)
        missing = self._merit.gaps(earned).numpy().clip(0).sum(-1)
        return finite_values(earned) / self._merit.size.numpy() - missing

    def _walk_grids(self) -> None:
        variables = self._variables
        if variables.has_grid("split") and variables.has_grid("reflect"):  # where rounding loses most
            grids.anneal(variables, self.best.points, round(_ANNEALING_ROUNDS * self._length), self._grid_score)
        grids.exchange(variables, self.best, round(_SWEEPS * self._length))
        self._ascents.points[:, 0] = self.best.points

    def _step_back(self) -> None:
        """Try the way from the leading ascent's end towards the best point.

        An ascent may end just short of a constraint, above all of a flat one, and lose to a far worse point.
        """
        ends = self._ascents.points[:, :1]
        shares = 0.5 ** np.arange(1, 15)[:, None]
        has_no_grid = self._variables.grid_steps == 0
        self.offer(ends + shares * (self.best.points[:, None] - ends) * has_no_grid)
