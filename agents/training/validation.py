"""A quick measure of a policy on validation seeds, by which training keeps its best round."""

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from agents.training.runs import Run
from baselines.core.seeds import episode_seeds
from baselines.solving.methods import solve_reference
from starris_env.envs.sb3 import make_sb3_vec_env

_EPISODES = 128
_SLOTS = 4
_SEQUENTIAL_SLOTS = 24


class Validator:
    """Plays the same few hundred slots each time it is called."""

    def __init__(self, run: Run) -> None:
        self._env = make_sb3_vec_env(run.env, _EPISODES, **run.settings)
        self._config = self._env.get_attr("config", 0)[0]
        self._optima: list[float] = []

    def __call__(self, policy: BasePolicy) -> dict[str, float]:
        """The mean reward, and the score against the reference solver."""
        env, config = self._env, self._config
        env.seed(episode_seeds("validation", 0, 1)[0])
        observations, rewards, served = env.reset(), [], []
        for slot in range(_SEQUENTIAL_SLOTS if config.reconfiguration_cost else _SLOTS):
            if slot == len(self._optima):
                channels, floors = env.get_attr("channels"), env.get_attr("min_rates")
                best = solve_reference(channels[0].stack(channels), config, floors)
                self._optima.append(float(np.mean(best.weighted_sum_rate)))
            observations, reward, _, infos = env.step(policy.predict(observations, deterministic=True)[0])  # type: ignore[arg-type]
            rewards.append(reward)
            served += [info["weighted_sum_rate"] * info["qos_met"] for info in infos]
        optimum = np.mean(self._optima)
        return {"reward": float(np.mean(rewards)), "score": float(np.mean(served) / optimum) if optimum else 0.0}
