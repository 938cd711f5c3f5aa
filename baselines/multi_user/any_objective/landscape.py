"""What the designs of a batch of slots earn, in torch. A scenario's subclass supplies the physics."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from baselines.core.priorities import least_over_priority, weights_for
from baselines.core.problem import Problem, at_power_share
from baselines.multi_user.any_objective.ladders import Ladder, of_own_controls, of_powers
from baselines.multi_user.any_objective.memory import numbers_per_point
from baselines.multi_user.any_objective.variables import Variables
from starris_env.core.arrays import Array
from starris_env.problem.constraints import ConstraintSizes
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design, constraints_of, judge
from starris_env.problem.reception import Reception
from starris_env.problem.reward import slot_reward, surface_change
from starris_env.simulation.probes import constraint_sizes

_ENTRIES_AT_ONCE = 2**21  # over all the points that are evaluated together without a gradient


def for_all_starts(array: np.ndarray) -> Tensor:
    """`(slots, ...)` as `(slots, 1, ...)`."""
    return torch.tensor(array)[:, None]


def _through_action(control: Control, values: np.ndarray) -> np.ndarray:
    batch = values.shape[: values.ndim - len(control.shape)]
    entries = control.encode(values).astype(np.float32).reshape(*batch, control.size)
    return control.decode(np, entries.astype(float))


class Earned(NamedTuple):
    values: Tensor  # (slots, starts): the objective, less any cost of change
    rates: Tensor  # (slots, starts, users)
    constraints: Tensor  # (slots, starts, C), in the user's units


def _joined(parts: list[Earned]) -> Earned:
    return parts[0] if len(parts) == 1 else Earned(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))


class Landscape:
    """A batch of slots, for points `(slots, starts, size)`. `surface` `(slots, 2, M)` is given if it is not chosen.

    A subclass must define `play` and `try_functions`. It may help the search by `opening_values`, `simpler`
    and `off_plateau`.
    """

    is_rugged = True  # whether one element can make or break a design, as where sums must cancel

    def __init__(self, problem: Problem, variables: Variables, surface: np.ndarray | None) -> None:
        self.problem, self.config, self.variables, self.surface = problem, problem.config, variables, surface
        self.floors = problem.floors  # those that the search must hold
        self.numbers_per_point = numbers_per_point(problem, variables.size)
        self.weights = for_all_starts(problem.weights)
        self._previous = None if problem.previous is None else for_all_starts(problem.previous)
        self._priority_weights = None if problem.priorities is None else for_all_starts(weights_for(problem.priorities))
        self._power_share = None if problem.power_share is None else for_all_starts(problem.power_share)
        fixed = {name: for_all_starts(values) for name, values in problem.fixed.items()}
        self._given = Design(None if surface is None else for_all_starts(surface), fixed)

    @functools.cached_property
    def constraint_sizes(self) -> ConstraintSizes:
        return constraint_sizes(self.config)

    @property
    def sizes(self) -> np.ndarray:
        """`(C,)`, each constraint's own."""
        return self.constraint_sizes.sizes

    @functools.cached_property
    def ladders(self) -> list[Ladder]:
        """Those on which a search tries the controls."""
        config = self.config
        prices_power = callable(config.objective) or config.objective == "energy-efficiency"
        may_spare_power = config.constraints or (prices_power and self.problem.priorities is None)
        powers = of_powers(self.variables) if may_spare_power else []
        return powers + of_own_controls(self.variables)

    def play(self, design: Design, softness: float, exposure: Tensor | None) -> Reception:
        """What designs do, with every minimum this soft. An `exposure` `(starts,)` below 1 may ease the problem."""
        raise NotImplementedError

    def try_functions(self, design: Design) -> None:
        """Refuse a user's function that breaks its contract near these designs."""
        raise NotImplementedError

    def opening_values(
        self, control: Control, design: Design, drawn: np.ndarray, boldness: float, rng: np.random.Generator
    ) -> np.ndarray:
        """A control's values `(slots, ...)` at a start: those of the flat `design`, or else the ones that were `drawn`.

        `boldness` runs from 0, for the plainest choice, to 1.
        """
        if control.name in design.controls:
            return design.controls[control.name]
        return np.broadcast_to(drawn, (len(design.surface), *control.shape))

    def simpler(self) -> Problem | None:
        """A special case of the problem whose solution is a good start, if there is one."""
        return None

    def from_simpler(self, design: Design) -> Design:
        """A design of the `simpler` problem as one of this."""
        return design

    def off_plateau(self, points: np.ndarray) -> np.ndarray | None:
        """Where the physics leaves an entry without a gradient: like points that have one. `None` if it never does."""
        return None

    def select(self, slots: np.ndarray) -> Self:
        surface = None if self.surface is None else self.surface[slots]
        return type(self)(self.problem.select(slots), self.variables, surface)

    def design(self, points: Tensor, rough: bool = False) -> Design:
        return self._within_power(self.variables.design(points, self._given, rough), self._power_share)

    def _within_power(self, design: Design, share: Array | None) -> Design:
        """The variables are over the full power. Controls that are given stay as they are."""
        if share is None:
            return design
        chosen = {each.name: design.controls[each.name] for each in self.variables.controls}
        return design._replace(controls={**design.controls, **at_power_share(chosen, share)})

    def as_start(self, solution: Design) -> Design:
        """A flat solution with its powers as the variables hold them."""
        share = self.problem.power_share
        return solution if share is None else solution._replace(controls=at_power_share(solution.controls, 1 / share))

    def legal(self, points: np.ndarray) -> Design:
        """The flat design on NumPy for points `(slots, size)` that are on their grids."""
        design = self._within_power(self.variables.legal(points, self._given), self.problem.power_share)
        return design._replace(controls=self._as_in_env(design.controls))

    @functools.cached_property
    def _rounding_matters(self) -> bool:
        """Whether a limit may hang on a control that lies decades below its range, as a spared power does."""
        return self.config.constraints is not None or bool(self.floors.any() and self.ladders)

    def _as_in_env(self, controls: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Where that matters, the chosen controls as a float32 action holds them: a tiny one to a few digits."""
        rounded = dict(controls)
        if self._rounding_matters:
            rounded |= {each.name: _through_action(each, controls[each.name]) for each in self.variables.controls}
        return rounded

    def _in_parts(self, points: np.ndarray) -> list[Tensor]:
        """Points `(slots, count, size)` in parts along their second axis, to bound the memory."""
        at_once = max(_ENTRIES_AT_ONCE // (len(points) * self.numbers_per_point), 1)
        return list(torch.from_numpy(np.ascontiguousarray(points)).split(at_once, dim=1))

    def earned_at(self, points: np.ndarray, rough: bool = False) -> Earned:
        """What any number of points `(slots, count, size)` earn on the true problem."""
        return _joined([self.earned(self.design(part, rough)) for part in self._in_parts(points)])

    def earned_in_env(self, points: np.ndarray) -> Earned:
        """The same for their `legal` designs."""
        if not self._rounding_matters:
            return self.earned_at(points)
        parts = []
        for part in self._in_parts(points):
            design = self.design(part)
            controls = self._as_in_env({name: values.numpy() for name, values in design.controls.items()})
            parts.append(self.earned(Design(design.surface, {name: torch.tensor(v) for name, v in controls.items()})))
        return _joined(parts)

    def earned(self, design: Design, softness: float = 0.0, exposure: Tensor | None = None) -> Earned:
        link = self.play(design, softness, exposure)
        if self._priority_weights is not None:
            least = least_over_priority(link, self._priority_weights, self.problem.rate_unit)
            return Earned(least, link.rates, constraints_of(link))
        values, constraints = judge(link, checked=False)
        if self._previous is not None:
            values = slot_reward(self.config, values, 0.0, surface_change(design.surface, self._previous))
        return Earned(values, link.rates, constraints)
