"""A batch with discrete controls: their combinations race, and the best few are climbed in full."""

from collections.abc import Callable

import numpy as np

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.batch import chosen_controls, landscape_of, variables_of
from baselines.multi_user.any_objective.best import Best, finite_values
from baselines.multi_user.any_objective.choices.combinations import Combinations
from baselines.multi_user.any_objective.choices.race import Race
from baselines.multi_user.any_objective.choices.relaxation import Relaxation
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.stages import Effort
from starris_env.problem.controls import Discrete
from starris_env.problem.physics import Design
from starris_env.problem.reward import shortfall, slot_reward

_CLOSE = 0.02  # the share of the winner's standing within which another combination is climbed in full as well
_CLOSE_ON_GRIDS = 0.3  # likewise, as the race does not know what the elements lose by rounding

# Solves a problem whose choices are fixed, around the surface if that is given.
FullClimb = Callable[[Problem, np.ndarray | None], Design]


def _race(land: Landscape, effort: Effort, seed: int, for_reward: bool) -> Race:
    config, elements = land.config, land.variables.elements
    smooth = None if elements is None else elements.without_grids()
    controls = chosen_controls(land.problem)
    combinations = Combinations([control for control in controls if isinstance(control, Discrete)])
    rest = variables_of(config, smooth, [control for control in controls if not isinstance(control, Discrete)])
    relaxed = landscape_of(land.problem, variables_of(config, smooth, land.variables.controls), land.surface)
    return Race(Relaxation(relaxed, combinations), combinations, rest, effort, seed, for_reward)


def _finalists(land: Landscape, effort: Effort, seed: int, for_reward: bool) -> tuple[np.ndarray, Problem]:
    """The slot of each combination that is worth a full climb, and the problem in which those are fixed."""
    race = _race(land, effort, seed, for_reward)
    field = race.run()
    slots, places = field.close_to_the_best(_CLOSE_ON_GRIDS if land.variables.grid_steps.any() else _CLOSE)
    rows = field.rows[slots, places]
    problem = land.problem.select(slots)
    start = race.designs(slots, rows, field.rests[slots, places])
    return slots, problem._replace(fixed={**problem.fixed, **race.combinations.values(rows)}, start=start)


def _best_of_each_slot(land: Landscape, slots: np.ndarray, design: Design) -> tuple[Design, np.ndarray]:
    """Among the designs for these `slots`, which may repeat. Also returns whether each winner is feasible."""
    problem = land.problem.select(slots)._replace(fixed=design.controls)
    given = landscape_of(problem, variables_of(land.config, None, []), design.surface)
    best = Best(given, for_reward=False)
    verdict = best.offer(np.zeros((len(slots), 1, given.variables.size)))
    earned = verdict.earned
    missing = shortfall(earned.rates.numpy(), given.floors[:, None], earned.constraints.numpy())
    rewards = slot_reward(land.config, finite_values(earned), missing)[:, 0]
    order = np.lexsort((-rewards, ~best.feasible, slots))
    winners = order[np.unique(slots[order], return_index=True)[1]]
    return design.select(winners), best.feasible[winners]


def solved_with_choices(land: Landscape, effort: Effort, seed: int, climb: FullClimb) -> Design:
    """Where no combination meets the floors and constraints, they race again for the reward."""

    def climbed(part: Landscape, for_reward: bool) -> tuple[np.ndarray, Design]:
        slots, problem = _finalists(part, effort, seed, for_reward)
        surface = None if part.surface is None else part.surface[slots]
        return slots, climb(problem, surface)

    design, feasible = _best_of_each_slot(land, *climbed(land, for_reward=False))
    missed = np.flatnonzero(~feasible)
    if not missed.size:
        return design
    slots, lenient = climbed(land.select(missed), for_reward=True)
    every_slot = np.concatenate([np.arange(len(feasible)), missed[slots]])
    winners, _ = _best_of_each_slot(land, every_slot, Design.joined([design, lenient]))
    return winners
