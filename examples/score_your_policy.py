"""Score a policy of your own: any function from observation to action."""

import gymnasium as gym
import numpy as np

import baselines
import starris_env

env = gym.make("StarRIS-FD-v0", max_episode_steps=20)
link = env.unwrapped


def cophase_then_cancel(observation):
    """Co-phase both links, then take out of the transmit side what leaks to user 1."""
    slot = link.decode_observation(observation)
    transmit = np.sqrt(0.3) * np.exp(-1j * np.angle(slot.uplink))
    leak = transmit @ slot.interference
    transmit -= leak * slot.interference.conj() / np.sum(np.abs(slot.interference) ** 2)
    rest = np.sqrt(np.maximum(1 - np.abs(transmit) ** 2, 0))
    reflect = rest * np.exp(1j * (np.angle(slot.direct) - np.angle(slot.downlink)))
    return link.encode_action(starris_env.Coefficients(reflect, transmit))


report = baselines.evaluate({"mine": cophase_then_cancel, "co-phasing": "cophase"}, env, episodes=5)
print(report)
print("Gain in reward, and half its 95 % interval:", *report.difference("mine", "co-phasing"))
