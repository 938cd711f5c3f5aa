"""Find the layers of an env, a Gymnasium vector env or an SB3 `VecEnv`, without disturbing it or importing SB3.

A library's wrapper is known by its class. A user's own counts as what its base class and its spaces declare.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.provenance.layers import ACTION, OBSERVATION, Layer
from starris_env.envs.wrappers import library_name, wrappers_of

MADE_BY_GYM = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker")
_ONLOOKERS = (
    *("Monitor", "RecordVideo", "HumanRendering", "RenderCollection", "VecVideoRecorder", "RecordEpisodeStatistics"),
    *("Autoreset", "OracleInfo", "VecMonitor", "VecCheckNan", "SB3VecEnvWrapper", "DictInfoToList"),
)
_NEUTRAL = (*MADE_BY_GYM, *_ONLOOKERS, "NormalizeReward", "ClipReward", "TransformReward")
_RECODINGS = {
    OBSERVATION: (
        *("NormalizeObservation", "RescaleObservation", "FlattenObservation", "ReshapeObservation"),
        *("DtypeObservation", "FrameStackObservation", "TimeAwareObservation", "CompactObservation"),
        *("BeliefProbing", "SolvedLink", "Assisted"),
    ),
    ACTION: ("RescaleAction", "ClipAction", "CompactAction", "BeliefProbing", "SolvedLink", "Assisted"),
}


def own_wrappers(env: gym.Env) -> list[str]:
    """The names of the wrappers that run a user's code, or in another way change the task."""
    harmless = {*_NEUTRAL, *_RECODINGS[OBSERVATION], *_RECODINGS[ACTION]} - {"ClipReward", "TransformReward"}
    return [type(each).__name__ for each in wrappers_of(env) if library_name(each) not in harmless]


def _normalising(statistics: Any, epsilon: float) -> dict[str, Any]:
    scale = 1 / np.sqrt(np.asarray(statistics.var, float) + epsilon)
    return {"scale": scale.tolist(), "shift": (-statistics.mean * scale).tolist()}


def _rescaling(source: Any, target: Any) -> dict[str, Any]:
    low, high = np.array([source.low, source.high], float)
    bottom, top = np.array([target.low, target.high], float)
    scale = (top - bottom) / (high - low)
    return {"scale": scale.tolist(), "shift": (bottom - scale * low).tolist()}


def _space(env: Any, part: str) -> Any:
    """The observation or action space of an env, or of one in a vector env."""
    prefix = "single_" if isinstance(env, gym.vector.VectorEnv) else ""
    return getattr(env, f"{prefix}{part}_space")


def _rule(wrapper: Any, name: str) -> dict[str, Any] | None:
    if name == "NormalizeObservation" and hasattr(wrapper.obs_rms, "var"):
        return _normalising(wrapper.obs_rms, wrapper.epsilon)
    if name == "RescaleObservation":
        return _rescaling(_space(wrapper.env, OBSERVATION), _space(wrapper, OBSERVATION))
    if name == "RescaleAction":
        outer = _space(wrapper, ACTION)
        return _rescaling(outer, _space(wrapper.env, ACTION)) | {"low": outer.low.tolist(), "high": outer.high.tolist()}
    return None


def _declared_layers(wrapper: Any, inner: Any) -> list[Layer]:
    changed = [
        part
        for part, base in ((ACTION, gym.ActionWrapper), (OBSERVATION, gym.ObservationWrapper))
        if isinstance(wrapper, base) or getattr(wrapper, f"{part}_space") != getattr(inner, f"{part}_space")
    ]
    if not changed and isinstance(wrapper, gym.RewardWrapper):
        return []
    name = type(wrapper).__name__
    if not changed:
        return [Layer(name, part, certain=False, wrapper=wrapper) for part in (OBSERVATION, ACTION)]
    return [Layer(name, part, wrapper=wrapper) for part in changed]


def _recoded_parts(name: str) -> list[str]:
    return [part for part, recodings in _RECODINGS.items() if name in recodings]


def _gym_layers(wrapper: Any) -> list[Layer]:
    name = library_name(wrapper)
    was_flat = name == "FlattenObservation" and wrapper.observation_space == wrapper.env.observation_space
    if name in _NEUTRAL or was_flat:
        return []
    if name and _recoded_parts(name):
        rule = _rule(wrapper, name)
        return [Layer(name, part, recodes=True, rule=rule, wrapper=wrapper) for part in _recoded_parts(name)]
    return _declared_layers(wrapper, wrapper.env)


def _vec_layers(wrapper: Any) -> list[Layer]:
    name = library_name(wrapper)
    if name in _NEUTRAL or (name == "VecNormalize" and not wrapper.norm_obs):
        return []
    if name == "VecNormalize" and hasattr(wrapper.obs_rms, "var"):
        rule = _normalising(wrapper.obs_rms, wrapper.epsilon) | {"limit": min(float(wrapper.clip_obs), 1e300)}
        return [Layer(name, OBSERVATION, recodes=True, rule=rule)]
    if name == "VecFrameStack" and len(wrapper.observation_space.shape or ()) == 1:
        return [Layer(name, OBSERVATION, recodes=True, rule={"frames": wrapper.stacked_obs.n_stack})]
    return _declared_layers(wrapper, wrapper.venv)


def _remote_layers(batch: Any) -> list[Layer]:
    """The layers of an env in another process.

    A worker cannot safely send its wrappers, and runs no code of ours that could describe them. What every Gymnasium
    env can send is its `str`, which lists their names as in `<A<B<env>>>`. Nothing else reads that text.
    """
    call = batch.env_method if hasattr(batch, "env_method") else batch.call
    layers: list[Layer] = []
    for name in call("__str__")[0].split("<")[::-1]:
        is_wrapper = name.isidentifier() and not name.startswith("StarRIS")
        was_flat = name == "FlattenObservation" and not layers
        if not is_wrapper or name in _NEUTRAL or was_flat:
            continue
        if name == "NormalizeObservation":
            statistics = call("get_wrapper_attr", "obs_rms")[0]
            epsilon = call("get_wrapper_attr", "epsilon")[0]
            layers.append(Layer(name, OBSERVATION, recodes=True, rule=_normalising(statistics, epsilon)))
        elif parts := _recoded_parts(name):
            layers += [Layer(name, part, recodes=True) for part in parts]
        else:
            layers += [Layer(name, part, certain=False) for part in (OBSERVATION, ACTION)]
    return layers


def layers_of(env: Any) -> list[Layer]:
    """The layers between the link and whoever acts in `env`, from the inside out."""
    if hasattr(type(env), "step_wait") and "venv" in vars(env):
        return layers_of(env.venv) + _vec_layers(env)
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return layers_of(env.env) + _gym_layers(env)
    if "assistant" in vars(env):  # the batched form of `Assisted`
        return [Layer("Assisted", part, recodes=True, wrapper=env) for part in (OBSERVATION, ACTION)]
    if "envs" in vars(env):
        return layers_of(env.envs[0])
    if "processes" in vars(env):
        return [] if env.closed else _remote_layers(env)
    return []


def attribute_of(env: Any, name: str) -> Any:
    """The outermost attribute of this name in an env or in the first of a batch, or `None`."""
    try:
        if isinstance(env, gym.Env):
            return env.get_wrapper_attr(name)
        batch = env.unwrapped
        if getattr(batch, "closed", False) and "processes" in vars(batch):
            return None
        if hasattr(batch, "has_attr") and not batch.has_attr(name):  # a worker would die of the AttributeError
            return None
        return batch.get_attr(name)[0] if hasattr(batch, "get_attr") else getattr(batch, name)
    except AttributeError:
        return None
