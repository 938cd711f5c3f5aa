"""WMMSE: the receivers, the MSE weights, the transmitters and the surface, each in turn."""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy, dot, multiply
from baselines.multi_user.model.network import Network, make_network
from baselines.multi_user.model.objective import HARD_PRICE, Stage, UserGoals, evaluate, mean_pull, split_penalty
from baselines.multi_user.model.points import fill_free, normalise, store_beams
from baselines.multi_user.model.record import Record, make_record, offer
from baselines.multi_user.model.sums import Cascade, take_slot
from baselines.multi_user.multistart.tournament import Rules
from baselines.multi_user.wmmse.block_updates import fill_rows, keep_alive, update_elements, update_transmitters
from starris_env.core.jit import summing_kernel

_ROUNDS_PER_MULTIPLIER = 6
_START_INERTIA = 1.5  # without it the co-phasing swings between two surfaces
_FLOOR_STIFFNESS = 5.0
_EVENING = (0.05, 0.3, 1.0)  # how far the weights move towards equal ones, in each further try
_FIRST_MARGIN, _MOST_MARGIN = 0.05, 0.5  # aimed for above the floors: it grows until they are met, and then shrinks


class _Scratch(NamedTuple):
    vectors: np.ndarray  # each like a point
    aims: np.ndarray  # the floors with their margin
    roots: np.ndarray  # this and the rest are `block_updates`'
    rows: np.ndarray
    row_sides: np.ndarray
    moved: np.ndarray


@summing_kernel
def _cophase(pull: np.ndarray, beams: np.ndarray, count: int, point: np.ndarray) -> None:
    """Turn each element towards its gradient, and keep the zero-forcing beams for a joint stage to start from."""
    inertia = _START_INERTIA * math.sqrt(dot(pull[: 4 * count], pull) / count) + 1e-100
    for i in range(4 * count):
        point[i] = pull[i] + inertia * point[i]
    store_beams(beams, count, point)


@summing_kernel
def _alternate(
    cascade: Cascade,
    stage: Stage,
    starting: bool,
    points: np.ndarray,
    multipliers: np.ndarray,
    record: Record,
    keep_record: bool,
    net: Network,
    scratch: _Scratch,
) -> None:
    """Run a stage in each slot. While `starting`, a round only co-phases the surface for the zero-forcing beams."""
    pull, accepted, updated, free = scratch.vectors[0], scratch.vectors[1], scratch.vectors[2], scratch.vectors[3]
    floor_prices, filters = net.users.floor_prices, net.receiver.filters
    roots, aims, count, users = scratch.roots, scratch.aims, cascade.paths.shape[3], net.users.rates.size
    for index in range(len(points)):
        slot = take_slot(cascade, index, stage.leak_exposure)
        point, floors = points[index], record.floors[index]
        goal = UserGoals(record.weights[index], aims, multipliers[index])
        value, last, length, split_price, margin = 0.0, -np.inf, 1.0, 0.0, _FIRST_MARGIN
        streak, since_multipliers = 0, 0
        copy(point, updated)
        for iteration in range(stage.iterations):
            if stage.fixed_modes:
                fill_free(point, count, stage.fixed_modes, free)
                multiply(point, free, point)
            for r in range(users):
                aims[r] = floors[r] + margin * min(floors[r], 1.0)
            for block in range(2 if stage.joint else 1):
                normalise(point, count, users)
                value = evaluate(slot, goal, stage, point, net, pull)
                if keep_record:
                    offer(record, index, point, net.users.rates)
                for r in range(users):
                    roots[r] = math.sqrt(net.users.stiffnesses[r] / 2)
                if stage.joint and block == 0:
                    update_transmitters(slot, net.values, net.slopes, filters, roots, point)
                    keep_alive(net.values, floors, count, point)
            if starting:
                _cophase(pull, net.values.beams, count, point)
                continue
            if stage.separation > 0:
                if iteration == 0:
                    split_price = stage.separation * mean_pull(point, count, pull)
                value += split_penalty(point, count, split_price, pull)

            since_multipliers += 1
            if value < last:  # the extrapolation went too far, or else the update did, as zero-forcing moved with it
                for i in range(point.size):
                    point[i] = updated[i] if streak > 1 else (point[i] + accepted[i]) / 2
                if streak <= 1:
                    length /= 2
                streak = 0
                continue
            copy(point, accepted)
            last = value
            length = min(1.3 * length, 1.0)
            priced = dot(floor_prices, floor_prices) + dot(goal.multipliers, goal.multipliers) > 0
            if priced and since_multipliers >= _ROUNDS_PER_MULTIPLIER:
                copy(floor_prices, goal.multipliers)
                if keep_record:
                    margin = min(1.5 * margin, _MOST_MARGIN) if record.merits[index] < 0 else 0.7 * margin
                last, since_multipliers = -np.inf, 0
                continue

            fill_rows(slot, net.values, filters, roots, scratch.rows, scratch.row_sides)
            update_elements(scratch.rows, scratch.row_sides, pull, stage.fixed_modes, scratch.moved, point)
            momentum = streak / (streak + 2)  # Nesterov's
            streak += 1
            for i in range(point.size):
                newest = accepted[i] + length * (point[i] - accepted[i])
                point[i] = newest + momentum * (newest - updated[i])
                updated[i] = newest
        if not starting:
            copy(updated, point)


def _stages(iterations: int, joint: bool, switching: bool, leaky: bool, floor_price: float) -> list[Stage]:
    """The rounds in stages: the leaks come in slowly, and for mode switching a rising price separates the sides."""
    stage = Stage(0, joint, floor_stiffness=_FLOOR_STIFFNESS, max_floor_price=floor_price, floor_margin=0.0)
    easier = [stage._replace(leak_exposure=exposure) for exposure in ((0.0, 0.25, 0.5, 0.75) if leaky else ())]
    if switching:
        easier = [stage._replace(leak_exposure=0.25 * i, separation=price) for i, price in enumerate((0.0, 0.2, 0.5))]
        easier.append(stage._replace(leak_exposure=0.75, fixed_modes=True))
    each = 3 * iterations // 20
    last = stage._replace(iterations=iterations - each * len(easier) + 1, fixed_modes=switching)
    return [*(stage._replace(iterations=each) for stage in easier), last]


def _run(
    cascade: Cascade, record: Record, rules: Rules, iterations: int, seed: int, floor_price: float = HARD_PRICE
) -> None:
    """From one start, with no floor's price above `floor_price`."""
    layout = cascade.layout
    down, up = layout.downlink, layout.uplink
    users = down + up
    carried = down * users + up * up  # the amplitudes that pass the surface
    points = np.tile(layout.random_points(1, np.random.default_rng(seed)), (len(record.floors), 1))
    multipliers = np.zeros_like(record.floors)
    net = make_network(layout.antennas, down, up)
    scratch = _Scratch(
        vectors=np.zeros((4, layout.size)),
        aims=np.zeros(users),
        roots=np.zeros(users),
        rows=np.zeros((carried, 2, layout.elements)),
        row_sides=np.zeros(carried, int),
        moved=np.zeros(carried, complex),
    )
    start = Stage(
        min(15 + 2 * iterations, 50), leak_exposure=0.0, floor_stiffness=_FLOOR_STIFFNESS, max_floor_price=floor_price
    )
    stages = _stages(iterations, rules.joint, rules.switching, down > 0 and up > 0, floor_price)
    if rules.reflecting == layout.elements:
        layout.surfaces(points)[:, 1] = 0
        start, *stages = (stage._replace(fixed_modes=True) for stage in (start, *stages))
    _alternate(cascade, start, True, points, multipliers, record, False, net, scratch)
    for stage in stages:
        _alternate(cascade, stage, False, points, multipliers, record, stage is stages[-1], net, scratch)


def alternate(cascade: Cascade, record: Record, rules: Rules, iterations: int, seed: int) -> None:
    """Fill `record` with the best design that `iterations` rounds of WMMSE meet in each slot.

    Only its floor's price holds up a user of little weight, and that price swings. So a slot with unequal weights that
    ends below a floor is tried again with more even ones. Its merit is then that under those weights. A slot
    that still misses a floor gets one more run, for the env's reward.
    """
    _run(cascade, record, rules, iterations, seed)
    for share in _EVENING:
        slots = np.flatnonzero((record.merits < 0) & (np.ptp(record.weights, axis=1) > 0))
        if not slots.size:
            break
        weights = record.weights[slots]
        again = make_record(
            weights + share * (weights.mean(axis=1, keepdims=True) - weights),
            record.floors[slots],
            record.points.shape[1],
            record.qos_penalty,
        )
        _run(cascade.select(slots), again, rules, iterations, seed)
        met = again.merits >= 0
        record.points[slots[met]], record.merits[slots[met]] = again.points[met], again.merits[met]
    (missed,) = (record.merits < 0).nonzero()
    if missed.size:
        with record.part(missed) as part:
            _run(cascade.select(missed), part, rules, iterations, seed, record.qos_penalty)
