"""The recurrent networks as an SB3 policy, whose state is one flat array that is zero when an episode begins."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from agents.networks.feedback.beam_net import BeamNet
from agents.networks.feedback.fading_net import FadingNet
from agents.networks.feedback.parts import Measurement, State, from_real
from baselines.core.threads import one_torch_thread
from starris_env import Config
from starris_env.core import checks
from starris_env.scenarios import make_config, scenario_for

_NETWORKS: dict[str, Any] = {"fading": FadingNet, "beams": BeamNet}
_LEAST_RICIAN_K_DB = 5  # for a belief that holds the line of sight alone


def recurrent_network(config: Any) -> str:
    """The name of the network that suits a link."""
    if config.shows_channels:
        raise ValueError("the recurrent policy is for feedback='pilots' or 'powers', and this env shows its channels")
    if config.protocol != "es":
        raise ValueError(
            f"the recurrent policy splits each element's energy: use protocol 'es', not {config.protocol!r}"
        )
    in_sight = (config.rician_k_db or 0) >= _LEAST_RICIAN_K_DB and config.rician_share == 1
    return "beams" if in_sight and config.feedback == "pilots" and config.channel_rms is None else "fading"


class RecurrentPolicy(BasePolicy):
    """Reads the newest report of each observation. It has no random part: its probes follow from its state."""

    takes_batches = True
    units: Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        config: dict[str, Any],
        network: str,
        width: int,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.config: Config = make_config(config)  # type: ignore[assignment]
        build = _NETWORKS[checks.one_of(*_NETWORKS)("network", network)]
        self.net = build(self.config, checks.whole(1, 1024)("width", width))
        self.state_size = sum(math.prod(shape) for shape in self.net.shapes.values())
        scenario: Any = scenario_for(self.config)
        self.frame_size = scenario.frame_size
        units = torch.tensor(scenario.units / self.config.nominal_rms[:3]).float().view(3, 1, 1)
        self.register_buffer("units", units, persistent=False)

    def step(self, observations: Tensor, state: State) -> tuple[Tensor, State]:
        """The actions for a batch of observations, and the network's next state."""
        count = self.config.num_elements
        sizes = [4 * count, 1, self.frame_size - 4 * count - 1]
        surface, residual, sums = observations[:, : self.frame_size].split(sizes, 1)
        reflect, transmit = surface.reshape(-1, count, 2, 2).permute(0, 2, 3, 1).unbind(1)
        measured = sums.reshape(-1, 3, 1 if self.config.feedback == "powers" else 2, 1)
        measured = from_real((measured + 1e-12).sqrt()) if self.config.feedback == "powers" else measured
        report = Measurement(torch.stack([reflect, transmit, transmit], 1), measured * self.units, residual[..., None])
        surface, state = self.net(report, state)
        return surface.permute(0, 3, 1, 2).flatten(1).clamp(-1, 1), state

    def forward(self, observations: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """`step`, with the state as `(B, state_size)`."""
        shapes = self.net.shapes
        parts = state.split([math.prod(shape) for shape in shapes.values()], 1)
        named = {name: part.reshape(-1, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        actions, named = self.step(observations, named)
        return actions, torch.cat([named[name].flatten(1) for name in shapes], 1)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        raise NotImplementedError("a recurrent policy needs its state: call predict")

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The action, and the state to pass with the next observation. `episode_start` clears an env's state."""
        observations, batched = self.obs_to_tensor(checks.finite_array("observation", observation, np.float32))
        shape = len(observations), self.state_size
        memory = np.zeros(shape, np.float32) if state is None else np.asarray(state[0], np.float32)
        if memory.shape != shape:
            raise ValueError(f"state holds shape {memory.shape}, expected {shape}: pass what predict last returned")
        if episode_start is not None:
            memory = np.where(np.reshape(episode_start, (-1, 1)), np.float32(0), memory)
        with torch.inference_mode(), one_torch_thread():
            actions, following = self(observations, torch.tensor(memory, device=self.device))
        return actions.cpu().numpy()[slice(None) if batched else 0], (following.cpu().numpy(),)
