"""The reward of a slot, on NumPy and torch alike. Tests hold every compiled form of it to these functions."""

from typing import Any

from starris_env.core.arrays import Array
from starris_env.problem.reception import power


def shortfall(rates: Array, floors: Array, constraints: Array) -> Array:
    """`(...)`: how far the rates `(..., users)` are below their floors and the constraints `(..., C)` below 0."""
    below_floors = (floors - rates).clip(0, None).sum(-1)
    below_zero = (-constraints).clip(0, None).sum(-1)
    return below_floors + below_zero


def surface_change(surface: Array, previous: Array) -> Array:
    """`(...)`: the mean squared distance between two surfaces `(..., 2, M)`. It is about 1 between unrelated ones."""
    return power(surface - previous).mean((-2, -1))


def slot_reward(config: Any, objective: Array, missing: Array, change: Array = 0.0) -> Array:
    """The objective, less the prices of the `shortfall` that is `missing` and of the `surface_change`."""
    return objective - config.qos_penalty * missing - config.reconfiguration_cost * change
