"""Agents on disk: a versioned JSON config beside plain tensors. Nothing is pickled, and no import path is stored."""

import dataclasses
import hashlib
import json
import math
import warnings
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule, get_device
from torch import Tensor

from agents.networks.catalogue import SB3_ALGORITHMS, policy_class
from agents.storage.agent import Agent, fitted_record, trained_layers
from agents.storage.blueprint import Blueprint, Target, plain_policy_kwargs
from baselines.assisted.assistant import observation_space_of
from baselines.provenance.assistance import assisted_labels, past_assistance
from baselines.provenance.layers import ACTION, COMPACT_NAMES, UNDECLARED, Layer, align, names
from baselines.provenance.policies import check_statistics, element_view
from baselines.provenance.wrappers import attribute_of, layers_of
from starris_env import OwnConfig
from starris_env.envs.registration import plain_id
from starris_env.files import storage
from starris_env.files.storage import StrPath

CONFIG_FILE = "agent.json"
WEIGHTS_FILE = "weights.safetensors"
RUN_FILE = "run.json"
FORMAT_VERSION = 4  # 1 has no "wrappers", 2 no objective, and 3 no "chooses"
_NOISE = ("log_std", "actor.log_std")  # of a stock policy; a matrix is all that tells of use_sde=True


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=get_device(device) if device == "auto" else device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device!r} is not usable: {str(error).splitlines()[0]}") from None


def plain_tensors(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}


def write_agent(
    folder: Path, policy: BasePolicy, blueprint: Blueprint, training: dict[str, Any], layers: list[Layer] | None
) -> None:
    """The config goes last: a folder that has one is complete."""
    weights = safetensors.torch.save(plain_tensors(policy.state_dict()))
    document = storage.header("agent", FORMAT_VERSION) | blueprint.to_dict()
    document |= {
        "observation_size": math.prod(policy.observation_space.shape or ()),
        "action_size": math.prod(policy.action_space.shape or ()),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "versions": storage.library_versions(),
        "wrappers": None if layers is None else [layer.to_dict() for layer in layers],
        "training": training,
    }
    with storage.atomic_path(folder / CONFIG_FILE) as config, storage.atomic_path(folder / WEIGHTS_FILE) as tensors:
        tensors.write_bytes(weights)
        config.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def _algo_and_policy(model: BaseAlgorithm) -> tuple[str, str]:
    """The names under which `starris train` would have made this model."""
    policies = ["elementwise", "mlp"]
    if element_view(model):
        policies = ["per-element"]
    elif assisted_labels(model):
        policies = ["assisted"]
    kinds = [
        (algo, policy)
        for algo in SB3_ALGORITHMS
        for policy in policies
        if type(getattr(model, "policy", None)) is policy_class(algo, policy)
    ]
    if not kinds:
        raise ValueError(f"cannot save this {type(model).__name__}: expected MlpPolicy or an element-wise policy")
    return kinds[-1] if type(model).__name__ == "DDPG" else kinds[0]  # DDPG has the policy of TD3, and comes after it


def _check_same_spaces(model: BaseAlgorithm, target: Target) -> None:
    if model.observation_space.shape != target.observation_space.shape or model.action_space != target.action_space:
        raise ValueError("the model's spaces are not the env's: pass the env with the wrappers of its training")
    if cast(Any, model.observation_space).is_bounded() != cast(Any, target.observation_space).is_bounded():
        raise ValueError("the model was trained on rescaled observations: pass the env with that wrapper")


def _training_target(model: BaseAlgorithm, env: Any) -> Target:
    """What a model was trained on, from its own env and from the one that the user gave."""
    view = element_view(model)
    own_env = model.get_env()
    has_link = attribute_of(own_env, "config") is not None
    if env is None and view and not has_link:  # its space tells all
        env = gym.make(plain_id(view.config), **view.config.to_dict() | {"trace": None})
    target = Target.of(own_env if env is None else env)
    if own_env is None:
        if not view and not assisted_labels(model):
            _check_same_spaces(model, target)
        return target
    if view or has_link:  # an id or a bare env does not tell what stood around it
        return target._replace(layers=layers_of(own_env))
    return target


def _save_model(model: BaseAlgorithm, folder: Path, env: Any) -> None:
    algo, policy = _algo_and_policy(model)
    if attribute_of(env, "config") is None:
        check_statistics(model, "the model")
    if hasattr(model.policy, "follow_model"):
        cast(Any, model.policy).follow_model(model)
    target = _training_target(model, env)
    labels = assisted_labels(model)
    if labels and any(layer.certain and not layer.is_affine for layer in past_assistance(target.layers)):
        policy, labels = "mlp", None  # that wrapper must stand outside `Assisted`, so the env must bring both
    if labels:
        target = target._replace(layers=past_assistance(target.layers))
    certain = [layer for layer in target.layers if layer.certain and layer.name not in COMPACT_NAMES.values()]
    needed = names([layer for layer in certain if not layer.is_affine])
    if needed:
        warnings.warn(f"{needed} cannot be saved, so the agent loads only for an env that has it", stacklevel=3)
    config = getattr(model.policy, "config", target.config)  # what the network reads the link with
    blueprint = Blueprint(algo, policy, plain_policy_kwargs(model.policy_kwargs), target.env_id, config, None)
    if labels:
        blueprint = dataclasses.replace(blueprint, chooses=labels["chooses"], observed=target.observed)
    fitted = attribute_of(env if model.get_env() is None else model.get_env(), "trace_fingerprints")
    training = {"seed": model.seed, "steps": model.num_timesteps} | fitted_record(fitted)
    write_agent(folder, model.policy, blueprint, training, target.layers)


def save(model: BaseAlgorithm | Agent, folder: StrPath, env: Any = None, *, overwrite: bool = False) -> None:
    """Save an `Agent`, or an SB3 PPO, SAC, TD3, DDPG or DQN model that has `MlpPolicy` or an element-wise policy.

    `env` is what a model was trained on; by default the model's own. Its normalising and rescaling wrappers are saved
    with their statistics, and become part of the agent.
    """
    if not overwrite and any((Path(folder) / name).exists() for name in (CONFIG_FILE, WEIGHTS_FILE)):
        raise ValueError(f"{folder} already holds an agent: pass overwrite=True to replace it")
    if isinstance(model, Agent):
        blueprint = Blueprint.from_dict(model.info)
        write_agent(Path(folder), model.policy, blueprint, model.info["training"], trained_layers(model.info))
    else:
        _save_model(model, Path(folder), env)


def read_info(folder: StrPath) -> tuple[dict[str, Any], Blueprint]:
    """A saved agent's `agent.json`, and the blueprint that it describes."""
    path = Path(folder) / CONFIG_FILE
    if Path(folder).suffix == ".zip":
        raise ValueError(f"{folder} is an SB3 file, and loading one runs its code: pass --trust-zip if you trust it")
    if Path(folder).is_file():
        raise ValueError(f"{folder} is a file, expected the folder that holds {CONFIG_FILE}")
    if not path.is_file():
        message = f"{folder} holds no saved agent: {CONFIG_FILE} is missing"
        if (path.parent / RUN_FILE).exists():
            message += "; its run is unfinished, so pass --resume to starris train"
        raise ValueError(message)
    keys = ("observation_size", "action_size", "weights_sha256", "training")
    info = storage.read_document(path, "agent", FORMAT_VERSION, keys)
    try:
        trained_layers(info)
        return info, Blueprint.from_dict(info)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _layers_to_build_in(folder: StrPath, info: dict[str, Any], target: Target) -> list[Layer]:
    """The normalising and rescaling of the agent's training that the env does not do for it."""
    own = trained_layers(info)
    if own is None:
        return []
    given = past_assistance(target.layers) if info["policy"] == "assisted" else target.layers
    shared, missing, extra = align(own, given)
    if any(layer.certain and not layer.is_affine for layer in missing):
        raise ValueError(
            f"the agent in {folder} was trained behind {names(own)}, and this env has "
            f"{names(target.layers) or 'none of it'}: pass an env that is wrapped like its training env"
        )
    if unknown := names([layer for layer in missing if not layer.certain]):
        warnings.warn(f"the agent in {folder} {UNDECLARED.format(unknown)}", stacklevel=4)
    unlike = [given for mine, given in shared if mine.is_affine and mine != given] + [e for e in extra if e.recodes]
    if unlike:
        warnings.warn(
            f"the env's {names(unlike)} is not as in the agent's training. evaluate allows for that, but predict needs "
            "the env without it: the agent holds its own statistics",
            stacklevel=4,
        )
    return [layer for layer in missing if layer.is_affine]


def build(folder: StrPath, target: Target, device: str) -> Agent:
    """Rebuild the policy for an env that it is known to fit, and load its weights."""
    info, blueprint = read_info(folder)
    check_device(device)
    view = blueprint.view_for(target)
    built_in = _layers_to_build_in(folder, info, target)
    spaces = view or target
    action_space = spaces.action_space
    if blueprint.policy == "assisted":  # without a call of the user's functions, which may not be at hand
        observation_space: gym.Space = observation_space_of(info["observation_size"])
    else:
        observation_space = spaces.observation_space
    for layer in built_in:
        if layer.changes == ACTION and layer.rule:
            low, high = (np.array(layer.rule[end], np.float32) for end in ("low", "high"))
            action_space = gym.spaces.Box(low, high)
    path = Path(folder) / WEIGHTS_FILE
    if not path.is_file():
        raise ValueError(f"{folder} is damaged: {WEIGHTS_FILE} is missing")
    weights = path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != info["weights_sha256"]:
        raise ValueError(f"{path} is damaged: its checksum is not the one in {CONFIG_FILE}")
    try:
        tensors = safetensors.torch.load(weights)
        kwargs = blueprint.kwargs_for(target)
        if any(name in tensors and tensors[name].ndim == 2 for name in _NOISE) and blueprint.policy != "elementwise":
            kwargs["use_sde"] = True
        with torch.random.fork_rng(devices=[]):  # loading must not disturb the caller's seeded run
            policy = policy_class(blueprint.algo, blueprint.policy)(
                observation_space, action_space, ConstantSchedule(0.0), **kwargs
            )
        policy.load_state_dict(tensors)
    except (SafetensorError, RuntimeError, TypeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"{folder} is damaged: its weights do not fit its {CONFIG_FILE} ({reason})") from None
    return Agent(policy.to(get_device(device)), info, tuple(built_in), view)


def _training_link(blueprint: Blueprint) -> Target:
    """Only its spaces are needed, so a trace file or the user's functions may be gone."""
    if isinstance(blueprint.config, OwnConfig):
        return Target.of_own_system(blueprint.env, blueprint.config)
    with warnings.catch_warnings(action="ignore"):
        return Target.of(gym.make(blueprint.env, **blueprint.config.to_dict() | {"trace": None}))


def load(folder: StrPath, env: Any = None, *, device: str = "cpu", transfer: bool = False) -> Agent:
    """Load a saved agent for `env` (an env, a vector env or an id); by default the one that it was trained on.

    An env with another protocol or observation layout is an error, and so is another number of elements. Other
    settings that differ from training give a warning. `transfer=True` allows the size and silences the warning.
    """
    info, blueprint = read_info(folder)
    if env is None:
        target, transfer = _training_link(blueprint)._replace(observed=blueprint.observed), True
    else:
        target = Target.of(env)
    with warnings.catch_warnings(action="ignore"):
        _layers_to_build_in(folder, info, target)  # a missing wrapper is the likelier cause of other sizes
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
