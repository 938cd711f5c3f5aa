"""The algorithms and policies by the names that runs and saved agents use."""

from typing import Any

from stable_baselines3 import DDPG, DQN, PPO, SAC, TD3

from agents.networks.feedback.policy import RecurrentPolicy
from agents.networks.policies import ElementwisePolicy, ElementwiseSACPolicy, ElementwiseTD3Policy

ALGORITHMS = ("ppo", "sac", "td3", "gradient", "dqn", "trpo", "ddpg")
PER_ELEMENT_ONLY = ("dqn", "trpo")
POLICIES = ("elementwise", "mlp", "per-element", "recurrent", "assisted")
SB3_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN, "ddpg": DDPG}
_ELEMENTWISE = {"ppo": ElementwisePolicy, "sac": ElementwiseSACPolicy, "td3": ElementwiseTD3Policy}


def policy_class(algo: str, policy: str) -> Any:
    if policy == "recurrent":
        return RecurrentPolicy
    algo = {"gradient": "ppo", "trpo": "ppo", "ddpg": "td3"}.get(algo, algo)
    return _ELEMENTWISE.get(algo) if policy == "elementwise" else SB3_ALGORITHMS[algo].policy_aliases["MlpPolicy"]
