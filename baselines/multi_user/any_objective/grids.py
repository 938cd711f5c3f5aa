"""Moves on the grids of modes and few-bit phases."""

import numpy as np

from baselines.multi_user.any_objective.best import Best
from baselines.multi_user.any_objective.elements import Elements, Row
from baselines.multi_user.any_objective.ladders import Score
from baselines.multi_user.any_objective.stages import Annealing, Stage
from baselines.multi_user.any_objective.stepper import Ascents
from baselines.multi_user.any_objective.variables import Variables

_ELEMENTS_AT_ONCE = 8  # whose moves are tried together
_MOVES_AT_ONCE = 3  # among which a walk chooses, beside staying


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


def _shifts(step: float) -> list[float]:
    """By which a phase on this grid may move: one step either way, or some quarter turns."""
    levels = round(2 * np.pi / step)
    steps = {1, levels - 1, *range(0, levels, max(levels // 4, 1))} - {0}
    return [step * each for each in sorted(steps)]


def _element_moves(elements: Elements) -> list[dict[Row, float]]:
    """The other settings of one element, as changes of its angles."""
    shifts = _shifts(elements.phase_step) if elements.phase_step else []
    if elements.split != "modes":
        return [{row: shift} for row, step in elements.grid_steps.items() if step for shift in shifts]
    moves: list[dict[Row, float]] = [{"reflect": shift, "transmit": shift} for shift in shifts]
    turns = [0.0, *shifts] if shifts else np.arange(4) * np.pi / 2
    return moves + [{"split": np.pi / 2, "reflect": turn, "transmit": turn} for turn in turns]


def _moves_of(variables: Variables, changes: list[dict[Row, float]], element: int) -> np.ndarray:
    """`(changes, size)`."""
    moves = np.zeros((len(changes), variables.size))
    for move, change in zip(moves, changes, strict=True):
        for row, shift in change.items():
            move[variables.rows[row].start + element] = shift
    return moves


def anneal(variables: Variables, points: np.ndarray, plan: Annealing, score: Score) -> np.ndarray:
    """The best point that each of several walks from points `(slots, size)` meets, as `(slots, walks, size)`.

    The walks draw one element after another anew, at first also downhill. After every second sweep of the surface, the
    worst quarter of them join the best. Every slot meets the same luck.
    """
    assert variables.elements is not None
    rng, count = np.random.default_rng(0), variables.num_elements
    changes = _element_moves(variables.elements)
    slots, quarter = len(points), plan.walks // 4
    in_slot, in_walk = np.ogrid[:slots, : plan.walks]
    walks = np.repeat(points[:, None], plan.walks, axis=1)
    scores = np.repeat(score(points[:, None]), plan.walks, axis=1)
    tops, top_scores = walks.copy(), scores.copy()
    for step, heat in enumerate(np.geomspace(*plan.heats, plan.steps) / count):
        some = [changes[index] for index in rng.permutation(len(changes))[:_MOVES_AT_ONCE]]
        moves = _moves_of(variables, [*some, {}], step % count)  # the last is to stay
        tried = walks[:, :, None] + moves[:-1]
        found = score(tried.reshape(slots, -1, variables.size)).reshape(tried.shape[:3])
        is_top = found.max(axis=2) > top_scores
        tops[is_top] = tried[in_slot, in_walk, found.argmax(axis=2)][is_top]
        top_scores = np.maximum(top_scores, found.max(axis=2))

        options = np.concatenate([found, scores[..., None]], axis=2)
        chosen = (options + heat * rng.gumbel(size=options.shape[1:])).argmax(axis=2)
        walks, scores = walks + moves[chosen], options[in_slot, in_walk, chosen]
        if (step + 1) % (2 * count) == 0:
            order = np.argsort(-scores, axis=1, kind="stable")
            order[:, plan.walks - quarter :] = order[:, :quarter]
            walks, scores = walks[in_slot, order], scores[in_slot, order]
    return tops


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
