"""The env's regularised zero-forcing, in the form that can be differentiated.

It always factorises the users' matrix, which the adjoint needs. The env's own takes the smaller of two, for accuracy.
"""

import math

import numpy as np

from baselines.multi_user.model.network import NEGLIGIBLE, Signals
from starris_env.core.jit import summing_kernel
from starris_env.core.small_matrices import factorise, solve_in_place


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
        scale = 1 / math.sqrt(users * energy) if energy > NEGLIGIBLE else 0.0
        for n in range(antennas):
            beams[k, n] = directions[k, n] * scale


@summing_kernel
def add_zero_forcing_slopes(values: Signals, factor: np.ndarray, directions: np.ndarray, slopes: Signals) -> float:
    """The adjoint of `zero_force`: the beams' slopes are used up, and added to the sums'. Returns the ridge's slope."""
    sums, beams, sum_slopes, beam_slopes = values.sums, values.beams, slopes.sums, slopes.beams
    users, antennas = beams.shape
    for k in range(users):
        energy, radial = 0.0, 0.0
        for n in range(antennas):
            energy += directions[k, n].real ** 2 + directions[k, n].imag ** 2
            radial += (beams[k, n].conjugate() * beam_slopes[k, n]).real
        scale = 1 / math.sqrt(users * energy) if energy > NEGLIGIBLE else 0.0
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
