"""A problem with state: packets with deadlines. A policy sets the users' priorities, and the quick solver the link.

Run it as `python packets_with_deadlines.py [STEPS]`.
"""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import baselines

USERS, DEADLINE = 4, 4  # a packet must go within this many slots
PACKET, CHANCE = 4.0, 0.45  # its size in bit/Hz, and the chance that one arrives for a user in a slot


class Deadlines(gym.Wrapper):
    """The reward is minus what misses its deadline. The observation is the queues, and each user's channel gain."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (USERS * (DEADLINE + 1),), np.float32)

    def _next_slot(self):
        arrivals = PACKET * (self.np_random.random(USERS) < CHANCE)
        self.queues = np.column_stack([self.queues[:, 1:], arrivals])  # the most urgent first
        strength = np.log(np.linalg.norm(self.unwrapped.channels.surface_to_users, axis=1))
        return np.append(self.queues / PACKET, strength - strength.mean()).astype(np.float32)

    def reset(self, **keywords):
        _, info = self.env.reset(**keywords)
        self.queues = np.zeros((USERS, DEADLINE))
        return self._next_slot(), info

    def step(self, action):
        *_, terminated, truncated, info = self.env.step(action)
        waiting = (self.queues.cumsum(axis=1) - info["rates"][:, None]).clip(0)
        delivered = self.queues.sum() - waiting[:, -1].sum()
        self.queues = np.diff(waiting, axis=1, prepend=0)
        info |= {"delivered": delivered, "dropped": self.queues[:, 0].sum()}
        return self._next_slot(), -info["dropped"], terminated, truncated, info


def make():
    settings = {"num_elements": 32, "num_antennas": 2, "joint": True, "min_rates": 0}
    return Deadlines(baselines.SolvedLink(gym.make("starris_env:StarRIS-Downlink-v0", **settings)))


def max_weight(growth=1.0, power=1.0, fairness=0.0):
    """A user's priority is the sum of its packets' weights. By default that is the length of its queue.

    A packet weighs what is left of it to this `power`, times `growth` for each slot that it has waited. With
    `fairness`, a user whose channel is weak counts for more.
    """

    def policy(observation):
        queues, strength = observation[:-USERS].reshape(USERS, DEADLINE), observation[-USERS:]
        priorities = queues**power @ growth ** np.arange(DEADLINE)[::-1] * np.exp(-fairness * strength)
        return 2 * priorities / max(priorities.max(), 1e-9) - 1

    return policy


steps = int(sys.argv[1]) if sys.argv[1:] else 100_000
settings = {"gamma": 0.8, "n_steps": 128, "batch_size": 256, "policy_kwargs": {"log_std_init": -1}}
model = PPO("MlpPolicy", make_vec_env(make, 8, seed=0), learning_rate=lambda left: 1e-3 * left, seed=0, **settings)
policies = {  # the rules' constants were tuned on validation seeds
    "PPO": model.learn(steps),
    "tuned max-weight": max_weight(growth=1.75, power=0.5, fairness=0.6),
    "max-weight by age": max_weight(growth=2.0),
    "max-weight": max_weight(),
    "equal priorities": lambda _: np.zeros(USERS),
}
episodes = min(40, 2 + steps // 2000)
report = baselines.evaluate(policies, make(), episodes=episodes, metrics=["delivered", "dropped"], score=False)
print(report)
