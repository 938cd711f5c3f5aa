"""`conventional` on the single link: the paper's SCA, from which the general solver goes on for real elements."""

from typing import Any

import numpy as np

from baselines.core.problem import Problem, meets_floors
from baselines.core.real_elements import check_hardware, rounded
from baselines.multi_user import methods
from baselines.multi_user.engines import general
from baselines.paper import sca
from starris_env.problem.physics import Design, play
from starris_env.problem.reward import shortfall, slot_reward, surface_change


def _judged(problem: Problem, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Whether each slot meets its floors, and its reward."""
    rates = play(problem.config, problem.channels, design, problem.weights).rates
    missing = shortfall(rates, problem.floors, constraints=np.empty(0))
    change = 0.0 if problem.previous is None else surface_change(design.surface, problem.previous)
    reward = slot_reward(problem.config, (rates * problem.weights).sum(axis=-1), missing, change)
    return meets_floors(rates, problem.floors), reward


def _better(problem: Problem, first: Design, second: Design) -> np.ndarray:
    """For each slot the surface that meets the floors, or of two alike the one with the higher reward."""
    first_meets, first_reward = _judged(problem, first)
    second_meets, second_reward = _judged(problem, second)
    second_wins = np.where(second_meets == first_meets, second_reward > first_reward, second_meets)
    return np.where(second_wins[:, None, None], second.surface, first.surface)


def conventional(
    problem: Problem,
    num_reflecting: int | None = None,
    start: str = "cophase",
    seed: Any = 0,
    tolerance: float = 1e-3,
    max_iterations: int = 100,
    effort: str = "default",
    hardware: str = "planned",
) -> Design:
    """`effort` is that of the general solver, and the other options are SCA's. So is the history."""
    config = problem.config
    is_planned = check_hardware(hardware) == "planned"
    ideal = sca.conventional(problem, num_reflecting, start, seed, tolerance, max_iterations)
    if not config.phase_bits and not config.lossy_amplitude:
        return ideal
    design = ideal._replace(surface=rounded(ideal.surface, config, "ms"))
    if not is_planned:
        return design
    # A good start leads early and crowds out the random ones, which with few bits as often end higher.
    afresh = methods.conventional(general, problem, num_reflecting, effort=effort)
    onwards = methods.conventional(general, problem._replace(start=design), num_reflecting, effort=effort)
    return Design(_better(problem, afresh, onwards), histories=ideal.histories)
