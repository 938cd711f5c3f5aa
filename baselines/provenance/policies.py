"""What a policy was made for: the wrappers that it expects, its settings, and the slots that it was fitted to."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.provenance.assistance import assisted_labels
from baselines.provenance.layers import Layer
from baselines.provenance.wrappers import attribute_of, layers_of
from starris_env.link.settings import LinkSettings
from starris_env.scenarios import make_config
from starris_env.simulation.element_view import VIEW_ATTRIBUTE, ElementView
from starris_env.simulation.observation import CONFIG_ATTRIBUTE, FADING_BOUND, OPEN_BOUND, SHOWN_ATTRIBUTE
from starris_env.simulation.own_channels import stored_fingerprints

_WHICH_CHANNELS = ("trace", "trace_split", "trace_episode_slots", "system")
AS_IT_IS = "To use it as it is, pass model.policy"


def network_of(policy: Any) -> Any:
    """The SB3 policy inside a model or an agent; anything else as it is."""
    return getattr(policy, "policy", policy)


def _training_env(policy: Any) -> Any:
    return policy.get_env() if hasattr(policy, "get_env") else None


def _labels(policy: Any) -> dict[str, Any] | None:
    """The settings that an SB3 policy reads the link with, or else was made on."""
    network = network_of(policy)
    if hasattr(network, "follow_model"):
        network.follow_model(policy)
    if isinstance(getattr(network, "config", None), LinkSettings):
        return network.config.stored()
    space = getattr(network, "observation_space", None)
    of_space = getattr(space, CONFIG_ATTRIBUTE, None) or getattr(space, VIEW_ATTRIBUTE, None)
    of_space = of_space or (assisted_labels(network) or {}).get("config")
    config = attribute_of(_training_env(policy), "config")
    # SB3 forgets its last observation when a model is loaded into an env, or given one: it has learned nothing there.
    has_met_its_env = getattr(policy, "_last_obs", None) is not None
    if isinstance(config, LinkSettings) and (has_met_its_env or of_space is None):
        return config.stored()
    return of_space


def element_view(policy: Any) -> ElementView | None:
    """The per-element view that an SB3 model was made for, if it was."""
    network = network_of(policy)
    if hasattr(policy, "expected_layers") or not hasattr(network, "action_space"):  # an agent brings its own
        return None
    labels = getattr(network.observation_space, VIEW_ATTRIBUTE, None)
    view = attribute_of(_training_env(policy), "view")
    if view is None and labels is not None:
        view = ElementView(make_config(labels), isinstance(network.action_space, gym.spaces.Discrete))
    return view if isinstance(view, ElementView) else None


def check_controls(policy: Any, name: str, config: LinkSettings) -> None:
    """Refuse an env that has the policy's controls in another order. No comparison of spaces or dicts shows that."""
    own = list((_labels(policy) or {}).get("controls") or ())
    given = list(config.controls or ())
    if own != given and sorted(own) == sorted(given):
        raise ValueError(
            f"{name} was made for the controls {', '.join(own)}, and the env's action has them in the order "
            f"{', '.join(given)}: declare controls= in the order of its training"
        )


def other_settings(policy: Any, config: LinkSettings) -> list[str]:
    """The policy's settings that are not the env's."""
    labels = _labels(policy)
    if labels is None:
        return []
    own = make_config(labels).to_dict()
    given = config.stored()
    free = [*_WHICH_CHANNELS, "num_elements"] if element_view(policy) else _WHICH_CHANNELS
    return [f"{name}={value!r}" for name, value in own.items() if name not in free and value != given.get(name, value)]


def fitted_slots(policy: Any) -> np.ndarray | None:
    """The fingerprints of a trace's slots that the policy was fitted to, as far as it can tell."""
    if hasattr(policy, "fitted_slots"):
        return policy.fitted_slots
    if _training_env(policy) is not None:
        return attribute_of(policy.get_env(), "trace_fingerprints")
    labels = _labels(policy) if hasattr(policy, "predict") else None
    return None if labels is None else stored_fingerprints(make_config(labels))


def lost_its_statistics(model: Any) -> bool | None:
    """Whether an SB3 model was trained behind `VecNormalize` and has been loaded without it; `None` if nothing tells.

    Behind it, SB3 keeps the last observation twice: raw, and as the model saw it. An off-policy model always keeps two,
    so there the raw one must be what the env showed last, or among several envs the other must be a scaled copy.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if not isinstance(raw, np.ndarray) or model.get_vec_normalize_env() is not None:
        return False
    if not hasattr(model, "replay_buffer"):
        return True
    if seen is None or model.get_env() is not None or np.array_equal(raw, seen):
        return False
    shown = np.atleast_2d(getattr(model.observation_space, SHOWN_ATTRIBUTE, [None])[0])[0]
    if np.array_equal(shown, raw[0]) or np.array_equal(shown, seen[0]):
        return np.array_equal(shown, raw[0])
    if len(raw) < 4:
        return None
    first, second = (each - each.mean(axis=0) for each in (raw.astype(float), seen.astype(float)))
    in_line = (first * second).sum(axis=0) ** 2 > (1 - 1e-9) * (first**2).sum(axis=0) * (second**2).sum(axis=0)
    return bool(in_line.mean() > 0.5)


def check_statistics(model: Any, name: str, warn: Callable[[str], None] = warnings.warn) -> None:
    """Refuse a model that lacks the statistics of its `VecNormalize`, and warn of one that may."""
    lost = lost_its_statistics(model)
    way_out = "load it with env=VecNormalize.load(FILE, vec_env), or pass --vecnormalize FILE"
    if lost:
        raise ValueError(f"{name} was trained behind VecNormalize, and has no statistics: {way_out}. {AS_IT_IS}")
    if lost is None:
        warn(f"The zip of {name} does not tell whether it was trained behind VecNormalize. If it was, {way_out}.")


def _is_plain(space: Any) -> bool:
    """Whether a space has the bounds of a full env's own observation."""
    return any(space == gym.spaces.Box(-bound, bound, space.shape) for bound in (FADING_BOUND, OPEN_BOUND))


def expected_layers(label: str, policy: Any, env: gym.Env, given: list[Layer]) -> list[Layer] | None:
    """The layers that the policy was trained behind; `None` if it is to play the env as it is."""
    if getattr(policy, "expected_layers", None) is not None:
        return policy.expected_layers
    if attribute_of(_training_env(policy), "config") is not None:
        return layers_of(policy.get_env())
    # Of workers that have ended, and of statistics given beside a zip, only SB3's own wrappers can be seen.
    outer = _training_env(policy) or getattr(policy, "_vec_normalize_env", None)
    seen = [] if outer is None else [layer for layer in layers_of(outer) if layer.name.startswith("Vec")]
    brings_its_view = element_view(policy) or assisted_labels(network_of(policy))
    if seen:
        return seen if brings_its_view else given + seen
    if brings_its_view:
        return []
    return _layers_by_spaces(label, network_of(policy), env)


def _layers_by_spaces(label: str, network: Any, env: gym.Env) -> list[Layer] | None:
    """As `expected_layers`, for a network of which only the spaces are known."""
    observations = getattr(network, "observation_space", None)
    if not isinstance(observations, gym.Space) or observations.shape != env.observation_space.shape:
        return None
    actions = getattr(network, "action_space", env.action_space)
    if observations == env.observation_space and actions == env.action_space:
        return None
    if _is_plain(observations) and actions == env.unwrapped.action_space:
        return []
    if observations != env.observation_space and not _is_plain(observations):
        part, own, given = "observation", observations, env.observation_space
    elif actions != env.action_space:
        part, own, given = "action", actions, env.action_space
    else:
        return None
    raise ValueError(
        f"policy {label!r} was made for the {part} space {own}, and the env's is {given}: score it with the settings "
        "and wrappers of its training"
    )
