"""The check that a user's functions can be climbed."""

import warnings

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.ladders import of_own_controls
from baselines.multi_user.any_objective.landscape import Earned, Landscape
from baselines.multi_user.any_objective.stages import OPENING_SOFTNESS
from starris_env.problem import functions


def _slopes(outputs: Tensor, points: Tensor) -> Tensor:
    if not outputs.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(outputs.sum(), points, retain_graph=True)[0]


def _outputs(earned: Earned) -> Tensor:
    return torch.cat([earned.values[..., None], earned.constraints], -1)


def warn_of_steps(land: Landscape, starts: np.ndarray) -> None:
    """Name each control that matters and yet has no gradient at any start, as one that is rounded."""
    ladders = of_own_controls(land.variables)
    if not ladders:
        return
    points = torch.tensor(starts, requires_grad=True)
    outputs = _outputs(land.earned(land.design(points), OPENING_SOFTNESS))
    mixture = torch.tensor(np.random.default_rng(0).uniform(1, 2, outputs.shape[-1]))  # so that no two cancel
    is_flat = (_slopes(outputs * mixture, points) == 0).all(0).all(0).numpy()
    stepped = set()
    for ladder in ladders:
        if not is_flat[ladder.place].any():
            continue
        tried = np.repeat(starts[:, :1], len(ladder.rungs), axis=1)
        tried[..., ladder.place] = np.where(is_flat[ladder.place], ladder.rungs, tried[..., ladder.place])
        found = _outputs(land.earned_at(tried))
        if not torch.allclose(found, found[:, :1], rtol=1e-9, atol=0, equal_nan=True):
            stepped.add(ladder.name)
    for name in sorted(stepped):
        warnings.warn(
            f"the control {name!r} changes the result, but its gradient is zero at every start, as after rounding or "
            "a comparison. The solver tries only a few values of it, and may miss the best: make the step smooth, or "
            "relax it and round the solution",
            stacklevel=2,
        )


def check_gradients(land: Landscape, starts: np.ndarray) -> None:
    """Refuse a user's function that an ascent from these points could not follow."""
    config = land.config
    points = torch.tensor(starts, requires_grad=True)
    earned = land.earned(land.design(points), OPENING_SOFTNESS)
    if not earned.rates.any():  # nothing arrives anywhere
        return
    outputs = {
        "channel_map": earned.rates,
        "access": earned.rates[..., : len(config.downlink_sides)],
        "rates": earned.rates,
        "objective": earned.values,
        "constraints": earned.constraints,
    }
    # With a surface or controls that are given, or beside a constraint, what is left to choose may well not matter.
    all_is_chosen = land.surface is None and not land.problem.fixed
    for setting in config.own_functions:
        slopes = _slopes(outputs[setting], points)
        must_slope = all_is_chosen and setting in ("access", "rates", "objective")
        if not slopes.isfinite().all() or (must_slope and not slopes.any()):
            raise ValueError(
                f"the solver cannot differentiate {functions.describe(config, setting)}: its gradient is "
                "missing, zero or NaN. Compute it with link.xp, and make any step smooth, as tanh does"
            )
