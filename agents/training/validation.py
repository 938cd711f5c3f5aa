"""A quick measure of a policy on validation seeds, by which training keeps its best round."""

from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from agents.storage.agent import Agent
from agents.training.runs import Run
from baselines.assisted.assistant import Assistant
from baselines.core.seeds import episode_seeds
from baselines.solving.methods import solve_reference
from starris_env import ElementView
from starris_env.envs.registration import make_link
from starris_env.envs.sb3 import make_sb3_vec_env
from starris_env.link.settings import FEEDBACK_SLOTS

_EPISODES = 128
_SLOTS = 4
_SEQUENTIAL_SLOTS = 24
_SLOW_SLOTS = 64  # that the score rests on under another objective than the sum rate, whose solver is slower
# With no channel knowledge a policy needs hundreds of slots to show what it has found out, and few of them are solved.
_FEEDBACK_EPISODES = 32
_SLOTS_FOR_EACH_ELEMENT = 16
_SOLVED_SLOTS = 8
_STEERED_EPISODES = 32  # which are played whole, and have no score


class Validator:
    """Plays the same episodes each time it is called, and carries the policy's state through them."""

    def __init__(self, run: Run) -> None:
        settings = run.settings | ({"trace_split": "validation"} if run.settings.get("trace_split") == "train" else {})
        simulator = make_link(run.env, **settings).get_wrapper_attr("simulator")
        config, source = simulator.config, simulator.source
        episodes = int(min(_EPISODES if config.shows_channels else _FEEDBACK_EPISODES, source.num_episodes))
        slots = min(FEEDBACK_SLOTS, _SLOTS_FOR_EACH_ELEMENT * config.num_elements)
        if config.shows_channels:
            slots = (_SEQUENTIAL_SLOTS if config.reconfiguration_cost else _SLOTS) * _EPISODES // episodes
        if source.follows_actions:
            episodes, slots = _STEERED_EPISODES, simulator.whole_episode_slots
        self._config, self._slots = config, int(min(slots, source.episode_slots))
        self._solved_every = 1 if config.shows_channels else -(-self._slots // _SOLVED_SLOTS)
        self._env = make_sb3_vec_env(run.env, episodes, max_episode_steps=-1, **settings)
        self.fingerprints = getattr(source, "fingerprints", None)
        self._view: ElementView | Assistant | None = None
        if run.policy == "per-element":
            self._view = ElementView(config, run.algo == "dqn")
        elif run.policy == "assisted":
            self._view = Assistant(config, run.chooses, source.observed_size)
        self._optima: dict[int, np.ndarray] = {}
        self._scored = episodes * self._slots if config.is_sum_rate or not config.shows_channels else _SLOW_SLOTS
        if simulator.hooked:
            self._scored = 0

    def __call__(self, policy: BasePolicy) -> dict[str, float]:
        """The mean reward, and the score against the reference solver. That is 0 if the objective can be negative."""
        env, config, agent, state = self._env, self._config, Agent(policy, {}, view=self._view), None
        env.seed(episode_seeds("validation", 0, 1)[0])
        observations: Any = env.reset()
        rewards, served = [], []
        for slot in range(self._slots):
            count = max(self._scored - slot // self._solved_every * env.num_envs, 0)
            if count and slot % self._solved_every == 0 and slot not in self._optima:
                channels, floors = env.get_attr("channels")[:count], env.get_attr("min_rates")[:count]
                self._optima[slot] = np.array(solve_reference(channels[0].stack(channels), config, floors).objective)
            actions, state = agent.predict(observations, state)
            observations, reward, _, infos = env.step(actions)
            rewards.append(reward)
            served += [info.get("objective", info["weighted_sum_rate"]) * info["qos_met"] for info in infos[:count]]
        optima = np.concatenate([np.zeros(0), *self._optima.values()])
        has_score = optima.any() and min(optima.min(), *served) >= 0
        score = float(np.mean(served) / optima.mean()) if has_score else 0.0
        return {"reward": float(np.mean(rewards)), "score": score}
