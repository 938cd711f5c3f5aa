"""The oracle as a teacher: regret in `info`, and demonstrations to imitate."""

from typing import Any, cast

import gymnasium as gym
import numpy as np

from baselines.core.seeds import training_seed
from baselines.oracle.methods import KERNELS
from baselines.solving.methods import solve_reference
from baselines.solving.named_policies import solver_policy
from baselines.solving.one_slot import OneSlotOracle
from baselines.solving.references import reference_method
from starris_env import StarRISEnv
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, id_text

_ENVS_AT_ONCE = 256


class OracleInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds to each step's info `optimum`, the reference solver's objective on the true channels, and `regret`.

    Regret is the optimum minus the objective played. A slot that misses the QoS gains nothing by it: it counts as 0, or
    where values are negative, as the lower of its objective and the optimum, less the env's penalty for the miss.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        if not isinstance(env.unwrapped, StarRISEnv):
            raise ValueError(f"OracleInfo wraps a single starris env, and got {env}")
        env.unwrapped.simulator.require_known_slots("OracleInfo", "no optimum is known for it")
        self._oracle: OneSlotOracle | None = None

    def _optimum(self) -> float:
        simulator = cast(StarRISEnv, self.unwrapped).simulator
        simulator.require_reset()
        config, slot = simulator.config, simulator.source.slot
        if reference_method(config) not in KERNELS:
            return float(solve_reference(simulator.slot_of(0), config, simulator.floors[0]).objective)
        if self._oracle is None or self._oracle.config is not config:
            self._oracle = OneSlotOracle(config, reference_method(config))
        return self._oracle.optimum(slot, simulator.floors)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        optimum = self._optimum()
        observation, reward, terminated, truncated, info = self.env.step(action)
        played = info.get("objective", info["weighted_sum_rate"])
        if not info["qos_met"]:  # an optimum of 0 says that the reference missed it too
            lower, price = min(played, optimum), self.get_wrapper_attr("config").qos_penalty
            played = lower - price * info["cost"] if lower < 0 and optimum else 0.0
        regret = optimum - played
        return observation, reward, terminated, truncated, info | {"optimum": optimum, "regret": regret}


def demonstrations(
    env: str = DEFAULT_ID, count: int = 10_000, *, seed: int = 0, **settings: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`count` observations from training seeds, and for each the oracle's action on the channels that it shows.

    Each is the first slot of its own episode, so they are independent; a trace is played through instead.
    """
    checks.whole(1)("count", count)
    batch: Any = gym.make_vec(id_text(env), min(count, _ENVS_AT_ONCE), **settings)
    if not hasattr(batch, "simulator"):
        raise ValueError(f"{env} is not a full starris env, whose actions are surfaces: use {DEFAULT_ID}")
    config, layout = batch.config, batch.simulator.observer.layout
    config.require_channels("the teacher of demonstrations")
    batch.simulator.require_known_slots("the teacher of demonstrations", "no optimum is known for it")
    sizes = layout.size, batch.simulator.actions.size
    checks.fits_in_memory(f"{count:,} demonstrations", 4 * count * sum(sizes), "ask for fewer at a time")
    observations, actions = (np.empty((count, size), np.float32) for size in sizes)
    teacher = solver_policy(reference_method(config), config, channel_source=batch.simulator.channel_source)
    seen = batch.reset(seed=training_seed(checks.whole(0)("seed", seed), 0))[0]
    for first in range(0, count, batch.num_envs):
        chosen = teacher(seen)
        observations[first : first + len(seen)] = seen[: count - first]
        actions[first : first + len(seen)] = chosen[: count - first]
        seen = (batch.reset() if batch.simulator.source.episode_slots == np.inf else batch.step(chosen))[0]
    return observations, actions
