"""Many ascents from random starts, of which ever fewer go on."""

from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.objective import HARD_PRICE, Stage
from baselines.multi_user.model.points import Layout
from baselines.multi_user.model.record import Record
from baselines.multi_user.model.sums import Cascade
from baselines.multi_user.multistart.ascent import Climbers, climb

_EXPOSURES = (0.0, 0.25, 0.5, 0.75)  # in the stages of an opening
_SEPARATIONS = (0.1, 0.25, 0.6)  # likewise, under mode switching
_FAVOUR = 2.0  # the spread of the logarithm of a user's weight among the starts
_FLIPS = 6  # elements whose mode is tried the other way in each round
_REWARD_PRICE = 1.0  # the env's default `qos_penalty`
_LAST_STEPS = 200
_LAST_STIFFNESSES = (10.0, 100.0, 1000.0)
_LEAST_MARGIN, _MOST_MARGIN = 2e-5, 0.02  # above the floors


class Effort(NamedTuple):
    """How hard a tournament tries."""

    starts: int
    steps: int  # in each stage that every start runs
    flip_rounds: int  # under mode switching
    tolerance: float  # of the last ascent


EFFORTS = {
    "draft": Effort(1, 3, 0, 1e-2),
    "quick": Effort(1, 4, 0, 5e-4),
    "medium": Effort(4, 5, 1, 3e-5),
    "default": Effort(16, 6, 2, 2e-8),
    "thorough": Effort(48, 10, 6, 1e-9),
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


def _first_climbers(layout: Layout, record: Record, rules: Rules, starts: int, seed: int) -> Climbers:
    """The same starts in every slot. Every second one favours some users, which leads it to other peaks."""
    surfaces, favours = np.random.default_rng(seed).spawn(2)
    points = layout.random_points(starts, surfaces)
    if rules.reflecting is not None:
        layout.surfaces(points)[:, 0, :, rules.reflecting :] = 0
        layout.surfaces(points)[:, 1, :, : rules.reflecting] = 0
    weights = record.weights * np.exp(_FAVOUR * favours.standard_normal((starts, record.weights.size)))
    weights[::2] = record.weights
    weights /= weights.sum(axis=1, keepdims=True)
    slots = len(record.floors)
    points, weights = np.tile(points, (slots, 1, 1)), np.tile(weights, (slots, 1, 1))
    return Climbers(points, weights, np.zeros_like(weights), np.zeros((slots, starts)), np.zeros_like(points))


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


def _opening(layout: Layout, rules: Rules, stage: Stage, gentle: bool) -> list[Stage]:
    """The easier problems that lead a start towards the true one, all with the leaks scaled down.

    A gentle opening frees the precoder after zero-forcing, and squeezes split elements to one side slowly. The other
    does both at once, which more often finds the peaks that leave a user out.
    """
    exposures = _EXPOSURES if layout.downlink and layout.uplink else (0.0,) * (1 + rules.joint)
    stages = [stage._replace(leak_exposure=exposure) for exposure in exposures]
    if gentle:
        stages[0] = stages[0]._replace(joint=False)
    if rules.switching:
        stages += [stages[-1]._replace(separation=separation) for separation in _SEPARATIONS if gentle]
        stages += [stages[-1]._replace(separation=0.0, fixed_modes=True)]
    return stages


def _finish(cascade: Cascade, record: Record, stage: Stage, winner: Climbers, tolerance: float) -> None:
    """Take the winner to its peak. Where it ends outside the floors, go on with stiffer ones."""
    margin = min(max(30 * tolerance, _LEAST_MARGIN), _MOST_MARGIN)
    stage = stage._replace(iterations=_LAST_STEPS, floor_margin=margin, tolerance=tolerance)
    climb(cascade, stage._replace(floor_stiffness=_LAST_STIFFNESSES[0]), winner, record)
    slots = np.arange(len(record.merits))
    for stiffness in _LAST_STIFFNESSES[1:]:
        outside = np.flatnonzero(record.merits[slots] < winner.values[:, 0] * (1 - 10 * margin))
        if outside.size:
            slots, winner = slots[outside], Climbers(*(array[outside] for array in winner))
            with record.part(slots) as part:
                climb(cascade.select(slots), stage._replace(floor_stiffness=stiffness), winner, part)


def _play(cascade: Cascade, record: Record, rules: Rules, effort: Effort, seed: int, floor_price: float) -> None:
    """One tournament, in which no floor's price passes `floor_price`."""
    layout, gentle = cascade.layout, effort.starts - effort.starts // 3
    stage = Stage(
        effort.steps, rules.joint, rules.half_duplex, rules.reflecting is not None, max_floor_price=floor_price
    )
    starts = _first_climbers(layout, record, rules, effort.starts, seed)
    groups = [Climbers(*(array[:, part].copy() for array in starts)) for part in (slice(gentle), slice(gentle, None))]
    for group, is_gentle in zip(groups, (True, False), strict=True):
        for easier in _opening(layout, rules, stage, is_gentle) if group.values.size else ():
            climb(cascade, easier, group, record, keep_record=False)
    climbers = Climbers(*(np.concatenate(arrays, axis=1) for arrays in zip(*groups, strict=True)))
    climbers.weights[:] = record.weights

    stage = stage._replace(fixed_modes=stage.fixed_modes or rules.switching)
    for steps, survivors in ((2 * effort.steps, -(-effort.starts // 3)), (4 * effort.steps, 1)):
        if effort.starts > 1:
            climb(cascade, stage._replace(iterations=steps), climbers, record)
            climbers = _best(climbers, survivors)
    for _ in range(effort.flip_rounds if rules.switching else 0):
        climbers = _flipped(layout, climbers, _FLIPS)
        climb(cascade, stage._replace(iterations=2 * effort.steps), climbers, record)
        climbers = _best(climbers, 1)
    _finish(cascade, record, stage, climbers, effort.tolerance)


def tournament(cascade: Cascade, record: Record, rules: Rules, effort: Effort, seed: int) -> None:
    """Fill `record` with the best design found above the floors; where there is none, the best for the env's reward."""
    _play(cascade, record, rules, effort, seed, HARD_PRICE)
    missed = np.flatnonzero(record.merits < 0)
    if missed.size:
        with record.part(missed) as part:
            _play(cascade.select(missed), part, rules, effort, seed, _REWARD_PRICE)
