"""The multi-user critics: learned functions of the powers that an action gives each user on the observed channels."""

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel
from torch import Tensor, nn

from agents.networks.multi_user.net import FrameFilter
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.proposal import Proposal
from starris_env import MultiUserConfig
from starris_env.core.planar import Planar

_FEATURES = 7
_WIDTH = 32


def _features(twin: MultiUserTwin, slot: Tensor, action: Tensor, current: Planar | None) -> Tensor:
    """`(B, users, _FEATURES)`: the three powers, the floor, the direction, the time share and the surface's change."""
    surface, controls = twin.command(action)
    signal, interference, unaligned = (torch.log1p(each).float() / 2 for each in twin.powers(slot, surface, controls))
    zero, share = torch.zeros_like(signal), controls.downlink_share
    columns = [
        signal - 0.5,
        interference - 0.5,
        unaligned - 1 if twin.config.stale_or_noisy else zero,  # what is left of a leak that was cancelled too late
        zero + twin.floors / 3,
        zero + twin.is_uplink - 0.5,
        zero if share is None else 4 * (share[:, None] - twin.is_uplink).abs() - 2,
        zero if current is None else zero + (surface - current).power().mean(dim=(1, 2))[:, None],
    ]
    return torch.stack(columns, dim=2)


class UsersHead(nn.Module):
    """A sum over the users of two learned terms, one of which counts by the user's weight."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = nn.Linear(_FEATURES, 1)
        self.rest = nn.Sequential(nn.Linear(_FEATURES, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 2))
        nn.init.zeros_(self.linear.weight)

    def forward(self, features: Tensor, weights: Tensor) -> Tensor:
        weighted, plain = self.rest(features).unbind(dim=2)
        return ((3 * self.linear(features)[..., 0] + weighted) * weights + plain / len(weights)).sum(1, keepdim=True)


class UsersValue(UsersHead):
    """PPO's baseline: the worth of the action without its noise."""

    def of(self, twin: MultiUserTwin, observation: Tensor, proposal: Proposal) -> Tensor:
        with torch.no_grad():
            features = _features(twin, proposal.slot, proposal.action, twin.current_surface(observation))
        return self(features, twin.weights)


class UsersCritic(BaseModel):
    """The Q-functions of SAC and TD3."""

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, config: MultiUserConfig, count: int
    ) -> None:
        super().__init__(observation_space, action_space)
        self.twin, self.estimator = MultiUserTwin(config), FrameFilter.if_needed(config)
        self.heads = nn.ModuleList(UsersHead() for _ in range(count))

    def _features(self, observation: Tensor, actions: Tensor) -> Tensor:
        frames = self.twin.frames(observation.float())
        slot = frames[:, 0] if self.estimator is None else self.estimator(self.twin, frames)
        return _features(self.twin, slot, actions, self.twin.current_surface(observation.float()))

    def forward(self, observation: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        features = self._features(observation, actions)
        return tuple(head(features, self.twin.weights) for head in self.heads)

    def q1_forward(self, observation: Tensor, actions: Tensor) -> Tensor:
        return self.heads[0](self._features(observation, actions), self.twin.weights)
