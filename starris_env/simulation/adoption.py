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


def powered(config: Any, slots: Slots) -> Slots:
    """The slots as they are played: with `raw_gains`, each hop is scaled by its sender's power over the noise."""
    if not config.raw_gains:
        return slots
    return slots.with_arrays([scale * hop for scale, hop in zip(config.hop_scales, slots.arrays(), strict=True)])
