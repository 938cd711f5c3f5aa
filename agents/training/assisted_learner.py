"""A stock algorithm and network behind `Assisted`, and the reward that it learns from."""

from typing import Any, cast

import numpy as np
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.training.learners import SB3Learner
from agents.training.runs import Run
from baselines import make_assisted_vec_env
from baselines.assisted.vec_env import AssistedVecEnv
from baselines.core.seeds import training_seed
from starris_env import FlightConfig
from starris_env.flight.model import fair_total

_SAMPLED_STEPS = 4  # of random actions in all envs, which give the reward's scale
_EXPECTED_RATE = 2.2  # bit/s/Hz for each user, in each slot of a flight that is still to come


def _looking_ahead(data: np.ndarray, slots_left: int) -> np.ndarray:
    """What the data that is still expected adds to a flight's fair total. At the end it is 0."""
    return fair_total(data + _EXPECTED_RATE * slots_left) - fair_total(data)


class TrainingReward(VecEnvWrapper):
    """The env's reward in a form that is easier to learn from, and has the same best policy.

    Where no action changes later slots, it is the gain over the zero action, which takes the luck of the channels out.
    A flight's fair reward counts only the data so far, so it overrates a user's first bits. Here it also counts the
    data still to come, which changes an episode's total only by a constant. Either is divided by `scale`.
    """

    def __init__(self, envs: VecEnv) -> None:
        super().__init__(envs)
        self._batch = cast(AssistedVecEnv, envs.unwrapped)
        simulator = self._batch.env.simulator
        config = simulator.config
        self._slots_are_apart = not simulator.source.follows_actions
        self._flight_slots = config.flight_slots if isinstance(config, FlightConfig) and config.is_fair else 0
        self._data = np.zeros((envs.num_envs, simulator.scenario.num_users))
        self._slot = 0
        self.scale = 1.0

    def reset(self) -> Any:
        self._data[:], self._slot = 0, 0
        return self.venv.reset()

    def _shaping(self, infos: list[dict[str, Any]], ends: bool) -> np.ndarray:
        before = _looking_ahead(self._data, self._flight_slots - self._slot)
        self._data += [info["rates"] for info in infos]
        self._slot += 1
        after = _looking_ahead(self._data, self._flight_slots - self._slot)
        if ends:
            self._data[:], self._slot = 0, 0
        return after - before

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        if self._slots_are_apart:
            rewards = rewards - self._batch.zero_rewards
        elif self._flight_slots:
            rewards = rewards + self._shaping(infos, ended[0])
        return observations, (rewards / self.scale).astype(np.float32), ended, infos

    def find_scale(self, seed: int) -> None:
        """Make the rewards of random actions about 1 in size."""
        self.seed(seed)
        self.action_space.seed(seed)
        self.reset()
        rewards = []
        for _ in range(_SAMPLED_STEPS):
            actions = np.array([self.action_space.sample() for _ in range(self.num_envs)])
            rewards.append(self.step(actions)[1])
        self.scale = float(np.sqrt(np.mean(np.square(rewards, dtype=float)))) or 1.0


class AssistedLearner(SB3Learner):
    def __init__(self, run: Run, device: str, logger: Logger) -> None:
        self._run = run
        envs = make_assisted_vec_env(run.env, run.recipe["num_envs"], chooses=run.chooses, **run.training_settings())
        self._env = rewarded = TrainingReward(envs)
        rewarded.find_scale(training_seed(run.seed, 0))
        self._make_model(device, logger)
