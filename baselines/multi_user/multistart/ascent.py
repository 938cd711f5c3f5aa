"""Local ascent: quasi-Newton steps on the spheres, with the floors held by the method of multipliers."""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy, dot
from baselines.multi_user.model.network import Network, make_network
from baselines.multi_user.model.objective import Stage, evaluate, leak_coupling, split_penalty
from baselines.multi_user.model.points import fill_free, make_tangent, normalise, store_beams
from baselines.multi_user.model.record import Record, offer
from baselines.multi_user.model.sums import Cascade
from baselines.multi_user.multistart.curvature import Curvature, fit_curvature, make_curvature
from baselines.multi_user.multistart.lbfgs import MEMORY, fill_direction
from starris_env.core.jit import summing_kernel

_STEPS_PER_FIT = 5  # of the curvature model
_STEPS_PER_MULTIPLIER = 8
_LONGEST_MOVE = 0.7  # of the elements in one step, RMS


class Climbers(NamedTuple):
    """Several ascents in each slot. Every array leads with `(slots, climbers)`."""

    points: np.ndarray
    weights: np.ndarray  # of each user's rate; they may differ from the problem's
    multipliers: np.ndarray  # of each user's floor
    values: np.ndarray  # of the objective
    pulls: np.ndarray  # its gradient, with what points off the spheres


@summing_kernel
def _climb(
    cascade: Cascade,
    stage: Stage,
    climbers: Climbers,
    record: Record,
    keep_record: bool,
    net: Network,
    model: Curvature,
    vectors: np.ndarray,
    memory: np.ndarray,
    terms: np.ndarray,
    floor_prices: np.ndarray,
) -> None:
    trial, pull, trial_gradient = vectors[0], vectors[1], vectors[2]
    gradient, direction, free, steps, changes = vectors[3], vectors[4], vectors[5], memory[0], memory[1]
    sides, count, users, size = cascade.sides, cascade.paths.shape[3], floor_prices.size, trial.size
    for task in range(climbers.values.size):
        slot, c = divmod(task, climbers.values.shape[1])
        paths, offsets, loop, floors = (
            cascade.paths[slot],
            cascade.offsets[slot],
            cascade.ap_to_ap[slot],
            record.floors[slot],
        )
        point, weights, multipliers = climbers.points[slot, c], climbers.weights[slot, c], climbers.multipliers[slot, c]
        coupling = leak_coupling(cascade.leak_sizes[slot], stage.leak_exposure)
        fill_free(point, count, stage.fixed_modes, free)
        for i in range(size):
            trial[i] = point[i] * free[i]

        value, promised, length, split_price = -np.inf, 0.0, 0.0, 0.0  # a length of 0 evaluates the point afresh
        stored, taken, since_multipliers = 0, 0, 0
        for _ in range(stage.iterations):
            normalise(trial, count, users)
            reached = evaluate(
                paths,
                offsets,
                sides,
                loop,
                weights,
                floors,
                multipliers,
                stage,
                coupling,
                trial,
                net,
                floor_prices,
                pull,
            )
            if keep_record:
                offer(record, slot, trial, net.rates)
            if stage.separation > 0:
                if taken == 0:
                    split_price = stage.separation * abs(dot(pull[: 4 * count], trial)) / max(count, 1)
                reached += split_penalty(trial, count, split_price, pull)

            if length > 0 and not reached >= value + 1e-4 * length * promised:  # back to the peak of a parabola
                shrink = 0.5 * length * promised / (length * promised + value - reached)
                length *= min(shrink, 0.5) if shrink > 0.1 else 0.1
                if length < 1e-9:
                    break
            else:
                for i in range(size):
                    trial_gradient[i] = pull[i] * free[i]
                make_tangent(trial, count, users, trial_gradient)
                bend = 0.0
                for i in range(size):
                    bend += (trial[i] - point[i]) * (gradient[i] - trial_gradient[i])
                if length > 0 and bend > 1e-3 * length * promised:
                    j = stored % MEMORY
                    for i in range(size):
                        steps[j, i], changes[j, i] = trial[i] - point[i], gradient[i] - trial_gradient[i]
                    terms[0, j], stored = bend, stored + 1
                value = reached
                copy(trial, point)
                copy(trial_gradient, gradient)
                copy(pull, climbers.pulls[slot, c])

                if taken % _STEPS_PER_FIT == 0:
                    fit_curvature(paths, sides, coupling, point, free, pull, net, model)
                taken, since_multipliers = taken + 1, since_multipliers + 1
                fill_direction(gradient, steps, changes, terms, stored, model, direction)
                make_tangent(point, count, users, direction)
                promised = dot(gradient, direction)
                length = min(_LONGEST_MOVE * math.sqrt(max(count, 1) / dot(direction, direction)), 1.0)
                length = length if promised > 1e-15 * abs(value) and length > 0 else 0.0

                settled, drift = length == 0 or promised < stage.tolerance * abs(value), 0.0
                for r in range(users):
                    drift = max(drift, abs(floor_prices[r] - multipliers[r]))
                if drift < 0.5 * stage.floor_margin * stage.floor_stiffness:
                    if settled:
                        break
                elif length == 0 or since_multipliers >= (2 if settled else _STEPS_PER_MULTIPLIER):
                    copy(floor_prices, multipliers)
                    length, since_multipliers = 0.0, 0
            for i in range(size):
                trial[i] = point[i] + length * direction[i] if length > 0 else point[i]
        climbers.values[slot, c] = value
        if not stage.joint:
            store_beams(net.beams, count, point)


def climb(cascade: Cascade, stage: Stage, climbers: Climbers, record: Record, keep_record: bool = True) -> None:
    """Move every climber uphill. With `keep_record`, every design on the way is legal and may enter the record."""
    size, down, up = climbers.points.shape[2], cascade.num_downlink, cascade.num_uplink
    _climb(
        cascade,
        stage,
        climbers,
        record,
        keep_record,
        make_network(down, up, cascade.ap_to_ap.shape[1]),
        make_curvature(size, down, up, stage.joint),
        np.zeros((6, size)),
        np.zeros((2, MEMORY, size)),
        np.zeros((2, MEMORY)),
        np.zeros(down + up),
    )
