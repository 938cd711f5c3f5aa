"""The one door to SB3's own `.zip` files, which hold pickles."""

import json
import zipfile

from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm

from starris_env.files.storage import StrPath


def load_trusted_zip(path: StrPath, device: str = "cpu") -> BaseAlgorithm:
    """Load a PPO, A2C, SAC, TD3 or DDPG file. This runs any code in it, so the user must have vouched for it."""
    try:
        with zipfile.ZipFile(path) as archive:
            keys = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model that SB3 saved") from None
    for key, algorithm in (("clip_range", PPO), ("target_entropy", SAC), ("policy_delay", TD3), ("gae_lambda", A2C)):
        if key in keys:
            return algorithm.load(str(path), device=device)
    raise ValueError(f"{path} is from an algorithm other than PPO, A2C, SAC, TD3 or DDPG: use baselines.evaluate")
