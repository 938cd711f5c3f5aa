"""The source of an own system: its `channel_model`, a trace, or a user's object."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.own.channels import OwnChannels, forms_of, in_forms
from starris_env.own.config import OwnConfig
from starris_env.own.discovery import discover
from starris_env.own.scenario import OwnSystem
from starris_env.simulation.hooked_player import HookedPlayer, has_hooks
from starris_env.simulation.model_player import SAMPLED_EPISODES, ModelPlayer
from starris_env.simulation.own_channels import FOR_TRACES, ChannelSource, Supply, check_memory, read_trace_of
from starris_env.simulation.trace_player import TracePlayer


def _given(config: OwnConfig, channel_source: Any) -> OwnChannels | ChannelSource | None:
    """A trace, an object, or `None` for the `channel_model`."""
    ways = {"channel_model": config.channel_model, "channel_source": channel_source, "trace": config.trace}
    used = [name for name, value in ways.items() if value is not None]
    if not used:
        raise ValueError("an own system needs its channels: pass channel_model=, channel_source= or trace=")
    if config.trace is not None and channel_source is not None:
        raise ValueError("trace and channel_source both give the channels: pass only one")
    if config.trace is not None:
        return read_trace_of(config)
    if isinstance(channel_source, OwnChannels):
        return channel_source.checked()
    if isinstance(channel_source, Mapping):
        with checks.blamed_on("channel_source"):
            return OwnChannels(channel_source, leading_axes=2)
    if channel_source is None or isinstance(channel_source, ChannelSource):
        return channel_source
    raise ValueError(
        f"channel_source is a {type(channel_source).__name__}, expected a dict of arrays (episodes, slots, ...), or an "
        "object with reset(rng) and step(). A function of draw goes in channel_model=, and a file in trace="
    )


def _sample(given: OwnChannels | ChannelSource) -> OwnChannels:
    """Flat slots by which to measure the channels."""
    if isinstance(given, OwnChannels):
        if 0 in given.shape:
            raise ValueError(f"the trace's leading axes are {given.shape}, expected at least one slot")
        return given.flat()
    model = copy.deepcopy(given)
    returned = [copy.deepcopy(model.reset(np.random.default_rng(seed))) for seed in range(SAMPLED_EPISODES)]
    with checks.blamed_on("channel_source"):
        first = returned[0] if isinstance(returned[0], OwnChannels) else OwnChannels(returned[0])
        forms = {name: form._replace(is_complex=True) for name, form in forms_of(first).items()}
        by_name = zip(*[in_forms(slot, forms) for slot in returned], strict=True)
        return OwnChannels(dict(zip(forms, map(np.stack, by_name), strict=True)), 1)


def _warn_of_waste(config: OwnConfig, unread: list[str]) -> None:
    if unread:
        warnings.warn(f"none of your functions reads the parameters {unread}: are they misspelt?", stacklevel=2)
    reflection_matters, transmission_matters = config.sides_in_use
    surface_matters = reflection_matters or (transmission_matters and not config.only_reflects)
    if config.protocol != "off" and not surface_matters:
        silent = ", and under protocol='reflect' link.transmit is 0" if config.only_reflects else " or link.transmit"
        warnings.warn(
            f"none of your functions depends on link.reflect{silent}, so the surface changes nothing. If that is "
            "meant, pass protocol='off'",
            stacklevel=2,
        )
    elif config.protocol in ("es", "ms") and not transmission_matters:
        warnings.warn(
            f"none of your functions depends on link.transmit, so under protocol={config.protocol!r} an action can "
            "only waste energy on it: for an ordinary RIS, pass protocol='reflect'",
            stacklevel=2,
        )


def supply_for(config: OwnConfig, channel_source: Any, num_envs: int) -> Supply:
    """The system's channels, and its config with all that they show. A trace or a source replaces a `channel_model`."""
    given = _given(config, channel_source)
    config, unread = discover(config, None if given is None else _sample(given))
    scenario = OwnSystem(config)
    check_memory(scenario, num_envs)
    if config.csi_nmse_db is not None and not scenario.estimated_values:
        raise ValueError("csi_nmse_db adds errors to the complex arrays of the channels, and all of these are real")
    _warn_of_waste(config, unread if given is None else [])  # a source may have been made from them

    if given is None:
        idle = dict.fromkeys(config.changed(FOR_TRACES), "without a trace")
        return Supply(scenario.fading(num_envs), config, idle, is_built_in=True)
    origin = config.trace or "channel_source"
    replaced = config.changed([*scenario.model_settings, *config.CHANNEL_SETTINGS])
    idle = dict.fromkeys(replaced, f"on the channels, as {origin} holds them as they are played")
    if isinstance(given, OwnChannels):
        if len(given.shape) == 2 and config.changed(["trace_episode_slots"]):
            idle["trace_episode_slots"] = f"as {origin} has episodes of its own"
        return Supply(TracePlayer(given, config), config, idle)
    idle |= dict.fromkeys(config.changed(FOR_TRACES), "on a model")
    player_type = HookedPlayer if has_hooks(given) else ModelPlayer
    return Supply(player_type(given, scenario, num_envs, check_scale=False), config, idle)
