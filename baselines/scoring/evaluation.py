"""Play any policies on the same seeded slots, and score them against the optimum."""

import dataclasses
import json
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from baselines.core.seeds import episode_seeds
from baselines.scoring.named_policies import solver_policy
from baselines.scoring.report import Report
from baselines.solving.catalogue import catalogue_for, reference_method
from baselines.solving.methods import solve, solve_reference
from starris_env import StarRISEnv
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, EPISODE_SLOTS
from starris_env.files import storage
from starris_env.link.settings import LinkSettings
from starris_env.simulation.observation import CONFIG_ATTRIBUTE

_SCA_SLOTS = 40
_SCA_MAX_ELEMENTS = 256
_INFO = ("downlink_rate", "uplink_rate", "weighted_sum_rate", "qos_met")


def _check_fit(label: str, policy: Any, env: gym.Env) -> None:
    """An SB3 policy remembers the observation space that it was made for, and ours carry their config."""
    space = getattr(getattr(policy, "policy", policy), "observation_space", env.observation_space)
    if space.shape != env.observation_space.shape:
        raise ValueError(
            f"policy {label!r} takes observations of shape {space.shape}, and the env's have "
            f"{env.observation_space.shape}: score it with the env id (--env) and settings that it was made for"
        )
    if hasattr(space, CONFIG_ATTRIBUTE):
        own, given = getattr(space, CONFIG_ATTRIBUTE), env.get_wrapper_attr("config").to_dict()
        changed = [f"{name}={value!r}" for name, value in own.items() if name != "trace" and value != given[name]]
        if changed:
            warnings.warn(f"policy {label!r} was made for another env, with {', '.join(changed)}", stacklevel=4)


class _Player:
    """One policy in the env that it acts in."""

    def __init__(self, label: str, policy: Any, env: gym.Env) -> None:
        self.label, self._env, self._policy = label, env, policy
        if isinstance(policy, str) or (isinstance(policy, tuple) and len(policy) == 2):
            name, options = (policy, {}) if isinstance(policy, str) else policy
            # A solver plays the bare link, whatever wraps it for the agents. Half duplex plays it by time switching.
            base: Any = env.unwrapped
            config = dataclasses.replace(base.config, protocol="ts") if name == "hd" else base.config
            self._env = StarRISEnv(channel_source=base.channel_source, **config.to_dict())
            self._policy = solver_policy(name, config, **options)
        elif not (hasattr(policy, "predict") or callable(policy)):
            raise ValueError(
                f"policy {label!r} is a {type(policy).__name__}, expected an SB3 model, a function or a solver's name"
            )
        else:
            _check_fit(label, policy, env)

    def _begin(self) -> Callable[[np.ndarray], Any]:
        policy = self._policy
        if hasattr(policy, "reset"):
            policy.reset()
        if not hasattr(policy, "predict"):
            return policy
        state, starts = None, True

        def act(observation: np.ndarray) -> Any:
            nonlocal state, starts
            action, state = policy.predict(
                observation, state=state, episode_start=np.array([starts]), deterministic=True
            )
            starts = False
            return action

        return act

    def play(self, seed: int, slots: int) -> dict[str, np.ndarray]:
        """Each slot's info, reward and time to decide."""
        observation, _ = self._env.reset(seed=seed)
        act, records = self._begin(), []
        for _ in range(slots):
            started = time.perf_counter()
            action = act(observation)
            elapsed = time.perf_counter() - started
            try:
                observation, reward, _, _, info = self._env.step(action)
            except ValueError as error:
                raise ValueError(f"policy {self.label!r}: {error}") from error
            records.append([*(info[key] for key in _INFO), reward, elapsed])
        return dict(zip((*_INFO, "reward", "decision_s"), np.array(records, float).T, strict=True))


def _true_slots(env: gym.Env, seed: int) -> tuple[Any, tuple[float, ...]]:
    """An episode's true channels and its floors."""
    env.reset(seed=seed)
    base: Any = env.unwrapped
    slots, idle = [], np.zeros(env.action_space.shape or (), np.float32)
    limit = (env.spec and env.spec.max_episode_steps) or EPISODE_SLOTS
    for _ in range(limit):
        slots.append(base.channels)
        if any(env.step(idle)[2:4]):
            break
    return slots[0].stack(slots), base.min_rates


def _sca_method(config: LinkSettings, sca_slots: int | None) -> tuple[str | None, int]:
    if sca_slots is None:
        sca_slots = _SCA_SLOTS if config.num_elements <= _SCA_MAX_ELEMENTS else 0
    if not checks.whole(0)("sca_slots", sca_slots) or config.protocol not in catalogue_for(config).sca:
        return None, 0
    return catalogue_for(config).sca[config.protocol], sca_slots


def evaluate(
    policies: Mapping[str, Any],
    env: str | gym.Env = DEFAULT_ID,
    *,
    episodes: int = 20,
    seed: int = 0,
    split: str = "test",
    sca_slots: int | None = None,
    progress: bool = False,
    **settings: Any,
) -> Report:
    """Play each policy through the same episodes, and score it against the oracle on their true channels.

    Args:
        policies: labels, each with an SB3 model, a function from observation to action, a baseline's name, or
            `(name, options)`. A policy that has `reset()` is reset before each episode.
        env: an id, with `settings` as the keywords of `gym.make`; or an env, which may be wrapped.
        episodes: how many; a longer evaluation begins with a shorter one's episodes.
        seed: picks a set of episodes. Their env seeds lie in a range that training never uses.
        split: "test", or "validation" for choosing between policies.
        sca_slots: on how many slots, spread over all episodes, to run SCA for the ratio to it. By default 40, or
            none above 256 elements.
    """
    if not isinstance(policies, Mapping) or not policies or not all(isinstance(label, str) for label in policies):
        raise ValueError("policies must map at least one text label to a policy, as in {'mine': model}")
    seeds = episode_seeds(split, seed, episodes)
    if settings and not isinstance(env, str):
        raise ValueError(f"{', '.join(settings)} cannot change an env that is already made: pass its id instead")
    made = gym.make(env, **settings) if isinstance(env, str) else env
    if not isinstance(getattr(made, "unwrapped", None), StarRISEnv):
        raise ValueError(f"env is {env}, expected the id of a starris env, or one that gym.make returned")
    config: LinkSettings = made.get_wrapper_attr("config")
    distinct = made.get_wrapper_attr("simulator").source.num_episodes
    if episodes > distinct:  # repeats would only make the intervals falsely narrow
        warnings.warn(f"the trace has only {distinct} episodes, so each is played once, not {episodes}", stacklevel=2)
        episodes, seeds = distinct, seeds[:distinct]
    sca, sca_slots = _sca_method(config, sca_slots)
    players = [_Player(label, policy, made) for label, policy in policies.items()]

    rows, sampled = [], 0
    with tqdm(total=episodes * len(players), unit="episode", disable=None if progress else True, leave=False) as bar:
        for episode, env_seed in enumerate(seeds):
            channels, floors = _true_slots(made, env_seed)
            slots, goal = channels.shape[0], dict[str, Any](weights=config.user_weights, min_rates=floors)
            reference = float(np.mean(solve_reference(channels, config, floors).weighted_sum_rate))
            count = min(sca_slots // episodes + (episode < sca_slots % episodes), slots)
            picked, sca_rate = np.arange(count) * slots // max(count, 1), None
            if sca and count:
                sca_rate = float(np.mean(solve(channels[picked], sca, **goal).weighted_sum_rate))
                sampled += count
            for player in players:
                bar.set_description(player.label)
                if episode == 0:
                    player.play(env_seed, 1)  # compile and fill caches before the clock counts
                played = player.play(env_seed, slots)
                served = played["served_rate"] = played["weighted_sum_rate"] * played["qos_met"]
                row = {"policy": player.label, "episode": episode, "env_seed": env_seed, "slots": slots}
                row |= {name: float(values.mean()) for name, values in played.items()}
                row |= {"reference_rate": reference, "sca_rate": sca_rate}
                rows.append(row | {"sampled_rate": None if sca_rate is None else float(served[picked].mean())})
                bar.update()

    meta = {
        "env": made.spec.id if made.spec else type(made.unwrapped).__name__,
        "config": json.loads(json.dumps(config.to_dict())),
        "split": split,
        "seed": int(seed),
        "env_seeds": seeds,
        "reference": reference_method(config),
        "sca": sca,
        "sca_slots": sampled,
        "versions": storage.library_versions(),
    }
    return Report(sorted(rows, key=lambda row: list(policies).index(row["policy"])), meta)
