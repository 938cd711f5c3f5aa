"""Agents on disk: a versioned JSON config beside plain tensors. Nothing is pickled, and no import path is stored."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule, get_device
from torch import Tensor

from agents.networks.catalogue import POLICIES, SB3_ALGORITHMS, policy_class
from agents.storage.blueprint import Blueprint, Target, plain_policy_kwargs
from starris_env.core.checks import finite_array
from starris_env.files import storage
from starris_env.files.storage import StrPath

CONFIG_FILE = "agent.json"
WEIGHTS_FILE = "weights.safetensors"
RUN_FILE = "run.json"
FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Agent:
    """A trained SB3 `policy`, with the contents of its `agent.json` as `info`."""

    policy: BasePolicy
    info: dict[str, Any] = dataclasses.field(repr=False)

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """SB3's `predict`, for one observation or a batch; unlike SB3's, deterministic unless told."""
        finite_array("observation", observation, float)
        return self.policy.predict(observation, state, episode_start, deterministic)


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=get_device(device) if device == "auto" else device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} is not usable: {str(error).splitlines()[0]}") from None


def _plain(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}


def write_checkpoint(path: Path, version: int, tensors: dict[str, Tensor], document: dict[str, Any]) -> None:
    """One file, so that one rename replaces the whole checkpoint."""
    text = json.dumps(storage.header("checkpoint", version) | document)
    with storage.atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(_plain(tensors), {"starris": text}))


def read_checkpoint(path: Path, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            document = storage.parse_document((file.metadata() or {}).get("starris", ""), path, "checkpoint", version)
        return safetensors.torch.load(path.read_bytes()), document
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}): delete it to start the run again") from None


def write_agent(folder: Path, policy: BasePolicy, blueprint: Blueprint, training: dict[str, Any]) -> None:
    """The config goes last: a folder that has one is complete."""
    weights = safetensors.torch.save(_plain(policy.state_dict()))
    document = storage.header("agent", FORMAT_VERSION) | blueprint.to_dict()
    document |= {
        "observation_size": policy.observation_space.shape[0],  # type: ignore[index]
        "action_size": policy.action_space.shape[0],  # type: ignore[index]
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "versions": storage.library_versions(),
        "training": training,
    }
    with storage.atomic_path(folder / CONFIG_FILE) as config, storage.atomic_path(folder / WEIGHTS_FILE) as tensors:
        tensors.write_bytes(weights)
        config.write_text(json.dumps(document, indent=1) + "\n")


def save(model: BaseAlgorithm | Agent, folder: StrPath, env: Any = None, *, overwrite: bool = False) -> None:
    """Save an `Agent`, or an SB3 PPO, SAC or TD3 model that has `MlpPolicy` or an element-wise policy.

    `env` is what a model was trained on; by default the model's own.
    """
    if not overwrite and any((Path(folder) / name).exists() for name in (CONFIG_FILE, WEIGHTS_FILE)):
        raise ValueError(f"{folder} already holds an agent: pass overwrite=True to replace it")
    if isinstance(model, Agent):
        return write_agent(Path(folder), model.policy, Blueprint.from_dict(model.info), model.info["training"])
    kinds = [
        (a, p) for a in SB3_ALGORITHMS for p in POLICIES if type(getattr(model, "policy", None)) is policy_class(a, p)
    ]
    if not kinds:
        raise ValueError(f"cannot save this {type(model).__name__}: expected MlpPolicy or an element-wise policy")
    if model.get_vec_normalize_env() is not None:
        raise ValueError("the model trains behind VecNormalize, whose statistics are not saved: use SB3's own save")
    target = Target.of(model.get_env() if env is None else env)
    blueprint = Blueprint(*kinds[0], plain_policy_kwargs(model.policy_kwargs), target.env_id, target.config, None)
    return write_agent(Path(folder), model.policy, blueprint, {"seed": model.seed, "steps": model.num_timesteps})


def read_info(folder: StrPath) -> tuple[dict[str, Any], Blueprint]:
    """A saved agent's `agent.json`, and the blueprint that it describes."""
    path = Path(folder) / CONFIG_FILE
    if Path(folder).suffix == ".zip":
        raise ValueError(f"{folder} is an SB3 file, and loading one runs its code: pass --trust-zip if you trust it")
    if Path(folder).is_file():
        raise ValueError(f"{folder} is a file, expected the folder that holds {CONFIG_FILE}")
    if not path.is_file():
        unfinished = "; its run is unfinished, so pass --resume to starris train" * (path.parent / RUN_FILE).exists()
        raise ValueError(f"{folder} holds no saved agent: {CONFIG_FILE} is missing{unfinished}")
    keys = ("observation_size", "action_size", "weights_sha256", "training")
    info = storage.read_document(path, "agent", FORMAT_VERSION, keys)
    try:
        return info, Blueprint.from_dict(info)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def build(folder: StrPath, target: Target, device: str) -> Agent:
    """Rebuild the policy for an env that it is known to fit, and load its weights."""
    info, blueprint = read_info(folder)
    check_device(device)
    path = Path(folder) / WEIGHTS_FILE
    if not path.is_file():
        raise ValueError(f"{folder} is damaged: {WEIGHTS_FILE} is missing")
    weights = path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != info["weights_sha256"]:
        raise ValueError(f"{path} is damaged: its checksum is not the one in {CONFIG_FILE}")
    try:
        with torch.random.fork_rng(devices=[]):  # loading must not disturb the caller's seeded run
            policy = policy_class(blueprint.algo, blueprint.policy)(
                target.observation_space, target.action_space, ConstantSchedule(0.0), **blueprint.kwargs_for(target)
            )
        policy.load_state_dict(safetensors.torch.load(weights))
    except (SafetensorError, RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"{folder} is damaged: its weights do not fit its {CONFIG_FILE} ({reason})") from None
    return Agent(policy.to(get_device(device)), info)


def load(folder: StrPath, env: Any = None, *, device: str = "cpu", transfer: bool = False) -> Agent:
    """Load a saved agent for `env` (an env, a vector env or an id); by default the one that it was trained on.

    An env with another protocol or observation layout is an error, and so is another number of elements. Other
    settings that differ from training give a warning. `transfer=True` allows the size and silences the warning.
    """
    info, blueprint = read_info(folder)
    if env is None:  # only its spaces are needed, so a trace file may be gone
        env, transfer = gym.make(blueprint.env, **blueprint.config.to_dict() | {"trace": None}), True
    target = Target.of(env)
    obstacle = blueprint.obstacle(target, (info["observation_size"], info["action_size"]))
    if obstacle:
        raise ValueError(f"the agent in {folder} does not fit this env: {obstacle}")
    differences = {} if transfer else blueprint.differences(target.config)
    if "num_elements" in differences:
        raise ValueError(
            f"the agent in {folder} does not fit this env: {differences['num_elements']}. "
            "Pass transfer=True (--transfer) to use it anyway"
        )
    if differences:
        warnings.warn(f"the agent is outside its training: {'; '.join(differences.values())}", stacklevel=2)
    return build(folder, target, device)
