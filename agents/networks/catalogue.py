"""The algorithms and policies by the names that runs and saved agents use."""

from typing import Any

from stable_baselines3 import PPO, SAC, TD3

from agents.networks.policies import ElementwisePolicy, ElementwiseSACPolicy, ElementwiseTD3Policy

ALGORITHMS = ("ppo", "sac", "td3", "gradient")
POLICIES = ("elementwise", "mlp")
SB3_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3}
_ELEMENTWISE = {"ppo": ElementwisePolicy, "sac": ElementwiseSACPolicy, "td3": ElementwiseTD3Policy}


def policy_class(algo: str, policy: str) -> Any:
    algo = "ppo" if algo == "gradient" else algo
    return _ELEMENTWISE[algo] if policy == "elementwise" else SB3_ALGORITHMS[algo].policy_aliases["MlpPolicy"]
