"""WMMSE: the receivers, the MSE weights, the transmitters and the surface, each in turn."""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy, dot
from baselines.multi_user.model.network import Network, make_network
from baselines.multi_user.model.objective import Stage, evaluate, leak_coupling, split_penalty
from baselines.multi_user.model.points import fill_free, normalise, store_beams
from baselines.multi_user.model.record import Record, offer
from baselines.multi_user.model.sums import Cascade
from baselines.multi_user.wmmse.block_updates import fill_rows, update_elements, update_transmitters
from starris_env.core.jit import summing_kernel

_ROUNDS_PER_MULTIPLIER = 4
_START_INERTIA = 1.5  # without it the co-phasing swings between two surfaces
_FLOOR_STIFFNESS = 1.0
_LEAST_MARGIN, _MOST_MARGIN = 0.005, 0.5  # aimed for above the floors: it grows while they are missed


class _Scratch(NamedTuple):
    vectors: np.ndarray  # each like a point
    per_user: np.ndarray
    rows: np.ndarray
    row_sides: np.ndarray
    moved: np.ndarray
    matrices: np.ndarray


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
    roots, floor_prices, aims = scratch.per_user[0], scratch.per_user[1], scratch.per_user[2]
    sides, count, users, moved = cascade.sides, cascade.paths.shape[3], roots.size, scratch.moved
    for slot in range(len(points)):
        paths, offsets, loop, floors = (
            cascade.paths[slot],
            cascade.offsets[slot],
            cascade.ap_to_ap[slot],
            record.floors[slot],
        )
        point, prices = points[slot], multipliers[slot]
        coupling = 0.0 if starting else leak_coupling(cascade.leak_sizes[slot], stage.leak_exposure)
        last, streak, length, margin, split_price, value = -np.inf, 0, 1.0, _LEAST_MARGIN, 0.0, 0.0
        copy(point, updated)
        for iteration in range(stage.iterations):
            if stage.fixed_modes:
                fill_free(point, count, stage.fixed_modes, free)
                for i in range(point.size):
                    point[i] *= free[i]
            for r in range(users):
                aims[r] = floors[r] + margin * min(floors[r], 1.0)
            for block in range(2 if stage.joint else 1):
                normalise(point, count, users)
                value = evaluate(
                    paths,
                    offsets,
                    sides,
                    loop,
                    record.weights,
                    aims,
                    prices,
                    stage,
                    coupling,
                    point,
                    net,
                    floor_prices,
                    pull,
                )
                if keep_record:
                    offer(record, slot, point, net.rates)
                for r in range(users):
                    roots[r] = math.sqrt(net.stiffnesses[r] / 2)
                if stage.joint and block == 0:
                    update_transmitters(loop, coupling, net, roots, scratch.matrices, count, point)
            if starting:
                inertia = _START_INERTIA * math.sqrt(dot(pull[: 4 * count], pull) / count) + 1e-100
                for i in range(4 * count):
                    point[i] = pull[i] + inertia * point[i]
                store_beams(net.beams, count, point)
                continue
            if stage.separation > 0:
                if iteration == 0:
                    split_price = stage.separation * abs(dot(pull[: 4 * count], point)) / count
                value += split_penalty(point, count, split_price, pull)

            if value < last:  # the extrapolation went too far, or else the update did, as zero-forcing moved with it
                for i in range(point.size):
                    point[i] = updated[i] if streak > 1 else (point[i] + accepted[i]) / 2
                length, streak = length if streak > 1 else length / 2, 0
                continue
            copy(point, accepted)
            last, length = value, min(1.3 * length, 1.0)
            if iteration % _ROUNDS_PER_MULTIPLIER == _ROUNDS_PER_MULTIPLIER - 1:
                for r in range(users):
                    if prices[r] != floor_prices[r]:
                        prices[r], last = floor_prices[r], -np.inf
                if keep_record and last == -np.inf:
                    margin = (
                        min(2 * margin, _MOST_MARGIN) if record.merits[slot] < 0 else max(margin / 2, _LEAST_MARGIN)
                    )

            fill_rows(paths, sides, coupling, net, roots, scratch.rows, scratch.row_sides)
            update_elements(scratch.rows, scratch.row_sides, pull, stage.fixed_modes, moved, point)
            momentum, streak = streak / (streak + 2), streak + 1  # Nesterov's
            for i in range(point.size):
                newest = accepted[i] + length * (point[i] - accepted[i])
                point[i], updated[i] = newest + momentum * (newest - updated[i]), newest
        if not starting:
            copy(updated, point)


def _stages(iterations: int, joint: bool, switching: bool, leaky: bool) -> list[Stage]:
    """The rounds in stages: the leaks come in slowly, and for mode switching a rising price separates the sides."""
    stage = Stage(0, joint, floor_stiffness=_FLOOR_STIFFNESS, floor_margin=0.0)
    easier = [stage._replace(leak_exposure=exposure) for exposure in ((0.0, 0.25, 0.5, 0.75) if leaky else ())]
    if switching:
        easier = [stage._replace(leak_exposure=0.25 * i, separation=price) for i, price in enumerate((0.0, 0.2, 0.5))]
        easier.append(stage._replace(leak_exposure=0.75, fixed_modes=True))
    each = 3 * iterations // 20
    last = stage._replace(iterations=iterations - each * len(easier) + 1, fixed_modes=switching)
    return [*(stage._replace(iterations=each) for stage in easier), last]


def alternate(cascade: Cascade, record: Record, joint: bool, switching: bool, iterations: int, seed: int) -> None:
    """Fill `record` with the best design that `iterations` rounds of WMMSE meet in each slot."""
    layout = count, antennas, down, up = cascade.layout
    users, carried = down + up, down * (down + up) + up * up
    points = np.tile(layout.random_points(1, np.random.default_rng(seed)), (len(record.floors), 1))
    multipliers, net = np.zeros_like(record.floors), make_network(down, up, antennas)
    scratch = _Scratch(
        np.zeros((4, layout.size)),
        np.zeros((3, users)),
        np.zeros((carried, 2, count)),
        np.zeros(carried, int),
        np.zeros(carried, complex),
        np.zeros((4, antennas, max(antennas, users)), complex),
    )
    start = Stage(min(15 + 2 * iterations, 50), floor_stiffness=_FLOOR_STIFFNESS)
    _alternate(cascade, start, True, points, multipliers, record, False, net, scratch)
    stages = _stages(iterations, joint, switching, down > 0 and up > 0)
    for stage in stages:
        _alternate(cascade, stage, False, points, multipliers, record, stage is stages[-1], net, scratch)
