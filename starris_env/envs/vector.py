"""The native batched environment behind `gym.make_vec`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from starris_env.core import checks
from starris_env.envs.registration import EPISODE_SLOTS
from starris_env.envs.single import LinkView
from starris_env.link import reward
from starris_env.scenarios import make_config
from starris_env.simulation.simulator import Simulator


class StarRISVectorEnv(LinkView, VectorEnv):
    """`num_envs` copies of `StarRISEnv` in one process. With seed s, env i plays the single env's seed s + i.

    All episodes end together, and the step after that resets them (Gymnasium's next-step mode).
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        channel_source: Any = None,
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError("the native vector env does not render: pass vectorization_mode='sync' to gym.make_vec")
        limit = math.inf
        if max_episode_steps not in (None, -1):
            limit = checks.whole(1)("max_episode_steps", max_episode_steps)
        self.simulator = simulator = Simulator(make_config(settings), num_envs, channel_source)
        self._episode_slots = min(limit, simulator.source.episode_slots)
        self.num_envs = simulator.num_envs
        self.single_action_space = simulator.actions.space()
        self.single_observation_space = simulator.observer.layout.space(simulator.observer.bound)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def channels(self) -> Any:
        """A copy of the true channels of each env's slot about to be played."""
        self.simulator.require_reset()
        return self.simulator.source.slot[:]

    @property
    def min_rates(self) -> np.ndarray:
        """`(num_envs, users)` QoS floors of the current episodes in bit/s/Hz."""
        self.simulator.require_reset()
        return self.simulator.floors.copy()

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("reset_mask picks some envs, but these reset together: use vectorization_mode='sync'")
        if seed is None and not self.simulator.seeds:
            seed = int(self.np_random.integers(2**62))
        if seed is None:
            return self.simulator.reset(None), {}
        if isinstance(seed, Sequence | np.ndarray):
            seeds = [checks.whole(0)("seed", each) for each in seed]
            if len(seeds) != self.num_envs:
                raise ValueError(f"seed has {len(seeds)} entries, expected one for each of {self.num_envs} envs")
        else:
            first = checks.whole(0)("seed", seed)
            seeds = list(range(first, first + self.num_envs))
        super().reset(seed=seeds[0])
        return self.simulator.reset(seeds), {}

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        simulator, count = self.simulator, self.num_envs
        actions = simulator.actions.check(actions, (count,))
        if simulator.slot >= self._episode_slots:
            return simulator.reset(None), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), {}
        observations, outcomes = simulator.step(actions)
        columns = outcomes.T.copy()
        info = simulator.info(columns)
        info |= {f"_{key}": np.ones(count, bool) for key in info}
        truncated = np.full(count, simulator.slot >= self._episode_slots)
        return observations, columns[reward.REWARD], np.zeros(count, bool), truncated, info
