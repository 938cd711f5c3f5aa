"""Hermitian solves inside kernels. At a few antennas or users, LAPACK's overhead is most of the time."""

import math

import numpy as np

from starris_env.core.jit import kernel


@kernel
def cholesky(matrix: np.ndarray, least: float) -> None:
    """Overwrite the lower triangle with L, where L Lᴴ is `matrix`, whose eigenvalues are at least `least`."""
    for j in range(len(matrix)):
        pivot = matrix[j, j].real
        for k in range(j):
            pivot -= matrix[j, k].real ** 2 + matrix[j, k].imag ** 2
        root = math.sqrt(max(pivot, least))
        matrix[j, j] = root
        for i in range(j + 1, len(matrix)):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k].conjugate()
            matrix[i, j] = total * (1 / root)


@kernel
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `vector` with L⁻¹ `vector`."""
    for i in range(vector.size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total * (1 / factor[i, i].real)


@kernel
def solve_upper(factor: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `vector` with L⁻ᴴ `vector`."""
    for i in range(vector.size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, vector.size):
            total -= factor[k, i].conjugate() * vector[k]
        vector[i] = total * (1 / factor[i, i].real)
