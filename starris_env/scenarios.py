"""The table of scenarios. Settings name theirs under "scenario"; without that key they are the single link's."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from starris_env.core import checks
from starris_env.link.scenario import Scenario
from starris_env.link.settings import LinkSettings
from starris_env.single_link.config import Config

SINGLE_LINK = "single-link"

# Each name's config class, and where its `Scenario` is. That is named by path, as importing it loads Numba.
_SCENARIOS: dict[str, tuple[type[LinkSettings], str]] = {
    SINGLE_LINK: (Config, "single_link.scenario:SingleLink"),
}
CONFIG_TYPES = {name: config_type for name, (config_type, _) in _SCENARIOS.items()}


def scenario_name(config: LinkSettings) -> str:
    return getattr(config, "scenario", SINGLE_LINK)


def make_config(settings: Mapping[str, Any], *keywords: str) -> LinkSettings:
    """The config with these settings. An unknown name's error may also suggest one of the caller's `keywords`."""
    config_type = CONFIG_TYPES[checks.known("scenario", settings.get("scenario", SINGLE_LINK), CONFIG_TYPES)]
    config_type.check_names(settings, *keywords)
    return config_type(**settings)


def scenario_for(config: LinkSettings) -> Scenario:
    module, name = _SCENARIOS[scenario_name(config)][1].split(":")
    return getattr(import_module(f"starris_env.{module}"), name)(config)
