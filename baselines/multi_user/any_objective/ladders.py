"""Jumps of controls, which need no gradient.

The best value of a wide control may be a millionth of its range, where no start lies, and the way there may be flat.
So a control is tried on a ladder, whose rungs lie a decade apart towards 0, and evenly over the range. Powers have such
ladders too, as a constraint or their cost may hold them decades below the full one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.multi_user.any_objective.coordinates import Interval
from baselines.multi_user.any_objective.variables import Variables
from starris_env.problem.declarations import BUILT_IN

Score = Callable[[np.ndarray], np.ndarray]  # from points (slots, count, size) to (slots, count)

_DECADES = 10.0 ** -np.arange(13)[:, None]
_FIRST_FAR = 3  # the decade from which on a rung is far from where the starts lie
_EVEN = np.array([[0.25], [0.5], [0.75]])
_DECISIVE = 0.1  # nepers of the objective, by which a far rung must beat all near ones for the starts to go there
_MOST_SINGLE = 8  # entries of a control that are also tried one at a time


class Ladder(NamedTuple):
    name: str  # of the control
    place: np.ndarray  # its entries in a point
    rungs: np.ndarray  # (rungs, entries)
    is_far: np.ndarray  # (rungs,)
    may_vanish: bool = False  # whether a start may be at 0. A power has no gradient there


def _ladder_of(interval: Interval, place: slice) -> Ladder:
    lower, upper, zero = interval.lower, interval.upper, interval.zero
    rungs = [zero[None], lower + _EVEN * (upper - lower)]
    is_far = [True] + [False] * len(_EVEN)
    for end in (lower, upper):
        if (end != zero).any():
            rungs.append(zero + _DECADES * (end - zero))
            is_far += [decade >= _FIRST_FAR for decade in range(len(_DECADES))]
    return Ladder(
        interval.control.name, np.r_[place], np.vstack(rungs).clip(lower, upper), np.array(is_far), may_vanish=True
    )


def of_own_controls(variables: Variables) -> list[Ladder]:
    """For each control as a whole, and for each entry of a small one."""
    ladders = []
    for each, place in variables.places.items():
        if not isinstance(each, Interval) or each.control.name in BUILT_IN:
            continue
        whole = _ladder_of(each, place)
        ladders.append(whole)
        if 1 < each.size <= _MOST_SINGLE:
            for index in range(each.size):
                ladders.append(whole._replace(place=whole.place[[index]], rungs=whole.rungs[:, [index]]))
    return ladders


def of_powers(variables: Variables) -> list[Ladder]:
    """For an amplifier's gain, for all transmitters together, and for each kind of them."""
    amplitudes, is_far = _DECADES**0.5, np.arange(len(_DECADES)) >= _FIRST_FAR
    ladders = []
    for each, place in variables.places.items():
        entries = np.r_[place][each.depths()]
        if entries.size:
            rungs = np.tile(each.at_depth(amplitudes), entries.size)
            ladders.append(Ladder(each.control.name, entries, rungs, is_far))
    if len(ladders) > 1:
        entries = np.concatenate([each.place for each in ladders])
        ladders.insert(0, Ladder("powers", entries, np.hstack([each.rungs for each in ladders]), is_far))
    if variables.amplified:
        rungs = -variables.stretch * np.log(amplitudes)
        ladders.insert(0, Ladder("gain", np.r_[variables.back_off], rungs, amplitudes[:, 0] < 1))
    return ladders


def _tried(ladder: Ladder, points: np.ndarray) -> np.ndarray:
    """`(slots, 1 + rungs, size)`: points `(slots, size)` as they are, and on each rung."""
    tried = np.repeat(points[:, None], 1 + len(ladder.rungs), axis=1)
    tried[:, 1:, ladder.place] = ladder.rungs
    return tried


def jumped(ladders: list[Ladder], points: np.ndarray, score: Score) -> np.ndarray:
    """Points `(slots, size)` after a jump to the best rung of each ladder in turn, wherever that scores more."""
    for ladder in ladders:
        tried = _tried(ladder, points)
        points = tried[np.arange(len(points)), score(tried).argmax(axis=1)]
    return points


def at_their_decades(ladders: list[Ladder], starts: np.ndarray, score: Score) -> np.ndarray:
    """Starts `(slots, count, size)` that take over from the first each value that is best far from where they lie."""
    first = starts[:, 0].copy()
    is_far = np.zeros(first.shape, bool)
    for ladder in ladders:
        tried = _tried(ladder, first)
        scores = score(tried)
        winners, tops = scores.argmax(axis=1), scores.max(axis=1)
        is_peak = tops > scores[:, -1] + 1e-6  # else the value is best at 0, for now
        is_decisive = tops > scores[:, 1:][:, ~ladder.is_far].max(axis=1) + _DECISIVE
        jumpers = np.flatnonzero((is_peak | ladder.may_vanish) & (winners > 0))
        first[jumpers] = tried[jumpers, winners[jumpers]]
        is_far[np.ix_(jumpers, ladder.place)] = is_decisive[jumpers, None]
    return np.where(is_far[:, None], first[:, None], starts)
