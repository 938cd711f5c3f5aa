"""The general solver's entry."""

import numpy as np
import torch

from baselines.core.problem import Problem
from baselines.core.threads import one_torch_thread
from baselines.multi_user.any_objective.climb import Climb
from baselines.multi_user.any_objective.elements import Elements
from baselines.multi_user.any_objective.gradients import check_gradients
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.scene.landscape import SceneLandscape
from baselines.multi_user.any_objective.stages import EFFORTS, Effort
from baselines.multi_user.any_objective.starts import given_start, starts_of
from baselines.multi_user.any_objective.variables import Variables
from starris_env.core import checks
from starris_env.problem.controls import controls_of
from starris_env.problem.physics import Design


def _landscape(problem: Problem, reflecting: np.ndarray | None, surface: np.ndarray | None) -> Landscape:
    controls = controls_of(problem.config)
    for name in problem.fixed:
        checks.known("fixed control", name, [control.name for control in controls])
    chosen = [control for control in controls if control.name not in problem.fixed]
    elements = Elements.of(problem.config, reflecting) if surface is None else None
    return SceneLandscape(problem, Variables(elements, chosen), surface)


def _best_points(land: Landscape, effort: Effort, seed: int, simpler: Design | None) -> np.ndarray:
    """`(slots, size)`. The result is no worse than the solution of the `simpler` problem, or the problem's start."""
    variables, previous = land.variables, land.problem.previous
    known = [] if previous is None else [Design(previous)]
    if simpler is not None:
        known.append(simpler)
    starts = starts_of(land, known, effort.starts, seed)
    if land.config.own_functions:
        check_gradients(land, starts.points)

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


def search(
    problem: Problem, effort: str, seed: int, reflecting: np.ndarray | None = None, surface: np.ndarray | None = None
) -> Design:
    """The best design found above the floors; where there is none, the best for the env's reward.

    `reflecting` `(M,)` gives each element's mode, and `surface` `(slots, 2, M)` the whole surface. The design holds the
    problem's `fixed` controls too.
    """
    with one_torch_thread(), torch.inference_mode(False), torch.enable_grad():
        land = _landscape(problem, reflecting, surface)
        if not land.variables.size:
            return land.legal(np.empty((len(problem.floors), 0)))
        simpler = land.simpler()
        solved = None if simpler is None else search(simpler, effort, seed, reflecting, surface)
        return land.legal(_best_points(land, EFFORTS[effort], seed, solved))
