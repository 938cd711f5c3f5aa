"""L-BFGS for many ascents at once, whose objective the caller evaluates between steps.

An entry that has reached a bound is held there while its gradient points outwards, and is free again once it does not.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import copy, dot, multiply
from starris_env.core.jit import summing_kernel

_STEPS = 24  # remembered: about two for each interference that a design cancels
_SHORTEST = 1e-5  # of a step, below which an ascent has met a cliff
_TOLERANCE = 1e-8  # the gain, as predicted, below which a step is not worth taking
_NEW_SCALE = 4.0  # the factor in an entry's scale that outdates what is known of the curvature
_ENDED = -1.0  # in place of a trial's length


class Bounds(NamedTuple):
    lower: np.ndarray  # (size,)
    upper: np.ndarray
    bounded: np.ndarray  # the entries that have a finite bound
    longest: float  # step

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, longest: float) -> "Bounds":
        return cls(lower, upper, np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), longest)


class Ascents(NamedTuple):
    """Every array leads with `(slots, starts)`."""

    points: np.ndarray  # (…, size): where the last step ended
    gradients: np.ndarray  # there
    values: np.ndarray  # there
    trials: np.ndarray  # (…, size): the point to evaluate next
    directions: np.ndarray  # from the point towards the trial
    lengths: np.ndarray  # of the way to the trial, in directions
    promises: np.ndarray  # the gain that the gradient predicts for a length of 1
    free: np.ndarray  # (…, size): 1 for each entry that may move, and else 0
    scales: np.ndarray  # (…, size): the unit in which each entry's steps are measured
    memory: np.ndarray  # (…, steps, 2, size): each step and the gradient's fall along it, in single precision for speed
    bends: np.ndarray  # (…, steps): the dot product of the two
    stored: np.ndarray  # how many steps have gone into the memory

    @classmethod
    def at(cls, points: np.ndarray) -> "Ascents":
        *batch, size = points.shape
        return cls(
            points=np.array(points, order="C"),
            gradients=np.zeros(points.shape),
            values=np.zeros(batch),
            trials=np.zeros(points.shape),
            directions=np.zeros(points.shape),
            lengths=np.zeros(batch),
            promises=np.zeros(batch),
            free=np.ones(points.shape),
            scales=np.ones(points.shape, np.float32),
            memory=np.empty((*batch, _STEPS, 2, size), np.float32),
            bends=np.zeros((*batch, _STEPS)),
            stored=np.zeros(batch, np.int64),
        )

    def select(self, slots: np.ndarray, starts: np.ndarray) -> "Ascents":
        return Ascents(*(array[slots, starts] for array in self))

    def restart(self, scales: np.ndarray) -> None:
        """The objective has changed: evaluate each point afresh, but keep what is known of the curvature."""
        is_outdated = (scales > _NEW_SCALE * self.scales) | (self.scales > _NEW_SCALE * scales)
        self.scales[is_outdated] = scales[is_outdated]
        self.stored[is_outdated.any(axis=-1)] = 0
        self.trials[:] = self.points
        self.values[:] = -np.inf
        self.promises[:] = 0
        self.lengths[:] = 0

    def advance(self, values: np.ndarray, gradients: np.ndarray, bounds: Bounds) -> bool:
        """Take the objective at each trial, and set the next one. Returns whether any ascent goes on."""
        _advance(self, np.ascontiguousarray(values), np.ascontiguousarray(gradients), bounds)
        return bool((self.lengths > 0).any())


@summing_kernel
def _short_dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@summing_kernel
def _fill_direction(ascents: Ascents, at: tuple[int, int], vector: np.ndarray, loads: np.ndarray) -> None:
    """The two-loop recursion, which turns the gradient in `vector` into a step."""
    memory, bends, scales = ascents.memory[at], ascents.bends[at], ascents.scales[at]
    stored = ascents.stored[at]
    oldest, newest = max(stored - _STEPS, 0), (stored - 1) % _STEPS
    for age in range(stored - 1, oldest - 1, -1):
        j = age % _STEPS
        along = np.float32(_short_dot(memory[j, 0], vector) / bends[j])
        loads[j] = along
        for i in range(vector.size):
            vector[i] -= along * memory[j, 1, i]
    fall = np.float32(0)
    for i in range(vector.size):
        scaled = scales[i] * memory[newest, 1, i]
        fall += scaled * scaled
    flatness = np.float32(bends[newest] / fall)
    for i in range(vector.size):
        vector[i] *= flatness * scales[i] * scales[i]
    for age in range(oldest, stored):
        j = age % _STEPS
        along = loads[j] - np.float32(_short_dot(memory[j, 1], vector) / bends[j])
        for i in range(vector.size):
            vector[i] += along * memory[j, 0, i]


@summing_kernel
def _remember(ascents: Ascents, at: tuple[int, int], gradient: np.ndarray) -> bool:
    """Store the way to the trial, if the objective bends down along it. Returns whether it does.

    A trial that is turned down also tells of the curvature, above all of a ridge that it has crossed.
    """
    point, trial, before = ascents.points[at], ascents.trials[at], ascents.gradients[at]
    bend = 0.0
    for j in range(point.size):
        bend += (trial[j] - point[j]) * (before[j] - gradient[j])
    if not bend > 1e-3 * ascents.lengths[at] * ascents.promises[at]:
        return False
    place = ascents.stored[at] % _STEPS
    row = ascents.memory[at][place]
    for j in range(point.size):
        row[0, j] = trial[j] - point[j]
        row[1, j] = (before[j] - gradient[j]) * (trial[j] != point[j])  # an entry that is held tells nothing
    ascents.bends[at][place] = bend
    ascents.stored[at] += 1
    return True


@summing_kernel
def _norm(direction: np.ndarray, scales: np.ndarray) -> float:
    total = 0.0
    for j in range(direction.size):
        scaled = direction[j] / scales[j]
        total += scaled * scaled
    return math.sqrt(total)


@summing_kernel
def _is_blocked(lower: float, entry: float, upper: float, push: float) -> bool:
    return ((push < 0) & (entry <= lower)) | ((push > 0) & (entry >= upper))


@summing_kernel
def _meets_bound(bounds: Bounds, point: np.ndarray, trial: np.ndarray) -> bool:
    meets = False
    for j in bounds.bounded:
        meets |= _is_blocked(bounds.lower[j], trial[j], bounds.upper[j], trial[j] - point[j])
    return meets


@summing_kernel
def _aim(ascents: Ascents, at: tuple[int, int], bounds: Bounds, vector: np.ndarray, loads: np.ndarray) -> None:
    """Set the direction from the point, and what it promises. `vector` and `loads` are room to work in."""
    point, gradient, direction = ascents.points[at], ascents.gradients[at], ascents.directions[at]
    free, scales = ascents.free[at], ascents.scales[at]
    lower, upper = bounds.lower, bounds.upper
    for j in range(point.size):
        vector[j] = gradient[j]
    for j in bounds.bounded:
        if _is_blocked(lower[j], point[j], upper[j], gradient[j]):
            vector[j] = 0
    if ascents.stored[at]:
        _fill_direction(ascents, at, vector, loads)
    else:
        for j in range(point.size):
            vector[j] *= (bounds.longest * scales[j]) ** 2
    for j in range(point.size):
        direction[j] = vector[j] * free[j]
    for j in bounds.bounded:
        for push in (gradient[j], direction[j]):
            if _is_blocked(lower[j], point[j], upper[j], push):
                direction[j] = 0
    ascents.promises[at] = dot(gradient, direction)


@summing_kernel
def _set_trial(ascents: Ascents, at: tuple[int, int], bounds: Bounds, length: float, reach: float) -> None:
    """Go this `length` along the direction, but no farther than `reach`; or end, if that is not worth it."""
    point, trial, direction = ascents.points[at], ascents.trials[at], ascents.directions[at]
    if not (ascents.promises[at] > _TOLERANCE and reach > _SHORTEST):
        ascents.lengths[at] = _ENDED
        copy(point, trial)
        return
    length = min(length, reach / _norm(direction, ascents.scales[at]))
    ascents.lengths[at] = length
    for j in range(point.size):
        trial[j] = point[j] + length * direction[j]
    for j in bounds.bounded:
        trial[j] = min(max(trial[j], bounds.lower[j]), bounds.upper[j])


@summing_kernel
def _advance(ascents: Ascents, values: np.ndarray, gradients: np.ndarray, bounds: Bounds) -> None:
    size = gradients.shape[2]
    gradient, vector, loads = np.empty(size), np.empty(size, np.float32), np.empty(_STEPS, np.float32)
    for task in range(values.size):
        at = divmod(task, values.shape[1])
        length, reached = ascents.lengths[at], values[at]
        if length == _ENDED:
            continue
        multiply(gradients[at], ascents.free[at], gradient)
        is_finite = abs(reached) < np.inf and dot(gradient, gradient) < 1e36
        is_better = is_finite and reached >= ascents.values[at] + 1e-4 * length * ascents.promises[at]
        # A bound may be a cliff, as for a logarithm, whose steepness would shrink all later steps to nothing.
        is_telling = is_better or (is_finite and not _meets_bound(bounds, ascents.points[at], ascents.trials[at]))
        is_bent = is_telling and length > 0 and _remember(ascents, at, gradient)
        if is_better:
            copy(ascents.trials[at], ascents.points[at])
            copy(gradient, ascents.gradients[at])
            ascents.values[at] = reached
            reach = bounds.longest
            length = 1.0 if is_bent or length == 0 else 3 * length
        else:
            reach = length * _norm(ascents.directions[at], ascents.scales[at]) / 2
            length = 1.0
        _aim(ascents, at, bounds, vector, loads)
        _set_trial(ascents, at, bounds, length, reach)
