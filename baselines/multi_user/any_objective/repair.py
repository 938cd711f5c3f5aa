"""Newton steps onto the floors and constraints, for an ascent that has ended just beside them.

The method of multipliers comes near a constraint, and aims a little inside. An equality that is written as two
inequalities has no inside, so only such steps meet it.
"""

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.best import Best
from baselines.multi_user.any_objective.landscape import Landscape

# What each step aims for above the limits, over their sizes: first the usual margin, then none for an equality, and
# then more, for a control that an action holds only coarsely.
_MARGINS = (1e-3, 1e-3, 1e-3, 1e-6, 1e-6, 1e-6, 1e-2, 1e-1)
_NEAR = 2e-3  # a limit with less slack than this, or than the margin, takes part in a step
_FAR = 0.5  # an ascent that has ended this far beyond a limit cannot meet it
_MOST_LIMITS = 32  # in one step


def _slacks(land: Landscape, points: Tensor) -> Tensor:
    """`(slots, count, users + C)`: how far each rate and constraint is above its limit, over the limit's size."""
    earned = land.earned(land.design(points))
    floors = torch.tensor(land.floors)[:, None]
    above_floors = torch.where(floors > 0, (earned.rates - floors) / floors.clamp(1e-30, 1), torch.inf)
    return torch.cat([above_floors, earned.constraints / torch.tensor(land.sizes)], -1)


def _slopes(land: Landscape, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """`(slots, count, size)`: the gradients of the slacks of the `limits` `(slots, count)`."""
    copies = torch.tensor(points)[:, None].repeat(1, limits.shape[1], 1).requires_grad_()
    own = _slacks(land, copies).gather(-1, torch.tensor(limits)[..., None])
    if not own.requires_grad:
        return np.zeros(copies.shape)
    (slopes,) = torch.autograd.grad(own.sum(), copies)
    return slopes.nan_to_num(0, 0, 0).numpy()


def _least_step(slopes: np.ndarray, lacking: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The shortest step, in units of the `scales`, that makes up for what is `lacking`, or comes nearest to that."""
    inverse = np.linalg.pinv(slopes * scales[:, None], rtol=1e-7)
    return scales * (inverse @ lacking[..., None])[..., 0]


def _stepped(land: Landscape, points: np.ndarray, margin: float) -> np.ndarray:
    """Points `(slots, size)` after one step."""
    variables = land.variables
    slacks = np.nan_to_num(_slacks(land, torch.tensor(points)[:, None])[:, 0].numpy(), nan=np.inf, neginf=np.inf)
    near = max(_NEAR, margin)
    count = np.clip((slacks < near).sum(axis=1).max(), 1, _MOST_LIMITS)
    limits = slacks.argsort(axis=1, kind="stable")[:, :count]
    slacks = np.take_along_axis(slacks, limits, axis=1)
    takes_part = slacks < near
    slopes = _slopes(land, points, limits) * takes_part[..., None]
    lacking = np.where(takes_part, margin - slacks, 0)

    scales = variables.scales(points) * (variables.grid_steps == 0)
    step = _least_step(slopes, lacking, scales)
    is_blocked = ((points <= variables.lower) & (step < 0)) | ((points >= variables.upper) & (step > 0))
    step = _least_step(slopes, lacking, scales * ~is_blocked)
    length = np.linalg.norm(step, axis=1, keepdims=True)
    step *= variables.stretch / np.maximum(length, variables.stretch)
    return (points + step).clip(variables.lower, variables.upper)


def repair(land: Landscape, points: np.ndarray, best: Best) -> None:
    """Move legal points `(slots, size)` until they meet their limits, and offer each step to `best`."""
    is_met = best.offer(points[:, None]).feasible[:, 0]
    is_far = (_slacks(land, torch.tensor(points)[:, None])[:, 0] < -_FAR).any(-1).numpy()
    for margin in _MARGINS:
        stays = is_met | is_far
        if stays.all():
            return
        points = np.where(stays[:, None], points, _stepped(land, points, margin))
        is_met = best.offer(points[:, None]).feasible[:, 0]
