"""The general solver's entry."""

import numpy as np
import torch

from baselines.core.problem import Problem
from baselines.core.threads import one_torch_thread
from baselines.multi_user.any_objective.batch import chosen_controls, landscape_of, variables_of
from baselines.multi_user.any_objective.choices.finals import solved_with_choices
from baselines.multi_user.any_objective.climb import Climb
from baselines.multi_user.any_objective.elements import Elements
from baselines.multi_user.any_objective.gradients import check_gradients, warn_of_steps
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.memory import slots_at_once
from baselines.multi_user.any_objective.stages import EFFORTS, Effort
from baselines.multi_user.any_objective.starts import at_their_decades, given_start, starts_of
from starris_env.link.settings import LinkSettings
from starris_env.problem.controls import Control, Discrete
from starris_env.problem.declarations import controls_of
from starris_env.problem.physics import Design


def _count_starts(problem: Problem, effort: Effort) -> int:
    """An own system has no good first guesses, so it needs more starts; unless a race has led it to one."""
    if problem.config.rates is None:
        return effort.starts
    return effort.blind_starts if problem.start is None else effort.starts // 2 + 1


def _best_points(land: Landscape, effort: Effort, seed: int, simpler: Design | None) -> np.ndarray:
    """`(slots, size)`. The result is no worse than the solution of the `simpler` problem, or the problem's start."""
    variables, previous = land.variables, land.problem.previous
    known = [] if previous is None else [Design(previous)]
    if simpler is not None:
        known.append(simpler)
    starts = starts_of(land, known, _count_starts(land.problem, effort), seed)
    if land.config.own_functions:
        land.try_functions(land.design(torch.tensor(starts.points, requires_grad=True)))
    starts = at_their_decades(land, starts)
    if land.config.own_functions:
        check_gradients(land, starts.points)
        warn_of_steps(land, starts.points)

    strict = Climb(land, starts, effort.length, for_reward=False)
    rivals = [] if simpler is None else [land.from_simpler(simpler)]
    if land.problem.start is not None:
        rivals.append(given_start(land, land.problem.start))
    for design in rivals:
        strict.offer(variables.on_grids(variables.points(design))[:, None])
    strict.run()
    points = strict.best.points

    missed = np.flatnonzero(~strict.best.feasible)
    if missed.size:
        starts = starts._replace(points=starts.points[missed])
        lenient = Climb(land.select(missed), starts, effort.length, for_reward=True)
        lenient.offer(points[missed, None])
        lenient.run()
        points[missed] = lenient.best.points
    return points


def _solved(land: Landscape, effort: str, seed: int, reflecting: np.ndarray | None) -> Design:
    """One batch with no discrete control to choose."""
    if not land.variables.size:
        return land.legal(np.empty((len(land.floors), 0)))
    simpler = land.simpler()
    solution = None if simpler is None else land.as_start(search(simpler, effort, seed, reflecting, land.surface))
    return land.legal(_best_points(land, EFFORTS[effort], seed, solution))


def _relaxed(control: Control) -> Control:
    return control.relaxed() if isinstance(control, Discrete) else control


def _for_no_slots(config: LinkSettings) -> Design:
    controls = {each.name: np.empty((0, *each.shape)) for each in controls_of(config)}
    return Design(np.empty((0, 2, config.num_elements), complex), controls)


def search(
    problem: Problem, effort: str, seed: int, reflecting: np.ndarray | None = None, surface: np.ndarray | None = None
) -> Design:
    """The best design found above the floors; where there is none, the best for the env's reward.

    `reflecting` `(M,)` gives each element's mode, and `surface` `(slots, 2, M)` the whole surface. The design holds the
    problem's `fixed` controls too. The problem may have any number of slots.
    """
    config = problem.config
    controls = chosen_controls(problem)
    elements = None if surface is not None else Elements.of(config, reflecting)
    has_choices = any(isinstance(control, Discrete) for control in controls)
    variables = variables_of(config, elements, [_relaxed(control) for control in controls])
    is_blind = has_choices or config.rates is not None
    starts = EFFORTS[effort].blind_starts if is_blind else EFFORTS[effort].starts
    at_once = slots_at_once(problem, variables.size, starts)

    def full_climb(finalists: Problem, given: np.ndarray | None) -> Design:
        return search(finalists, effort, seed, reflecting, given)

    designs = []
    with one_torch_thread(), torch.inference_mode(False), torch.enable_grad():
        for first in range(0, len(problem.floors), at_once):
            slots = slice(first, first + at_once)
            land = landscape_of(problem.select(slots), variables, None if surface is None else surface[slots])
            if has_choices:
                designs.append(solved_with_choices(land, EFFORTS[effort], seed, full_climb))
            else:
                designs.append(_solved(land, effort, seed, reflecting))
    return Design.joined(designs) if designs else _for_no_slots(config)
