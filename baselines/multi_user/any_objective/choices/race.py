"""Combinations of the choices, each with the rest of its design climbed for a while, of which the best go on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from baselines.multi_user.any_objective.best import finite_values
from baselines.multi_user.any_objective.choices.combinations import Combinations
from baselines.multi_user.any_objective.choices.relaxation import Judge, Relaxation
from baselines.multi_user.any_objective.climb import Climb
from baselines.multi_user.any_objective.coordinates import Interval
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.stages import Effort, Stage, heat_schedules
from baselines.multi_user.any_objective.starts import Starts, starts_of
from baselines.multi_user.any_objective.variables import Variables
from starris_env.problem.physics import Design
from starris_env.problem.reward import shortfall, slot_reward

# These are for each start of the effort.
_AFFORDABLE = (6, 400)  # the least and the most combinations that are climbed in all
_AFFORDABLE_NUMBERS = 12_000  # within those limits: of all their points and channels
_QUICKLY_JUDGED = 50  # of each kind of neighbour

_JUDGED_FOR_A_CLIMB = 8  # combinations, at much less than its cost
_NUMBERS_AT_ONCE = 2**20
_KICKS = 3  # random changes before a descent, as a way out of a local peak
_ROUNDS = 6  # of neighbours, at the usual length
_SWEEPS = 8  # of moves by the quick judgement alone, before each round
_FINALISTS = 4
_ONE_IN = 16  # of a large field, who go on from the short heat
_FRESH = 0.25  # the share of a random start in a warm one, which wakes the beams and the shares that were silent
_BLUR = 0.3  # of a combination, so that the parts of the design which it leaves unused are climbed too
_PROGRESS = 1e-4  # the share of its standing by which a winner must lead the last one


class Field(NamedTuple):
    """Candidates. Every array leads with `(slots, count)`."""

    rows: np.ndarray  # their combinations
    rests: np.ndarray  # the points of all else
    feasible: np.ndarray
    standings: np.ndarray  # the objective where feasible, and else minus the shortfall; or the reward

    def joined(self, other: "Field") -> "Field":
        return Field(*(np.concatenate(pair, axis=1) for pair in zip(self, other, strict=True)))

    def leaders(self, count: int) -> "Field":
        """The best first. A combination that is there twice counts once, unless there are too few others."""
        slots = np.arange(len(self.rows))[:, None]
        ranked = Field(*(array[slots, np.lexsort((-self.standings, ~self.feasible))] for array in self))
        picked = np.argsort(_repeats(ranked.rows), axis=1, kind="stable")[:, :count]
        return Field(*(array[slots, picked] for array in ranked))

    def close_to_the_best(self, share: float) -> tuple[np.ndarray, ...]:
        """The slots and places of the first candidates, and of all others within this share of their standings."""
        best = self.standings[:, :1]
        with np.errstate(invalid="ignore"):
            is_close = (self.standings >= best - share * np.abs(best)) & (self.feasible == self.feasible[:, :1])
        is_close &= ~_repeats(self.rows)
        is_close[:, 0] = True
        return np.nonzero(is_close)

    def of_slots(self, slots: np.ndarray) -> "Field":
        return Field(*(array[slots] for array in self))


def _repeats(rows: np.ndarray) -> np.ndarray:
    """`(slots, count)`: whether a row has come before in its slot."""
    repeats = np.ones(rows.shape[:2], bool)
    for slot, own in enumerate(rows):
        repeats[slot, np.unique(own, axis=0, return_index=True)[1]] = False
    return repeats


def _best_rows(rows: np.ndarray, merits: np.ndarray, count: int) -> np.ndarray:
    """The `count` different rows of the highest merit in each slot."""
    order = np.lexsort((-merits, _repeats(rows)))[:, :count]
    return rows[np.arange(len(rows))[:, None], order]


@dataclasses.dataclass(frozen=True)
class Race:
    """The search over the choices in one batch of slots.

    Attributes:
        relaxation: of the problem.
        rest: the variables but for the choices. They have no grids, so a few steps tell what a combination is worth.
    """

    relaxation: Relaxation
    combinations: Combinations
    rest: Variables
    effort: Effort
    seed: int
    for_reward: bool

    @property
    def _affordable(self) -> int:
        """How many combinations may be climbed. The smaller a design is, the more."""
        for_each_start = np.clip(_AFFORDABLE_NUMBERS / self.relaxation.land.numbers_per_point, *_AFFORDABLE)
        return round(for_each_start * self.effort.starts)

    def _of_slots(self, slots: np.ndarray) -> "Race":
        return dataclasses.replace(self, relaxation=Relaxation(self.relaxation.land.select(slots), self.combinations))

    def _landscape(self, slots: np.ndarray, rows: np.ndarray, blur: float = 0.0) -> Landscape:
        """A flat batch with a combination for each of these slots, which may repeat."""
        whole = self.relaxation.land
        problem = whole.problem.select(slots)
        problem = problem._replace(fixed={**problem.fixed, **self.combinations.values(rows, blur)}, start=None)
        return type(whole)(problem, self.rest, None if whole.surface is None else whole.surface[slots])

    def _woken(self, land: Landscape, points: np.ndarray) -> np.ndarray:
        fresh = starts_of(land, [], 1, self.seed).points[:, 0]
        woken = points.copy()
        for coordinates, place in self.rest.places.items():
            if not isinstance(coordinates, Interval):  # whose value may be decades from a random one
                woken[:, place] += _FRESH * (fresh[:, place] - points[:, place])
        return woken

    def _climbed(self, land: Landscape, points: np.ndarray, stages: list[Stage]) -> tuple[np.ndarray, ...]:
        """The best points `(slots, size)` found from these, whether they are feasible, and their standings."""
        climb = Climb(land, Starts(points[:, None], np.zeros(1, bool)), self.effort.length, self.for_reward)
        if self.rest.size:
            climb.run(stages)
        verdict = climb.best.offer(climb.best.points[:, None])
        values = finite_values(verdict.earned)
        constraints = verdict.earned.constraints.numpy()
        sizes = 1 if self.for_reward else land.sizes
        missing = shortfall(verdict.earned.rates.numpy(), land.floors[:, None], constraints / sizes)
        if self.for_reward:
            standings = slot_reward(land.config, values, missing)
        else:
            standings = np.where(verdict.feasible, values, -missing)
        return climb.best.points, climb.best.feasible, np.nan_to_num(standings[:, 0], nan=-np.inf, neginf=-np.inf)

    def _heat(self, rows: np.ndarray, rests: np.ndarray, stages: list[Stage], wake: bool) -> Field:
        """Climb the `rests` of the combinations `rows`, both `(slots, count, ·)`."""
        batch = rows.shape[:2]
        slots = np.arange(batch[0]).repeat(batch[1])
        flat_rows = rows.reshape(len(slots), -1)
        flat_rests = np.broadcast_to(rests, (*batch, self.rest.size)).reshape(len(slots), self.rest.size)
        at_once = max(_NUMBERS_AT_ONCE // self.relaxation.land.numbers_per_point, 1)
        parts = []
        for first in range(0, len(slots), at_once):
            part = slice(first, first + at_once)
            land = self._landscape(slots[part], flat_rows[part])
            points = self._woken(land, flat_rests[part]) if wake else flat_rests[part]
            parts.append(self._climbed(land, points, stages))
        points, feasible, standings = (np.concatenate(each) for each in zip(*parts, strict=True))
        return Field(rows, points.reshape(*batch, self.rest.size), feasible.reshape(batch), standings.reshape(batch))

    def _raced(self, rows: np.ndarray, rests: np.ndarray) -> Field:
        """A short heat for all, and a longer one for its leaders."""
        short, long = heat_schedules(self.effort.length)
        leaders = self._heat(rows, rests, short, wake=True).leaders(max(rows.shape[1] // _ONE_IN, _FINALISTS))
        return self._heat(leaders.rows, leaders.rests, long, wake=False)

    def _quick_judge(self, row: np.ndarray, rest: np.ndarray) -> Judge:
        """What other combinations earn without a climb: with the leader's design, or with one that suits them all."""
        blurred = self._landscape(np.arange(len(row)), row, _BLUR)
        short, _ = heat_schedules(self.effort.length)
        start = Starts(self._woken(blurred, rest)[:, None], np.zeros(1, bool))
        rests = [rest]
        if self.rest.size:
            climb = Climb(blurred, start, self.effort.length, self.for_reward)
            rests.append(climb.follow(short, hold=lambda ascents, stage: None)[:, 0])
        return self.relaxation.judge_at(row, rests, self.for_reward)

    def _all_rows(self, slots: int) -> np.ndarray:
        every = self.combinations.all()
        return np.broadcast_to(every, (slots, *every.shape))

    def _nearby(self, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        most = _QUICKLY_JUDGED * self.effort.starts
        moves = self.combinations.changed(row, most, rng), self.combinations.swapped(row, most, rng)
        return np.concatenate([row[:, None], *moves], axis=1)

    def _descended(self, row: np.ndarray, judge: Judge, rng: np.random.Generator) -> np.ndarray:
        """Where the best single moves lead, by the quick judgement."""
        for _ in range(_SWEEPS):
            tried = self._nearby(row, rng)
            best = judge(tried).argmax(axis=1)
            if not best.any():
                break
            row = tried[np.arange(len(row)), best]
        return row

    def _wider(self, row: np.ndarray, judge: Judge, rng: np.random.Generator) -> np.ndarray:
        """All combinations, if they can be judged quickly. Else the nearby ones, and the ends of some descents."""
        if self.combinations.count <= _JUDGED_FOR_A_CLIMB * self._affordable:
            return self._all_rows(len(row))
        origins = [row, *(self.combinations.kicked(row, _KICKS, rng) for _ in range(self.effort.starts // 3))]
        descents = np.stack([self._descended(origin, judge, rng) for origin in origins], axis=1)
        return np.concatenate([descents, self._nearby(row, rng)], axis=1)

    def _neighbours(self, leader: Field, rng: np.random.Generator) -> np.ndarray:
        """The combinations `(slots, count, decisions)` that are most worth climbing beside the leader's."""
        row = leader.rows[:, 0]
        count = max(self._affordable // _ROUNDS, 2 * self.effort.starts)
        judge = self._quick_judge(row, leader.rests[:, 0])
        # The quick judgement undervalues a change that the rest must adapt to, so single changes have their own places.
        changed = self.combinations.changed(row, _QUICKLY_JUDGED * self.effort.starts, rng)
        known = np.concatenate([row[:, None], _best_rows(changed, judge(changed), count // 2)], axis=1)
        wider = self._wider(row, judge, rng)
        merits = np.hstack([np.full(known.shape[:2], np.inf), judge(wider)])
        return _best_rows(np.concatenate([known, wider], axis=1), merits, 1 + count)[:, 1:]

    def _improved(self, field: Field) -> Field:
        """Rounds of neighbours, in the slots where the last round found a better one."""
        rng = np.random.default_rng(self.seed)
        field = Field(*(array.copy() for array in field))
        active = np.arange(len(field.rows))
        for _ in range(max(round(_ROUNDS * self.effort.length), 1)):
            race, before = self._of_slots(active), field.of_slots(active)
            rivals = race._raced(race._neighbours(before, rng), before.rests[:, :1])
            after = before.joined(rivals).leaders(field.rows.shape[1])
            for array, found in zip(field, after, strict=True):
                array[active] = found
            with np.errstate(invalid="ignore"):
                leads = after.standings[:, 0] - before.standings[:, 0] > _PROGRESS * np.abs(after.standings[:, 0])
            has_moved = (after.rows[:, 0] != before.rows[:, 0]).any(axis=1)
            active = active[has_moved & (leads | (after.feasible[:, 0] > before.feasible[:, 0]))]
            if not active.size:
                break
        return field

    def run(self) -> Field:
        """The best few combinations of each slot, the best first."""
        effort = self.effort
        are_many = self.combinations.count > self._affordable
        starts = effort.blind_starts if are_many else effort.starts
        rows, rests = self.relaxation.climbed(starts, effort.length, self.seed, self.for_reward)
        field = self._raced(rows, rests).leaders(_FINALISTS)
        if are_many:
            return self._improved(field)
        every = self._raced(self._all_rows(len(rows)), field.rests[:, :1])
        return field.joined(every).leaders(_FINALISTS)

    def designs(self, slots: np.ndarray, rows: np.ndarray, rests: np.ndarray) -> Design:
        """The flat design of some candidates, whose surface may be off the hardware's grids."""
        return self._landscape(slots, rows).legal(rests)
