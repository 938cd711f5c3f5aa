"""The ascents of a batch of slots, on their way through the stages."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective import grids, ladders
from baselines.multi_user.any_objective.best import Best, finite_values
from baselines.multi_user.any_objective.landscape import Earned, Landscape
from baselines.multi_user.any_objective.merit import HARD_PRICE, Merit
from baselines.multi_user.any_objective.repair import repair
from baselines.multi_user.any_objective.stages import Stage, annealing, schedule
from baselines.multi_user.any_objective.starts import Starts
from baselines.multi_user.any_objective.stepper import Ascents, Bounds

_LONGEST_STEP = 0.7  # times the variables' stretch
_FAR_OFF = 1.0  # the sum of a slot's gaps, about in nepers
_NO_NEARER = 0.98  # of that sum a stage before
_SWEEPS = 3  # of single moves on the grids


class Climb:
    """Ascents that leave what they find in `best`. For `for_reward`, see `Merit`; `length` is that of an `Effort`."""

    def __init__(self, land: Landscape, starts: Starts, length: float, for_reward: bool) -> None:
        self._land, self._variables, self._length = land, land.variables, length
        self._is_random = torch.tensor(starts.is_random)
        self._ascents = Ascents.at(starts.points)
        self._bounds = Bounds.of(land.variables.lower, land.variables.upper, _LONGEST_STEP * land.variables.stretch)
        self._merit = Merit(land, for_reward)
        self._multipliers = torch.zeros(())
        self._for_reward = for_reward
        self._missing = np.full(len(starts.points), np.inf)  # in each slot, by its nearest ascent
        self.best = Best(land, for_reward)

    def offer(self, points: np.ndarray) -> Earned:
        """Let legal points `(slots, count, size)` compete with what the ascents find."""
        earned = self.best.offer(points).earned
        self._merit.notice(finite_values(earned))
        return earned

    def follow(self, stages: list[Stage], hold: Callable[[Ascents, Stage], None]) -> np.ndarray:
        """The ascents' points after these stages. Before each, `hold` may put some entries on their grids."""
        merit = self._merit
        earned = self._judge_ascents()
        values = finite_values(earned)
        self._multipliers = torch.zeros_like(merit.gaps(earned))
        for stage in stages:
            merit.rescale(values)
            hold(self._ascents, stage)
            if stage.walks_grids:
                self._walk_grids()
            if stage.jumps:
                self._jump(stage)
            self._leave_plateaus(stage)
            self._ascend(stage)
            earned = self._judge_ascents()
            gaps = merit.gaps(earned)
            self._give_up_hopeless(stage, gaps)
            self._multipliers = merit.prices(gaps, self._multipliers, stage.stiffness)
            values = self._keep_leaders(stage, finite_values(earned))
        return self._ascents.points

    def run(self, stages: list[Stage] | None = None) -> None:
        """Follow these stages, or else the usual ones, and then finish the best point."""
        variables = self._variables
        usual = schedule(self._length, variables.has_grid("split"), variables.has_grid("reflect"))
        self.follow(stages or usual, functools.partial(grids.fix_nearest, variables))
        if self._merit.has_limits:
            repair(self._land, self._ascents.points[:, 0], self.best)
            self._step_back()
        grids.exchange(variables, self.best, round(_SWEEPS * self._length))

    def _judge_ascents(self) -> Earned:
        """What the ascents' points truly earn. Once they are on their grids, they are offered too."""
        points = self._ascents.points
        is_legal = not (self._ascents.free * self._variables.grid_steps).any()
        if is_legal:
            return self.offer(points)
        earned = self._land.earned_at(points)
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
        ascents = self._ascents
        ascents.restart(self._variables.scales(ascents.points))
        for _ in range(stage.steps):
            points = torch.from_numpy(ascents.trials).requires_grad_()
            merit = self._eased_merit(points, stage)
            if not merit.requires_grad:  # nothing that is left to choose changes it
                return
            (gradient,) = torch.autograd.grad(merit.sum(), points)
            if not ascents.advance(merit.detach().numpy(), gradient.numpy(), self._bounds):
                return

    def _give_up_hopeless(self, stage: Stage, gaps: Tensor) -> None:
        """End the ascents of a slot whose limits are far off, and came no nearer in a stage at the highest price."""
        if self._for_reward or not self._merit.has_limits or stage.exposure < 1:
            return
        missing = gaps.clamp(min=0).sum(-1).amin(1).numpy()
        paid_most = (self._multipliers >= HARD_PRICE).any(-1).all(1).numpy()
        is_hopeless = paid_most & (missing > _FAR_OFF) & (missing > _NO_NEARER * self._missing)
        self._missing = missing
        if not self._variables.grid_steps.any():  # else they must still be rounded
            self._ascents.free[is_hopeless] = 0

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

    def _jump(self, stage: Stage) -> None:
        """Move the leading ascent's controls to better rungs of their ladders."""
        score = functools.partial(self._merit.score, multipliers=self._multipliers[:, :1], stiffness=stage.stiffness)
        points = self._ascents.points
        points[:, 0] = ladders.jumped(self._land.ladders, points[:, 0], score)

    def _leave_plateaus(self, stage: Stage) -> None:
        points = self._ascents.points
        moved = self._land.off_plateau(points)
        if moved is None:
            return
        before, after = (self._merit.score(each, self._multipliers, stage.stiffness) for each in (points, moved))
        points[after > before] = moved[after > before]

    def _walk_grids(self) -> None:
        """Improve the best point on its grids, and let it lead."""
        variables, points = self._variables, self._ascents.points
        assert variables.elements is not None
        plan = annealing(self._length, variables.elements, self._land.is_rugged)
        if plan is not None:
            self.offer(grids.anneal(variables, self.best.points, plan, self._walk_score))
        grids.exchange(variables, self.best, round(_SWEEPS * self._length))
        points[:, 0] = self.best.points

    def _walk_score(self, points: np.ndarray) -> np.ndarray:
        earned = self._land.earned_at(points, rough=True)
        missing = self._merit.gaps(earned).numpy().clip(0).sum(-1)
        return np.nan_to_num(finite_values(earned) / self._merit.size.numpy() - missing, nan=-np.inf)

    def _step_back(self) -> None:
        """Try the way from the leading ascent's end towards the best point.

        An ascent may end just short of a constraint, above all of a flat one, and lose to a far worse point.
        """
        ends = self._ascents.points[:, :1]
        shares = 0.5 ** np.arange(1, 15)[:, None]
        has_no_grid = self._variables.grid_steps == 0
        self.offer(ends + shares * (self.best.points[:, None] - ends) * has_no_grid)
