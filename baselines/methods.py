"""`solve`: every method behind one call."""

import inspect
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from baselines.problem import Answer, Problem, Solution, meets_floors
from starris_env import Channels, Coefficients, Config, checks
from starris_env.link import rates

# Named by path so that cvxpy is loaded only by the methods that use it.
_METHODS = {
    "sca-es": "sca:sca_es",
    "sca-ms": "sca:sca_ms",
    "conventional": "sca:conventional",
    "hd": "simple:half_duplex",
    "cophase": "simple:cophase",
    "random": "simple:random_surface",
    "oracle-es": "oracle:oracle_es",
    "oracle-ms": "oracle:oracle_ms",
}
METHODS = tuple(_METHODS)
ORACLES = {"es": "oracle-es", "ms": "oracle-ms", "ts": "hd"}


@cache
def _lookup(method: str) -> tuple[Callable[..., Answer], list[str]]:
    module, name = _METHODS[method].split(":")
    function = getattr(import_module(f"baselines.{module}"), name)
    return function, list(inspect.signature(function).parameters)[1:]


def check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse an unknown method, or an option that it does not take."""
    allowed = _lookup(checks.known("method", method, METHODS))[1]
    for name in options:
        checks.known(f"{method} option", name, allowed)


def _floors(min_rates: Any, shape: tuple[int, ...]) -> np.ndarray:
    floors = checks.finite_array("min_rates", (0, 0) if min_rates is None else min_rates, float)
    if floors.shape not in ((2,), (*shape, 2)):
        raise ValueError(f"min_rates has shape {floors.shape}, expected two rates, or two for each slot")
    if (floors < 0).any():
        raise ValueError(f"min_rates holds {floors.min()}, expected rates of at least 0")
    return np.full((*shape, 2), floors).reshape(-1, 2)


def solve(
    channels: Channels,
    method: str,
    *,
    weights: tuple[float, float] = Config.weights,
    min_rates: Any = None,
    certify: bool = False,
    **options: Any,
) -> Solution:
    """Maximise the weighted sum rate above the floors, in one slot or in each slot of a batch.

    Args:
        channels: the slots, with any leading axes `(...)`.
        method: one of `METHODS`.
        weights: of the downlink and uplink rate; they sum to 1.
        min_rates: floors in bit/s/Hz, `(2,)` or `(..., 2)`. `None` sets no floors.
        certify: also return `upper_bound`; for the two oracles.
        **options: the method's own; docs/baselines.md lists them.

    Raises:
        SolverError: on a numerical failure, which is never reported as infeasibility.
    """
    check_options(method, options)
    if not isinstance(channels, Channels):
        raise ValueError(f"channels is a {type(channels).__name__}, expected starris_env.Channels")
    if certify and not method.startswith("oracle"):
        raise ValueError(f"{method} proves no bound: use certify=True with oracle-es or oracle-ms")
    shape = channels.shape
    flat = Channels(*channels.arrays()).flat()  # checked again, as its arrays may have been changed in place
    problem = Problem(flat, np.array(checks.rate_weights("weights", weights)), _floors(min_rates, shape))
    found, upper_bound, histories = _lookup(method)[0](problem, **options)

    achieved = rates(flat, found)
    feasible = meets_floors(achieved, problem.floors)
    achieved[~feasible] = 0
    weighted = achieved @ problem.weights

    def shaped(values: np.ndarray) -> Any:
        return values.reshape(shape) if shape else values.item()

    return Solution(
        Coefficients(
            found.reflect.reshape(channels.downlink.shape),
            found.transmit.reshape(channels.downlink.shape),
            None if found.downlink_share is None else shaped(found.downlink_share),
        ),
        achieved.reshape(*shape, 2),
        shaped(weighted),
        shaped(feasible),
        shaped(np.maximum(upper_bound, weighted)) if certify and upper_bound is not None else None,
        histories[0] if histories and not shape else histories,
    )
