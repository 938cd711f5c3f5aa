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


WEIGHTED_SUM = Mean()
GEOMETRIC = Mean(0.0, 1e-12)
LEAST = Mean(-math.inf)  # which has no slope, so that an ascent climbs softer means in its place
_LEAST_WEIGHT = 1e-5


@summing_kernel
def curved_mean(exponent: float, offset: float, weights: np.ndarray, rates: np.ndarray) -> float:
    """The `Mean` for an exponent of at most 0."""
    least = np.inf  # by which the rates are divided, so that no power overflows
    for r in range(rates.size):
        if weights[r] > 0:
            least = min(least, rates[r] + offset)
    if exponent == -np.inf:
        return least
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


@summing_kernel
def reweigh(exponent: float, offset: float, weights: np.ndarray, rates: np.ndarray) -> None:
    """Move the weights towards the users who lag, by the exponential method of multipliers.

    Where they settle, the peak of this smooth mean is the peak of the least rate.
    """
    mean = curved_mean(exponent, offset, weights, rates)
    total = 0.0
    for r in range(rates.size):
        weights[r] = max(weights[r] * ((rates[r] + offset) / mean) ** exponent, _LEAST_WEIGHT)
        total += weights[r]
    for r in range(rates.size):
        weights[r] /= total
