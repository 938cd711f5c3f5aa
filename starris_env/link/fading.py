"""The one fading engine. A scenario lists its links, and turns their coefficients into channels."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from starris_env.link.scenario import Episodes, Source
from starris_env.link.settings import LinkSettings
from starris_env.propagation.processes import GaussMarkov, Jakes


class FadingModel(Source):
    """Seeded fading: link i has `sizes[i]` Gaussian coefficients with the spread `doppler_hz[i]`."""

    positions: np.ndarray | None = None  # (envs, 1 + users, 2), where the model has a geometry

    def __init__(self, config: LinkSettings, sizes: Sequence[int], doppler_hz: Sequence[float]) -> None:
        cycles = np.repeat(doppler_hz, sizes) * config.slot_s
        self._process = (
            Jakes(cycles) if config.fading == "jakes" else GaussMarkov(cycles, config.fading == "independent")
        )

    @abc.abstractmethod
    def _begin(self, episodes: Episodes) -> None:
        """Draw what is fixed for an episode."""

    @abc.abstractmethod
    def _fill(self, slot: int, gaussian: np.ndarray) -> None:
        """Set `self.slot` from the coefficients' `(envs, 2, count)` real and imaginary parts."""

    def start(self, episodes: Episodes, past: int) -> list[Any]:
        self._begin(episodes)
        earlier = []
        if past:
            self._process.start(episodes.keys, -1)
            for slot in range(-1, -past - 1, -1):
                self.advance(slot)
                earlier.append(self.slot[:])
        self._process.start(episodes.keys, 1)
        self._fill(0, self._process.value)
        return earlier[::-1]

    def advance(self, slot: int) -> None:
        self._process.move(slot)
        self._fill(slot, self._process.value)
