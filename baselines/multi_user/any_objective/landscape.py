"""What the designs of a batch of slots earn, in torch. A scenario's subclass supplies the physics."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.variables import Variables
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design, judge
from starris_env.problem.reception import Reception
from starris_env.problem.reward import slot_reward, surface_change


def for_all_starts(array: np.ndarray) -> Tensor:
    """`(slots, ...)` as `(slots, 1, ...)`."""
    return torch.tensor(array)[:, None]


class Earned(NamedTuple):
    values: Tensor  # (slots, starts): the objective, less any cost of change
    rates: Tensor  # (slots, starts, users)
    constraints: Tensor  # (slots, starts, C)


class Landscape:
    """A batch of slots, for points `(slots, starts, size)`. `surface` `(slots, 2, M)` is given if it is not chosen.

    A subclass must define `play` and `try_functions`. It may help the search by `opening_values` and `simpler`.
    """

    def __init__(self, problem: Problem, variables: Variables, surface: np.ndarray | None) -> None:
        self.problem, self.config, self.variables, self.surface = problem, problem.config, variables, surface
        self.floors = problem.floors  # those that the search must hold
        self.weights = for_all_starts(problem.weights)
        self._previous = None if problem.previous is None else for_all_starts(problem.previous)
        fixed = {name: for_all_starts(values) for name, values in problem.fixed.items()}
        self._given = Design(None if surface is None else for_all_starts(surface), fixed)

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

    def select(self, slots: np.ndarray) -> Self:
        surface = None if self.surface is None else self.surface[slots]
        return type(self)(self.problem.select(slots), self.variables, surface)

    def design(self, points: Tensor, rough: bool = False) -> Design:
        return self.variables.design(points, self._given, rough)

    def legal(self, points: np.ndarray) -> Design:
        """The flat design on NumPy for points `(slots, size)` that are on their grids."""
        return self.variables.legal(points, self._given)

    def earned(self, design: Design, softness: float = 0.0, exposure: Tensor | None = None) -> Earned:
        link = self.play(design, softness, exposure)
        values, constraints = judge(link, checked=False)
        if self._previous is not None:
            values = slot_reward(self.config, values, 0.0, surface_change(design.surface, self._previous))
        return Earned(values, link.rates, constraints)
