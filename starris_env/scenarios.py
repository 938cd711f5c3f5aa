"""The table of scenarios. Settings name theirs under "scenario"; without that key they are the single link's."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from starris_env.core import checks
from starris_env.flight.config import FlightConfig
from starris_env.link.scenario import Scenario
from starris_env.link.settings import LinkSettings
from starris_env.link.slots import Slots
from starris_env.multi_user.channels import MultiUserChannels
from starris_env.multi_user.config import MultiUserConfig
from starris_env.multi_user.conversion import as_single_link
from starris_env.own.channels import OwnChannels
from starris_env.own.config import OwnConfig
from starris_env.single_link.channels import Channels
from starris_env.single_link.config import Config
from starris_env.surface.coefficients import Coefficients


def _imported(path: str) -> Any:
    module, name = path.split(":")
    return getattr(import_module(f"starris_env.{module}"), name)


class Kind(NamedTuple):
    """All that this package knows of one scenario. What loads Numba or Matplotlib has a path, and waits."""

    config_type: type[LinkSettings]
    channels_type: type[Slots]
    path: str  # of its `Scenario`
    convert: Callable[[Any], Slots]  # takes another scenario's channels, or says why it cannot
    renderer_path: str = "envs.rendering:Renderer"
    supply_path: str = "simulation.own_channels:supply_for"  # chooses a link's source of channels

    @property
    def scenario_type(self) -> Any:
        return _imported(self.path)

    @property
    def renderer_type(self) -> Any:
        return _imported(self.renderer_path)

    @property
    def supply(self) -> Any:
        return _imported(self.supply_path)


def _refuse_built_in(channels: Any) -> Slots:
    raise ValueError("it holds the channels of a built-in link, and an own system takes a dict of arrays")


def _as_single_link(channels: Any) -> Slots:
    return as_single_link(channels) if isinstance(channels, MultiUserChannels) else _refuse_others(channels)


def _refuse_others(channels: Any) -> Slots:
    if isinstance(channels, OwnChannels):
        raise ValueError("it holds the channels of an own system: play it on StarRIS-Own-v0")
    raise ValueError("it holds the cascades of the single link: play it on StarRIS-FD-v0")


KINDS = {
    Config.SCENARIO: Kind(Config, Channels, "single_link.scenario:SingleLink", _as_single_link),
    MultiUserConfig.SCENARIO: Kind(
        MultiUserConfig, MultiUserChannels, "multi_user.scenario:MultiUserLink", _refuse_others
    ),
    FlightConfig.SCENARIO: Kind(
        FlightConfig,
        MultiUserChannels,
        "flight.scenario:FlightLink",
        _refuse_others,
        renderer_path="envs.flight_picture:FlightRenderer",
    ),
    OwnConfig.SCENARIO: Kind(
        OwnConfig,
        OwnChannels,
        "own.scenario:OwnSystem",
        _refuse_built_in,
        renderer_path="envs.own_picture:OwnRenderer",
        supply_path="simulation.own_system:supply_for",
    ),
}
_FEEDBACK = KINDS[Config.SCENARIO]._replace(path="single_link.feedback:FeedbackLink")
CONFIG_TYPES = {name: kind.config_type for name, kind in KINDS.items()}
_OTHER_WORDS = dict.fromkeys(
    ("users", "num_users", "downlink_users", "uplink_users", "num_downlink_users", "num_uplink_users"),
    "on a multi-user id, downlink_sides and uplink_sides list a 0 or a 1 for each user",
)


def scenario_of(channels: Any) -> str:
    """The name of the first scenario that has such channels."""
    for name, kind in KINDS.items():
        if isinstance(channels, kind.channels_type):
            return name
    expected = " or ".join(dict.fromkeys(f"starris_env.{kind.channels_type.__name__}" for kind in KINDS.values()))
    raise ValueError(f"channels is a {type(channels).__name__}, expected {expected}")


def config_type(settings: Mapping[str, Any]) -> type[LinkSettings]:
    return CONFIG_TYPES[checks.known("scenario", settings.get("scenario", Config.SCENARIO), CONFIG_TYPES)]


def check_names(config_type: type[LinkSettings], names: Iterable[str], *keywords: str) -> None:
    """Refuse a name that is no setting of this scenario, saying so if it is another's."""
    for name in names:
        if name in (*config_type.names(), *config_type.CONSTANTS, *keywords):
            continue
        if name == "slots":
            raise ValueError("unknown setting 'slots': an episode's length is max_episode_steps")
        owners = [scenario for scenario, kind in CONFIG_TYPES.items() if name in kind.names()]
        if config_type is OwnConfig and (owners or name in _OTHER_WORDS):
            raise ValueError(
                f"{name} is no setting of an own system, whose physics is in your functions: pass "
                f"parameters={{{name!r}: ...}}, and let them read config.parameters[{name!r}]"
            )
        if name in _OTHER_WORDS:
            raise ValueError(f"unknown setting {name!r}: {_OTHER_WORDS[name]}")
        if owners:
            ids = "StarRIS-Own-v0" if owners == [OwnConfig.SCENARIO] else f"the {owners[0]} ids"
            raise ValueError(f"{name} is a setting of {ids}, and this env has none of that name")
        config_type.check_names([name], *keywords)


def check_setting(name: str, value: Any) -> Any:
    """A value in its plain form, if some scenario allows it. For flags and files, which may be for any id."""
    checks.known("setting", name, [each for kind in CONFIG_TYPES.values() for each in kind.names()])
    errors = []
    for kind in [kind for kind in CONFIG_TYPES.values() if name in kind.names()]:
        try:
            return kind.check_value(name, value)
        except ValueError as error:
            errors.append(str(error))
    first, *others = dict.fromkeys(errors)
    raise ValueError(first + "".join(f" (on a multi-user id: {other})" for other in others))


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Settings under some changes. Each of a user's `parameters` counts as a setting, so the others are kept."""
    merged = {**settings, **changes}
    if isinstance(settings.get("parameters"), Mapping) and isinstance(changes.get("parameters"), Mapping):
        merged["parameters"] = {**settings["parameters"], **changes["parameters"]}
    return merged


def make_config(settings: Mapping[str, Any], *keywords: str) -> LinkSettings:
    """The config with these settings. An unknown name's error may also suggest one of the caller's `keywords`."""
    check_names(config_type(settings), settings, *keywords)
    return config_type(settings)(**settings)


def scenario_for(config: LinkSettings) -> Scenario:
    return (KINDS[config.SCENARIO] if config.shows_channels else _FEEDBACK).scenario_type(config)


def rates(
    channels: Channels | MultiUserChannels,
    coefficients: Coefficients,
    *,
    precoder: Any = None,
    uplink_powers: Any = None,
    access: Any = None,
    common_shares: Any = None,
) -> np.ndarray:
    """Each user's rate `(..., users)` in bit/s/Hz, downlink users first. The arguments' leading axes broadcast.

    docs/model.md and docs/multi_user.md have the formulas. Coefficients with a `downlink_share` are half duplex.

    Args:
        precoder: for several antennas, `(..., N, K)` with a norm of at most 1. By default regularised zero-forcing.
        uplink_powers: `(..., L)` shares of full power. By default 1.
        access, common_shares: as in an env; by default SDMA.
    """
    energy = np.abs(coefficients.reflect) ** 2 + np.abs(coefficients.transmit) ** 2
    if coefficients.downlink_share is None and energy.max(initial=0) > 1.001:
        warnings.warn(
            "|reflect|² + |transmit|² passes 1, which no passive element can, so no env pays these rates: split each "
            "element's energy between its sides",
            stacklevel=2,
        )
    scenario_type = KINDS[scenario_of(channels)].scenario_type
    controls = {"precoder": precoder, "uplink_powers": uplink_powers, "common_shares": common_shares}
    return scenario_type.rates(channels, coefficients, access=access, **controls)
