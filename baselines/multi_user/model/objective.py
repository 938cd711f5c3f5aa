"""What the solvers maximise, and its gradient, at a point as `points.py` lays it out."""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.means import curved_mean, curved_slope
from baselines.multi_user.model.network import Network, Users, fill_amplitudes, fill_slopes
from baselines.multi_user.model.sums import CascadeSlot, fill_sums, fill_surface_gradient
from baselines.multi_user.model.zero_forcing import add_zero_forcing_slopes, zero_force
from starris_env.core.jit import summing_kernel

_BITS_PER_NAT = 1 / math.log(2)
_LEAST_SHARE = 1e-9
HARD_PRICE = 100.0  # of a floor: far above any user's weight


class Stage(NamedTuple):
    """The settings of one run of a solver."""

    iterations: int
    joint: bool = False  # the precoder and the uplink powers are free
    half_duplex: bool = False  # the share of time is free
    fixed_modes: bool = False  # each element serves only the side that it favours
    leak_exposure: float = 1.0  # from 0, where the leaks between users are scaled down to a trifle, to the truth at 1
    separation: float = 0.0  # the price on an element that serves both sides, over the mean pull on an element
    floor_stiffness: float = 10.0  # how fast a floor's price rises with the shortfall
    max_floor_price: float = HARD_PRICE
    floor_margin: float = 1e-3  # aimed for above a floor, as a fraction of it up to 1 bit/s/Hz
    tolerance: float = 1e-4  # the relative gain, as predicted, below which a step is not worth taking
    exponent: float = 1.0  # this and the next are those of the `Mean` of the rates that is climbed
    offset: float = 0.0
    reweighs: bool = False  # the users afterwards, so that the stages close in on the least rate


class UserGoals(NamedTuple):
    """One value for each user of a slot."""

    weights: np.ndarray
    floors: np.ndarray
    multipliers: np.ndarray  # Lagrange's, of the floors


@summing_kernel
def _fill_rates(down: int, shares: tuple[float, float], amplitudes: np.ndarray, rates: np.ndarray) -> None:
    for r in range(len(amplitudes)):
        time = shares[0] if r < down else shares[1]
        signal, disturbance = amplitudes[r, r].real ** 2 + amplitudes[r, r].imag ** 2, time
        for t in range(len(amplitudes)):
            disturbance += amplitudes[r, t].real ** 2 + amplitudes[r, t].imag ** 2 if t != r else 0.0
        rates[r] = time * math.log1p(signal / disturbance) * _BITS_PER_NAT


@summing_kernel
def _price_rates(
    goal: UserGoals,
    stage: Stage,
    down: int,
    shares: tuple[float, float],
    amplitudes: np.ndarray,
    slopes: np.ndarray,
    users: Users,
) -> tuple[float, float]:
    """The objective and its slope in the downlink's share, from the amplitudes. Fills their `slopes`, and `users`."""
    value, share_slope, mean = 0.0, 0.0, 0.0
    is_sum = stage.exponent == 1
    if not is_sum:  # each user's slope then depends on all the rates
        _fill_rates(down, shares, amplitudes, users.rates)
        value = mean = curved_mean(stage.exponent, stage.offset, goal.weights, users.rates)
    for r in range(len(amplitudes)):
        time = shares[0] if r < down else shares[1]  # the same energy in less time is as good as less noise
        signal, disturbance = amplitudes[r, r].real ** 2 + amplitudes[r, r].imag ** 2, time
        for t in range(len(amplitudes)):
            disturbance += amplitudes[r, t].real ** 2 + amplitudes[r, t].imag ** 2 if t != r else 0.0
        efficiency = math.log1p(signal / disturbance) * _BITS_PER_NAT
        rate, floor_price = time * efficiency, 0.0
        weight = goal.weights[r]
        if is_sum:
            value += weight * rate
        else:
            weight = curved_slope(stage.exponent, stage.offset, weight, rate, mean)
        if goal.floors[r] > 0:
            unit = min(goal.floors[r], 1.0)
            gap, stiffness = goal.floors[r] + stage.floor_margin * unit - rate, stage.floor_stiffness / unit
            floor_price = min(max(goal.multipliers[r] + stiffness * gap, 0.0), stage.max_floor_price)
            value -= floor_price * gap - (floor_price - goal.multipliers[r]) ** 2 / (2 * stiffness)

        price = weight + floor_price
        signal_slope = price * time * _BITS_PER_NAT / (signal + disturbance)
        disturbance_slope = -signal_slope * signal / disturbance
        for t in range(len(amplitudes)):
            slopes[r, t] = amplitudes[r, t] * (2 * (signal_slope if t == r else disturbance_slope))
        share_slope += (price * efficiency + disturbance_slope) * (1 if r < down else -1)
        users.rates[r], users.floor_prices[r] = rate, floor_price
        users.signal_pulls[r], users.stiffnesses[r] = 2 * signal_slope * signal, -2 * disturbance_slope
    return value, share_slope


@summing_kernel
def evaluate(
    slot: CascadeSlot, goal: UserGoals, stage: Stage, point: np.ndarray, net: Network, gradient: np.ndarray
) -> float:
    """The augmented Lagrangian of the stage's mean of the rates above the floors. Fills `net` and the `gradient`."""
    values, slopes = net.values, net.slopes
    sums, beams, drives, amplitudes = values
    (down, antennas), users = beams.shape, drives.size
    first_beam, first_angle = 4 * slot.paths.shape[2], point.size - 1 - users
    share = min(max(math.sin(point[-1]) ** 2, _LEAST_SHARE), 1 - _LEAST_SHARE) if stage.half_duplex else 1.0
    uplink_share = 1 - share if stage.half_duplex else 1.0

    fill_sums(slot, point, sums)
    if stage.joint:
        for k in range(down):
            for n in range(antennas):
                at = first_beam + 2 * (k * antennas + n)
                beams[k, n] = complex(point[at], point[at + 1])
    else:
        zero_force(sums, down * share, net.downlink_factor, net.directions, beams)
    for t in range(down, users):
        drives[t] = math.cos(point[first_angle + t]) if stage.joint else 1.0
    fill_amplitudes(slot.ap_to_ap, slot.coupling, uplink_share, values, net.receiver)

    value, share_slope = _price_rates(
        goal, stage, down, (share, uplink_share), amplitudes, slopes.amplitudes, net.users
    )

    fill_slopes(slot.ap_to_ap, slot.coupling, values, net.receiver.filters, slopes)
    for i in range(first_beam, point.size):
        gradient[i] = 0.0
    if stage.joint:
        for k in range(down):
            for n in range(antennas):
                at = first_beam + 2 * (k * antennas + n)
                gradient[at], gradient[at + 1] = slopes.beams[k, n].real, slopes.beams[k, n].imag
        for t in range(down, users):
            gradient[first_angle + t] = -slopes.drives[t] * math.sin(point[first_angle + t])
    else:
        share_slope += down * add_zero_forcing_slopes(values, net.downlink_factor, net.directions, slopes)
    if stage.half_duplex:
        gradient[-1] = share_slope * math.sin(2 * point[-1])
    fill_surface_gradient(slot, slopes.sums, gradient)
    return value


@summing_kernel
def mean_pull(point: np.ndarray, count: int, gradient: np.ndarray) -> float:
    """How hard the gradient pulls outwards on an element, on average."""
    total = 0.0
    for i in range(4 * count):
        total += point[i] * gradient[i]
    return abs(total) / max(count, 1)


@summing_kernel
def split_penalty(point: np.ndarray, count: int, price: float, gradient: np.ndarray) -> float:
    """-price · Σ |reflect|² |transmit|², which is 0 under mode switching. Adds its own to `gradient`."""
    total = 0.0
    for m in range(count):
        reflected = point[m] ** 2 + point[count + m] ** 2
        total -= price * reflected * (1 - reflected)
        for part in range(4):  # the part off the sphere is free to choose: this one stiffens the curvature model
            at = part * count + m
            gradient[at] += 2 * price * point[at] * (reflected if part < 2 else 1 - reflected)
    return total
