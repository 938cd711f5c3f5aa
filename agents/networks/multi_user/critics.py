"""The multi-user critics: learned functions of the powers that an action gives each user on the observed channels."""

import math
from dataclasses import replace
from typing import Any, cast

import torch
from gymnasium import Space
from torch import Tensor, nn

from agents.networks.multi_user.net import FrameFilter
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.proposal import Proposal, QCritic
from starris_env import MultiUserConfig
from starris_env.core.planar import Planar
from starris_env.problem.access import ACCESS
from starris_env.problem.reception import power

_FEATURES = 7
_WIDTH = 32
_POOLED = 8


def _features(twin: MultiUserTwin, slot: Tensor, action: Tensor, current: Planar | None) -> Tensor:
    """`(B, users, features)`: three powers, the floor, the direction, the time share and the surface's change.

    Under another objective than the sum rate they go on with the rate, the shortfall, the power sent and what the other
    users overhear. A user's own functions are never called, as that would be to learn from a model.
    """
    config, users = twin.config, twin.num_downlink
    surface, controls = twin.command(action)
    built_in = config if config.access in list(ACCESS) else replace(config, access="sdma")
    link = twin.reception(slot, surface, controls, built_in)
    zero = torch.zeros_like(link.rates)
    eye = torch.eye(users).to(link.rates)
    share = controls.get("downlink_share")
    time = 1 if share is None else (share[:, None] - twin.is_uplink).abs()
    crosstalk = link.heard[..., :users] * (1 - eye)

    def levels(downlink: Tensor, uplink: Tensor = zero[:, users:]) -> Tensor:
        return torch.cat([torch.log1p(downlink), uplink], dim=1) / 2

    unaligned = zero
    if config.stale_or_noisy:  # what is left of a leak that was cancelled too late
        hops = twin.channels(slot)
        energy = twin.radiated(surface).power()[:, twin.leak_sides]
        paths = (energy * power(hops.surface_to_users)[:, :, None] * power(hops.users_to_surface)[:, None]).sum(dim=-1)
        leak = (paths * link.uplink_powers[:, None]).sum(dim=-1)
        if share is not None:  # the directions take turns
            leak = torch.zeros_like(leak)
        unaligned = levels(leak) - 1
    columns: list[Any] = [
        levels((link.heard[..., :users] * eye).sum(dim=-1), (math.log(2) * link.rates / time)[:, users:]) - 0.5,
        levels(crosstalk.sum(dim=-1) + link.noise - 1) - 0.5,
        unaligned,
        zero + twin.floors / 3,
        zero + twin.is_uplink - 0.5,
        zero if share is None else 4 * time - 2,
        zero if current is None else zero + (surface - current).power().mean(dim=(1, 2))[:, None],
    ]
    if not config.is_sum_rate:
        spent = link.radiated_watts / (config.full_watts[0] * bool(users) + config.full_watts[1] * twin.num_uplink)
        overheard = levels(crosstalk.sum(dim=1))
        below_floor = (twin.floors - link.rates).relu()
        columns += [overheard, link.rates / 2, below_floor, zero + spent[:, None]]
    return torch.stack(columns, dim=2).float()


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


class PooledHead(nn.Module):
    """For any other objective, which need be no sum: a learned function of what the users' features pool to."""

    def __init__(self) -> None:
        super().__init__()
        self.each = nn.Sequential(nn.Linear(_FEATURES + 4, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _POOLED))
        self.level = nn.Parameter(torch.zeros(()))  # quick to learn, or the features' weights would stand in for it
        self.linear, self.product = nn.Linear(6, 1), nn.Linear(6, 2)
        self.rest = nn.Sequential(nn.Linear(6 + _POOLED, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 1))
        for layer in (self.linear, self.rest[-1]):
            nn.init.zeros_(cast(nn.Linear, layer).weight)

    def forward(self, features: Tensor, weights: Tensor) -> Tensor:
        rates, shortfalls, spent = features[..., -3:].unbind(dim=2)
        sums = rates @ weights - 2, rates.amin(dim=1) - 2, torch.log(rates + 0.1) @ weights, shortfalls.sum(dim=1)
        pooled = torch.stack([*sums, 2 * spent[:, 0] - 1, torch.log(spent[:, 0] + 0.1) + 1], dim=1)
        learned = self.rest(torch.cat([pooled, (self.each(features) * weights[:, None]).sum(dim=1)], dim=1))
        return 25 * self.level + 5 * self.linear(pooled) + self.product(pooled).prod(dim=1, keepdim=True) + learned


class _Baseline:
    """PPO's baseline: the worth of the action without its noise."""

    def of(self, twin: MultiUserTwin, observation: Tensor, proposal: Proposal) -> Tensor:
        with torch.no_grad():
            features = _features(twin, proposal.slot, proposal.action, twin.current_surface(observation))
        return cast(nn.Module, self)(features, twin.weights)


class UsersValue(_Baseline, UsersHead):
    pass


class PooledValue(_Baseline, PooledHead):
    pass


class UsersCritic(QCritic):
    def __init__(self, observation_space: Space, action_space: Space, config: MultiUserConfig, count: int) -> None:
        super().__init__(observation_space, action_space)
        self.twin, self.estimator = MultiUserTwin(config), FrameFilter.if_needed(config)
        self.heads = nn.ModuleList((UsersHead if config.is_sum_rate else PooledHead)() for _ in range(count))

    def _inputs(self, observation: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        frames = self.twin.frames(observation)
        slot = frames[:, 0] if self.estimator is None else self.estimator(self.twin, frames)
        return _features(self.twin, slot, actions, self.twin.current_surface(observation)), self.twin.weights
