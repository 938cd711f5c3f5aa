"""The usual sizes of a problem's values, in whatever units the user's functions have."""

from typing import NamedTuple

import numpy as np

from baselines.core.acting import with_all_controls
from baselines.core.problem import Problem
from baselines.random_surface import random_surface
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.trial import ensure_tried
from starris_env.simulation.probes import constraint_sizes, typical_slots

_RATES_IN_BITS = (1e-3, 1e2)  # a user's rates of this usual size are taken to be in bit/s/Hz


class Sizes(NamedTuple):
    objective: float
    rate: float  # what counts as 1 bit/s/Hz
    constraints: np.ndarray  # (C,)


def _median_size(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else 1.0


def typical_case(config: LinkSettings) -> tuple[Problem, Design]:
    """Some typical slots, and a random design for each. They depend on the config alone."""
    slots = typical_slots(config)
    weights = np.tile(config.user_weights, (*slots.shape, 1))
    problem = Problem(slots, weights, np.zeros_like(weights), config)
    protocol = "es" if config.protocol == "off" else config.protocol
    design = with_all_controls(problem, random_surface(problem, protocol))
    ensure_tried(config, slots, design)
    return problem, design


def sizes_of(config: LinkSettings) -> Sizes:
    """In the `typical_case`, so that every env of one config shows the same."""
    problem, design = typical_case(config)
    with np.errstate(all="ignore"):
        link = play(config, problem.channels, design, problem.weights)
        objective, _ = judge(link, checked=False)
    rate = _median_size(link.rates)
    least, most = _RATES_IN_BITS
    is_in_bits = config.rates is None or least <= rate <= most
    return Sizes(_median_size(objective), 1.0 if is_in_bits else rate, constraint_sizes(config).sizes)
