"""Users' own channels in place of the fading model."""

import copy
import math
from typing import Any, Protocol, runtime_checkable

import numpy as np

from starris_env.link.scenario import Episodes, Scenario
from starris_env.link.slots import Slots


@runtime_checkable
class ChannelSource(Protocol):
    """A user's channel model, for `gym.make(..., channel_source=model)`. Each env plays its own deep copy."""

    def reset(self, rng: np.random.Generator) -> Any:
        """The first slot of an episode. Draw all randomness from `rng`, which the env's seed fixes."""

    def step(self) -> Any:
        """The next slot."""


class TracePlayer:
    """A `Source` that plays recorded episodes in turn, from number `seed` modulo their count."""

    def __init__(self, trace: Slots, episode_slots: int) -> None:
        if len(trace.shape) > 2 or 0 in trace.shape:
            raise ValueError(f"the trace's leading axes are {trace.shape}, expected (slots,) or (episodes, slots)")
        self._tape = trace.flat()
        total = self._tape.shape[0]
        length = trace.shape[1] if len(trace.shape) == 2 else min(total, episode_slots)
        self.episode_slots: float = length
        # A last, short stretch starts early instead, so that every episode is equally long and no slot is dropped.
        self._starts = np.minimum(np.arange(0, total, length), total - length)
        self.num_episodes: float = len(self._starts)

    def start(self, episodes: Episodes, past: int) -> list[Any]:
        self._first = self._starts[[number % len(self._starts) for number in episodes.numbers]]
        self.advance(0)
        return [self.slot] * past

    def advance(self, slot: int) -> None:
        self.slot = self._tape[self._first + int(min(slot, self.episode_slots - 1))]


class ModelPlayer:
    """A `Source` that asks copies of a user's `ChannelSource`."""

    episode_slots = num_episodes = math.inf

    def __init__(self, model: ChannelSource, scenario: Scenario, num_envs: int) -> None:
        self._scenario = scenario
        self._models = [copy.deepcopy(model) for _ in range(num_envs)]

    def start(self, episodes: Episodes, past: int) -> list[Any]:
        self._take(
            [model.reset(np.random.default_rng(key)) for model, key in zip(self._models, episodes.keys, strict=True)]
        )
        return [self.slot] * past

    def advance(self, slot: int) -> None:
        self._take([model.step() for model in self._models])

    def _take(self, slots: list[Any]) -> None:
        kind = self._scenario.channels_type
        for slot in slots:
            if not isinstance(slot, kind) or slot.shape:
                given = f"a batch of shape {slot.shape}" if isinstance(slot, kind) else f"a {type(slot).__name__}"
                raise ValueError(f"channel_source returned {given}, expected the {kind.__name__} of one slot")
            self._scenario.check_channels(slot, "channel_source")
        self.slot = kind.stack(slots).checked().flat()


def own_source(scenario: Scenario, num_envs: int, channel_source: Any) -> TracePlayer | ModelPlayer | None:
    """The player for `config.trace` or `channel_source`, or `None` if neither is given."""
    config, kind = scenario.config, scenario.channels_type
    if channel_source is None and config.trace is None:
        return None
    if channel_source is not None and config.trace is not None:
        raise ValueError("trace and channel_source both give the channels: pass only one")
    origin = config.trace or "channel_source"
    for name in scenario.model_settings:
        if getattr(config, name) != getattr(type(config), name):
            raise ValueError(f"{name} shapes the built-in channels, which {origin} replaces: leave it at its default")
    if config.trace is not None:
        from starris_env.files.traces import load_trace

        channel_source = load_trace(config.trace, num_elements=config.num_elements)
    if isinstance(channel_source, kind):
        scenario.check_channels(channel_source, origin)
        return TracePlayer(channel_source, config.trace_episode_slots)
    if not isinstance(channel_source, ChannelSource):
        raise ValueError(
            f"channel_source is a {type(channel_source).__name__}, expected {kind.__name__} or an object with "
            "reset(rng) and step(); a file goes in trace="
        )
    return ModelPlayer(channel_source, scenario, num_envs)
