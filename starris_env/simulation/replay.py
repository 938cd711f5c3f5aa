"""Go through an episode without playing it. A training budget counts these slots as it counts those that are played."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from starris_env.simulation.simulator import Simulator


def replay(simulator: Simulator, slots: int) -> Iterator[tuple[Any, np.ndarray]]:
    """For `slots` slots from the current one: each env's true channels, and the observations that follow them."""
    simulator.require_reset()
    for _ in range(slots):
        true = simulator.source.slot[:]
        if simulator.meter:
            simulator.meter(np.full(simulator.num_envs, np.nan))
        yield true, simulator.skip()


class Ahead(NamedTuple):
    """The slots that `replay` meets."""

    channels: Any  # with the leading axes (envs, slots), and the config's sides
    sides: np.ndarray  # (envs, slots, ·): the true ones


def look_ahead(simulator: Simulator, slots: int) -> Ahead:
    met = []
    sides = [simulator.sides]
    for true, _ in replay(simulator, slots):
        met.append(true)
        sides.append(simulator.sides)
    return Ahead(met[0].stack(met, axis=1), np.stack(sides[:slots], axis=1))


def true_channels(simulator: Simulator, slots: int) -> Any:
    """The channels that `replay` meets, with the leading axes `(envs, slots)`. The users must keep their sides."""
    channels, sides = look_ahead(simulator, slots)
    if (sides != channels.sides).any():
        raise ValueError("channel_source puts users on other sides than the env's, and a trace has one side for each")
    return channels
