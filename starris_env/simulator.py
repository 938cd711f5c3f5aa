"""A batch of links that step together. The single env and both vector envs are thin shells around it."""

from typing import Any, Protocol

import numpy as np

from starris_env import checks, draws, hardware, link
from starris_env.channels import Channels
from starris_env.config import Config
from starris_env.fading import FadingModel
from starris_env.observation import Observer
from starris_env.processes import SINUSOIDS
from starris_env.reachability import warn_if_unreachable
from starris_env.sources import own_source
from starris_env.surface import ActionLayout


class Source(Protocol):
    """Where a simulator's true channels come from."""

    slot: Channels  # the current slot of each env, flat
    episode_slots: float  # slots until the source runs out
    num_episodes: float  # episodes until it repeats

    def start(self, seeds: list[int], episode: int, keys: np.ndarray, gains: np.ndarray, past: int) -> list[Channels]:
        """Go to slot 0 of the seeds' episode, whose random `keys` and SNR amplitude `gains` are given.

        Returns the `past` slots before it, oldest first.
        """

    def advance(self, slot: int) -> None:
        """Go on to `slot`, the next one."""


def _bytes_per_env(config: Config) -> int:
    """A generous estimate of the state and one step's temporaries."""
    past = config.csi_delay + config.csi_history
    return 2000 + config.num_elements * (400 + 130 * past + (300 * SINUSOIDS if config.fading == "jakes" else 0))


class Simulator:
    """`num_envs` independent links. Episode k of seed s is the same whatever the batch and whatever was played."""

    def __init__(self, config: Config, num_envs: int, channel_source: Any = None) -> None:
        self.config = config
        self.num_envs = checks.whole(1)("num_envs", num_envs)
        checks.fits_in_memory(
            f"num_envs={num_envs:,} with num_elements={config.num_elements:,}",
            self.num_envs * _bytes_per_env(config),
            "use fewer envs, elements or past slots",
        )
        own = own_source(config, num_envs, channel_source)
        self.source: Source = own or FadingModel(config, num_envs)
        if own is None:
            warn_if_unreachable(config)
        self.actions = ActionLayout(config)
        self.observer = Observer(config, own_channels=own is not None)
        self.seeds: list[int] = []
        self.slot = 0
        self._weights = np.array(config.weights)
        self._episode = 0
        self._idle = np.empty((num_envs, config.num_elements, 2), complex)
        self.share = np.empty(num_envs)
        self.actions.command(np.zeros((num_envs, self.actions.size), np.float32), self._idle, self.share)
        self.surface, self._spare = self._idle.copy(), self._idle.copy()

    def require_reset(self) -> None:
        if not self.seeds:
            raise RuntimeError("the env has no slot yet: call reset() first")

    def reset(self, seeds: list[int] | None) -> np.ndarray:
        """Begin the first episode of `seeds`, or with `None` the next episode of the current ones."""
        if seeds is None:
            self._episode += 1
        else:
            self._seed_keys, self.seeds, self._episode = draws.seed_keys(seeds), seeds, 0
        config, keys = self.config, draws.subkeys(self._seed_keys, self._episode)
        snr_db = np.full(self.num_envs, config.snr_db)
        if config.snr_range_db is not None:
            low, high = config.snr_range_db
            snr_db = low + (high - low) * draws.uniforms(draws.subkeys(keys, draws.Purpose.SNR.value), 1)[:, 0]
        gains = 10 ** ((snr_db - config.snr_db) / 20)
        self.floors = config.floors_at(snr_db)
        self.slot = 0
        self.surface[:] = self._idle
        earlier = self.source.start(self.seeds, self._episode, keys, gains, self.observer.past)
        self.observer.start(keys, snr_db, gains, earlier)
        return self.observer.observe(self.source.slot, 0, self.surface)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Play checked actions in the current slot and move on. Returns the observations and `link` outcomes."""
        self.require_reset()
        config, surface = self.config, self._spare
        self.actions.command(actions, surface, self.share)
        outcome = np.zeros((self.num_envs, link.OUTCOME_SIZE))
        link.fill_rates(*self.source.slot.arrays(), self.actions.radiated(surface), self.share, outcome)
        if config.reconfiguration_cost:
            outcome[:, link.RECONFIGURATION] = config.reconfiguration_cost * hardware.change(surface, self.surface)
        link.fill_reward(self._weights, self.floors, config.qos_penalty, outcome)
        self.source.advance(self.slot + 1)
        self.slot += 1
        self.surface, self._spare = surface, self.surface
        return self.observer.observe(self.source.slot, self.slot, surface), outcome

    def info(self, outcome: Any) -> dict[str, Any]:
        """Name the columns of outcomes: one row as a list, or a transposed batch."""
        info = {
            "downlink_rate": outcome[link.DOWNLINK_RATE],
            "uplink_rate": outcome[link.UPLINK_RATE],
            "weighted_sum_rate": outcome[link.WEIGHTED_SUM_RATE],
            "qos_met": outcome[link.QOS_MET] > 0,
            "cost": outcome[link.COST],
        }
        if self.config.reconfiguration_cost:
            info["reconfiguration_cost"] = outcome[link.RECONFIGURATION]
        return info
