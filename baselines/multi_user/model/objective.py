"""What the ascent maximises, and its gradient, at a point of `points.py`."""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.network import (
    Network,
    add_zero_forcing_slopes,
    fill_amplitudes,
    fill_slopes,
    zero_force,
)
from baselines.multi_user.model.sums import fill_sums, fill_surface_gradient
from starris_env.core.jit import summing_kernel

_BITS_PER_NAT = 1 / math.log(2)
_LEAST_SHARE = 1e-9
_TRIFLING_LEAK = 0.3  # amplitude, over the noise's


class Stage(NamedTuple):
    """The settings of one run of the ascent."""

    iterations: int  # the most evaluations of the objective
    joint: bool = False  # the precoder and the uplink powers are free
    half_duplex: bool = False  # the share of time is free
    fixed_modes: bool = False  # each element keeps to the side that it favours at the start
    leak_exposure: float = 1.0  # from 0, where the leaks between users are scaled down to a trifle, to the truth at 1
    separation: float = 0.0  # the price on an element that serves both sides
    floor_stiffness: float = 2.0  # how fast a floor's price rises with the shortfall
    max_floor_price: float = 100.0
    floor_margin: float = 1e-3  # aimed for above a floor, as a fraction of it up to 1 bit/s/Hz
    tolerance: float = 1e-4  # the relative gain, as predicted, below which a step is not worth taking


@summing_kernel
def leak_coupling(leak_size: float, exposure: float) -> float:
    """The factor on a slot's leaks at a `Stage.leak_exposure`."""
    return min(_TRIFLING_LEAK / leak_size, 1.0) ** (1 - exposure)


@summing_kernel
def evaluate(
    paths: np.ndarray,
    offsets: np.ndarray,
    sides: np.ndarray,
    ap_to_ap: np.ndarray,
    weights: np.ndarray,
    floors: np.ndarray,
    multipliers: np.ndarray,
    stage: Stage,
    coupling: float,
    point: np.ndarray,
    net: Network,
    floor_prices: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The augmented Lagrangian of the weighted sum rate above the floors, in one slot.

    Fills `net`, the `gradient`, and `floor_prices`, which are the next `multipliers`. `coupling` scales the leaks.
    """
    sums, beams, drives, amplitudes = net.sums, net.beams, net.drives, net.amplitudes
    (down, antennas), users, count = beams.shape, drives.size, paths.shape[2]
    first_beam, first_angle = 4 * count, point.size - 1 - users
    share = min(max(math.sin(point[-1]) ** 2, _LEAST_SHARE), 1 - _LEAST_SHARE) if stage.half_duplex else 1.0
    uplink_share = 1 - share if stage.half_duplex else 1.0

    fill_sums(paths, offsets, sides, point, sums)
    if stage.joint:
        for k in range(down):
            for n in range(antennas):
                at = first_beam + 2 * (k * antennas + n)
                beams[k, n] = complex(point[at], point[at + 1])
    else:
        zero_force(sums, down * share, net.downlink_factor, net.directions, beams)
    for t in range(down, users):
        drives[t] = math.cos(point[first_angle + t]) if stage.joint else 1.0
    fill_amplitudes(
        sums, ap_to_ap, beams, drives, coupling, uplink_share, net.arrivals, net.uplink_factor, net.filters, amplitudes
    )

    value, share_slope = 0.0, 0.0
    for r in range(users):
        time = share if r < down else uplink_share  # energy spent in less time is as good as less noise
        signal, disturbance = amplitudes[r, r].real ** 2 + amplitudes[r, r].imag ** 2, time
        for t in range(users):
            disturbance += amplitudes[r, t].real ** 2 + amplitudes[r, t].imag ** 2 if t != r else 0.0
        efficiency = math.log1p(signal / disturbance) * _BITS_PER_NAT
        value += weights[r] * time * efficiency
        floor_prices[r] = 0.0
        if floors[r] > 0:
            unit = min(floors[r], 1.0)
            gap, stiffness = floors[r] + stage.floor_margin * unit - time * efficiency, stage.floor_stiffness / unit
            floor_prices[r] = min(max(multipliers[r] + stiffness * gap, 0.0), stage.max_floor_price)
            value -= floor_prices[r] * gap - (floor_prices[r] - multipliers[r]) ** 2 / (2 * stiffness)
        price = (weights[r] + floor_prices[r]) * time * _BITS_PER_NAT
        in_signal = price / (signal + disturbance)
        in_disturbance = -in_signal * signal / disturbance
        for t in range(users):
            amplitudes[r, t] *= 2 * (in_signal if t == r else in_disturbance)  # from here on, its slope
        share_slope += ((weights[r] + floor_prices[r]) * efficiency + in_disturbance) * (1 if r < down else -1)
        net.rates[r], net.signal_pulls[r], net.stiffnesses[r] = (
            time * efficiency,
            2 * in_signal * signal,
            -2 * in_disturbance,
        )

    beam_slopes = net.beam_slopes
    fill_slopes(
        sums, ap_to_ap, beams, drives, coupling, net.filters, amplitudes, net.sum_slopes, beam_slopes, net.drive_slopes
    )
    for i in range(first_beam, point.size):
        gradient[i] = 0.0
    if stage.joint:
        for k in range(down):
            for n in range(antennas):
                at = first_beam + 2 * (k * antennas + n)
                gradient[at], gradient[at + 1] = beam_slopes[k, n].real, beam_slopes[k, n].imag
        for t in range(down, users):
            gradient[first_angle + t] = -net.drive_slopes[t] * math.sin(point[first_angle + t])
    else:
        share_slope += down * add_zero_forcing_slopes(
            sums, net.downlink_factor, net.directions, beams, beam_slopes, net.sum_slopes
        )
    if stage.half_duplex:
        gradient[-1] = share_slope * math.sin(2 * point[-1])
    fill_surface_gradient(paths, sides, net.sum_slopes, gradient)
    return value


@summing_kernel
def split_penalty(point: np.ndarray, count: int, price: float, gradient: np.ndarray) -> float:
    """-price · Σ |reflect|² |transmit|², which is 0 under mode switching. Adds its own to `gradient`."""
    total = 0.0
    for m in range(count):
        reflected = point[m] ** 2 + point[count + m] ** 2
        total -= price * reflected * (1 - reflected)
        for part in range(4):  # its radial part is chosen to stiffen, never to soften, the curvature model
            gradient[part * count + m] += (
                2 * price * point[part * count + m] * (reflected if part < 2 else 1 - reflected)
            )
    return total
