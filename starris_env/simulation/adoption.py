"""From channels as a user gives them to those that a scenario plays."""

from typing import Any

from starris_env.core import checks
from starris_env.link.scenario import Scenario
from starris_env.link.slots import Slots
from starris_env.scenarios import KINDS


def adopted(scenario: Scenario, channels: Slots, origin: str) -> Slots:
    """Users' own channels as the scenario's: the single link also takes hops. Those of another link are refused."""
    kind = KINDS[scenario.config.SCENARIO]
    if not isinstance(channels, kind.channels_type):
        with checks.blamed_on(origin):
            channels = kind.convert(channels)
    scenario.check_channels(channels, origin)
    return channels


def played_scales(config: Any, like: Slots) -> list[float]:
    """Each hop's factor: with `raw_gains` its sender's power over the noise, and 0 if a setting removes the hop."""
    scales = config.hop_scales if config.raw_gains else [1.0] * len(like.AXES)
    return [0.0 if name in config.removed_hops else scale for name, scale in zip(like.AXES, scales, strict=True)]


def powered(config: Any, slots: Slots) -> Slots:
    """The slots as they are played."""
    if not config.raw_gains and not config.removed_hops:
        return slots
    scales = played_scales(config, slots)
    return slots.with_arrays([scale * hop for scale, hop in zip(scales, slots.arrays(), strict=True)])
