"""A model of the objective's curvature that is cheap to invert: a diagonal plus a low rank.

The diagonal is the bending of each sphere under the gradient's pull. The low rank has two rows for each interfering
amplitude at a downlink user, which a good design holds near zero: across those the objective is thousands of times
stiffer. Woodbury's identity inverts the sum in time linear in M.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.network import Signals, Users
from baselines.multi_user.model.points import make_tangent
from baselines.multi_user.model.sums import CascadeSlot
from starris_env.core.jit import summing_kernel

_DAMPING = 0.3  # of the mean pull, added to each element's own
_MOST_ROWS = 256  # beyond this many, a fit costs more than the steps that it saves


class Curvature(NamedTuple):
    """The inverse curvature S (I - Rᵀ (I + RRᵀ)⁻¹ R) S, with S the diagonal of `scales` and R the `rows`."""

    scales: np.ndarray
    rows: np.ndarray
    factor: np.ndarray  # Cholesky's, of I + RRᵀ, with its diagonal inverted
    loads: np.ndarray  # scratch, one for each row


@summing_kernel
def make_curvature(size: int, downlink: int, uplink: int, joint: bool) -> Curvature:
    # Zero-forcing follows the surface, so it leaves nothing stiff among the downlink users.
    streams = 2 * downlink * (downlink - 1) if joint else 0
    leaks = 2 * downlink * uplink
    rank = leaks + streams
    if rank > _MOST_ROWS:
        rank = leaks if leaks <= _MOST_ROWS else 0
    return Curvature(np.zeros(size), np.zeros((rank, size)), np.zeros((rank, rank)), np.zeros(rank))


@summing_kernel
def _fill_scales(
    signal_pulls: np.ndarray, down: int, count: int, free: np.ndarray, pull: np.ndarray, scales: np.ndarray
) -> None:
    """One over the root of the diagonal."""
    users = signal_pulls.size
    span, mean = np.uint64(count), 0.0
    for m in range(span):
        energy = 0.0
        for part in range(4):
            at = np.uint64(part) * span + m
            energy += free[at] * pull[at] ** 2
        scales[m] = math.sqrt(energy)
        mean += scales[m] / count
    for m in range(span):
        scales[m] = 1 / math.sqrt(scales[m] + _DAMPING * mean + 1e-100)
    for part in range(3, -1, -1):
        for m in range(span):
            scales[np.uint64(part) * span + m] = scales[m] * free[np.uint64(part) * span + m]
    downlink_pull, total_pull = 0.0, 1e-100
    for r in range(users):
        downlink_pull += signal_pulls[r] if r < down else 0.0
        total_pull += signal_pulls[r]
    for i in range(4 * count, scales.size - 1 - users):
        scales[i] = 1 / math.sqrt(downlink_pull + 0.05 * total_pull)
    for i in range(scales.size - 1 - users, scales.size - 1):
        scales[i] = math.sqrt(users / total_pull)
    scales[-1] = 0.2 / math.sqrt(total_pull)


@summing_kernel
def _fill_rows(
    slot: CascadeSlot, values: Signals, stiffnesses: np.ndarray, point: np.ndarray, scales: np.ndarray, rows: np.ndarray
) -> None:
    """The scaled slopes of the real and the imaginary part of what each downlink user k hears of another user t."""
    paths = slot.paths
    down, antennas = values.beams.shape
    users, count = values.drives.size, paths.shape[2]
    span = np.uint64(count)
    with_streams = len(rows) > 2 * down * (users - down)
    rank = 0
    for k in range(down):
        for t in range(0 if with_streams else down, users):
            if t == k:
                continue
            for part in (1 + 0j, 1j):
                slope = math.sqrt(stiffnesses[k]) * part
                row = rows[rank]
                for i in range(row.size):
                    row[i] = 0.0
                for n in range(antennas if t < down else 1):
                    if t < down:
                        d = k * antennas + n
                        through = slope * values.beams[t, n].conjugate()
                        in_beam = slope * values.sums[d].conjugate()
                        at = 4 * count + 2 * (t * antennas + n)
                        row[at], row[at + 1] = in_beam.real, in_beam.imag
                    else:
                        d = users * antennas + k * (users - down) + t - down
                        through = slope * (slot.coupling * values.drives[t])
                    first = np.uint64(2 * slot.sides[d]) * span
                    for m in range(span):
                        row[first + m] += paths[d, 0, m] * through.real + paths[d, 1, m] * through.imag
                    for m in range(span):
                        row[first + span + m] += paths[d, 0, m] * through.imag - paths[d, 1, m] * through.real
                make_tangent(point, count, users, row)
                for i in range(row.size):
                    row[i] *= scales[i]
                rank += 1


@summing_kernel
def _fill_factor(rows: np.ndarray, factor: np.ndarray) -> None:
    """Cholesky's factor of I + RRᵀ, with its diagonal inverted."""
    for r in range(len(rows)):
        for j in range(r + 1):
            entry = 0.0
            for i in range(rows.shape[1]):
                entry += rows[r, i] * rows[j, i]
            for i in range(j):
                entry -= factor[r, i] * factor[j, i]
            factor[r, j] = entry * factor[j, j] if j < r else 1 / math.sqrt(1 + max(entry, 0.0))


@summing_kernel
def fit_curvature(
    slot: CascadeSlot,
    values: Signals,
    parts: Users,
    point: np.ndarray,
    free: np.ndarray,
    pull: np.ndarray,
    model: Curvature,
) -> None:
    """Fit `model` at `point`, where the gradient is `pull` and only the entries that are 1 in `free` may move."""
    _fill_scales(parts.signal_pulls, len(values.beams), slot.paths.shape[2], free, pull, model.scales)
    if len(model.rows):
        _fill_rows(slot, values, parts.stiffnesses, point, model.scales, model.rows)
        _fill_factor(model.rows, model.factor)


@summing_kernel
def divide_by_curvature(model: Curvature, vector: np.ndarray) -> None:
    """Turn a gradient into the model's Newton step."""
    scales, rows, factor, loads = model
    for i in range(vector.size):
        vector[i] *= scales[i]
    for r in range(loads.size):
        load = 0.0
        for i in range(vector.size):
            load += rows[r, i] * vector[i]
        for j in range(r):
            load -= factor[r, j] * loads[j]
        loads[r] = load * factor[r, r]
    for r in range(loads.size - 1, -1, -1):
        load = loads[r] * factor[r, r]
        for j in range(r):
            loads[j] -= factor[r, j] * load
        for i in range(vector.size):
            vector[i] -= load * rows[r, i]
    for i in range(vector.size):
        vector[i] *= scales[i]
