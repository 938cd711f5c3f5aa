"""What an agent is and was trained on, and whether that fits a given env."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
from torch import nn

from agents.networks.catalogue import ALGORITHMS, POLICIES
from agents.networks.feedback.policy import recurrent_network
from agents.networks.scenarios import adapted
from baselines.assisted.assistant import Assistant
from baselines.assisted.choices import Choices
from baselines.provenance.layers import Layer, names
from baselines.provenance.wrappers import attribute_of, layers_of
from starris_env import ElementView, OwnConfig
from starris_env.core import checks
from starris_env.envs.registration import COMPACT_ID, IDS, plain_id
from starris_env.link.settings import MAX_ELEMENTS, LinkSettings
from starris_env.problem.functions import is_stand_in
from starris_env.scenarios import make_config
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import OPEN_BOUND, ObservationLayout

_ACTIVATIONS = {layer.__name__: layer for layer in (nn.Tanh, nn.ReLU, nn.ELU, nn.GELU, nn.LeakyReLU, nn.SiLU)}
_SB3_KWARGS = ("net_arch", "activation_fn", "log_std_init", "n_critics", "ortho_init")
_OWN_KWARGS = ("width", "trims", "layers", "network")


class Target(NamedTuple):
    """The parts of an env that an agent must fit."""

    env_id: str
    config: Any
    observation_space: gym.Space
    action_space: gym.Space
    layers: list[Layer]
    observed: int | None = None  # the entries that its source adds to the link's observation, if it has hooks

    @classmethod
    def of(cls, env: Any) -> "Target":
        """From an id, an env, a Gymnasium vector env or an SB3 `VecEnv`."""
        env = gym.make(env) if isinstance(env, str) else env
        config = attribute_of(env, "config")
        if not isinstance(config, LinkSettings):
            raise ValueError(f"env is {env}, expected a starris env")
        if attribute_of(env, "observation_kind") == "per-element":  # an agent plays the links under the view
            return cls.of(env.unwrapped.links)
        observations = getattr(env, "single_observation_space", env.observation_space)
        actions = getattr(env, "single_action_space", env.action_space)
        env_id = attribute_of(env, "env_id")
        if attribute_of(env, "observation_kind") == "compact":
            env_id = COMPACT_ID
        elif env_id == COMPACT_ID:  # the link under its wrappers
            env_id = plain_id(config)
        observed = attribute_of(env, "observed_size")
        return cls(env_id, config, observations, actions, layers_of(env), observed)

    @classmethod
    def of_own_system(cls, env_id: str, config: OwnConfig) -> "Target":
        """From the config alone, as no env can be made without the user's functions."""
        return cls(env_id, config, ObservationLayout(config).space(OPEN_BOUND), ActionLayout(config).space(), [])


def plain_policy_kwargs(policy_kwargs: dict[str, Any]) -> dict[str, Any]:
    """An SB3 model's `policy_kwargs` as JSON values, less those that concern training or show in its weights."""
    plain = {k: v for k, v in policy_kwargs.items() if not k.startswith("optimizer") and k not in ("config", "use_sde")}
    if plain.get("activation_fn") in _ACTIVATIONS.values():
        plain["activation_fn"] = plain["activation_fn"].__name__
    return _checked_kwargs(plain)


def _checked_kwargs(kwargs: dict[str, Any]) -> dict[str, Any]:
    for name in kwargs:
        checks.one_of(*_SB3_KWARGS, *_OWN_KWARGS)("a policy_kwargs key", name)
    if "activation_fn" in kwargs:
        checks.one_of(*_ACTIVATIONS)("activation_fn", kwargs["activation_fn"])
    checks.whole(1, 64)("n_critics", kwargs.get("n_critics", 1))
    layers = kwargs.get("net_arch") or []
    for branch in layers.values() if isinstance(layers, dict) else [layers]:
        for size in branch:
            checks.whole(1, 8192)("a layer of net_arch", size)
    return kwargs


def _arrays_of(config: Any) -> list[str]:
    """Those of an own system's channels, in their order."""
    return [f"{name} {form.shape}" for name, form in config.forms.items()]


def _own_parts_obstacle(own: Any, other: Any) -> str | None:
    """A difference in the controls or the arrays that the user has declared."""
    if list((own.controls or {}).items()) != list((other.controls or {}).items()):
        return f"it was trained with controls={own.controls}, and the env has {other.controls}"
    if own.rates is not None and _arrays_of(own) != _arrays_of(other):
        return f"it was trained on channels with the arrays {_arrays_of(own)}, and the env's are {_arrays_of(other)}"
    return None


def _layout_obstacle(own: Any, other: Any) -> str | None:
    """A setting in which two configs of one scenario differ, and which changes the observation or the action."""
    for name in ("feedback", "protocol", "csi_history", "joint", "eavesdroppers"):
        if getattr(own, name, None) != getattr(other, name, None):
            return f"it was trained with {name}={getattr(own, name)!r}, and the env has {getattr(other, name)!r}"
    for access in ("rsma", "oma"):
        if (own.access == access) != (other.access == access):
            return f"only one of the two has access={access!r}, which adds shares to the action"
    if obstacle := _own_parts_obstacle(own, other):
        return obstacle
    if bool(own.reconfiguration_cost) != bool(other.reconfiguration_cost):
        return "only one of the two has a reconfiguration_cost, which adds the surface to the observation"
    return None


def _beyond_span(name: str, trained: Sequence[float], asked: Sequence[float]) -> dict[str, str]:
    """A sentence on this setting, if the values that are asked for leave the span of the training."""
    low, high = min(trained), max(trained)
    if low <= min(asked) and max(asked) <= high:
        return {}
    known = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return {name: f"{name} is {' to '.join(f'{value:g}' for value in asked)}, trained on {known}"}


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """Enough to rebuild a policy, and to tell where it is at home."""

    algo: str
    policy: str
    policy_kwargs: dict[str, Any]
    env: str
    config: Any
    elements_range: list[int] | None
    chooses: list[str] | None = None  # behind `Assisted`
    observed: int | None = None  # likewise, as in `Target`

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"config": self.config.stored()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Blueprint":
        sizes = checks.optional(checks.span(checks.whole(1, MAX_ELEMENTS)))("elements_range", values["elements_range"])
        # gym.make imports the module that an id names, so a file may not name one.
        env = checks.known("env", values["env"], IDS)
        algo = checks.one_of(*ALGORITHMS)("algo", values["algo"])
        policy = checks.one_of(*POLICIES)("policy", values["policy"])
        kwargs = _checked_kwargs(values["policy_kwargs"])
        config = make_config(values["config"])
        chooses = list(Choices(config, values["chooses"]).names) if policy == "assisted" else None
        observed = checks.optional(checks.whole(0))("observed", values.get("observed"))
        return cls(algo, policy, kwargs, env, config, sizes and list(sizes), chooses, observed)

    def view_for(self, target: Target) -> ElementView | Assistant | None:
        """What stands between the link and the network."""
        if self.policy == "assisted":
            return Assistant(target.config, self.chooses, target.observed)
        return ElementView(target.config, self.algo == "dqn") if self.policy == "per-element" else None

    def kwargs_for(self, target: Target) -> dict[str, Any]:
        """The policy class's keywords on this env."""
        kwargs = dict(self.policy_kwargs)
        if "activation_fn" in kwargs:
            kwargs["activation_fn"] = _ACTIVATIONS[kwargs["activation_fn"]]
        if self.policy == "elementwise":
            kwargs["config"] = adapted(self.config, target.config).to_dict()
        if self.policy == "recurrent":
            kwargs["config"] = target.config.to_dict()
        return kwargs

    def obstacle(self, target: Target, sizes: tuple[int, int]) -> str | None:
        """Why the agent, whose observation and action had these sizes, cannot act in the env; `None` if it can."""
        own, other = self.config, target.config
        if own.SCENARIO != other.SCENARIO:
            return f"it was trained on the {own.SCENARIO} scenario, and the env has the {other.SCENARIO} one"
        if (self.env == COMPACT_ID) != (target.env_id == COMPACT_ID):
            return f"it was trained on {self.env}, whose observation and action are of another kind"
        if self.policy == "assisted":
            return _own_parts_obstacle(own, other) or self._assisted_obstacle(target, sizes[0])
        return _layout_obstacle(own, other) or self._network_obstacle(target, sizes)

    def _assisted_obstacle(self, target: Target, observation_size: int) -> str | None:
        if target.observed != self.observed:
            return f"its source observed {self.observed or 'no'} numbers, and the env's does {target.observed or 'no'}"
        try:
            assistant = Assistant(target.config, self.chooses, target.observed)
        except ValueError as error:
            return str(error)
        if assistant.action_space != Choices(self.config, self.chooses).space:
            return f"it was trained with {len(self.config.user_weights)} users, and the env has another number"
        if any(is_stand_in(getattr(target.config, name)) for name in target.config.own_functions):
            return None  # the observation's size is known only from the user's functions
        (size,) = assistant.observation_space.shape
        if size != observation_size:
            return f"behind Assisted it saw {observation_size} numbers, and this env gives {size}"
        return None

    def _network_obstacle(self, target: Target, sizes: tuple[int, int]) -> str | None:
        own, other = self.config, target.config
        shapes = target.observation_space.shape, target.action_space.shape
        if self.policy != "mlp" and shapes[0] != (ObservationLayout(other).size,):
            return f"it takes the link's own observation, which {names(target.layers)} reshapes"
        follows_beams = self.policy == "recurrent" and self.policy_kwargs.get("network") == "beams"
        if follows_beams and recurrent_network(other) != "beams":
            return "it follows a line of sight, which needs the built-in channels with a rician_k_db of 5 or more"
        if self.policy == "per-element":
            try:
                ElementView(own, self.algo == "dqn").following(other)
            except ValueError as error:
                return str(error)
        if self.policy == "mlp" and tuple(math.prod(shape or ()) for shape in shapes) != sizes:
            return (
                f"its observation and action have sizes {sizes} (num_elements={own.num_elements}), "
                f"and the env's have shapes {shapes}"
            )
        return None

    def differences(self, config: Any) -> dict[str, str]:
        """Each setting of `config` that lies outside the training, with a sentence on it."""
        trained, asked = self.config.stored(), config.stored()
        found: dict[str, str] = {}
        if self.policy != "per-element":  # which plays any M
            sizes = self.elements_range or [trained["num_elements"]]
            found |= _beyond_span("num_elements", sizes, [config.num_elements])
        if "snr_db" in asked:
            snrs = self.config.snr_range_db or [trained["snr_db"]]
            found |= _beyond_span("snr_db", snrs, config.snr_range_db or [config.snr_db])
        ignored = {"num_elements", "snr_db", "snr_range_db", "trace_split", "system"}
        if self.policy != "mlp":  # only a stock network on the env itself depends on the observation's scale
            ignored.add("channel_rms")
        if trained.get("rician_share", 1) < 1 and asked["rician_k_db"] in (None, trained["rician_k_db"]):
            ignored |= {"rician_k_db", "rician_share"}  # it has met both kinds of episode
        for name, value in asked.items():
            if name not in ignored and value != trained[name]:
                found[name] = f"{name} is {value!r}, trained on {trained[name]!r}"
        return found
