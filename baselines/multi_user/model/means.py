"""What the compiled solver makes of the users' rates: a weighted mean of them, to some power."""

import math
from typing import NamedTuple

import numpy as np

from starris_env.core.jit import summing_kernel


class Mean(NamedTuple):
    """(Σ weight · (rate + offset)^exponent)^(1 / exponent), for weights that sum to 1.

    An exponent of 1 gives the weighted sum rate, and one of 0 the geometric mean. The lower it is, the more the least
    rate alone counts. Below 1 the offset must be positive.
    """

    exponent: float = 1.0
    offset: float = 0.0


@summing_kernel
def curved_mean(exponent: float, offset: float, weights: np.ndarray, rates: np.ndarray) -> float:
    """The `Mean` for an exponent of at most 0."""
    least = np.inf  # by which the rates are divided, so that no power overflows
    for r in range(rates.size):
        if weights[r] > 0:
            least = min(least, rates[r] + offset)
    total = 0.0
    for r in range(rates.size):
        if weights[r] > 0:
            logarithm = math.log((rates[r] + offset) / least)
            total += weights[r] * (math.exp(exponent * logarithm) if exponent else logarithm)
    return least * math.exp(math.log(total) / exponent if exponent else total)


@summing_kernel
def curved_slope(exponent: float, offset: float, weight: float, rate: float, mean: float) -> float:
    """Of that `mean` in one user's rate."""
    return weight * math.exp((exponent - 1) * math.log((rate + offset) / mean)) if weight > 0 else 0.0
