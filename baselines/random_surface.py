"""`random`: what chance earns, on any link."""

from typing import Any

import numpy as np

from baselines.core.problem import Problem
from starris_env.core.checks import one_of
from starris_env.problem.declarations import own_controls
from starris_env.problem.physics import Design


def random_surface(problem: Problem, protocol: str = "es", seed: Any = 0) -> Design:
    """Uniform phases, with a uniform energy split (ES), a fair coin for each mode (MS) or a uniform share (TS).

    A surface that only reflects has nothing but its phases. A user's own controls are uniform too.
    """
    rng = np.random.default_rng(seed)
    slots = problem.channels.shape
    reflected, *turns = rng.random((3, *slots, problem.config.num_elements))
    surface = np.exp(2j * np.pi * np.stack(turns, axis=-2))
    controls = {each.name: each.drawn(rng, slots) for each in own_controls(problem.config)}
    if one_of("es", "ms", "ts", "reflect")("protocol", protocol) == "ts":
        return Design(surface, controls | {"downlink_share": reflected[:, 0]})
    if protocol == "ms":
        reflected = np.round(reflected)
    elif protocol == "reflect":
        reflected = np.ones_like(reflected)
    return Design(surface * np.sqrt(np.stack([reflected, 1 - reflected], axis=-2)), controls)
