"""The check that a user's functions can be climbed."""

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.stages import OPENING_SOFTNESS
from starris_env.problem import functions


def _slopes(outputs: Tensor, points: Tensor) -> Tensor:
    if not outputs.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(outputs.sum(), points, retain_graph=True)[0]


def check_gradients(land: Landscape, starts: np.ndarray) -> None:
    """Refuse a user's function that an ascent from these points could not follow."""
    config = land.config
    points = torch.tensor(starts, requires_grad=True)
    design = land.design(points)
    land.try_functions(design)
    earned = land.earned(design, OPENING_SOFTNESS)
    if not earned.rates.any():  # nothing arrives anywhere
        return
    outputs = {
        "channel_map": earned.rates,
        "access": earned.rates[..., : len(config.downlink_sides)],
        "objective": earned.values,
        "constraints": earned.constraints,
    }
    # With a surface or controls that are given, or beside a constraint, what is left to choose may well not matter.
    all_is_chosen = land.surface is None and not land.problem.fixed
    for setting in config.own_functions:
        slopes = _slopes(outputs[setting], points)
        must_slope = all_is_chosen and setting in ("access", "objective")
        if not slopes.isfinite().all() or (must_slope and not slopes.any()):
            raise ValueError(
                f"the solver cannot differentiate {functions.describe(config, setting)}: its gradient is "
                "missing, zero or NaN. Compute it with link.xp, and make any step smooth, as tanh does"
            )
