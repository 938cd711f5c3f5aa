"""A batch of links that step together. The single env and both vector envs are thin shells around it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from starris_env.core import checks
from starris_env.core.quiet import without_warnings
from starris_env.link import reward
from starris_env.link.features import ARRAY_PATH
from starris_env.link.settings import EPISODE_SLOTS, FEEDBACK_SLOTS, LinkSettings
from starris_env.link.units import warn_of_units
from starris_env.problem import constraints
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.trial import ensure_tried
from starris_env.propagation import draws
from starris_env.scenarios import KINDS
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.hooked_player import HookedPlayer
from starris_env.simulation.observation import OPEN_BOUND, FeedbackObserver, ObservationLayout, Observer
from starris_env.simulation.probes import constraint_sizes
from starris_env.surface import hardware


class Simulator:
    """`num_envs` independent links. Episode k of seed s is the same whatever the batch and whatever was played."""

    meter: ClassVar[Any] = None  # while a method trains: told of the rewards in every slot that this process plays
    _is_sibling = False

    def __init__(self, config: LinkSettings, num_envs: int, channel_source: Any = None) -> None:
        self.num_envs = checks.whole(1)("num_envs", num_envs)
        self.channel_source = channel_source
        supply = KINDS[config.SCENARIO].supply(config, channel_source, self.num_envs)
        self.config = config = supply.config
        idle = config.idle_settings() | supply.idle
        config.warn_of_idle(idle)
        warn_of_units(config, idle)
        self.source = supply.source
        self.hooked = self.source if isinstance(self.source, HookedPlayer) else None

        layout = ObservationLayout(config, self.source.observed_size)
        observer_type = Observer if config.shows_channels else FeedbackObserver
        self.observer = observer_type(layout, own_channels=not supply.is_built_in)
        self.scenario = scenario = layout.scenario
        self.actions = ActionLayout(config)
        # Own controls leave the rates alone unless a function reads them, and only a source can use them otherwise.
        self._is_sum_rate = config.features.isdisjoint(ARRAY_PATH) if self.hooked else config.is_sum_rate
        self._weights = np.broadcast_to(scenario.weights, (num_envs, scenario.num_users))
        self.seeds: list[int] = []
        self.slot = 0
        self._seed_keys = np.zeros(num_envs, np.uint64)
        self._resets = np.zeros(num_envs, np.int64)  # since each env was seeded
        self._outcome_shape = num_envs, scenario.num_users + reward.NAMED_COLUMNS
        self._idle = np.empty((num_envs, config.num_elements, 2), complex)
        self.share = np.empty(num_envs)
        self.actions.command(np.zeros((num_envs, self.actions.size), np.float32), self._idle, self.share)
        self.surface, self._spare = self._idle.copy(), self._idle.copy()

    @property
    def interface(self) -> tuple[Any, ...]:
        """All that decides the spaces, and which entry of them is which."""
        layout = self.observer.layout
        return self.scenario.frame_layout, layout.frames_end, layout.size, self.observer.bound, self.actions.size

    @property
    def whole_episode_slots(self) -> int:
        """The slots of a trace's episode, or else of the ids' usual one."""
        usual = EPISODE_SLOTS if self.config.shows_channels else FEEDBACK_SLOTS
        return usual if self.source.episode_slots == math.inf else int(self.source.episode_slots)

    @functools.cached_property
    def _constraint_sizes(self) -> np.ndarray:
        """They are found in the first step, once the user's functions have passed their trial."""
        found = constraint_sizes(self.config)
        if not self._is_sibling:
            constraints.warn_of_flags(self.config, found)
            constraints.warn_of_useless_penalty(self.config, found)
        return found.sizes

    def require_reset(self) -> None:
        if not self.seeds:
            raise RuntimeError("the env has no slot yet: call reset() first")

    def require_known_slots(self, what: str, way_out: str) -> None:
        """Refuse something that needs each slot's channels and objective to be the same whatever is played."""
        if self.source.follows_actions:
            raise ValueError(
                f"{what} cannot serve a flight, or a channel_source that is steered or has reward(): {way_out}"
            )

    def refuse_hooks(self, what: str, way_out: str) -> None:
        """Refuse something that knows only the link's own observation and reward."""
        if self.hooked:
            raise ValueError(
                f"{what} cannot serve a flight, or a channel_source that is steered or has observe() or reward(): "
                f"{way_out}"
            )

    @property
    def sides(self) -> np.ndarray:
        """`(envs, ·)`: the users' true sides in the current slot."""
        return self.hooked.sides if self.hooked else np.tile(self.source.slot.sides, (self.num_envs, 1))

    def slot_of(self, env: int) -> Any:
        """A copy of one env's true channels."""
        self.require_reset()
        return self.source.slot_of(env)

    def _observe(self) -> np.ndarray:
        observations = self.observer.observe(self.source.slot, self.slot, self.surface)
        if not self.hooked:
            return observations
        added = np.minimum(np.maximum(self.hooked.observe(), -OPEN_BOUND), OPEN_BOUND)
        return np.concatenate([observations, added], axis=1, dtype=np.float32)

    def sibling(self, num_envs: int = 1, **changes: Any) -> "Simulator":
        """Another simulator of the same channels. It reads no file and gives no warning again."""
        source = getattr(self.source, "whole", self.channel_source)
        with without_warnings():
            sibling = Simulator(dataclasses.replace(self.config, trace=None, **changes), num_envs, source)
        sibling._is_sibling = True
        return sibling

    def take_seeds_from(self, other: "Simulator") -> None:
        """Go on from the episodes that another simulator has reached."""
        self.seeds, self._seed_keys, self._resets = other.seeds, other._seed_keys, other._resets

    def reset(self, seeds: Sequence[int | None] | None) -> np.ndarray:
        """Begin the first episode of each env's seed, or with `None` the next episode of its current one."""
        if self.meter and self.seeds and not self.slot:  # a slot that was seen and never played
            self.meter(np.full(self.num_envs, np.nan))
        self._resets += 1
        given = {env: seed for env, seed in enumerate(seeds or ()) if seed is not None}
        if given:
            self.seeds = [given[env] if env in given else self.seeds[env] for env in range(self.num_envs)]
            self._seed_keys[list(given)] = draws.seed_keys(list(given.values()))
            self._resets[list(given)] = 0
        numbers = [seed + resets for seed, resets in zip(self.seeds, self._resets.tolist(), strict=True)]
        episodes = self.scenario.episodes(numbers, draws.episode_keys(self._seed_keys, self._resets))
        self.floors = episodes.floors
        self.slot = 0
        self.surface[:] = self._idle
        self.observer.start(episodes, self.source.start(episodes, self.observer.past))
        return self._observe()

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Play checked actions in the current slot and move on. Returns the observations and `reward`'s outcomes."""
        self.require_reset()
        config, surface = self.config, self._spare
        self.actions.command(actions, surface, self.share)
        radiated = self.actions.radiated(surface)
        if self.hooked:
            outcome = self._play_by_sides(self.hooked, surface, radiated, actions)
        elif self._is_sum_rate:
            outcome = np.zeros(self._outcome_shape)
            self.scenario.fill_rates(self.source.slot, radiated, self.share, actions, outcome)
        else:
            outcome = self._play(self.source.slot, surface, actions)
        self.observer.witness(self.source.slot, self.slot, radiated)

        if config.reconfiguration_cost:
            outcome[:, reward.RECONFIGURATION] = config.reconfiguration_cost * hardware.change(surface, self.surface)
        reward.fill_reward(self.scenario.weights, self.floors, config.qos_penalty, self._is_sum_rate, outcome)
        if config.constraints is not None:
            values = outcome[:, self.scenario.num_users : -reward.NAMED_COLUMNS]
            outcome[:, reward.QOS_MET] *= constraints.are_met(values, self._constraint_sizes).all(axis=1)
        if self.hooked:
            self._move_on_with_hooks(self.hooked, actions, outcome)
        else:
            self.source.advance(self.slot + 1)
        if self.meter:
            self.meter(outcome[:, reward.REWARD])
        self.slot += 1
        self.surface, self._spare = surface, self.surface
        return self._observe(), outcome

    def _play(self, slots: Any, surface: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Outcomes with their rates, constraints and objective, for any problem."""
        entries = actions.astype(float) if actions.dtype == np.float32 else actions.clip(-1e100, 1e100)
        design = Design(surface.mT, self.actions.read_controls(np, entries))
        ensure_tried(self.config, slots, design)
        link = play(self.config, slots, design, self._weights[: len(actions)])
        objective, values = judge(link)
        outcome = np.concatenate([link.rates, values, np.zeros((len(actions), reward.NAMED_COLUMNS))], axis=1)
        outcome[:, reward.OBJECTIVE] = objective
        return outcome

    def _play_by_sides(
        self, source: HookedPlayer, surface: np.ndarray, radiated: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        """The slots with the same sides form a batch."""
        batches = source.batches()
        parts = []
        for envs, slots in batches:
            if self._is_sum_rate:
                of_link = np.ascontiguousarray(actions[envs, : self.actions.link_entries])
                part = np.zeros((len(of_link), self._outcome_shape[1]))
                self.scenario.fill_rates(slots, radiated[envs], self.share[envs], of_link, part)
            else:
                part = self._play(slots, surface[envs], actions[envs])
            parts.append(part)
        if len(parts) == 1:
            return parts[0]
        outcome = np.empty((self.num_envs, parts[0].shape[1]))
        for (envs, _), part in zip(batches, parts, strict=True):
            outcome[envs] = part
        return outcome

    def _move_on_with_hooks(self, source: HookedPlayer, actions: np.ndarray, outcome: np.ndarray) -> None:
        """Steer, step and pay, in that order. What a source pays takes the objective's place in the reward."""
        if source.is_steered:
            source.steer(self.actions.read_own_controls(actions[:, self.actions.link_entries :]))
        source.advance(self.slot + 1)
        if source.pays:
            paid = source.pay(outcome[:, : self.scenario.num_users])
            penalties = self.config.qos_penalty * outcome[:, reward.COST] + outcome[:, reward.RECONFIGURATION]
            outcome[:, reward.REWARD] = paid - penalties

    def skip(self) -> np.ndarray:
        """Move on without playing. Returns the observations."""
        self.require_known_slots("a look at the slots ahead", "they depend on the actions, so play the env")
        self.source.advance(self.slot + 1)
        self.slot += 1
        return self._observe()

    def info(self, columns: Any) -> dict[str, Any]:
        """Name the columns of outcomes: one row as a list, or a transposed batch."""
        info = self.scenario.rate_info(columns)
        info["weighted_sum_rate"] = columns[reward.WEIGHTED_SUM_RATE]
        if not self._is_sum_rate:
            info["objective"] = columns[reward.OBJECTIVE]
        if self.config.constraints is not None:
            info["constraints"] = np.array(columns[self.scenario.num_users : -reward.NAMED_COLUMNS]).T
        info["qos_met"] = columns[reward.QOS_MET] > 0
        info["cost"] = columns[reward.COST]
        if self.config.reconfiguration_cost:
            info["reconfiguration_cost"] = columns[reward.RECONFIGURATION]
        if self.hooked:
            info |= self.hooked.info(batched=not isinstance(columns, list))
        return info
