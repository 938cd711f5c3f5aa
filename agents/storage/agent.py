"""A trained policy, with what its `agent.json` says of it."""

import base64
import dataclasses
from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from agents.storage.blueprint import Blueprint
from baselines.assisted.assistant import Assistant
from baselines.core.threads import one_torch_thread
from baselines.provenance.assistance import assistant_for
from baselines.provenance.layers import COMPACT_NAMES, Layer, carry
from starris_env import ElementView
from starris_env.core.checks import finite_array
from starris_env.envs.registration import COMPACT_ID
from starris_env.link.settings import LinkSettings
from starris_env.scenarios import make_config
from starris_env.simulation.own_channels import stored_fingerprints
from starris_env.simulation.simulator import Simulator

_MAX_FINGERPRINTS = 50_000


def trained_layers(info: dict[str, Any]) -> list[Layer] | None:
    """The wrappers that an agent was trained behind. Version 1 tells only for agents that `train` made."""
    if info.get("wrappers") is not None:
        return [Layer.from_dict(values) for values in info["wrappers"]]
    if "command" not in info["training"]:
        return None
    return [Layer(name, part, True) for part, name in COMPACT_NAMES.items() if info["env"] == COMPACT_ID]


def fitted_record(*fingerprints: np.ndarray | None) -> dict[str, str]:
    """The entry of `training` that names a trace's slots. Of very many, the lowest are a fair sample."""
    known = [np.ravel(each) for each in fingerprints if each is not None]
    if not known:
        return {}
    kept = np.unique(np.concatenate(known))[:_MAX_FINGERPRINTS]
    return {"fitted_slots": base64.b64encode(kept.astype("<i8").tobytes()).decode()}


@dataclasses.dataclass(frozen=True)
class Agent:
    """A trained SB3 `policy`, with the contents of its `agent.json` as `info`.

    `built_in` is the normalising and rescaling of its training, which `predict` does itself. A per-element agent
    also has the `view` of its env, so that `predict` takes the link's observation as well as an element's.
    On the few small surfaces where the two are equally long, it is read as the link's.

    The `view` of an assisted agent is its solver, and `predict` takes the link's observation or that of `Assisted`.
    """

    policy: BasePolicy
    info: dict[str, Any] = dataclasses.field(repr=False)
    built_in: tuple[Layer, ...] = dataclasses.field(default=(), repr=False)
    view: ElementView | Assistant | None = dataclasses.field(default=None, repr=False)

    def predict(
        self, observation: np.ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """SB3's `predict`, for one observation or a batch; unlike SB3's, deterministic unless told."""
        finite_array("observation", observation, float)

        def step(seen: np.ndarray) -> np.ndarray:
            nonlocal state
            action, state = self.policy.predict(seen, state, episode_start, deterministic)
            return action

        act, shape = carry(self.built_in, step), np.shape(observation)[-1:]
        if self.view and (shape == (self.view.link_size,) or shape != self.policy.observation_space.shape):
            act = self.view.as_policy(act)
        with one_torch_thread():  # more would wait for each other whenever the machine is busy
            action = act(observation)
        return action, state

    def for_link(self, simulator: Simulator) -> "Agent":
        """An assisted agent with a solver for this link's own problem. Any other as it is."""
        if not isinstance(self.view, Assistant):
            return self
        return dataclasses.replace(self, view=assistant_for(self.policy, self.view.choices.names, simulator))

    def outside_training(self, config: LinkSettings) -> list[str]:
        """A sentence for each setting that the agent was not trained on."""
        return list(Blueprint.from_dict(self.info).differences(config).values()) if "format" in self.info else []

    @property
    def takes_batches(self) -> bool:
        return type(self) is Agent

    @property
    def expected_layers(self) -> list[Layer] | None:
        """The wrappers that must stand between the link and `predict`, if that is known."""
        layers = trained_layers(self.info) if "format" in self.info else None
        return layers and [layer for layer in layers if layer not in self.built_in]

    @property
    def fitted_slots(self) -> np.ndarray | None:
        """The fingerprints of the slots of any trace that the agent was trained or chosen on."""
        if "format" not in self.info:
            return None
        if "fitted_slots" in self.info["training"]:
            return np.frombuffer(base64.b64decode(self.info["training"]["fitted_slots"]), "<i8")
        return stored_fingerprints(make_config(self.info["config"]))
