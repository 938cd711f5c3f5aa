"""The native batched environment behind `gym.make_vec`."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from starris_env.core import checks
from starris_env.envs.link_view import LinkView
from starris_env.envs.registration import EPISODE_SLOTS, warn_of_time_limit
from starris_env.link import reward
from starris_env.scenarios import make_config
from starris_env.simulation.simulator import Simulator


class StarRISVectorEnv(LinkView, VectorEnv):
    """`num_envs` copies of `StarRISEnv` in one process. With seed s, env i plays the single env's seed s + i.

    All episodes end together. The step after that resets them, or in `autoreset_mode` "SameStep" the last step.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        channel_source: Any = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: Any,
    ) -> None:
        self.render_mode = checks.optional(checks.one_of("rgb_array"))("the vector env's render_mode", render_mode)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        checks.known("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._limit = math.inf
        if max_episode_steps not in (None, -1):
            self._limit = checks.whole(1)("max_episode_steps", max_episode_steps)
        config = make_config(settings, "render_mode", "channel_source", "max_episode_steps", "autoreset_mode")
        self.simulator = Simulator(config, num_envs, channel_source)
        warn_of_time_limit(self._limit, self.simulator)
        self.num_envs = self.simulator.num_envs
        self._recent_rates: deque[np.ndarray] = deque(maxlen=EPISODE_SLOTS)
        self.single_observation_space, self.single_action_space = self._make_spaces()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def channels(self) -> Any:
        """A copy of the true channels of each env's slot about to be played; a list, if their sides may differ."""
        self.simulator.require_reset()
        if self.simulator.hooked:
            return [self.simulator.slot_of(env) for env in range(self.num_envs)]
        return self.simulator.source.slot[:]

    @property
    def min_rates(self) -> np.ndarray:
        """`(num_envs, users)` QoS floors of the current episodes in bit/s/Hz."""
        self.simulator.require_reset()
        return self.simulator.floors.copy()

    def _seeds(self, seed: Any) -> list[int | None]:
        """One seed for each env. `None` goes on to the env's next episode, unless it has never had a seed."""
        if isinstance(seed, Sequence | np.ndarray):
            seeds = [checks.optional(checks.whole(0))("seed", each) for each in seed]
            if len(seeds) != self.num_envs:
                raise ValueError(f"seed has {len(seeds)} entries, expected one for each of {self.num_envs} envs")
        elif seed is None:
            seeds = [None] * self.num_envs
        else:
            first = checks.whole(0)("seed", seed)
            seeds = list(range(first, first + self.num_envs))
        if not self.simulator.seeds and None in seeds:
            first = int(self.np_random.integers(2**62))
            seeds = [first + index if each is None else each for index, each in enumerate(seeds)]
        return seeds

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise ValueError("reset_mask picks some envs, but these reset together: use vectorization_mode='sync'")
        seeds = self._seeds(seed)
        self._take_up_settings(options)
        super().reset(seed=seeds[0])
        self._recent_rates.clear()
        self._shown[0] = observations = self.simulator.reset(seeds)
        return observations, {}

    @property
    def _ended(self) -> bool:
        return self.simulator.slot >= min(self._limit, self.simulator.source.episode_slots)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        simulator, count = self.simulator, self.num_envs
        actions = simulator.actions.check(actions, (count,))
        if self._ended:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise RuntimeError("the episodes have ended, and autoreset is disabled: call reset()")
            return self.reset()[0], np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), {}
        observations, outcomes = simulator.step(actions)
        self._shown[0] = observations
        if self.render_mode:
            self._recent_rates.append(outcomes[:, : simulator.scenario.num_users])
        columns = outcomes.T.copy()
        ended = self._ended
        terminated = simulator.source.terminates and simulator.slot >= simulator.source.episode_slots
        truncated = simulator.slot >= self._limit if simulator.source.terminates else ended
        info = self._with_masks(simulator.info(columns))
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            info = self._with_masks({"final_obs": np.fromiter(observations, object), "final_info": info})
            observations = self.reset()[0]
        return observations, columns[reward.REWARD], np.full(count, terminated), np.full(count, truncated), info

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}

    def render(self) -> Any:
        """A picture of each env."""
        if self.render_mode is None:
            raise ValueError("render() draws nothing without a render_mode: pass render_mode='rgb_array'")
        renderer = self._open_renderer()
        histories = ([rates[env] for rates in self._recent_rates] for env in range(self.num_envs))
        return tuple(renderer.draw(self.simulator, history, env) for env, history in enumerate(histories))
