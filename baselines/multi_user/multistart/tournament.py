"""Many ascents from random starts, of which ever fewer go on."""

import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.means import GEOMETRIC, LEAST, WEIGHTED_SUM, Mean
from baselines.multi_user.model.objective import HARD_PRICE, Stage
from baselines.multi_user.model.points import Layout
from baselines.multi_user.model.record import Record, make_record
from baselines.multi_user.model.sums import Cascade
from baselines.multi_user.multistart.ascent import Climbers, climb, packed

_EXPOSURES = (0.0, 0.25, 0.5, 0.75)  # in the stages of an opening
_SEPARATIONS = (0.1, 0.25, 0.6)  # likewise, under mode switching
_FAVOUR = 2.0  # the spread of the logarithm of a user's weight among the starts
_WHISPER = 0.05  # of a user's full amplitude
_FLIPS = 6  # elements whose mode is tried the other way in each round
_LAST_STEPS = 200
_STIFFER = (100.0, 1000.0)  # floors, where the last ascent ends outside them
_LEAST_MARGIN, _MOST_MARGIN = 2e-5, 0.02  # above the floors
# What is climbed in place of a mean, in the openings and then in the contest. A user must not fade to no slope there.
_EASED = {LEAST: (Mean(-3.0, 0.1), Mean(-20.0, 0.05)), GEOMETRIC: (Mean(0.0, 0.1), Mean(0.0, 0.001))}
_NEARLY_LEAST = (Mean(-20.0, 0.001), Mean(-40.0, 0.001), Mean(-80.0, 0.001), Mean(-200.0, 0.001))
_CLOSING_STEPS = 60  # on each of those


class TournamentSize(NamedTuple):
    """How hard a tournament tries."""

    starts: int
    steps: int  # in each stage that every start runs
    flip_rounds: int  # under mode switching
    tolerance: float  # of the last ascent
    subsets: int = 0  # of the users, for which a joint search also tries leaving the others silent


EFFORTS = {
    "draft": TournamentSize(1, 3, 0, 1e-2),
    "quick": TournamentSize(1, 4, 0, 5e-4),
    "medium": TournamentSize(4, 5, 1, 3e-5, 2),
    "default": TournamentSize(16, 6, 2, 2e-8, 14),
    "thorough": TournamentSize(48, 10, 6, 1e-9, 62),
}


class Rules(NamedTuple):
    """What a design may be."""

    joint: bool = False
    switching: bool = False  # each element serves one side, of its choice
    reflecting: int | None = None  # this many elements reflect and the rest transmit
    half_duplex: bool = False


def _best(climbers: Climbers, number: int) -> Climbers:
    order = np.argsort(-climbers.values, axis=1, kind="stable")[:, :number]
    return Climbers(*(array[np.arange(len(order))[:, None], order] for array in climbers))


@functools.lru_cache(maxsize=64)
def _starts(layout: Layout, rules: Rules, starts: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The points of the gentle and of the bold starts, with the factors on their users' weights.

    They are the same in every slot. Every second one favours some users, which leads it to other peaks.
    """
    surfaces, favouring = np.random.default_rng(seed).spawn(2)
    points = layout.random_points(starts, surfaces)
    if rules.reflecting is not None:
        layout.surfaces(points)[:, 0, :, rules.reflecting :] = 0
        layout.surfaces(points)[:, 1, :, : rules.reflecting] = 0
    favours = np.exp(_FAVOUR * favouring.standard_normal((starts, layout.downlink + layout.uplink)))
    favours[::2] = 1
    gentle = starts - starts // 3
    return [(points[part], favours[part]) for part in (slice(gentle), slice(gentle, None))]


def _climbers(points: np.ndarray, weights: np.ndarray) -> Climbers:
    return Climbers(points, weights, np.zeros(weights.shape), np.zeros(points.shape[:2]), np.zeros(points.shape))


def _flipped(layout: Layout, winner: Climbers, number: int) -> Climbers:
    """The winner, and copies of it that each switch one of the elements that the other side pulls at hardest."""
    pulls, surface = layout.surfaces(winner.pulls[:, 0]), layout.surfaces(winner.points[:, 0])
    strengths = np.sqrt((pulls**2).sum(axis=2))
    transmits = np.count_nonzero(surface[:, 1], axis=1) > 0
    regrets = np.where(transmits, 1, -1) * (strengths[:, 0] - strengths[:, 1])
    elements = np.argsort(-regrets, axis=1, kind="stable")[:, :number]
    copies = Climbers(*(array.repeat(1 + elements.shape[1], axis=1) for array in winner))
    slot, copy = np.indices(elements.shape)
    side = 1 - transmits[slot, elements]
    pull, strength = pulls[slot, side, :, elements], strengths[slot, side, elements][..., None]
    flipped = layout.surfaces(copies.points)
    flipped[slot, copy + 1, :, :, elements] = 0
    flipped[slot, copy + 1, side, :, elements] = np.where(strength > 0, pull, 1) / np.where(strength > 0, strength, 1)
    return copies


@functools.lru_cache(maxsize=64)
def _openings(layout: Layout, rules: Rules, stage: Stage) -> list[np.ndarray]:
    """The easier problems that lead a gentle and a bold start towards the true one, with the leaks scaled down.

    A gentle opening frees the precoder after zero-forcing, and squeezes split elements to one side slowly. A bold one
    does both at once, which more often finds the peaks that leave a user out.
    """
    exposures: tuple[float, ...] = _EXPOSURES
    if not (layout.downlink and layout.uplink):  # nothing leaks, so only the precoder needs a second stage
        exposures = (0.0, 0.0) if rules.joint else (0.0,)
    bold = [stage._replace(leak_exposure=exposure) for exposure in exposures]
    gentle = [bold[0]._replace(joint=False), *bold[1:]]
    if rules.switching:
        gentle += [gentle[-1]._replace(separation=separation) for separation in _SEPARATIONS]
        for stages in (gentle, bold):
            stages.append(stages[-1]._replace(separation=0.0, fixed_modes=True))
    return [packed(gentle), packed(bold)]


def _climb_stage(cascade: Cascade, stage: Stage, climbers: Climbers, record: Record) -> None:
    """One stage on the true problem."""
    climb(cascade, packed([stage]), climbers, record, keep_record=True)


def _on(mean: Mean, stage: Stage) -> Stage:
    return stage._replace(exponent=mean.exponent, offset=mean.offset)


def _close_in_on_least(cascade: Cascade, record: Record, stage: Stage, winner: Climbers) -> Stage:
    """Climb ever sharper means, and reweigh the users after each. Returns the stage of the sharpest."""
    *softer, sharpest = (_on(mean, stage)._replace(reweighs=True) for mean in _NEARLY_LEAST)
    stages = packed([each._replace(iterations=_CLOSING_STEPS) for each in softer])
    climb(cascade, stages, winner, record, keep_record=True)
    return sharpest


def _finish(cascade: Cascade, record: Record, stage: Stage, winner: Climbers, tolerance: float) -> None:
    """Take the winner to its peak. Where it ends outside the floors, go on with stiffer ones."""
    margin = min(max(30 * tolerance, _LEAST_MARGIN), _MOST_MARGIN)
    stage = stage._replace(iterations=_LAST_STEPS, floor_margin=margin, tolerance=tolerance)
    stage = _close_in_on_least(cascade, record, stage, winner) if record.mean == LEAST else _on(record.mean, stage)
    _climb_stage(cascade, stage, winner, record)
    slots = np.arange(len(record.merits))
    for stiffness in _STIFFER:
        (outside,) = (record.merits[slots] < winner.values[:, 0] * (1 - 10 * margin)).nonzero()
        if not outside.size:
            break
        slots = slots[outside]
        winner = Climbers(*(array[outside] for array in winner))
        with record.part(slots) as part:
            _climb_stage(cascade.select(slots), stage._replace(floor_stiffness=stiffness), winner, part)


def _opened(cascade: Cascade, record: Record, rules: Rules, stage: Stage, starts: int, seed: int) -> Climbers:
    """Random starts after their openings."""
    layout = cascade.layout
    groups = []
    openings = _openings(layout, rules, stage)
    for (points, favours), opening in zip(_starts(layout, rules, starts, seed), openings, strict=True):
        if len(points):
            weights = record.weights[:, None] * favours + 1e-300
            weights = weights / weights.sum(axis=-1, keepdims=True)
            groups.append(_climbers(points[None].repeat(len(record.floors), 0), weights))
            climb(cascade, opening, groups[-1], record, keep_record=False)
    return groups[0] if len(groups) == 1 else Climbers(*map(np.hstack, zip(*groups, strict=True)))


def _subsets(layout: Layout, number: int, seed: int) -> list[tuple[bool, ...]]:
    """Who stays on: each direction, all but one user, and then any users."""
    users, generator = layout.downlink + layout.uplink, np.random.default_rng(seed)
    uplink = np.arange(users) >= layout.downlink
    drawn = generator.random((20 * number, users)) < generator.uniform(0.2, 0.8, (20 * number, 1))
    chosen = [~uplink, uplink, *~np.eye(users, dtype=bool)[: number // 2], *drawn]
    return list(dict.fromkeys(tuple(each) for each in chosen if 0 < each.sum() < users))[:number]


def _with_users_silent(
    cascade: Cascade, record: Record, rules: Rules, effort: TournamentSize, seed: int
) -> list[np.ndarray]:
    """For each subset of the users, the best point `(slots, ·)` found for them alone.

    An ascent from full power seldom gets there: it cancels a user's interference long before it turns that user off.
    """
    layout = cascade.layout
    found = []
    for index, kept in enumerate(map(np.array, _subsets(layout, effort.subsets, seed))):
        smaller = cascade.of_users(kept)
        part = make_record(record.weights[..., kept], record.floors[:, kept], smaller.layout.size, record.qos_penalty)
        starts = max(effort.starts // (2 if index < 2 else 8), 1)
        lesser = effort._replace(starts=starts, flip_rounds=0, tolerance=1e-4, subsets=0)
        _play(smaller, part, rules, lesser, seed, HARD_PRICE)
        # A user that has a floor gets a whisper, from which the floor can raise it.
        found.append(layout.widened(part.points, kept, _WHISPER * (record.floors > 0)))
    return found


def _play(
    cascade: Cascade, record: Record, rules: Rules, effort: TournamentSize, seed: int, floor_price: float
) -> None:
    """One tournament, in which no floor's price passes `floor_price`."""
    has_modes = rules.reflecting is not None
    stage = Stage(effort.steps, rules.joint, rules.half_duplex, has_modes, max_floor_price=floor_price)
    opening, contested = _EASED.get(record.mean, (record.mean, record.mean))
    climbers = _opened(cascade, record, rules, _on(opening, stage), effort.starts, seed)
    stage = _on(contested, stage)._replace(fixed_modes=stage.fixed_modes or rules.switching)
    _contest(cascade, record, rules, effort, stage, climbers)
    may_drop_users = rules.joint and effort.subsets and record.mean == WEIGHTED_SUM
    found = _with_users_silent(cascade, record, rules, effort, seed) if may_drop_users else []
    if found:
        points = np.stack(found, axis=1)
        weights = np.empty((*points.shape[:2], record.floors.shape[1]))
        _contest(cascade, record, rules, effort, stage, _climbers(points, weights))


def _contest(
    cascade: Cascade, record: Record, rules: Rules, effort: TournamentSize, stage: Stage, climbers: Climbers
) -> None:
    """On the true problem, ever fewer climbers go on."""
    layout, count = cascade.layout, climbers.values.shape[1]
    climbers.weights[:] = record.weights[:, None]

    def survivors(climbers: Climbers, steps: int, number: int) -> Climbers:
        _climb_stage(cascade, stage._replace(iterations=steps), climbers, record)
        return _best(climbers, number)

    if count > 1:
        climbers = survivors(climbers, 2 * effort.steps, math.ceil(count / 3))
        climbers = survivors(climbers, 4 * effort.steps, 1)
    if rules.switching:
        for _ in range(effort.flip_rounds):
            climbers = survivors(_flipped(layout, climbers, _FLIPS), 2 * effort.steps, 1)
    _finish(cascade, record, stage, climbers, effort.tolerance)


def tournament(cascade: Cascade, record: Record, rules: Rules, effort: TournamentSize, seed: int) -> None:
    """Fill `record` with the best design found above the floors; where there is none, the best for the env's reward."""
    if record.mean == LEAST:  # whose peaks are more, and cannot be found by leaving users out
        effort = effort._replace(starts=2 * effort.starts - 1)
    _play(cascade, record, rules, effort, seed, HARD_PRICE)
    (missed,) = (record.merits < 0).nonzero()
    if missed.size:
        with record.part(missed) as part:
            _play(cascade.select(missed), part, rules, effort, seed, record.qos_penalty)
