"""Moves on the grids of modes and few-bit phases."""

from collections.abc import Callable

import numpy as np

from baselines.multi_user.any_objective.best import Best
from baselines.multi_user.any_objective.elements import Row
from baselines.multi_user.any_objective.stages import Stage
from baselines.multi_user.any_objective.stepper import Ascents
from baselines.multi_user.any_objective.variables import Variables

_ELEMENTS_AT_ONCE = 8  # whose moves are tried together
_WALKS = 4  # that anneal side by side
_MOVES = 8  # among which each walk chooses


def fix_nearest(variables: Variables, ascents: Ascents, stage: Stage) -> None:
    """Hold the stage's share of each kind of angle on its grid: those that are held already, and then the nearest."""
    shares: dict[Row, float] = {
        "split": stage.fixed_modes,
        "reflect": stage.fixed_phases,
        "transmit": stage.fixed_phases,
    }
    for row, share in shares.items():
        if not share or not variables.has_grid(row):
            continue
        entries = variables.rows[row]
        angles, free = ascents.points[..., entries], ascents.free[..., entries]
        nearest = variables.on_grids(ascents.points)[..., entries]
        order = (np.abs(angles - nearest) + free).argsort(axis=-1, kind="stable")
        held = order.argsort(axis=-1) < round(share * variables.num_elements)
        angles[held] = nearest[held]
        free[held] = 0


def anneal(variables: Variables, points: np.ndarray, rounds: int, score: Callable[[np.ndarray], np.ndarray]) -> None:
    """Walk from points `(slots, size)` by drawing elements anew, at first also downhill.

    `score` sees every point that is tried. Every slot meets the same luck.
    """
    rng, count = np.random.default_rng(0), variables.num_elements
    element_of_entry = np.arange(variables.size) % count
    walks = points[:, None, None]
    for heat in np.linspace(1.2 / count, 0, rounds):
        moves = variables.grid_steps * rng.integers(-2, 2, (_WALKS, _MOVES, variables.size))
        moves *= element_of_entry == rng.integers(count, size=(_WALKS, _MOVES, 1))
        moves[:, 0] = 0  # a walk may stay
        tried = walks + moves
        scores = score(tried.reshape(len(points), -1, variables.size)).reshape(tried.shape[:3])
        chosen = (scores + heat * rng.gumbel(size=(_WALKS, _MOVES))).argmax(axis=2)
        walks = np.take_along_axis(tried, chosen[..., None, None], axis=2)


def _single_moves(variables: Variables, first_element: int) -> np.ndarray:
    """`(moves, size)`: each gridded angle of a few elements, one step up or down."""
    gridded = np.flatnonzero(variables.grid_steps)
    offsets = gridded % variables.num_elements - first_element
    entries = gridded[(offsets >= 0) & (offsets < _ELEMENTS_AT_ONCE)]
    steps = variables.grid_steps[entries]
    up = np.zeros((len(entries), variables.size))
    up[np.arange(len(entries)), entries] = steps
    down = -up[steps < np.pi]  # half a turn down is half a turn up
    return np.vstack([up, down])


def exchange(variables: Variables, best: Best, sweeps: int) -> None:
    """Move one angle at a time to a neighbour on its grid, wherever that improves the best point."""
    if not variables.grid_steps.any():
        return
    for _ in range(sweeps):
        before = best.points.copy()
        for first in range(0, variables.num_elements, _ELEMENTS_AT_ONCE):
            best.offer(best.points[:, None] + _single_moves(variables, first))
        if np.array_equal(before, best.points):
            return
