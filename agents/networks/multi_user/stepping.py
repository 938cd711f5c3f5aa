"""One move of all elements, trimmed for the few sums in which it would otherwise overshoot.

Those are the leaks, which must come close to zero, and each user's channel along its main beam, which under a strong
line of sight reacts to the surface far more than the rest of it does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from agents.networks.multi_user.algebra import identity_like, inverse
from agents.networks.multi_user.elements import Elements
from agents.networks.multi_user.sums import Sums

_LONGEST_MOVE = 2.5  # RMS over the elements, before they return to unit energy


class Motion(NamedTuple):
    """What one layer hands to the next."""

    surface: Tensor
    velocity: Tensor  # the last layer's change of the surface
    leak_prices: Tensor  # (B, leaks): the force that holds Re and Im of each leak near zero

    @classmethod
    def at_rest(cls, sums: Sums, surface: Tensor) -> "Motion":
        leaks = 0 if sums.leaks is None else sums.leaks.paths.shape[1]
        return cls(surface, torch.zeros_like(surface), surface.new_zeros(surface.shape[0], leaks))


class Step(NamedTuple):
    """How the elements would move, each by itself."""

    push: Tensor  # along the pull
    coasting: Tensor  # along the last move
    mobility: Tensor  # how far each element moves for a unit of force


def _effect(paths: Tensor, change: Tensor) -> Tensor:
    """`(B, 1, rows)` from paths `(B, rows, 2, 2, M)`."""
    return change.flatten(1)[:, None] @ paths.flatten(2).transpose(1, 2)


def take_step(sums: Sums, elements: Elements, motion: Motion, step: Step, slack: Tensor) -> Motion:
    """Add the least move that holds the steep sums, each of which gives way by its `slack` times the force on it."""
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
