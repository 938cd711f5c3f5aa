"""The network's layers. Each pools the surface into effective channels, and moves every element by what they lack."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.networks.multi_user.algebra import identity_like, inverse
from agents.networks.multi_user.elements import Elements
from agents.networks.multi_user.gains import GainTable, LayerGains
from agents.networks.multi_user.steering import Steering
from agents.networks.multi_user.sums import Sums
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.multi_user.users import UserNet, UserState, bounded

_OUTLIER = 30.0  # times the batch's median
_CAUTION = 0.3  # untrained
_FLOOR_STEP = 1.5  # untrained
_ROUNDING_PULL = 0.5  # in the last layer that rounds. Not learned: gradients cannot see what rounding late costs
_STAYING_PULL = math.log(2) / 2  # turns bit/s/Hz into the unit of the users' pull
_LEAK_FORGIVEN = 0.5  # share of a leak's power that a layer tolerates, as one large correction overshoots
_LONGEST_MOVE = 2.5  # RMS over the elements, before they return to unit energy


class Motion(NamedTuple):
    """What one layer hands to the next."""

    surface: Tensor
    velocity: Tensor  # the last layer's change of the surface
    leak_prices: Tensor  # (B, leaks): the force that holds Re and Im of each leak near zero


class ElementStep(NamedTuple):
    """How the elements would move, each by itself."""

    push: Tensor  # along the pull
    coasting: Tensor  # along the last move
    mobility: Tensor  # how far each element moves for a unit of force


def _effect(paths: Tensor, change: Tensor) -> Tensor:
    """`(B, 1, rows)` from paths `(B, rows, 2, 2, M)`."""
    return change.flatten(1)[:, None] @ paths.flatten(2).transpose(1, 2)


def _take_step(sums: Sums, elements: Elements, motion: Motion, step: ElementStep, slack: Tensor) -> Motion:
    """Add the least move that holds the steep sums, each of which gives way by its `slack` times the force on it.

    Those are the leaks, which must come close to zero, and each user's channel along its main beam, which under a
    strong line of sight reacts to the surface far more than the rest of it does.
    """
    surface, beams = motion.surface, slack.shape[1] - motion.leak_prices.shape[1]
    paths = elements.allowed(elements.through_loss(sums.steep_paths, surface[:, None]))
    moves = (elements.tangent(paths, surface[:, None]) * step.mobility[:, None]).flatten(2)
    response = moves @ paths.flatten(2).transpose(1, 2)
    identity = identity_like(response)
    rounding_error = 1e-6 * response.detach().abs().amax(dim=(1, 2), keepdim=True)
    compliance = inverse(response + identity * (slack[:, None] + rounding_error))

    radiated, excess = elements.radiated(surface), _effect(paths, step.push)
    if sums.leaks is not None:
        leaks = (sums.leaks.pool(radiated) - slack[:, beams:] * motion.leak_prices)[:, None]
        excess = excess + torch.cat([torch.zeros_like(excess[..., :beams]), leaks], dim=2)
        excess = excess + _effect(paths, step.coasting) * identity[beams:].sum(dim=0)
    forces = excess @ compliance
    change = step.push + step.coasting - (forces @ moves).reshape(-1, *surface.shape[1:])
    scale = torch.rsqrt(1 + elements.dot(change, change).mean(dim=(2, 3), keepdim=True) / _LONGEST_MOVE**2)
    change = change * scale
    moved = elements.normalise(surface + change)

    # Returning to unit energy bends the move, so the same forces take out what that did to the steep sums.
    bend = _effect(sums.steep_paths, elements.radiated(moved) - radiated) - _effect(paths, change)
    moved = elements.normalise(moved - (bend @ compliance @ moves).reshape(-1, *surface.shape[1:]))
    prices = motion.leak_prices if sums.leaks is None else motion.leak_prices + (forces * scale[:, 0])[:, 0, beams:]
    return Motion(moved, moved - surface, prices)


def _without_outliers(gradient: Tensor) -> Tensor:
    """Shorten the gradients of the few slots that lie between two peaks, as they would drown the batch's."""
    gradient = torch.nan_to_num(gradient, 0.0, 0.0, 0.0)
    lengths = gradient.flatten(1).norm(dim=1).clamp(1e-30, 1e30)
    return gradient * (_OUTLIER * lengths.median() / lengths).clamp_max(1)[:, None, None, None]


def _repeated(values: Tensor, count: int) -> Tensor:
    return values[..., None].expand(-1, -1, count).flatten(1)


def _slack(twin: MultiUserTwin, sums: Sums, state: UserState, gains: LayerGains, care: Tensor) -> Tensor:
    """How far each steep sum gives way to a unit of force. `care` `(B, users, 2)` is for main beams and for leaks."""
    slack = _repeated(gains.drift_tolerance / (state.errors * care[..., 0]), 2)
    if sums.leaks is None:
        return slack
    tolerances = (gains.leak_tolerance + _LEAK_FORGIVEN * state.leak_powers) / care[..., 1]
    return torch.cat([slack, _repeated(tolerances[:, : twin.num_downlink], 2 * twin.num_uplink)], dim=1)


class Layers(nn.Module):
    """A fixed number of layers. They share two small networks, and each has its own gains and output weights."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.gains = GainTable(layers)
        self.users = UserNet(UserState.FEATURES, width, 3, layers)
        hidden = max(width // 4, 1)
        self.element_weights = nn.Parameter(torch.randn(hidden, 3) / 2)
        self.element_biases = nn.Parameter(torch.zeros(hidden, 1))
        self.element_heads = nn.Parameter(torch.zeros(layers, 2, hidden))

    def forward(
        self,
        twin: MultiUserTwin,
        sums: Sums,
        elements: Elements,
        surface: Tensor,
        current: Tensor | None,
        steering: Steering | None,
    ) -> Tensor:
        """Improve a surface. `current` is the one in place, if leaving it has a cost."""
        config, table, users = twin.config, self.gains(), len(twin.weights)
        leaks = 0 if sums.leaks is None else sums.leaks.paths.shape[1]
        motion = Motion(surface, torch.zeros_like(surface), surface.new_zeros(surface.shape[0], leaks))
        urgencies = tilts = torch.zeros_like(twin.weights)
        rounding_layers = len(table) - len(table) // 4 * elements.can_move_once_rounded
        for index, gains in enumerate(table):
            if elements.must_round and index == rounding_layers:
                motion = motion._replace(surface=elements.commit(motion.surface))
            surface = motion.surface
            if surface.requires_grad and not torch.compiler.is_compiling():
                surface.register_hook(_without_outliers)

            state = UserState(twin, sums, elements.radiated(surface), gains)
            urgencies = urgencies + _FLOOR_STEP * gains.floor_step * state.shortfalls
            urgencies = urgencies.relu().clamp_max(users * config.qos_penalty)
            priorities = (users * twin.weights + urgencies)[..., None]
            priorities = priorities * self.users(twin, state.features, index).exp()
            if steering is not None:
                favours, tilts = steering.favour(state, tilts, index)
                priorities = priorities * favours[..., None]
            pull = state.pull(priorities[..., 0], gains.echo)
            if sums.leaks is not None:
                pull = pull - sums.leaks.spread(motion.leak_prices)
            pull = elements.through_loss(pull, surface)
            if current is not None:
                cost = users * config.reconfiguration_cost / config.num_elements
                pull = pull + gains.staying * (_STAYING_PULL * cost) * current

            step = self._step(elements, motion, elements.allowed(pull), gains, index)
            if elements.must_round:
                strength = _ROUNDING_PULL * ((index + 1) / rounding_layers) ** 3
                towards_legal = elements.tangent(elements.rounded(surface), surface)
                step = step._replace(push=step.push + strength * towards_legal)
            slack = _slack(twin, sums, state, gains, priorities[..., 1:] + 1e-3)
            motion = _take_step(sums, elements, motion, step, slack)
        return motion.surface

    def _step(self, elements: Elements, motion: Motion, pull: Tensor, gains: LayerGains, index: int) -> ElementStep:
        """Each element's own wish: its stride and momentum come from the size and direction of the pull on it."""
        surface = motion.surface
        velocity = elements.tangent(elements.allowed(motion.velocity), surface)
        size, along = torch.sqrt(elements.dot(pull, pull) + 1e-18), elements.dot(pull, surface)
        features = [size / size.mean(dim=-1, keepdim=True), along / size, 3 * elements.dot(pull, velocity) / size]
        hidden = silu(self.element_weights @ torch.cat(features, dim=1).flatten(2) + self.element_biases)
        outputs = bounded(self.element_heads[index] @ hidden).reshape(-1, 2, *size.shape[2:])
        stride, momentum = outputs.chunk(2, dim=1)
        stiffness = along.mean(dim=-1, keepdim=True).relu() + _CAUTION * gains.caution * size
        mobility = gains.step * stride.exp() / stiffness
        return ElementStep(mobility * (pull - surface * along), (gains.momentum + momentum) * velocity, mobility)
