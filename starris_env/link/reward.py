"""From rates to the reward. An outcome is one row: each user's rate, any constraints, then those named here."""

import math

import numpy as np

from starris_env.core.jit import kernel

QOS_TOLERANCE = 1e-4  # bit/s/Hz; absorbs the rounding of float32 actions
OBJECTIVE, WEIGHTED_SUM_RATE, QOS_MET, COST, RECONFIGURATION, REWARD = range(-6, 0)
NAMED_COLUMNS = 6


@kernel
def timed_rate(snr: float, share: float) -> float:
    """The rate in bit/s/Hz of a link that spends a whole slot's energy in this share of the slot."""
    return share * math.log1p(snr / share) / math.log(2) if share > 1e-200 else 0.0


@kernel
def fill_reward(
    weights: np.ndarray, floors: np.ndarray, qos_penalty: float, is_sum_rate: bool, outcome: np.ndarray
) -> None:
    """Complete outcomes from their rates, cost of change and any other objective. `floors` is `(slots, users)`.

    `QOS_MET` is of the floors alone: whether a constraint is met depends on its size, as `problem/constraints.py` says.
    """
    for i in range(outcome.shape[0]):
        row, total, missing, met = outcome[i], 0.0, 0.0, True
        for user in range(weights.size):
            total += weights[user] * row[user]
            missing += max(floors[i, user] - row[user], 0.0)
            met = met and row[user] >= floors[i, user] - QOS_TOLERANCE
        for value in row[weights.size : row.size - NAMED_COLUMNS]:
            missing += max(-value, 0.0)
        row[WEIGHTED_SUM_RATE], row[QOS_MET], row[COST] = total, met, missing
        row[OBJECTIVE] = total if is_sum_rate else row[OBJECTIVE]
        row[REWARD] = row[OBJECTIVE] - qos_penalty * missing - row[RECONFIGURATION]
