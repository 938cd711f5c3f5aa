"""Train the element-wise policy with SB3's own PPO, save it without pickles, and score it."""

import tempfile

from stable_baselines3 import PPO

import agents
import baselines
import starris_env

env = starris_env.make_sb3_vec_env("StarRIS-FD-v0", num_envs=64, num_elements=32)
model = PPO(
    agents.ElementwisePolicy,
    env,
    gamma=0,  # an action does not change later slots
    learning_rate=lambda remaining: 2e-3 * remaining,
    n_steps=4,
    batch_size=256,
    n_epochs=1,
    seed=0,
).learn(20_000)

with tempfile.TemporaryDirectory() as folder:
    agents.save(model, folder)
    saved = agents.load(folder, env)

print(baselines.evaluate({"PPO": saved, "co-phasing": "cophase"}, episodes=5, max_episode_steps=10, num_elements=32))
