"""The problem whose choices are shares: its climb, and quick judgements of combinations."""

import functools
from collections.abc import Callable

import numpy as np
import torch

from baselines.multi_user.any_objective.best import finite_values
from baselines.multi_user.any_objective.choices.combinations import Combinations
from baselines.multi_user.any_objective.climb import Climb
from baselines.multi_user.any_objective.gradients import check_gradients
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.merit import Merit
from baselines.multi_user.any_objective.stages import Stage, relaxed_schedule
from baselines.multi_user.any_objective.starts import at_their_decades, starts_of
from baselines.multi_user.any_objective.stepper import Ascents
from starris_env.problem.controls import Discrete

_STIFFNESS = 30.0  # of the floors and constraints, in a quick judgement
_ENTRIES_AT_ONCE = 2**22  # of the points that are judged together

Judge = Callable[[np.ndarray], np.ndarray]  # from rows (slots, count, decisions) to merits (slots, count)


class Relaxation:
    """`land` has the relaxed controls among its variables. Without their entries, a point is the *rest* of a design."""

    def __init__(self, land: Landscape, combinations: Combinations) -> None:
        self.land = land
        self._combinations = combinations
        by_name = {each.control.name: each for each in land.variables.places}
        self._coordinates = {control.name: by_name[control.name] for control in combinations.controls}
        self._is_rest = np.ones(land.variables.size, bool)
        for coordinates in self._coordinates.values():
            self._is_rest[land.variables.places[coordinates]] = False

    def _place(self, control: Discrete) -> slice:
        return self.land.variables.places[self._coordinates[control.name]]

    def _values(self, control: Discrete, points: np.ndarray) -> np.ndarray:
        return self._coordinates[control.name].values(torch.tensor(points[..., self._place(control)])).numpy()

    def _entries(self, control: Discrete, values: np.ndarray) -> np.ndarray:
        """For values `(slots, count, ...)`."""
        flat = values.reshape(-1, *control.shape)
        return self._coordinates[control.name].entries(flat, 0.0).reshape(*values.shape[:2], -1)

    def _hold_most_decided(self, ascents: Ascents, stage: Stage) -> None:
        """Hold the stage's share of each control's decisions: those that are held already, and then the clearest."""
        for control in self._combinations.controls:
            points = ascents.points[..., self._place(control)]
            free = ascents.free[..., self._place(control)]
            leanings = control.leanings(self._values(control, ascents.points))
            entries_each = points.shape[-1] // control.count
            doubts = 1 - leanings.max(axis=-1) + free[..., ::entries_each]
            ranks = doubts.argsort(axis=-1, kind="stable").argsort(axis=-1)
            held = (ranks < round(stage.fixed_choices * control.count)).repeat(entries_each, axis=-1)
            points[held] = self._entries(control, control.of_options(leanings.argmax(axis=-1)))[held]
            free[held] = 0

    def climbed(self, count: int, length: float, seed: int, for_reward: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each slot and each of `count` starts, the combination that it rounds to, and the rest of its point."""
        land = self.land
        starts = starts_of(land, [], count, seed)
        check_gradients(land, starts.points)
        climb = Climb(land, at_their_decades(land, starts), length, for_reward)
        points = climb.follow(relaxed_schedule(length), self._hold_most_decided)
        values = {control.name: self._values(control, points) for control in self._combinations.controls}
        return self._combinations.nearest(values), points[..., self._is_rest]

    def _joined(self, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Points `(slots, count, size)` for rows `(slots, count, decisions)`, all with the same `rest` `(slots, ·)`."""
        points = np.empty((*rows.shape[:2], len(self._is_rest)))
        points[..., self._is_rest] = rest[:, None]
        values = self._combinations.values(rows)
        for control in self._combinations.controls:
            points[..., self._place(control)] = self._entries(control, values[control.name])
        return points

    def judge_at(self, row: np.ndarray, rests: list[np.ndarray], for_reward: bool) -> Judge:
        """A function from other rows to their merits `(slots, count)`, each with the best of these `rests`."""
        merit = Merit(self.land, for_reward)
        merit.rescale(finite_values(self.land.earned_at(self._joined(row[:, None], rests[0]))))
        score = functools.partial(merit.score, multipliers=torch.zeros(()), stiffness=_STIFFNESS)

        def judge(rows: np.ndarray) -> np.ndarray:
            at_once = max(_ENTRIES_AT_ONCE // (len(rows) * len(self._is_rest)), 1)
            parts = [rows[:, first : first + at_once] for first in range(0, rows.shape[1], at_once)]
            by_rest = [np.hstack([score(self._joined(part, rest)) for part in parts]) for rest in rests]
            return np.max(by_rest, axis=0)

        return judge
