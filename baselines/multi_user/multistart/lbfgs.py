"""L-BFGS: the last few steps correct the curvature model."""

import numpy as np

from baselines.multi_user.model.algebra import copy, dot
from baselines.multi_user.multistart.curvature import Curvature, divide_by_curvature
from starris_env.core.jit import summing_kernel

MEMORY = 6  # steps


@summing_kernel
def fill_direction(
    gradient: np.ndarray,
    steps: np.ndarray,
    changes: np.ndarray,
    terms: np.ndarray,
    stored: int,
    model: Curvature,
    direction: np.ndarray,
) -> None:
    """The two-loop recursion over the latest of the `stored` pairs of a step and the gradient's fall along it.

    The pairs lie in rings of `MEMORY` rows. `terms[0]` holds their dot products and `terms[1]` is scratch.
    """
    size, oldest, scale = gradient.size, max(stored - MEMORY, 0), 1.0
    if stored:  # scale the model to the curvature that the last step met
        j = (stored - 1) % MEMORY
        copy(changes[j], direction)
        divide_by_curvature(model, direction)
        scale = terms[0, j] / dot(direction, changes[j])
    copy(gradient, direction)
    for age in range(stored - 1, oldest - 1, -1):
        j = age % MEMORY
        along = terms[1, j] = dot(steps[j], direction) / terms[0, j]
        for i in range(size):
            direction[i] -= along * changes[j, i]
    divide_by_curvature(model, direction)
    for i in range(size):
        direction[i] *= scale
    for age in range(oldest, stored):
        j = age % MEMORY
        along = terms[1, j] - dot(changes[j], direction) / terms[0, j]
        for i in range(size):
            direction[i] += along * steps[j, i]
