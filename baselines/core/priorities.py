"""What a solver climbs when it is given priorities in place of the objective.

That is a soft form of the least of (rate + OFFSET) / priority. At its peak the rates are about in proportion to the
priorities. As the weights of a sum, priorities would make the solver drop users, and an agent could not steer it.
"""

import numpy as np

from starris_env.core.arrays import Array
from starris_env.problem.objectives import overheard_rates
from starris_env.problem.reception import Reception

EXPONENT = -12.0
OFFSET = 0.1  # bit/s/Hz, so that a user with no rate does not hide all others
_SECRECY_SOFTNESS = 0.5  # bit/s/Hz


def weights_for(priorities: np.ndarray) -> np.ndarray:
    """`(slots, users)`: those of the mean of the rates to the power `EXPONENT`."""
    powers = (priorities / priorities.max(axis=-1, keepdims=True)) ** -EXPONENT
    return powers / powers.sum(axis=-1, keepdims=True)


def _useful_rates(link: Reception) -> Array:
    """Where there are eavesdroppers, only what they cannot hear counts. It fades smoothly, so that it keeps a slope."""
    if not link.config.eavesdroppers:
        return link.rates
    secret = link.rates - overheard_rates(link)
    return (secret + (secret**2 + _SECRECY_SOFTNESS**2) ** 0.5) / 2


def least_over_priority(link: Reception, weights: Array, rate_unit: float) -> Array:
    """`(...)` in torch, for the `weights_for` some priorities. The compiled solver's `Mean` is the same function."""
    logarithms = (_useful_rates(link).clamp(min=0) / rate_unit + OFFSET).log()
    return ((weights.log() + EXPONENT * logarithms).logsumexp(-1) / EXPONENT).exp()
