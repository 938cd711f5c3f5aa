"""Unit-power complex Gaussian processes in time, which drive the fading.

A process holds `value`, `(envs, 2, count)` float32 real and imaginary parts. `start` puts it in its stationary law at
slot 0, and `move` goes one slot on. With `direction=-1` it walks into the past from the same slot 0, which gives
delayed observations a history without changing the slots that are played.
"""

import numpy as np
from scipy.special import j0

from starris_env.core.jit import kernel
from starris_env.propagation import draws
from starris_env.propagation.draws import Purpose, fill_normals

SINUSOIDS = 16


@kernel
def _markov_step(keys: np.ndarray, slot: int, weights: np.ndarray, value: np.ndarray) -> None:
    count = value.shape[2]
    fresh = np.empty((2, count), np.float32)
    for i in range(keys.size):
        fill_normals(keys[i], slot, fresh[0], fresh[1])
        for part in range(2):
            for j in range(count):
                value[i, part, j] = weights[0, j] * value[i, part, j] + weights[1, j] * fresh[part, j]


class GaussMarkov:
    """x[t] = ρ x[t-1] + √(1 - ρ²) w[t], with ρ = J₀(2π cycles) for Doppler spreads of `cycles` a slot."""

    def __init__(self, cycles: np.ndarray, independent: bool = False) -> None:
        rho = (np.zeros_like(cycles) if independent else j0(2 * np.pi * cycles)).astype(np.float32)
        self._weights = np.array([rho, np.sqrt(1 - rho.astype(float) ** 2)], np.float32)

    def start(self, keys: np.ndarray, direction: int) -> None:
        self._keys = draws.subkeys(keys, Purpose.FADING.value)
        self.value = draws.normals(self._keys, 0, self._weights.shape[1])

    def move(self, slot: int) -> None:
        _markov_step(self._keys, slot, self._weights, self.value)


@kernel
def _sum_and_turn(waves: np.ndarray, turns: np.ndarray, value: np.ndarray) -> None:
    for i in range(waves.shape[0]):
        for j in range(waves.shape[1]):
            total = 0j
            for k in range(SINUSOIDS):
                total += waves[i, j, k]
                waves[i, j, k] *= turns[i, j, k]
            value[i, 0, j] = total.real
            value[i, 1, j] = total.imag


class Jakes:
    """x[t] = Σₖ aₖ exp(j 2π cycles t cos αₖ), with correlation J₀(2π cycles τ) at every lag τ.

    The amplitudes aₖ are Gaussian, so x is exactly Gaussian with few sinusoids. The angles αₖ = π (k + u) / K share
    one uniform offset u, so together they cover the half circle evenly.
    """

    def __init__(self, cycles: np.ndarray) -> None:
        self._cycles = cycles

    def start(self, keys: np.ndarray, direction: int) -> None:
        count = self._cycles.size
        parts = draws.normals(draws.subkeys(keys, Purpose.FADING.value), 0, count * SINUSOIDS).astype(float)
        self._waves = (parts[:, 0] + 1j * parts[:, 1]).reshape(-1, count, SINUSOIDS) / np.sqrt(SINUSOIDS)
        offsets = draws.uniforms(draws.subkeys(keys, Purpose.ARRIVAL_ANGLES.value), count)
        angles = np.pi * (np.arange(SINUSOIDS) + offsets[..., None]) / SINUSOIDS
        self._turns = np.exp(2j * np.pi * direction * self._cycles[:, None] * np.cos(angles))
        self.value = np.empty((keys.size, 2, count), np.float32)
        self.move(0)

    def move(self, slot: int) -> None:
        _sum_and_turn(self._waves, self._turns, self.value)
