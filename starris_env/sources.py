"""Users' own channels in place of the fading model, and ours recorded for use elsewhere."""

import copy
import math
from typing import Any, Protocol, runtime_checkable

import numpy as np

from starris_env import checks
from starris_env.channels import Channels
from starris_env.config import Config
from starris_env.registration import DEFAULT_ID, EPISODE_SLOTS, make_link


@runtime_checkable
class ChannelSource(Protocol):
    """A user's channel model, for `gym.make(..., channel_source=model)`. Each env plays its own deep copy."""

    def reset(self, rng: np.random.Generator) -> Channels:
        """The first slot of an episode. Draw all randomness from `rng`, which the env's seed fixes."""

    def step(self) -> Channels:
        """The next slot."""


def _check_elements(channels: Channels, config: Config, origin: str) -> None:
    if channels.num_elements != config.num_elements:
        raise ValueError(
            f"{origin} has {channels.num_elements} elements, expected {config.num_elements}: "
            f"set num_elements (--num-elements) to {channels.num_elements}"
        )


class TracePlayer:
    """A `simulator.Source` that plays recorded episodes in turn, from number `seed` modulo their count."""

    def __init__(self, trace: Channels, episode_slots: int) -> None:
        if len(trace.shape) > 2 or 0 in trace.shape:
            raise ValueError(f"the trace has shape {trace.downlink.shape}, expected (slots, M) or (episodes, slots, M)")
        self._tape = trace.flat()
        total = self._tape.shape[0]
        length = trace.shape[1] if len(trace.shape) == 2 else min(total, episode_slots)
        self.episode_slots: float = length
        # A last, short stretch starts early instead, so that every episode is equally long and no slot is dropped.
        self._starts = np.minimum(np.arange(0, total, length), total - length)
        self.num_episodes: float = len(self._starts)

    def start(self, seeds: list[int], episode: int, keys: np.ndarray, gains: np.ndarray, past: int) -> list[Channels]:
        self._first = self._starts[[(seed + episode) % len(self._starts) for seed in seeds]]
        self.advance(0)
        return [self.slot] * past

    def advance(self, slot: int) -> None:
        self.slot = self._tape[self._first + int(min(slot, self.episode_slots - 1))]


class ModelPlayer:
    """A `simulator.Source` that asks copies of a user's `ChannelSource`."""

    episode_slots = num_episodes = math.inf

    def __init__(self, model: ChannelSource, config: Config, num_envs: int) -> None:
        self._config = config
        self._models = [copy.deepcopy(model) for _ in range(num_envs)]

    def start(self, seeds: list[int], episode: int, keys: np.ndarray, gains: np.ndarray, past: int) -> list[Channels]:
        self._take([model.reset(np.random.default_rng(key)) for model, key in zip(self._models, keys, strict=True)])
        return [self.slot] * past

    def advance(self, slot: int) -> None:
        self._take([model.step() for model in self._models])

    def _take(self, slots: list[Channels]) -> None:
        for slot in slots:
            if not isinstance(slot, Channels) or slot.shape:
                given = f"a batch of shape {slot.shape}" if isinstance(slot, Channels) else f"a {type(slot).__name__}"
                raise ValueError(f"channel_source returned {given}, expected the Channels of one slot")
            _check_elements(slot, self._config, "channel_source")
        self.slot = Channels(*Channels.stack(slots).arrays()).flat()


def own_source(config: Config, num_envs: int, channel_source: Any) -> TracePlayer | ModelPlayer | None:
    """The player for `config.trace` or `channel_source`, or `None` if neither is given."""
    if channel_source is None and config.trace is None:
        return None
    if channel_source is not None and config.trace is not None:
        raise ValueError("trace and channel_source both give the channels: pass only one")
    origin = config.trace or "channel_source"
    for name in ("fading", "rician_k_db", "user_speeds_mps", "snr_range_db"):
        if getattr(config, name) != getattr(Config, name):
            raise ValueError(f"{name} shapes the built-in channels, which {origin} replaces: leave it at its default")
    if config.trace is not None:
        from starris_env.traces import load_trace

        channel_source = load_trace(config.trace, num_elements=config.num_elements)
    if isinstance(channel_source, Channels):
        _check_elements(channel_source, config, origin)
        return TracePlayer(channel_source, config.trace_episode_slots)
    if not isinstance(channel_source, ChannelSource):
        raise ValueError(
            f"channel_source is a {type(channel_source).__name__}, expected Channels or an object with reset(rng) "
            "and step(); a file goes in trace="
        )
    return ModelPlayer(channel_source, config, num_envs)


def record_trace(
    env: str = DEFAULT_ID, *, episodes: int = 1, slots: int = EPISODE_SLOTS, seed: int = 0, **settings: Any
) -> Channels:
    """The true channels `(episodes, slots, M)`: episode i is what `reset(seed=seed + i)` plays."""
    checks.whole(1)("episodes", episodes)
    checks.whole(1)("slots", slots)
    checks.whole(0)("seed", seed)
    simulator = make_link(env, **settings).get_wrapper_attr("simulator")
    slots = min(slots, simulator.source.episode_slots)
    size = 3 * 48 * episodes * slots * simulator.config.num_elements
    checks.fits_in_memory(f"a trace of {episodes * slots:,} slots", size, "record fewer episodes or slots")
    recorded = []
    for episode in range(episodes):
        simulator.reset([seed + episode])
        played = [simulator.source.slot[0]]
        for slot in range(1, slots):
            simulator.source.advance(slot)
            played.append(simulator.source.slot[0])
        recorded.append(Channels.stack(played))
    return Channels.stack(recorded)
