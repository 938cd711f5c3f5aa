"""The rows of a report, from each policy's play and the reference solver on the same slots."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from baselines.core.problem import Solution, SolverError
from baselines.multi_user.any_objective.memory import SLOTS_AT_ONCE
from baselines.provenance import policies as provenance
from baselines.scoring import side_by_side
from baselines.scoring.episodes import Episode
from baselines.scoring.players import Player
from baselines.scoring.recording import Recording, record_episode
from baselines.scoring.report import Notes, sum_rate
from baselines.solving.methods import solve, solve_reference
from starris_env.core.quiet import without_warnings
from starris_env.link.slots import by_sides
from starris_env.problem.constraints import are_met, warn_of_flags
from starris_env.problem.functions import stored
from starris_env.simulation.model_player import ModelPlayer
from starris_env.simulation.probes import constraint_sizes
from starris_env.simulation.replay import true_channels


class _Sample(NamedTuple):
    """The slots of an episode on which SCA ran, and its mean weighted sum rate there."""

    slots: np.ndarray
    sca_rate: float


class _Reference(NamedTuple):
    """What the reference solver found in a batch of episodes."""

    objective: np.ndarray  # (episodes, slots)
    feasible: np.ndarray
    solutions: list[Solution]  # in the order of play and in parts of `SLOTS_AT_ONCE`; none if the sides change


@dataclasses.dataclass
class Table:
    """The rows, filled a batch of episodes at a time. `bar` counts the slots that are played or solved."""

    env: gym.Env
    players: list[Player]
    slots: int
    scored: bool
    sca: str | None
    metrics: list[str]
    notes: Notes
    bar: tqdm

    def __post_init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.metric_columns: list[str] = []  # the names in a row of what `metrics` asks for
        self.seeds: list[int] = []
        self.sca_slots = 0
        self.feasible: list[bool] = []  # whether the reference met the floors, slot by slot
        self.lowest = 0.0  # of the objectives that a score would count
        self.not_held_out: set[str] = set()  # the labels of those who played slots that they were fitted to
        self._config = self.env.get_wrapper_attr("config")
        self._fitted = {player.label: provenance.fitted_slots(player.policy) for player in self.players}
        self._misses: dict[str, list[np.ndarray]] = {}  # of each constraint in each slot, by who missed it

    @functools.cached_property
    def _constraint_sizes(self) -> np.ndarray:
        found = constraint_sizes(self._config)
        warn_of_flags(self._config, found)
        return found.sizes

    def _count_misses(self, who: str, constraints: np.ndarray) -> None:
        self._misses.setdefault(who, []).append(~are_met(constraints, self._constraint_sizes))

    def _solve(self, channels: Any, floors: np.ndarray) -> Solution:
        try:
            solution = solve_reference(channels, self._config, floors)
        except (ValueError, SolverError) as error:
            way_out = "The score needs the reference solver: for a table without one, pass score=False (--no-score)"
            kind = SolverError if isinstance(error, SolverError) else ValueError
            raise kind(f"{str(error).rstrip('.')}. {way_out}") from error
        if solution.constraints is not None:
            self._count_misses("the reference", solution.constraints)
        self.bar.update(len(floors))
        return solution

    def _reference(self, episodes: list[Episode]) -> _Reference:
        """Solve all slots, in parts whose users have the same sides."""
        self.bar.set_description("reference")
        channels = episodes[0].channels.stack([episode.channels for episode in episodes]).flat()
        sides = np.concatenate([episode.sides for episode in episodes])
        floors = np.repeat([episode.floors for episode in episodes], self.slots, axis=0)
        size = len(floors) if self._config.is_sum_rate else SLOTS_AT_ONCE
        objective = np.empty(len(floors))
        feasible = np.empty(len(floors), bool)
        solutions = []
        groups = by_sides(channels, sides)
        for group, alike in groups:
            indices = np.arange(len(floors))[group]
            for first in range(0, len(indices), size):
                part = slice(first, first + size)
                solution = self._solve(alike[part], floors[indices[part]])
                objective[indices[part]] = solution.objective
                feasible[indices[part]] = solution.feasible
                solutions.append(solution)
        shape = len(episodes), self.slots
        return _Reference(objective.reshape(shape), feasible.reshape(shape), solutions if len(groups) == 1 else [])

    def _repeats_in_a_batch(self, episodes: list[Episode]) -> bool:
        """Whether episodes that are played side by side have these slots. A user's model has to show it."""
        simulator = self.env.get_wrapper_attr("simulator")
        if not isinstance(simulator.source, ModelPlayer):
            return True
        if simulator.hooked:
            return False
        batch = simulator.sibling(len(episodes))
        with without_warnings():  # the env has given them
            batch.reset([episode.seed for episode in episodes])
        in_the_batch = true_channels(batch, self.slots).fingerprints()
        return np.array_equal(in_the_batch, [episode.fingerprints for episode in episodes])

    def _check_channels(self, player: Player, recording: Recording, episode: Episode) -> None:
        """Hold every slot that was played against the one that the reference solves."""
        played = recording.fingerprints
        if played is None:
            return
        differing = np.flatnonzero(played != episode.fingerprints[: len(played)])
        if 0 in differing:
            raise ValueError(
                "the same seed gave other channels a second time, so the policies cannot meet the same slots: a "
                "wrapper must pass the seed on, and a channel_source draw only from the rng that reset gets"
            )
        if differing.size and self.scored:
            raise ValueError(
                f"policy {player.label!r} met other channels in slot {differing[0]} than the reference solved. "
                "Steered channels have no score: pass score=False (--no-score), and compare the rewards. If nothing "
                "steers them, let the channel_source draw only from the rng that reset gets"
            )
        if differing.size:
            self.notes.add("The channels do not follow from the seed alone, so the policies met different slots.")

    def _play(
        self, player: Player, episodes: list[Episode], solutions: list[Solution], repeats: bool
    ) -> list[Recording]:
        """One player's recording of each episode."""
        self.bar.set_description(player.label)
        seeds = [episode.seed for episode in episodes]
        is_slow = getattr(player.policy, "is_slow", False) and not player.simulator.source.follows_actions
        if is_slow:
            known = solutions if player.is_reference else []
            side_by_side.solve_ahead(player, seeds, self.slots, known, self.bar.update)

        def progress(slots: int) -> None:
            if not is_slow:  # else they were counted as they were solved
                self.bar.update(slots)

        if repeats and side_by_side.allowed(player, self.env):
            return side_by_side.record_episodes(player, seeds, self.slots, self.metrics, progress)
        if not self.rows:  # compile and fill caches before the clock counts
            record_episode(player, self.env, seeds[0], slots=1, metrics=(), notes=self.notes)
        recordings = []
        for episode in episodes:
            recording = record_episode(player, self.env, episode.seed, self.slots, self.metrics, self.notes)
            self._check_channels(player, recording, episode)
            recordings.append(recording)
            progress(self.slots)
        return recordings

    def add(self, episodes: list[Episode], sca_counts: Iterator[int]) -> None:
        """Play and score these episodes. `sca_counts` says for each on how many slots SCA is to run."""
        reference = self._reference(episodes) if self.scored else None
        solutions = reference.solutions if reference else []
        repeats = self._repeats_in_a_batch(episodes)
        by_player = [self._play(player, episodes, solutions, repeats) for player in self.players]

        for index, episode in enumerate(episodes):
            recordings = [each[index] for each in by_player]
            slots = _common_length(recordings)
            reference_rate = None
            if reference:
                best = reference.objective[index, :slots]
                reference_rate = float(best.mean())
                self.lowest = min(self.lowest, best.min())
                self.feasible.extend(reference.feasible[index, :slots].tolist())
            sample = self._run_sca(episode, slots, min(next(sca_counts), slots))
            for player, recording in zip(self.players, recordings, strict=True):
                self._add_row(player, episode, recording, reference_rate, sample)
                self._gather_for_notes(player, episode, recording)
            self.seeds.append(episode.seed)

    def _run_sca(self, episode: Episode, slots: int, count: int) -> _Sample | None:
        """SCA on `count` slots, spread evenly over the `slots` that were played."""
        if not self.sca or not count:
            return None
        picked = np.arange(count) * slots // count
        found = solve(episode.channels[picked], self.sca, min_rates=episode.floors, config=self._config)
        self.sca_slots += count
        return _Sample(picked, float(np.mean(found.weighted_sum_rate)))

    def _add_row(
        self,
        player: Player,
        episode: Episode,
        recording: Recording,
        reference_rate: float | None,
        sample: _Sample | None,
    ) -> None:
        row = {
            "policy": player.label,
            "episode": len(self.seeds),
            "env_seed": episode.seed,
            "slots": recording.slots,
            "downlink_rate": None,  # which an own system leaves so
            "uplink_rate": None,
            **{name: float(np.mean(values)) for name, values in recording.columns.items()},
            "reward": float(recording.reward),
            "decision_s": recording.decision_s,
            "served_rate": float(recording.served.mean()),
            "reference_rate": reference_rate,
            "sca_rate": None if sample is None else sample.sca_rate,
            "sampled_rate": None if sample is None else float(recording.served[sample.slots].mean()),
            "maximised": player.maximised,
        }
        asked_for = recording.metrics
        if "sum_rate" in self.metrics:
            asked_for = {"sum_rate": sum_rate(row)} | asked_for
        if not self.rows:
            self.metric_columns = list(asked_for)
        self.rows.append(row | asked_for)

    def _gather_for_notes(self, player: Player, episode: Episode, recording: Recording) -> None:
        self.lowest = min(self.lowest, recording.objective.min())
        self._count_misses(repr(player.label), recording.constraints)
        fitted = self._fitted[player.label]
        if fitted is not None and np.isin(episode.fingerprints[: recording.slots], fitted[fitted > 0]).any():
            self.not_held_out.add(player.label)
        if abs(recording.reward - recording.link_reward) > 1e-6:
            score = " The score is still the link's own." if self.scored else ""
            self.notes.add(f"The reward is the wrapped env's, in every row.{score}")

    def drop_score(self) -> None:
        """Take back what a score is made of, once it has turned out to mean nothing."""
        self.scored = False
        for row in self.rows:
            row.update(served_rate=None, reference_rate=None)

    def note_constraints(self) -> None:
        """Say who misses which of the user's constraints."""
        misses = {who: np.concatenate(parts) for who, parts in self._misses.items()}
        num_constraints = max((missed.shape[1] for missed in misses.values()), default=0)
        for index in range(num_constraints):
            counts = [
                f"{who} in {missed[:, index].sum()} of {len(missed)} slots"
                for who, missed in misses.items()
                if missed[:, index].any()
            ]
            if counts:
                name = stored(self._config.constraints).removeprefix("own ")
                self.notes.add(f"The constraint {name}[{index}] is missed by {', and by '.join(counts)}.")


def _common_length(recordings: list[Recording]) -> int:
    """The number of slots that every policy played of one episode."""
    lengths = {recording.slots for recording in recordings}
    if len(lengths) > 1:
        raise ValueError(
            f"a wrapper ends an episode after {min(lengths)} slots for one policy and {max(lengths)} for "
            "another, so they do not meet the same slots: score without it"
        )
    return lengths.pop()
