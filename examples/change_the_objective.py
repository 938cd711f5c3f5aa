"""Change the objective to energy efficiency with a wrapper, train under it, and score every policy by it."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import baselines

ENV = "starris_env:StarRIS-FD-Compact-v0"


class EnergyEfficiency(gym.Wrapper):
    """The sum rate over the power drawn, when decoding the uplink costs 0.3 W for each bit/s/Hz."""

    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        watts = 1.0 + 0.3 * info["uplink_rate"]
        return observation, info["weighted_sum_rate"] / watts - info["cost"], terminated, truncated, info


env = VecNormalize(make_vec_env(ENV, 8, seed=0, wrapper_class=EnergyEfficiency), gamma=0)
model = PPO("MlpPolicy", env, gamma=0, n_steps=64, batch_size=256, learning_rate=3e-3, seed=0).learn(10_000)

# The wrapper's reward holds for the named solvers too. The model brings its own VecNormalize.
scored = EnergyEfficiency(gym.make(ENV, max_episode_steps=10))
report = baselines.evaluate({"PPO": model, "best sum rate": "oracle-es", "half duplex": "hd"}, scored, sca_slots=0)
print(report)
best = max(report.policies, key=lambda name: report.estimate(name, "reward").mean)
print(f"Most efficient: {best}, with {report.estimate(best, 'reward').mean:.2f} bit/s/Hz/W")
