"""Play any policies on the same seeded slots, and score them against the optimum."""

import contextlib
import copy
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from baselines.core.seeds import episode_seeds
from baselines.provenance.assistance import choices_of
from baselines.provenance.layers import Layer
from baselines.provenance.wrappers import layers_of, own_wrappers
from baselines.scoring.baseline_player import baseline_player
from baselines.scoring.episodes import distinct_episodes, episode_slots
from baselines.scoring.own_player import own_player
from baselines.scoring.players import Player
from baselines.scoring.report import Notes, Report
from baselines.scoring.rewiring import frozen
from baselines.scoring.table import Table
from baselines.solving.references import reference_method, sca_method
from starris_env import StarRISEnv
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID
from starris_env.files import storage
from starris_env.link.settings import LinkSettings

_SCA_SLOTS = 40
_SCA_MAX_ELEMENTS = 256
_BATCH_VALUES = 2**23  # observed values in a batch of episodes
_MAX_BATCH = 64


def _sca_method(config: LinkSettings, sca_slots: int | None) -> tuple[str | None, int]:
    if sca_slots is None:
        sca_slots = _SCA_SLOTS if config.num_elements <= _SCA_MAX_ELEMENTS else 0
    method = sca_method(config)
    if not checks.whole(0)("sca_slots", sca_slots) or method is None:
        return None, 0
    return method, sca_slots


def _check_labels(policies: Any) -> None:
    if not isinstance(policies, Mapping) or not policies or not all(isinstance(label, str) for label in policies):
        raise ValueError("policies must map at least one text label to a policy, as in {'mine': model}")


def _made(env: Any, settings: dict[str, Any]) -> gym.Env:
    if settings and not isinstance(env, str):
        raise ValueError(f"{', '.join(settings)} cannot change an env that is already made: pass its id instead")
    if settings.keys() & {"trace", "channel_source"}:
        # Without the ids' time limit, episodes last as long as a trace's.
        settings = {"max_episode_steps": -1} | settings
    made = gym.make(env, **settings) if isinstance(env, str) else env
    if not isinstance(getattr(made, "unwrapped", None), StarRISEnv):
        raise ValueError(
            f"env is {env}, expected the id of a starris env, or one that gym.make returned. A model brings its own "
            "VecNormalize or VecFrameStack"
        )
    return made


def _player(label: str, policy: Any, env: gym.Env, layers: list[Layer], notes: Notes) -> Player:
    if isinstance(policy, str):
        return baseline_player(label, policy, {}, env, layers, notes)
    if isinstance(policy, tuple) and len(policy) == 2:
        name, options = policy
        return baseline_player(label, name, options, env, layers, notes)
    if hasattr(policy, "predict") or callable(policy):
        return own_player(label, policy, env, layers, notes)
    raise ValueError(
        f"policy {label!r} is a {type(policy).__name__}, expected an SB3 model, a function or a solver's name"
    )


def _with_the_agents_choices(policies: Mapping[str, Any]) -> Mapping[str, Any]:
    """The zero action is that of the assisted agents beside it, as its solver's task depends on what they choose."""
    choices = {choices_of(policy) for policy in policies.values()} - {None}
    plain = [label for label, policy in policies.items() if isinstance(policy, str) and policy == "zero-action"]
    if not plain or not choices:
        return policies
    if len(choices) > 1:
        raise ValueError(
            "the agents choose different things behind Assisted, so each has a zero action of its own: score them "
            "apart, or name it as ('zero-action', {'chooses': [...]})"
        )
    return {**policies, **dict.fromkeys(plain, ("zero-action", {"chooses": choices.pop()}))}


def _trial_reward(env: gym.Env, seed: int) -> float:
    """The reward of a fixed action in an episode's first slot."""
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    env.reset(seed=seed)
    _, reward, *_ = env.step(space.sample())
    return float(reward)


@contextlib.contextmanager
def _watching_the_reward(env: gym.Env, seed: int, notes: Notes) -> Iterator[None]:
    """Warn if the user's wrappers pay the same action differently before and after."""
    wrappers = own_wrappers(env)
    if not wrappers:
        yield
        return
    before = _trial_reward(env, seed)
    yield
    if not np.allclose(before, _trial_reward(env, seed)):
        notes.warn(
            f"The reward behind {', '.join(wrappers)} changes with time or chance, so the rows met different ones."
        )


def _progress_bar(total: int, progress: bool | None) -> tqdm:
    if progress is None:  # only in a terminal, and after a second
        return tqdm(total=total, unit="slot", leave=False, disable=None, delay=1)
    return tqdm(total=total, unit="slot", leave=False, disable=not progress)


def _fill(table: Table, seeds: list[int], num_episodes: int, sca_slots: int) -> None:
    """Play the seeds' episodes in batches, with SCA's slots spread evenly over them."""
    each, left_over = divmod(sca_slots, num_episodes)
    sca_counts = (each + 1 if index < left_over else each for index in range(num_episodes))
    episode_values = table.slots * table.env.get_wrapper_attr("simulator").scenario.frame_size
    batch_size = min(max(_BATCH_VALUES // episode_values, 1), _MAX_BATCH)
    upcoming = distinct_episodes(table.env, seeds, table.slots, table.notes)
    while batch := list(itertools.islice(upcoming, batch_size)):
        table.add(batch, sca_counts)


def _note_feasibility(table: Table, config: LinkSettings, notes: Notes) -> None:
    floors = "floors" if config.constraints is None else "floors and constraints"
    if table.scored and not any(table.feasible):
        notes.add(f"The reference meets the {floors} in no slot, so there is no score. Compare the rewards.")
    elif not all(table.feasible):
        notes.add(
            f"The reference meets the {floors} in only {sum(table.feasible)} of {len(table.feasible)} slots, so the "
            "score rests on those. The reward covers all."
        )


def _note_fitting(table: Table, own_channels: bool, notes: Notes) -> None:
    for player in table.players:
        if player.label in table.not_held_out:
            notes.warn(
                f"Policy {player.label!r} was fitted to slots that it is scored on, so its figures are not held out: "
                "score with trace_split='test' (--trace-split test), or on other channels."
            )
        if own_channels and getattr(player.policy, "fitted_to_built_in", False):
            notes.warn(
                f"Policy {player.label!r} is fitted to the built-in fading: give solver_policy the channel_source."
            )


def evaluate(
    policies: Mapping[str, Any],
    env: str | gym.Env = DEFAULT_ID,
    *,
    episodes: int = 20,
    seed: int = 0,
    split: str = "test",
    sca_slots: int | None = None,
    progress: bool | None = None,
    metrics: Sequence[str] = (),
    score: bool = True,
    **settings: Any,
) -> Report:
    """Play each policy through the same episodes, and score it against the reference solver on the true channels.

    Args:
        policies: labels, each with an SB3 model, a function from observation to action, a baseline's name, or
            `(name, options)`. A policy that has `reset()` is reset before each episode.
        env: an id, with `settings` as the keywords of `gym.make`; or an env. Its wrappers' reward holds for every
            policy, and a model also gets the normalising or stacking that it was trained behind.
        episodes: how many; a longer evaluation begins with a shorter one's episodes.
        seed: picks a set of episodes. Their env seeds lie in a range that training never uses.
        split: "test", or "validation" for choosing between policies. A trace is divided by `trace_split` instead.
        sca_slots: on how many slots, spread over all episodes, to run SCA for the ratio to it. By default 40, or
            none above 256 elements.
        progress: whether to show a bar. By default only a long evaluation shows one, in a terminal.
        metrics: "sum_rate" or entries of the env's `info`, whose means over each episode become columns.
        score: with `False` the reference is not solved, for a task in which the link's objective means nothing.
            Steered channels never have one.
    """
    _check_labels(policies)
    policies = _with_the_agents_choices(policies)
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    seeds = episode_seeds(split, seed, episodes)
    made = _made(env, settings)
    layers = layers_of(made)
    notes = Notes()
    with frozen(made):
        made.reset(seed=seeds[0])  # settings that wait for the next episode apply
        simulator = made.get_wrapper_attr("simulator")
        config = simulator.config
        slots = episode_slots(made, notes)
        if split == "validation" and simulator.source.num_episodes < math.inf and config.trace_split is None:
            notes.warn("split picks seeds, which hold nothing out of a trace: also pass trace_split='validation'.")
        if checks.switch("score", score) and simulator.source.follows_actions:
            notes.add("No slot of steered channels is known ahead, so there is no score. Compare the rewards.")
            score = False
        sca, sca_slots = _sca_method(config, sca_slots if score else 0)
        players = [_player(label, policy, made, layers, notes) for label, policy in policies.items()]

        num_episodes = int(min(episodes, simulator.source.num_episodes))
        passes = len(players) + 1 if score else len(players)
        with _watching_the_reward(made, seeds[0], notes), _progress_bar(num_episodes * slots * passes, progress) as bar:
            table = Table(made, players, slots, score, sca, metrics, notes, bar)
            _fill(table, seeds, num_episodes, sca_slots)

    table.note_constraints()
    if table.lowest < 0:
        notes.add("The objective can be negative, so a share of it would mean nothing: there is no score.")
        table.drop_score()
    else:
        _note_feasibility(table, config, notes)
    own_channels = config.trace is not None or simulator.channel_source is not None
    _note_fitting(table, own_channels, notes)

    meta = {
        "env": made.spec.id if made.spec else type(made.unwrapped).__name__,
        "config": json.loads(json.dumps(config.stored())),
        "split": split,
        "seed": int(seed),
        "env_seeds": table.seeds,
        "reference": reference_method(config) if table.scored else None,
        "metrics": table.metric_columns,
        "sca": sca,
        "sca_slots": table.sca_slots,
        "own_channels": own_channels,
        "notes": notes.lines,
        "versions": storage.library_versions(),
    }
    return Report(sorted(table.rows, key=lambda row: list(policies).index(row["policy"])), meta)
