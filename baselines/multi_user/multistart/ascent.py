"""Local ascent: quasi-Newton steps on the spheres, with the floors held by the method of multipliers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy, dot, multiply
from baselines.multi_user.model.means import reweigh
from baselines.multi_user.model.network import make_network
from baselines.multi_user.model.objective import Stage, UserGoals, evaluate, mean_pull, split_penalty
from baselines.multi_user.model.points import fill_free, make_tangent, normalise, store_beams
from baselines.multi_user.model.record import Record, offer
from baselines.multi_user.model.sums import Cascade, take_slot
from baselines.multi_user.multistart.curvature import fit_curvature, make_curvature
from baselines.multi_user.multistart.lbfgs import fill_direction, make_memory, remember
from starris_env.core.jit import summing_kernel

_STEPS_PER_FIT = 5  # of the curvature model
_STEPS_PER_MULTIPLIER = 8
_LONGEST_MOVE = 0.7  # of the elements in one step, RMS
_STAGE_FIELDS = np.dtype(list(Stage.__annotations__.items()), align=True)


class Climbers(NamedTuple):
    """Several ascents in each slot. Every array leads with `(slots, climbers)`."""

    points: np.ndarray
    weights: np.ndarray  # of each user's rate; they may differ from the problem's
    multipliers: np.ndarray  # of each user's floor
    values: np.ndarray  # of the objective
    pulls: np.ndarray  # its gradient, with what points off the spheres


@summing_kernel
def _climb(cascade: Cascade, stage: Stage, climbers: Climbers, record: Record, keep_record: bool) -> None:
    """One stage for every climber. It is one loop, as each array that a kernel passes on costs time in every step.

    A step evaluates a trial point. If that gained too little, the step is shortened. Else it becomes the point, and
    gives the next direction; and when the floors' prices have drifted, they become the multipliers.
    """
    size, down, up = climbers.points.shape[2], cascade.num_downlink, cascade.num_uplink
    net = make_network(cascade.ap_to_ap.shape[1], down, up)
    model = make_curvature(size, down, up, stage.joint)
    memory = make_memory(size)
    vectors = np.zeros((7, size))
    point, gradient, trial, trial_gradient = vectors[0], vectors[1], vectors[2], vectors[3]
    pull, direction, free = vectors[4], vectors[5], vectors[6]
    count, users = cascade.paths.shape[3], net.users.rates.size
    rates = np.zeros(users)  # at the point
    for task in range(climbers.values.size):
        index, c = divmod(task, climbers.values.shape[1])
        slot = take_slot(cascade, index, stage.leak_exposure)
        goal = UserGoals(climbers.weights[index, c], record.floors[index], climbers.multipliers[index, c])
        fill_free(climbers.points[index, c], count, stage.fixed_modes, free)
        multiply(climbers.points[index, c], free, trial)

        value, promised, length, split_price = -np.inf, 0.0, 0.0, 0.0  # a length of 0 evaluates the point afresh
        taken, since_multipliers = 0, 0
        stored: Any = np.int64(0)  # for a literal 0, Numba would compile the callees twice
        for _ in range(stage.iterations):
            normalise(trial, count, users)
            reached = evaluate(slot, goal, stage, trial, net, pull)
            if keep_record:
                offer(record, index, trial, net.users.rates)
            if stage.separation > 0:
                if not taken:
                    split_price = stage.separation * mean_pull(trial, count, pull)
                reached += split_penalty(trial, count, split_price, pull)

            if length > 0 and not reached >= value + 1e-4 * length * promised:  # back to the peak of a parabola
                shrink = 0.5 * length * promised / (length * promised + value - reached)
                length *= min(shrink, 0.5) if shrink > 0.1 else 0.1
                if length < 1e-9:
                    break
            else:
                multiply(pull, free, trial_gradient)
                make_tangent(trial, count, users, trial_gradient)
                if length > 0:
                    stored += remember(memory, stored, vectors[:2], vectors[2:4], 1e-3 * length * promised)
                copy(trial, point)
                copy(trial_gradient, gradient)
                copy(pull, climbers.pulls[index, c])
                if taken % _STEPS_PER_FIT == 0:
                    fit_curvature(slot, net.values, net.users, point, free, pull, model)
                value = reached
                copy(net.users.rates, rates)
                taken += 1
                since_multipliers += 1

                fill_direction(memory, stored, model, gradient, direction)
                make_tangent(point, count, users, direction)
                promised = dot(gradient, direction)
                length = min(_LONGEST_MOVE * math.sqrt(max(count, 1) / dot(direction, direction)), 1.0)
                if not (promised > 1e-15 * abs(value) and length > 0):
                    length = 0.0

                settled = length == 0 or promised < stage.tolerance * abs(value)
                drift = 0.0
                for r in range(users):
                    drift = max(drift, abs(net.users.floor_prices[r] - goal.multipliers[r]))
                if drift < 0.5 * stage.floor_margin * stage.floor_stiffness:  # binding floors are within half a margin
                    if settled:
                        break
                elif length == 0 or since_multipliers >= (2 if settled else _STEPS_PER_MULTIPLIER):
                    copy(net.users.floor_prices, goal.multipliers)
                    length, since_multipliers = 0.0, 0
            for i in range(trial.size):
                trial[i] = point[i] + length * direction[i] if length > 0 else point[i]

        if stage.reweighs:
            reweigh(stage.exponent, stage.offset, goal.weights, rates)
        if not stage.joint:  # where a later joint stage starts
            store_beams(net.values.beams, count, point)
        copy(point, climbers.points[index, c])
        climbers.values[index, c] = value


def packed(stages: Sequence[Stage]) -> np.ndarray:
    """The stages as an array with named fields, so that one call of a kernel, compiled once, runs any number."""
    return np.array(list(stages), _STAGE_FIELDS)


@summing_kernel
def climb(cascade: Cascade, stages: np.ndarray, climbers: Climbers, record: Record, keep_record: bool) -> None:
    """Move every climber uphill through each of the `packed` stages, with at most its `iterations` evaluations.

    `keep_record` says that the stages' problem is the true one, so that the designs on the way may enter the record.
    """
    for row in stages:
        stage = Stage(
            iterations=row.iterations,
            joint=row.joint,
            half_duplex=row.half_duplex,
            fixed_modes=row.fixed_modes,
            leak_exposure=row.leak_exposure,
            separation=row.separation,
            floor_stiffness=row.floor_stiffness,
            max_floor_price=row.max_floor_price,
            floor_margin=row.floor_margin,
            tolerance=row.tolerance,
            exponent=row.exponent,
            offset=row.offset,
            reweighs=row.reweighs,
        )
        _climb(cascade, stage, climbers, record, keep_record)
