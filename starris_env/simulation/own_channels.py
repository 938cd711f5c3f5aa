"""The choice of a link's source: its built-in fading, a trace, or a user's model."""

import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from starris_env.core import checks
from starris_env.link.scenario import Scenario, Source
from starris_env.link.settings import LinkSettings
from starris_env.link.slots import Slots
from starris_env.multi_user.channels import MultiUserChannels
from starris_env.propagation.processes import SINUSOIDS
from starris_env.scenarios import KINDS, scenario_for
from starris_env.simulation import trace_checks
from starris_env.simulation.adoption import adopted, powered
from starris_env.simulation.hooked_player import HookedPlayer, has_hooks
from starris_env.simulation.model_player import ModelPlayer
from starris_env.simulation.trace_player import TracePlayer, part_of

FOR_TRACES = ("trace_episode_slots", "trace_split")


@runtime_checkable
class ChannelSource(Protocol):
    """A user's channel model, for `gym.make(..., channel_source=model)`. Each env plays its own deep copy.

    It may also have these methods, which follow each slot in this order. With any of them its sides may change from
    slot to slot. The first two let an action change later slots, so the env then has no score (docs/flight.md). With
    or without them, an attribute `episode_slots` ends its episodes.

    - `steer(controls)` gets the values of the env's `controls` by name, before `step()`.
    - `reward(rates)` returns what the slot earns in place of the link's objective, and a dict for `info`.
    - `observe()` returns the numbers that end the observation.
    """

    def reset(self, rng: np.random.Generator) -> Any:
        """The first slot of an episode. Draw all randomness from `rng`, which the env's seed fixes."""

    def step(self) -> Any:
        """The next slot."""


class Supply(NamedTuple):
    """Where a link's channels come from."""

    source: Source
    config: LinkSettings  # with a scale for the observation, if one was fitted to the channels
    idle: dict[str, str]  # the changed settings that cannot reach these channels, each with the reason
    is_built_in: bool = False  # whether the scenario's fading gives them, whose power is known


def check_memory(scenario: Scenario, num_envs: int) -> None:
    """Refuse a batch for which a generous estimate of the state and of one step's temporaries does not fit."""
    config = scenario.config
    past = config.csi_delay + config.csi_history
    bytes_per_value = 70 + 22 * past + (50 * SINUSOIDS if config.fading == "jakes" else 0)
    checks.fits_in_memory(
        f"num_envs={num_envs:,} with num_elements={config.num_elements:,}",
        num_envs * (2000 + scenario.frame_size * bytes_per_value),
        "use fewer envs, elements, antennas or past slots",
    )


def read_trace_of(config: LinkSettings) -> Any:
    from starris_env.files.traces import load_trace

    return load_trace(str(config.trace), num_elements=config.num_elements, like=config)


def _stated_powers(config: LinkSettings) -> dict[str, float]:
    """The powers in a trace's file. It is opened again only if they could matter."""
    from starris_env.files.traces import stated_powers

    if config.trace is None or (config.is_sum_rate and not config.changed(config.CHANNEL_SETTINGS)):
        return {}
    return stated_powers(config.trace)


def _from_fading(scenario: Scenario, num_envs: int) -> Supply:
    config = scenario.config
    idle = dict.fromkeys(config.changed(FOR_TRACES), "without a trace")
    if config.raw_gains:
        idle["raw_gains"] = "without a trace or a channel_source"
    return Supply(scenario.fading(num_envs), config, idle, is_built_in=True)


def _warn_of_error_size(given: LinkSettings, fitted: LinkSettings, player: Any, origin: str) -> None:
    """Unless the user has chosen the scale that `csi_nmse_db` is relative to."""
    if given.csi_nmse_db is not None and given.channel_rms is None:
        trace_checks.warn_of_error_size(scenario_for(fitted), player.sample(), origin)


def _from_trace(scenario: Scenario, given: Slots, origin: str) -> Supply:
    config = scenario.config
    are_hops = isinstance(given, MultiUserChannels)
    trace = adopted(scenario, given.checked(), origin)
    player = TracePlayer(trace, config)
    powers = _stated_powers(config) if are_hops else {}
    idle = trace_checks.idle_settings(scenario, player.sample(), origin, powers)
    if len(trace.shape) == 2 and config.changed(["trace_episode_slots"]):
        idle["trace_episode_slots"] = f"as {origin} has episodes of its own"
    trace_checks.warn_of_scale(scenario, player.tape, origin)
    if are_hops and config.channel_rms is None:
        config = dataclasses.replace(config, channel_rms=trace_checks.fitted_rms(scenario, player.sample()))
    else:
        trace_checks.warn_of_observed_scale(scenario, player.sample(), origin)
    _warn_of_error_size(scenario.config, config, player, origin)
    return Supply(player, config, idle)


def _from_model(scenario: Scenario, model: ChannelSource, num_envs: int) -> Supply:
    config = scenario.config
    player_type = HookedPlayer if has_hooks(model) else ModelPlayer
    player = player_type(model, scenario, num_envs)
    idle = trace_checks.idle_settings(scenario, None, "channel_source", {})
    idle |= dict.fromkeys(config.changed(FOR_TRACES), "on a model")
    _warn_of_error_size(config, config, player, "channel_source")
    return Supply(player, config, idle)


def _from_user(scenario: Scenario, channel_source: Any, num_envs: int) -> Supply:
    config = scenario.config
    if channel_source is not None and config.trace is not None:
        raise ValueError("trace and channel_source both give the channels: pass only one")
    origin = config.trace or "channel_source"
    replaced = config.changed(scenario.model_settings)
    if replaced:
        raise ValueError(
            f"{replaced[0]} shapes the built-in channels, which {origin} replaces: "
            f"set it to its default, {getattr(type(config), replaced[0])!r}"
        )
    given = channel_source if config.trace is None else read_trace_of(config)
    if isinstance(given, Slots):
        return _from_trace(scenario, given, origin)
    if isinstance(given, ChannelSource):
        return _from_model(scenario, given, num_envs)
    raise ValueError(
        f"channel_source is a {type(given).__name__}, expected {KINDS[config.SCENARIO].channels_type.__name__} "
        "or an object with reset(rng) and step(); a file goes in trace="
    )


def supply_for(config: LinkSettings, channel_source: Any, num_envs: int) -> Supply:
    """The channels of `channel_source` or of the config's `trace`, and else the scenario's own."""
    scenario = scenario_for(config)
    check_memory(scenario, num_envs)
    model = scenario.own_model()
    if model is not None:
        if channel_source is not None:
            raise ValueError(f"a {config.SCENARIO} has its own channel_source: play yours on StarRIS-Downlink-v0")
        return Supply(HookedPlayer(model, scenario, num_envs, check_scale=False), config, {})
    if channel_source is None and config.trace is None:
        return _from_fading(scenario, num_envs)
    return _from_user(scenario, channel_source, num_envs)


def stored_fingerprints(config: LinkSettings) -> np.ndarray | None:
    """The fingerprints of the slots that a config's trace file plays; `None` if it has none, or the file is gone."""
    if config.trace is None:
        return None
    try:
        trace = powered(config, adopted(scenario_for(config), read_trace_of(config), config.trace))
        return part_of(trace, config.trace_split).fingerprints().ravel()
    except (OSError, ValueError):
        return None
