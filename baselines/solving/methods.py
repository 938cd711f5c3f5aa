"""`solve`: every method behind one call."""

import dataclasses
import warnings
from typing import Any

from baselines.core.baseline import Baseline
from baselines.core.problem import Solution
from baselines.solving import catalogue, posing
from baselines.solving.references import reference_method
from baselines.solving.solution import solution_of
from starris_env.core import checks
from starris_env.link.features import Feature
from starris_env.link.settings import IDEAL_ELEMENTS, LinkSettings
from starris_env.scenarios import scenario_of


def _implied_settings(
    channels: Any, method: str, config: LinkSettings | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The settings that follow from a method and its options."""
    implied: dict[str, Any] = {}
    if scenario_of(channels) == "multi-user":
        if "joint" in options:
            implied["joint"] = options["joint"]
        elif config is None and method == "random":  # it has no such option, and may be given any access
            implied["joint"] = True
    asked = options.get("protocol")
    if method == "no-surface":
        implied["protocol"] = "off"
    elif config is None and asked == "ms":
        implied["protocol"] = "ms"
    elif asked == "reflect" or (asked and config is not None and config.only_reflects):
        implied["protocol"] = asked
    return implied


def _knows(row: Baseline, feature: Feature, options: dict[str, Any]) -> bool:
    """Whether a method's design is for elements with this flaw, by planning or by rounding."""
    return feature in row.plans_for or options.get("hardware") == "rounded"


def _check_request(row: Baseline, settings: dict[str, Any], options: dict[str, Any], certify: bool) -> None:
    for name in settings.keys() & IDEAL_ELEMENTS.keys():
        if settings[name] and not _knows(row, Feature(name), options):
            raise ValueError(f"unknown {row.name} option {name!r}: it designs for ideal elements, so use multistart")
    if certify and not row.proves:
        proving = ", ".join(each.name for each in catalogue.BASELINES if each.proves)
        raise ValueError(f"{row.name} proves no bound: use certify=True with one of {proving}")


def solve(
    channels: Any,
    method: str,
    *,
    weights: Any = None,
    min_rates: Any = None,
    certify: bool = False,
    config: LinkSettings | None = None,
    **options: Any,
) -> Solution:
    """Maximise the objective above the floors, in one slot or in each slot of a batch.

    Args:
        channels: `Channels`, `MultiUserChannels` or the arrays of an own system, with any leading axes `(...)`.
        method: one of `METHODS`, or of the multi-user methods.
        weights: `(users,)` or `(..., users)`, downlink first; they sum to 1. By default (0.7, 0.3), or equal for
            several users.
        min_rates: floors in bit/s/Hz: one for all users, `(users,)` or `(..., users)`.
        certify: also return `upper_bound`; for the oracles.
        config: an env's settings. They give the objective, the weights, the floors, the protocol, the hardware
            and `joint`, wherever a keyword does not.
        **options: the method's own; or the settings `objective`, `access`, `controls`, `constraints`, `channel_map`,
            `eavesdroppers`, and those of the hardware, the amplifier and the watts.

    Raises:
        SolverError: on a numerical failure, which is never reported as infeasibility.
    """
    channels = posing.as_slots(channels, config)
    scenario = scenario_of(channels)
    checks.known("method", method, catalogue.names_in(scenario, policies=False))
    if min_rates is None:
        min_rates = 0 if config is None else config.floors
    settings = {name: options.pop(name) for name in posing.SETTINGS if name in options}
    config = posing.config_for(channels, config, settings | _implied_settings(channels, method, config, options))

    features = config.features - {Feature.CHANGE_COST}  # no surface is in place
    row = catalogue.find(method, scenario, features, options)
    row.check_protocol(config)
    if config.protocol == "off" and "protocol" in row.options and "protocol" not in options:
        raise ValueError(f"{row.name} designs a surface, and protocol is 'off': no-surface finds the best of all else")
    _check_request(row, settings, options, certify)
    if row.maximises and not catalogue.follows(method, scenario, features):
        warnings.warn(
            f"{method} maximises the weighted sum rate under SDMA: multistart follows your problem", stacklevel=2
        )
    problem = posing.problem_for(channels, config, weights, min_rates)
    options = row.link_options(config) | options
    if row.proves_on_request:
        options["certify"] = bool(certify)
    design = row.function(problem, **options)
    lossy = config.lossy_amplitude and _knows(row, Feature.LOSSY_AMPLITUDE, options)
    return solution_of(problem, design, row, channels.shape, lossy=lossy, certify=bool(certify))


def solve_reference(channels: Any, config: LinkSettings, floors: Any) -> Solution:
    """The link's reference solver on these slots, with ideal elements."""
    config = dataclasses.replace(config, **IDEAL_ELEMENTS) if config.real_hardware else config
    return solve(channels, reference_method(config), min_rates=floors, config=config)
