"""A batch of links that step together. The single env and both vector envs are thin shells around it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.link import reward
from starris_env.link.scenario import Scenario, Source
from starris_env.link.settings import LinkSettings
from starris_env.propagation import draws
from starris_env.propagation.processes import SINUSOIDS
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout, Observer
from starris_env.simulation.own_channels import own_source
from starris_env.surface import hardware


def _bytes_per_env(scenario: Scenario) -> int:
    """A generous estimate of the state and one step's temporaries."""
    config = scenario.config
    past = config.csi_delay + config.csi_history
    return 2000 + scenario.frame_size * (70 + 22 * past + (50 * SINUSOIDS if config.fading == "jakes" else 0))


class Simulator:
    """`num_envs` independent links. Episode k of seed s is the same whatever the batch and whatever was played."""

    def __init__(self, config: LinkSettings, num_envs: int, channel_source: Any = None) -> None:
        self.config = config
        self.num_envs = checks.whole(1)("num_envs", num_envs)
        layout = ObservationLayout(config)
        self.scenario = scenario = layout.scenario
        checks.fits_in_memory(
            f"num_envs={num_envs:,} with num_elements={config.num_elements:,}",
            self.num_envs * _bytes_per_env(scenario),
            "use fewer envs, elements or past slots",
        )
        own = own_source(scenario, num_envs, channel_source)
        self.source: Source = own or scenario.fading(num_envs)
        self.actions = ActionLayout(config)
        self.observer = Observer(layout, own_channels=own is not None)
        self.seeds: list[int] = []
        self.slot = 0
        self._resets = np.zeros(num_envs, np.int64)  # since each env was seeded
        self._outcome_shape = num_envs, scenario.num_users + reward.NAMED_COLUMNS
        self._idle = np.empty((num_envs, config.num_elements, 2), complex)
        self.share = np.empty(num_envs)
        self.actions.command(np.zeros((num_envs, self.actions.size), np.float32), self._idle, self.share)
        self.surface, self._spare = self._idle.copy(), self._idle.copy()

    def require_reset(self) -> None:
        if not self.seeds:
            raise RuntimeError("the env has no slot yet: call reset() first")

    def reset(self, seeds: Sequence[int] | None) -> np.ndarray:
        """Begin the first episode of `seeds`, or with `None` the next episode of the current ones."""
        if seeds is None:
            self._resets += 1
        else:
            self._seed_keys, self.seeds, self._resets[:] = draws.seed_keys(seeds), list(seeds), 0
        numbers = [seed + resets for seed, resets in zip(self.seeds, self._resets.tolist(), strict=True)]
        episodes = self.scenario.episodes(numbers, draws.episode_keys(self._seed_keys, self._resets))
        self.floors = episodes.floors
        self.slot = 0
        self.surface[:] = self._idle
        self.observer.start(episodes, self.source.start(episodes, self.observer.past))
        return self.observer.observe(self.source.slot, 0, self.surface)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Play checked actions in the current slot and move on. Returns the observations and `reward`'s outcomes."""
        self.require_reset()
        config, scenario, surface = self.config, self.scenario, self._spare
        self.actions.command(actions, surface, self.share)
        outcome = np.zeros(self._outcome_shape)
        scenario.fill_rates(self.source.slot, self.actions.radiated(surface), self.share, actions, outcome)
        if config.reconfiguration_cost:
            outcome[:, reward.RECONFIGURATION] = config.reconfiguration_cost * hardware.change(surface, self.surface)
        reward.fill_reward(scenario.weights, self.floors, config.qos_penalty, outcome)
        self.source.advance(self.slot + 1)
        self.slot += 1
        self.surface, self._spare = surface, self.surface
        return self.observer.observe(self.source.slot, self.slot, surface), outcome

    def info(self, columns: Any) -> dict[str, Any]:
        """Name the columns of outcomes: one row as a list, or a transposed batch."""
        info = self.scenario.rate_info(columns)
        info["weighted_sum_rate"] = columns[reward.WEIGHTED_SUM_RATE]
        info["qos_met"] = columns[reward.QOS_MET] > 0
        info["cost"] = columns[reward.COST]
        if self.config.reconfiguration_cost:
            info["reconfiguration_cost"] = columns[reward.RECONFIGURATION]
        return info
