"""Recorded channels as a `Source`, and the parts of them that are held out."""

import functools
from typing import Any

import numpy as np

from starris_env.link.scenario import Episodes, Source
from starris_env.link.settings import LinkSettings
from starris_env.link.slots import Slots
from starris_env.simulation.adoption import powered

_VALIDATION_SHARE = 0.1
_TEST_SHARE = 0.2
_SMALLEST_SPLIT = 3  # episodes or slots


def can_split(trace: Slots) -> bool:
    return max(trace.shape, default=1) >= _SMALLEST_SPLIT


def part_of(trace: Slots, split: str | None) -> Slots:
    """The first 70 % for "train", the next 10 % for "validation" or the last 20 % for "test"; else all.

    They are shares of the episodes if there are enough, and else of each episode's slots.
    """
    if split is None or split == "all":
        return trace
    if not can_split(trace):
        raise ValueError(f"trace_split={split!r} needs at least 3 episodes or 3 slots, and the trace has {trace.shape}")
    by_episodes = trace.shape[0] >= _SMALLEST_SPLIT
    count = trace.shape[0] if by_episodes else trace.shape[1]
    first_test = count - max(round(_TEST_SHARE * count), 1)
    first_validation = first_test - max(round(_VALIDATION_SHARE * count), 1)
    parts = {
        "train": slice(first_validation),
        "validation": slice(first_validation, first_test),
        "test": slice(first_test, count),
    }
    return trace[parts[split]] if by_episodes else trace[:, parts[split]]


class TracePlayer(Source):
    """Plays recorded episodes in turn, from number `seed` modulo their count. `whole` is the trace as it was given."""

    def __init__(self, whole: Slots, config: LinkSettings) -> None:
        if len(whole.shape) > 2 or 0 in whole.shape:
            raise ValueError(f"the trace's leading axes are {whole.shape}, expected (slots,) or (episodes, slots)")
        self.whole = whole
        self._config = config
        trace = part_of(whole, config.trace_split)
        self.tape = powered(config, trace.flat())
        total = self.tape.shape[0]
        length = trace.shape[1] if len(trace.shape) == 2 else min(total, config.trace_episode_slots)
        self.episode_slots = length
        # A last, short stretch starts early instead, so that every episode is equally long and no slot is dropped.
        self._starts = np.minimum(np.arange(0, total, length), total - length)
        self.num_episodes = len(self._starts)

    @functools.cached_property
    def fingerprints(self) -> np.ndarray:
        return self.tape.fingerprints()

    def sample(self) -> Slots:
        """Flat slots by which to measure the channels: all of them, whichever part is played."""
        return powered(self._config, self.whole.flat())

    def start(self, episodes: Episodes, past: int) -> list[Any]:
        self._first = self._starts[[number % len(self._starts) for number in episodes.numbers]]
        self.advance(0)
        return [self.slot] * past

    def advance(self, slot: int) -> None:
        self.slot = self.tape[self._first + int(min(slot, self.episode_slots - 1))]
