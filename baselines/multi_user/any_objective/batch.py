"""From a problem to what the general solver climbs on: its variables, and their landscape."""

import numpy as np

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.elements import Elements
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.own_landscape import OwnLandscape
from baselines.multi_user.any_objective.scene.landscape import SceneLandscape
from baselines.multi_user.any_objective.variables import Variables
from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.problem.controls import Control
from starris_env.problem.declarations import controls_of


def chosen_controls(problem: Problem) -> list[Control]:
    """The controls that the problem does not hold fixed."""
    controls = controls_of(problem.config)
    for name in problem.fixed:
        checks.known("fixed control", name, [control.name for control in controls])
    return [control for control in controls if control.name not in problem.fixed]


def variables_of(config: LinkSettings, elements: Elements | None, controls: list[Control]) -> Variables:
    return Variables(elements, controls, amplified=config.amplifier is not None and config.protocol != "off")


def landscape_of(problem: Problem, variables: Variables, surface: np.ndarray | None) -> Landscape:
    kind = SceneLandscape if problem.config.rates is None else OwnLandscape
    return kind(problem, variables, surface)
