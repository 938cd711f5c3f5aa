"""The reward through an episode on the ids that show no channels, for each policy and for the ceiling."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import baselines
from baselines.core.seeds import episode_seeds
from baselines.solving.references import default_baselines
from starris_lab.figures import style

IDS = tuple(f"StarRIS-FD-{name}-v0" for name in ("Pilots", "Blind", "Tracking"))
_CEILING, _SHIPPED, _HAND_SET = "ceiling", "shipped, model-based", "ours, set by hand"
_SMOOTHED_SLOTS = 10


def _with_state(agent: Any) -> Callable[[np.ndarray], np.ndarray]:
    state = None

    def act(observations: np.ndarray) -> np.ndarray:
        nonlocal state
        actions, state = agent.predict(observations, state)
        return actions

    return act


def slot_rewards(env: Any) -> dict[str, np.ndarray]:
    """Each policy's reward in each slot, as a mean over the first test episodes, which a vector env plays at once."""
    policies: dict[str, Any] = {
        _CEILING: lambda _: env.encode_action(
            baselines.solve(env.channels, "oracle-es", min_rates=env.min_rates, config=env.config).coefficients
        ),
        _SHIPPED: _with_state(agents.pretrained(env)),
        _HAND_SET: _with_state(agents.hand_set(env)),
    }
    policies |= {name: baselines.solver_policy(name, env.config) for name in default_baselines(env.config)}
    found = {}
    for name, policy in policies.items():
        observations, ended, rewards = env.reset(seed=episode_seeds("test", 0, 1)[0])[0], [False], []
        while not ended[0]:
            observations, earned, _, ended, _ = env.step(policy(observations))
            rewards.append(earned.mean())
        found[name] = np.array(rewards)
    return found


def draw_episodes(path: Path, episodes: int = 40) -> None:
    played = {env_id: slot_rewards(gym.make_vec(env_id, episodes)) for env_id in IDS}
    colours, legend = style.colours(name for each in played.values() for name in each), {}
    with style.figure([path], 9, 3.4) as figure:
        for axes, (env_id, of_env) in zip(figure.subplots(1, len(IDS), sharey=True), played.items(), strict=True):
            for name, rewards in of_env.items():
                smooth = rewards.reshape(-1, _SMOOTHED_SLOTS).mean(axis=1)
                slots = _SMOOTHED_SLOTS * (np.arange(len(smooth)) + 0.5)
                look = {"ls": ":" if name == _CEILING else "-", "zorder": 3 if name == _SHIPPED else 2}
                legend[name] = axes.plot(slots, smooth, color=colours[name], lw=1.0, **look)[0]
            axes.set(title=env_id, xlabel="slot", xlim=(0, len(rewards)))
            axes.grid(lw=0.3, alpha=0.5)
        figure.axes[0].set_ylabel(f"reward, mean of {episodes} test episodes")
        figure.legend(legend.values(), list(legend), loc="outside lower center", ncols=4, frameon=False)
