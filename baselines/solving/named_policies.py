"""A baseline's name as a policy for an env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.core.baseline import Baseline
from baselines.solving.catalogue import BASELINES, find, scenario_name
from baselines.solving.policy import SolverPolicy
from starris_env.link.settings import LinkSettings
from starris_env.scenarios import scenario_for
from starris_env.simulation.hooked_player import has_hooks, observed_size


def check_policy(name: str, config: LinkSettings, options: dict[str, Any], channel_source: Any = None) -> Baseline:
    """The row that plays this link. A name that cannot is refused, as is an option that it does not take."""
    row = find(name, scenario_name(config), config.features, options)
    row.check_protocol(config)
    if row.serves_hooks:
        return row
    if hasattr(channel_source, "steer"):
        raise ValueError(
            f"{name} cannot serve a steered channel_source, as it knows nothing of the slots to come: score a policy "
            "of your own, perhaps behind baselines.Assisted"
        )
    if row.is_policy and has_hooks(channel_source):
        raise ValueError(f"{name} cannot serve a channel_source that has observe() or reward(): use multistart")
    return row


def is_fitted(name: str) -> bool:
    """Whether this baseline learns from training channels."""
    return any(row.is_fitted for row in BASELINES if row.name == name)


def solver_policy(
    name: str, config: LinkSettings, *, channel_source: Any = None, **options: Any
) -> Callable[[np.ndarray], np.ndarray]:
    """The baseline of this name as a function from a full env's observation to its action.

    `channel_source` is the env's own, if it has one: for the baselines that fit a predictor, and for what it observes.
    """
    if not isinstance(config, LinkSettings):
        raise ValueError(f"config is a {type(config).__name__}, expected an env's settings: pass env.unwrapped.config")
    row = check_policy(name, config, options, channel_source)
    if not row.is_policy:
        return SolverPolicy(row, config, observed_size(channel_source), **options)
    if row.is_fitted:
        options["channel_source"] = channel_source
    if row.serves_hooks:
        options["observed"] = observed_size(scenario_for(config).own_model() or channel_source)
    return row.function(config, **options)
