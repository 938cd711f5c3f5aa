"""`solve`: every method behind one call."""

import numbers
from typing import Any

import numpy as np

from baselines.core.problem import Problem, Solution, meets_floors
from baselines.solving.catalogue import SHARED_METHODS, catalogue_of, link_options, reference_method
from starris_env import Channels, Coefficients, MultiUserChannels, rates
from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.multi_user.from_single_link import as_multi_user
from starris_env.multi_user.rates import transmit
from starris_env.surface.coefficients import as_surface
from starris_env.surface.hardware import attenuate


def _floors(min_rates: Any, shape: tuple[int, ...], users: int) -> np.ndarray:
    floors = checks.finite_array("min_rates", np.zeros(users) if min_rates is None else min_rates, float)
    if floors.shape not in ((users,), (*shape, users)):
        raise ValueError(f"min_rates has shape {floors.shape}, expected {users} rates, or {users} for each slot")
    if (floors < 0).any():
        raise ValueError(f"min_rates holds {floors.min()}, expected rates of at least 0")
    return np.full((*shape, users), floors).reshape(-1, users)


def solve(
    channels: Any,
    method: str,
    *,
    weights: Any = None,
    min_rates: Any = None,
    certify: bool = False,
    **options: Any,
) -> Solution:
    """Maximise the weighted sum rate above the floors, in one slot or in each slot of a batch.

    Args:
        channels: `Channels` or `MultiUserChannels`, with any leading axes `(...)`.
        method: one of `METHODS`, or of the multi-user methods.
        weights: downlink first; they sum to 1. By default (0.7, 0.3), or equal for several users.
        min_rates: floors in bit/s/Hz, `(users,)` or `(..., users)`; for several users, also one for all.
        certify: also return `upper_bound`; for the oracles.
        **options: the method's own; docs/baselines.md lists them.

    Raises:
        SolverError: on a numerical failure, which is never reported as infeasibility.
    """
    catalogue = catalogue_of(channels)
    catalogue.check_options(method, options)
    if certify and not method.startswith("oracle"):
        raise ValueError(f"{method} proves no bound: use certify=True with oracle-es, oracle-ms or oracle-hardware")
    shape, flat = channels.shape, channels.checked().flat()
    weights = np.array(catalogue.check_weights(channels, weights))
    if isinstance(min_rates, numbers.Real) and isinstance(flat, MultiUserChannels):
        min_rates = [min_rates] * len(weights)
    problem = Problem(flat, weights, _floors(min_rates, shape, len(weights)))
    if method in SHARED_METHODS and isinstance(flat, Channels):
        if options.get("joint"):
            raise ValueError("the single link has no precoder to choose: joint=True goes with MultiUserChannels")
        problem = problem._replace(channels=as_multi_user(flat).flat())
    if method == "oracle-hardware":  # its proof costs more than its surface
        options["certify"] = bool(certify)
    found, upper_bound, histories, precoder, powers = catalogue.function(method)(problem, **options)

    controls = {}
    if isinstance(flat, MultiUserChannels):
        achieved, precoder, powers = transmit(flat, found, precoder, powers)
        controls = {"precoder": precoder, "uplink_powers": powers}
    elif options.get("lossy_amplitude"):
        radiated = attenuate(as_surface(found))
        achieved = rates(flat, Coefficients(radiated[..., 0], radiated[..., 1]))
    else:
        achieved = rates(flat, found)
    feasible = meets_floors(achieved, problem.floors)
    achieved[~feasible] = 0
    weighted = achieved @ problem.weights

    def shaped(values: np.ndarray) -> Any:
        return values.reshape(shape) if shape else values.item()

    return Solution(
        Coefficients(
            found.reflect.reshape(*shape, flat.num_elements),
            found.transmit.reshape(*shape, flat.num_elements),
            None if found.downlink_share is None else shaped(found.downlink_share),
        ),
        achieved.reshape(*shape, len(weights)),
        shaped(weighted),
        shaped(feasible),
        shaped(np.maximum(upper_bound, weighted)) if certify and upper_bound is not None else None,
        histories[0] if histories and not shape else histories,
        **{name: values.reshape(*shape, *values.shape[1:]) for name, values in controls.items()},
    )


def solve_reference(channels: Any, config: LinkSettings, floors: Any) -> Solution:
    """The link's reference solver on these slots."""
    method = reference_method(config)
    return solve(channels, method, weights=config.user_weights, min_rates=floors, **link_options(method, config))
