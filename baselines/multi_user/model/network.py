"""From the effective channels to every user's rate, and back to the slopes of a weighted sum of the rates.

Once the precoder and the receive filters are set, the network is an interference channel: `amplitudes[r, t]` is what
the receiver of user r hears of the signal of user t, downlink users first. The slope of a real function in a complex
value z is ∂/∂Re z + j ∂/∂Im z.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.algebra import factorise, solve_in_place
from starris_env.core.jit import summing_kernel

_TINY = 1e-280


class Network(NamedTuple):
    """Scratch arrays for one slot, with U = K + L users."""

    sums: np.ndarray  # h, g and the leaks, flat
    sum_slopes: np.ndarray
    beams: np.ndarray  # (K, N): the precoder, transposed
    beam_slopes: np.ndarray
    directions: np.ndarray  # (K, N): the zero-forcing beams before their scaling
    downlink_factor: np.ndarray  # (K, K)
    drives: np.ndarray  # (U,): the square root of each uplink user's power, at that user's index
    drive_slopes: np.ndarray
    arrivals: np.ndarray  # (N, U): each signal at the AP's receive antennas
    uplink_factor: np.ndarray  # (N, N)
    filters: np.ndarray  # (N, L): MMSE receive filters of norm 1
    amplitudes: np.ndarray  # (U, U)
    rates: np.ndarray  # (U,) bit/s/Hz
    signal_pulls: np.ndarray  # (U,): the objective's slope in the logarithm of each user's own amplitude
    stiffnesses: np.ndarray  # (U,): its curvature in each interfering amplitude that a user hears


def make_network(downlink: int, uplink: int, antennas: int) -> Network:
    users = downlink + uplink
    sums, beams = users * antennas + downlink * uplink, (downlink, antennas)
    return Network(
        np.zeros(sums, complex),
        np.zeros(sums, complex),
        np.zeros(beams, complex),
        np.zeros(beams, complex),
        np.zeros(beams, complex),
        np.zeros((downlink, downlink), complex),
        np.ones(users),
        np.zeros(users),
        np.zeros((antennas, users), complex),
        np.zeros((antennas, antennas), complex),
        np.zeros((antennas, uplink), complex),
        np.zeros((users, users), complex),
        np.zeros(users),
        np.zeros(users),
        np.zeros(users),
    )


@summing_kernel
def zero_force(sums: np.ndarray, ridge: float, factor: np.ndarray, directions: np.ndarray, beams: np.ndarray) -> None:
    """Fill `beams` with the columns of Hᴴ(HHᴴ + ridge·I)⁻¹, each at power 1/K."""
    users, antennas = beams.shape
    for k in range(users):
        for n in range(antennas):
            directions[k, n] = sums[k * antennas + n].conjugate()
    factorise(directions, ridge, factor)
    solve_in_place(factor, directions)
    for k in range(users):
        energy = 0.0
        for n in range(antennas):
            energy += directions[k, n].real ** 2 + directions[k, n].imag ** 2
        scale = 1 / math.sqrt(users * energy) if energy > _TINY else 0.0
        for n in range(antennas):
            beams[k, n] = directions[k, n] * scale


@summing_kernel
def add_zero_forcing_slopes(
    sums: np.ndarray,
    factor: np.ndarray,
    directions: np.ndarray,
    beams: np.ndarray,
    beam_slopes: np.ndarray,
    sum_slopes: np.ndarray,
) -> float:
    """The adjoint of `zero_force`, which uses up `beam_slopes`. Returns the slope in the ridge."""
    users, antennas = beams.shape
    for k in range(users):
        energy, radial = 0.0, 0.0
        for n in range(antennas):
            energy += directions[k, n].real ** 2 + directions[k, n].imag ** 2
            radial += (beams[k, n].conjugate() * beam_slopes[k, n]).real
        scale = 1 / math.sqrt(users * energy) if energy > _TINY else 0.0
        for n in range(antennas):
            beam_slopes[k, n] = (beam_slopes[k, n] - users * radial * beams[k, n]) * scale
    solve_in_place(factor, beam_slopes)
    ridge_slope = 0.0
    for k in range(users):
        for j in range(users):
            mixed = 0j
            for n in range(antennas):
                mixed += beam_slopes[k, n].conjugate() * directions[j, n]
                mixed += directions[k, n].conjugate() * beam_slopes[j, n]
            for n in range(antennas):
                sum_slopes[k * antennas + n] -= mixed * sums[j * antennas + n]
            ridge_slope -= mixed.real / 2 if j == k else 0.0
        for n in range(antennas):
            sum_slopes[k * antennas + n] += beam_slopes[k, n].conjugate()
    return ridge_slope


@summing_kernel
def fill_amplitudes(
    sums: np.ndarray,
    ap_to_ap: np.ndarray,
    beams: np.ndarray,
    drives: np.ndarray,
    coupling: float,
    uplink_noise: float,
    arrivals: np.ndarray,
    factor: np.ndarray,
    filters: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    """Set the receive filters and the amplitudes. `coupling` scales the leaks between users: 1 is the truth."""
    (down, antennas), users = beams.shape, drives.size
    up = users - down
    for k in range(down):
        for j in range(down):
            heard = 0j
            for n in range(antennas):
                heard += sums[k * antennas + n] * beams[j, n]
            amplitudes[k, j] = heard
        for j in range(up):
            amplitudes[k, down + j] = sums[users * antennas + k * up + j] * (coupling * drives[down + j])
    if up == 0:
        return
    for n in range(antennas):
        for k in range(down):
            heard = 0j
            for i in range(antennas):
                heard += ap_to_ap[n, i] * beams[k, i]
            arrivals[n, k] = heard
        for j in range(down, users):
            filters[n, j - down] = sums[j * antennas + n]
            arrivals[n, j] = sums[j * antennas + n] * drives[j]
    factorise(arrivals, uplink_noise, factor)
    solve_in_place(factor, filters)
    for j in range(up):
        energy = 0.0
        for n in range(antennas):
            energy += filters[n, j].real ** 2 + filters[n, j].imag ** 2
        scale = 1 / math.sqrt(energy) if energy > _TINY else 0.0
        for n in range(antennas):
            filters[n, j] *= scale
        for t in range(users):
            heard = 0j
            for n in range(antennas):
                heard += filters[n, j].conjugate() * arrivals[n, t]
            amplitudes[down + j, t] = heard


@summing_kernel
def fill_slopes(
    sums: np.ndarray,
    ap_to_ap: np.ndarray,
    beams: np.ndarray,
    drives: np.ndarray,
    coupling: float,
    filters: np.ndarray,
    amplitude_slopes: np.ndarray,
    sum_slopes: np.ndarray,
    beam_slopes: np.ndarray,
    drive_slopes: np.ndarray,
) -> None:
    """The adjoint of `fill_amplitudes`. The filters maximise each SINR, so their own change adds nothing."""
    (down, antennas), users = beams.shape, drives.size
    up = users - down
    for k in range(down):
        for n in range(antennas):
            in_channel, in_beam = 0j, 0j
            for j in range(down):
                in_channel += amplitude_slopes[k, j] * beams[j, n].conjugate()
                in_beam += amplitude_slopes[j, k] * sums[j * antennas + n].conjugate()
            sum_slopes[k * antennas + n], beam_slopes[k, n] = in_channel, in_beam
    if up == 0:
        return
    for t in range(users):
        drive_slopes[t] = 0.0
        for n in range(antennas):
            in_arrival = 0j
            for j in range(up):
                in_arrival += filters[n, j] * amplitude_slopes[down + j, t]
            if t < down:
                for i in range(antennas):
                    beam_slopes[t, i] += ap_to_ap[n, i].conjugate() * in_arrival
            else:
                sum_slopes[t * antennas + n] = in_arrival * drives[t]
                drive_slopes[t] += (sums[t * antennas + n].conjugate() * in_arrival).real
    for k in range(down):
        for j in range(up):
            leak, slope = users * antennas + k * up + j, coupling * amplitude_slopes[k, down + j]
            sum_slopes[leak] = slope * drives[down + j]
            drive_slopes[down + j] += (sums[leak].conjugate() * slope).real
