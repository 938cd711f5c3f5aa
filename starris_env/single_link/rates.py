"""The single link's rates. Everything that scores a surface calls these kernels."""

import math

import numpy as np

from starris_env.core.jit import kernel, summing_kernel
from starris_env.core.phasors import power
from starris_env.link.reward import timed_rate
from starris_env.single_link.channels import Channels
from starris_env.surface.coefficients import FULL_DUPLEX, Coefficients, as_surface


@kernel
def rate_pair(signal: float, leak: float, uplink: float, self_interference: float, share: float) -> tuple[float, float]:
    """(R1, R2) in bit/s/Hz from the received powers, each over the noise."""
    if share == FULL_DUPLEX:
        return timed_rate(signal / (1 + leak), 1.0), timed_rate(uplink / (1 + self_interference), 1.0)
    return timed_rate(signal, share), timed_rate(uplink, 1 - share)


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
        flat(as_surface(coefficients), count, 2),
        flat(FULL_DUPLEX if coefficients.downlink_share is None else coefficients.downlink_share),
        out,
    )
    return out.reshape(*shape, 2)
