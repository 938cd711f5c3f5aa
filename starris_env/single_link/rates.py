"""The single link's rates, compiled. Tests hold them equal to `problem/physics.py`."""

import math
from typing import Any

import numpy as np

from starris_env.core.checks import spread
from starris_env.core.jit import kernel, summing_kernel
from starris_env.core.phasors import power
from starris_env.link.reward import timed_rate
from starris_env.single_link.channels import FIELDS, Channels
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


def rates(channels: Channels, coefficients: Coefficients, **controls: Any) -> np.ndarray:
    """Downlink and uplink rate `(..., 2)` in bit/s/Hz. The leading axes of the two arguments broadcast.

    R1 = log2(1 + |direct + Σ reflect·downlink|² / (1 + |Σ transmit·interference|²))
    R2 = log2(1 + |Σ transmit·uplink|² / (1 + self_interference))

    With a `downlink_share` s the link is half duplex: nothing interferes, R1 = s log2(1 + |…|² / s), and R2 likewise
    with 1 - s.
    """
    given = [name for name, value in controls.items() if value is not None]
    if given:
        raise ValueError(f"the single link has no {given[0]}: it goes with MultiUserChannels")
    shape, share = coefficients.leading_axes(channels.num_elements, channels.shape), coefficients.downlink_share
    out = np.empty((math.prod(shape), 2))
    arrays: Any = [
        spread(array, shape, channels.AXES[name]) for name, array in zip(FIELDS, channels.arrays(), strict=True)
    ]
    arrays += [
        spread(as_surface(coefficients), shape, 2),
        spread(FULL_DUPLEX if share is None else share, shape, 0),
        out,
    ]
    fill_rates(*arrays)
    return out.reshape(*shape, 2)
