"""The one door to SB3's own `.zip` files, which hold pickles."""

import json
import pickle
import zipfile
from typing import Any, cast

from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from baselines import Assisted
from baselines.provenance.assistance import assisted_labels
from baselines.provenance.policies import element_view
from starris_env.envs.elements_sb3 import ElementVecEnv
from starris_env.files.storage import StrPath

# For each algorithm, an entry of its file that those after it lack.
_OWN_KEY = {PPO: "clip_range", SAC: "target_entropy", TD3: "policy_delay", A2C: "gae_lambda", DQN: "exploration_rate"}


def _normalised(path: StrPath, model: BaseAlgorithm, env: Any) -> VecNormalize:
    view, labels = element_view(model), assisted_labels(model)
    if view:
        env = env.unwrapped
    elif labels:
        env = Assisted(env.unwrapped, labels["chooses"])
    try:
        batch = DummyVecEnv([lambda: env])
        return VecNormalize.load(str(path), ElementVecEnv(batch, view.discrete) if view else batch)
    except (pickle.UnpicklingError, EOFError, AttributeError, AssertionError) as error:
        raise ValueError(f"{path} holds no VecNormalize statistics for this env ({error})") from None


def load_trusted_zip(
    path: StrPath, device: str = "cpu", statistics: StrPath | None = None, env: Any = None
) -> BaseAlgorithm:
    """Load a PPO, A2C, SAC, TD3, DDPG or DQN file. This runs any code in it, so the user must have vouched for it.

    `statistics` is the file that its `VecNormalize` saved, also a pickle, and `env` the env that it is for.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            keys = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model that SB3 saved") from None
    for algorithm, key in _OWN_KEY.items():
        if key in keys:
            model = cast(Any, algorithm).load(str(path), device=device)
            if statistics is not None:  # not by set_env, as the model is to act as it was trained
                model._vec_normalize_env = _normalised(statistics, model, env)
            return model
    raise ValueError(f"{path} is from an algorithm other than PPO, A2C, SAC, TD3, DDPG or DQN: use baselines.evaluate")
