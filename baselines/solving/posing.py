"""From the arguments of `solve` to a `Problem`."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.core.problem import Problem
from starris_env.core import checks
from starris_env.link.settings import IDEAL_ELEMENTS, LinkSettings
from starris_env.link.slots import Slots
from starris_env.multi_user.config import AMPLIFIER, POWER_MODEL
from starris_env.own.channels import OwnChannels, batch_in_forms
from starris_env.own.config import OwnConfig
from starris_env.problem import functions
from starris_env.scenarios import KINDS, check_names, overridden, scenario_of

# The keywords of `solve` that are no option of a method, and state the problem.
SETTINGS = (
    *(*functions.SETTINGS, "controls", "eavesdroppers", "parameters"),
    *("ap_power_dbm", "user_power_dbm", "noise_dbm", *POWER_MODEL, *AMPLIFIER, *IDEAL_ELEMENTS),
)


@functools.cache
def _defaults(scenario: str) -> dict[str, Any]:
    return KINDS[scenario].config_type().to_dict()


def _usual_config(channels: Slots) -> LinkSettings:
    """The default settings at the channels' sizes. Those have been checked, and may pass the limits of an env."""
    scenario = scenario_of(channels)
    config = object.__new__(KINDS[scenario].config_type)
    vars(config).update(_defaults(scenario) | channels.sizes)
    return config


def as_slots(channels: Any, config: LinkSettings | None) -> Any:
    """The channels of an own system may also be a dict of arrays. Under its config they must have its shapes."""
    if not isinstance(config, OwnConfig) or not isinstance(channels, Mapping | OwnChannels):
        return channels
    with checks.blamed_on("channels"):
        return batch_in_forms(channels, config.forms)


def config_for(channels: Slots, config: LinkSettings | None, changes: dict[str, Any]) -> LinkSettings:
    """A user's config, or else the default one, at the channels' sizes and with these settings changed."""
    config_type = KINDS[scenario_of(channels)].config_type
    if config is None and isinstance(channels, OwnChannels):
        raise ValueError("only an env's settings say what these channels give: pass config=env.unwrapped.config")
    if config is None:
        config = _usual_config(channels)
    elif not isinstance(config, config_type):
        raise ValueError(
            f"config is a {type(config).__name__}, expected these channels' {config_type.__name__}: "
            "env.unwrapped.config"
        )
    check_names(config_type, changes)
    is_resized = any(getattr(config, name) != size for name, size in channels.sizes.items())
    if not changes and not is_resized:
        return config
    return type(config)(**overridden(config.to_dict(), channels.sizes | changes))


def _for_each_slot(name: str, values: Any, channels: Any, users: int) -> np.ndarray:
    """`(slots, users)` from values for all slots or for each."""
    array = checks.finite_array(name, values, float)
    if array.shape not in ((users,), (*channels.shape, users)):
        raise ValueError(
            f"{name} has shape {array.shape}, expected one value for each of {users} users, for all slots or for each"
        )
    if (array < 0).any():
        raise ValueError(f"{name}{np.argwhere(array < 0)[0].tolist()} is negative, expected values of at least 0")
    return np.full((*channels.shape, users), array).reshape(-1, users)


def problem_for(channels: Any, config: LinkSettings, weights: Any, min_rates: Any) -> Problem:
    """The flat problem, with the config's weights unless others are given."""
    users = len(config.user_weights)
    weights = _for_each_slot("weights", config.user_weights if weights is None else weights, channels, users)
    totals = weights.sum(axis=1)
    wrong = totals[abs(totals - 1) > 1e-6]
    if wrong.size:
        raise ValueError(f"weights sums to {wrong[0]:g}, expected numbers that sum to 1: divide them by their sum")

    listening = list(config.eavesdroppers)
    if np.ndim(min_rates) == 0:
        min_rates = [0 if user in listening else min_rates for user in range(users)]
    floors = _for_each_slot("min_rates", min_rates, channels, users)
    if listening and (weights + floors)[:, listening].any():
        raise ValueError("an eavesdropper has a weight or a floor, expected 0 for both")
    slots = channels.checked().flat()
    if config.removed_hops:
        hops = zip(slots.AXES, slots.arrays(), strict=True)
        slots = slots.with_arrays([0 * hop if name in config.removed_hops else hop for name, hop in hops])
    return Problem(slots, weights, floors, config)
