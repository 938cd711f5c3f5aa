"""The link's rates and the reward. Everything that scores a surface calls these kernels."""

import math

import numpy as np

from starris_env.channels import Channels, Coefficients
from starris_env.jit import kernel, summing_kernel

QOS_TOLERANCE = 1e-4  # bit/s/Hz; absorbs the rounding of float32 actions
FULL_DUPLEX = -1.0  # the kernels' `share` for a slot that is not divided in time

# Columns of an outcome.
DOWNLINK_RATE, UPLINK_RATE, WEIGHTED_SUM_RATE, QOS_MET, COST, RECONFIGURATION, REWARD = range(7)
OUTCOME_SIZE = 7


@kernel
def power(amplitude: complex) -> float:
    return amplitude.real**2 + amplitude.imag**2


@kernel
def heading(value: complex) -> complex:
    """The unit phasor of `value`; 1 for 0."""
    norm = math.sqrt(value.real**2 + value.imag**2)
    return complex(value.real / norm, value.imag / norm) if norm > 1e-150 else 1 + 0j


@kernel
def _timed_rate(snr: float, share: float) -> float:
    return share * math.log1p(snr / share) / math.log(2) if share > 1e-200 else 0.0


@kernel
def rate_pair(signal: float, leak: float, uplink: float, self_interference: float, share: float) -> tuple[float, float]:
    """(R1, R2) in bit/s/Hz from the received powers, each over the noise."""
    if share == FULL_DUPLEX:
        return _timed_rate(signal / (1 + leak), 1.0), _timed_rate(uplink / (1 + self_interference), 1.0)
    return _timed_rate(signal, share), _timed_rate(uplink, 1 - share)


@kernel
def shortfall(downlink_rate: float, uplink_rate: float, floors: np.ndarray) -> float:
    """How far the two rates are below their floors, summed."""
    return max(floors[0] - downlink_rate, 0.0) + max(floors[1] - uplink_rate, 0.0)


@summing_kernel
def fill_rates(
    direct: np.ndarray,
    downlink: np.ndarray,
    interference: np.ndarray,
    uplink: np.ndarray,
    self_interference: np.ndarray,
    surface: np.ndarray,
    share: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write both rates of each slot into the first columns of `out`. `surface` is `(slots, M, 2)` complex."""
    for i in range(direct.size):
        signal, leak, received = direct[i], 0j, 0j
        for m in range(downlink.shape[1]):
            signal += surface[i, m, 0] * downlink[i, m]
            leak += surface[i, m, 1] * interference[i, m]
            received += surface[i, m, 1] * uplink[i, m]
        out[i, 0], out[i, 1] = rate_pair(power(signal), power(leak), power(received), self_interference[i], share[i])


@kernel
def fill_reward(weights: np.ndarray, floors: np.ndarray, qos_penalty: float, outcome: np.ndarray) -> None:
    """Complete outcomes whose rates and reconfiguration cost are filled in."""
    for i in range(outcome.shape[0]):
        row = outcome[i]
        first, second = row[DOWNLINK_RATE], row[UPLINK_RATE]
        row[WEIGHTED_SUM_RATE] = weights[0] * first + weights[1] * second
        row[QOS_MET] = first >= floors[i, 0] - QOS_TOLERANCE and second >= floors[i, 1] - QOS_TOLERANCE
        row[COST] = shortfall(first, second, floors[i])
        row[REWARD] = row[WEIGHTED_SUM_RATE] - qos_penalty * row[COST] - row[RECONFIGURATION]


def rates(channels: Channels, coefficients: Coefficients) -> np.ndarray:
    """Downlink and uplink rate `(..., 2)` in bit/s/Hz. The leading axes of the two arguments broadcast.

    R1 = log2(1 + |direct + Σ reflect·downlink|² / (1 + |Σ transmit·interference|²))
    R2 = log2(1 + |Σ transmit·uplink|² / (1 + self_interference))

    With a `downlink_share` s the link is half duplex: nothing interferes, R1 = s log2(1 + |…|² / s), and R2 likewise
    with 1 - s.
    """
    count, given = channels.num_elements, coefficients.reflect.shape
    try:
        shape = np.broadcast_shapes(channels.shape, given[:-1])
    except ValueError:
        shape = None
    if shape is None or given[-1] != count:
        raise ValueError(f"coefficients have shape {given}, expected {channels.downlink.shape} like the channels")

    def flat(array: np.ndarray | float, *tail: int) -> np.ndarray:
        if np.shape(array) != (*shape, *tail):
            array = np.broadcast_to(array, (*shape, *tail))
        return np.require(np.reshape(array, (-1, *tail)), requirements=["C", "W"])

    out = np.empty((math.prod(shape), 2))
    fill_rates(
        flat(channels.direct),
        flat(channels.downlink, count),
        flat(channels.interference, count),
        flat(channels.uplink, count),
        flat(channels.self_interference),
        flat(np.stack([coefficients.reflect, coefficients.transmit], axis=-1), count, 2),
        flat(FULL_DUPLEX if coefficients.downlink_share is None else coefficients.downlink_share),
        out,
    )
    return out.reshape(*shape, 2)
