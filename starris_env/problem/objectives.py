"""The built-in objectives. Each takes a `Reception` to one number for each slot, as a user's own function does."""

from collections.abc import Callable
from typing import Any, NamedTuple

from starris_env.problem.access import in_band
from starris_env.problem.reception import Reception, bits, identity


def sum_rate(link: Reception) -> Any:
    return link.xp.sum(link.weights * link.rates, axis=-1)


def max_min(link: Reception) -> Any:
    return link.xp.min(link.rates, axis=-1)


def proportional_fair(link: Reception) -> Any:
    xp, served = link.xp, link.rates > 0  # the power of 0 has no gradient
    factors = xp.where(served, link.rates, 1.0) ** link.weights
    return xp.prod(xp.where(served | (link.weights == 0), factors, 0.0), axis=-1)


def energy_efficiency(link: Reception) -> Any:
    config = link.config
    elements = config.num_elements * (config.protocol != "off")
    circuits = config.ap_circuit_w + config.user_circuit_w * config.num_users + config.element_w * elements
    return link.rates.sum(axis=-1) / (link.radiated_watts / config.amplifier_efficiency + circuits)


def overheard_rates(link: Reception) -> Any:
    """`(..., K)`: the rate at which the best eavesdropper could decode each stream."""
    xp, users, listening = link.xp, link.noise.shape[-1], list(link.config.eavesdroppers)
    overheard, noise = link.heard[..., listening, :], link.noise[..., listening, None]
    if link.config.access == "oma":
        leaked = in_band(xp, overheard / noise, link.common_shares[..., None, :])
    else:
        leaked = bits(xp, overheard / (noise + overheard @ (1 - identity(xp, users, overheard))))
    return xp.max(leaked, axis=-2)


def secrecy(link: Reception) -> Any:
    return link.xp.sum(link.weights * link.xp.maximum(link.rates - overheard_rates(link), 0.0), axis=-1)


class Objective(NamedTuple):
    function: Callable[[Reception], Any]
    label: str  # for tables and axes
    unit: str


OBJECTIVES = {
    "sum-rate": Objective(sum_rate, "weighted sum rate", "bit/s/Hz"),
    "max-min": Objective(max_min, "minimum rate", "bit/s/Hz"),
    "proportional-fair": Objective(proportional_fair, "geometric mean rate", "bit/s/Hz"),
    "energy-efficiency": Objective(energy_efficiency, "energy efficiency", "bit/s/Hz/W"),
    "secrecy": Objective(secrecy, "weighted secrecy rate", "bit/s/Hz"),
}
FAIR_OBJECTIVES = ("max-min", "proportional-fair")

# A flight's usual reward spans its episode, and its source pays it.
FAIR_DATA = "fair-data"
FAIR_DATA_LABEL = "fair total of the users' data"


def of_one_slot(objective: Any) -> Any:
    """The objective by which a slot is judged on its own, in `info` and in a report's columns."""
    return "sum-rate" if objective == FAIR_DATA else objective
