"""`Assisted` as an SB3 `VecEnv` that solves all its slots in one batch. Importing this module loads torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from baselines.assisted.assistant import Assistant
from baselines.assisted.wrapper import check_same_spaces
from starris_env.envs.sb3 import NativeVecEnv
from starris_env.envs.vector import StarRISVectorEnv


class AssistedVecEnv(NativeVecEnv):
    """With seed s, env i plays the slots of `Assisted` with seed s + i.

    Attributes:
        zero_rewards: `(envs,)`, what the zero action would have earned in the last step, on the channels it was shown.
    """

    def __init__(self, env: StarRISVectorEnv, chooses: Any = None) -> None:
        self.env = env
        self.assistant = self._assistant_for(chooses)
        self.chooses = self.assistant.choices.names
        VecEnv.__init__(self, env.num_envs, self.assistant.observation_space, self.assistant.action_space)

    def _assistant_for(self, chooses: Any) -> Assistant:
        return Assistant(self.env.config, chooses, self.env.simulator.source.observed_size)

    def _shown(self, observations: np.ndarray) -> np.ndarray:
        """What the agents see of the slots that are to be played next."""
        if self.assistant.config is not self.env.config:
            assistant = self._assistant_for(self.chooses)
            check_same_spaces("Assisted", self.assistant, assistant)
            self.assistant = assistant
        self._seen = observations
        entries, self._upcoming_zero_rewards = self.assistant.summary(observations)
        return entries

    def reset(self) -> np.ndarray:
        return self._shown(super().reset())

    def step_async(self, actions: np.ndarray) -> None:
        self.env.simulator.require_reset()
        super().step_async(self.assistant.link_actions(self._seen, actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        self.zero_rewards = self._upcoming_zero_rewards
        if ended[0]:  # all episodes end together
            last = self.assistant.inputs(np.stack([info["terminal_observation"] for info in infos]))
            for info, entries in zip(infos, last, strict=True):
                info["terminal_observation"] = entries
        return self._shown(np.asarray(observations)), rewards, ended, infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space", "chooses"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        return super().get_attr(attr_name, indices)

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "chooses" or super().has_attr(attr_name)
