"""Linear algebra on arrays so small that BLAS and LAPACK cost more to call than to run."""

import numpy as np

from starris_env.core.jit import summing_kernel


@summing_kernel
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@summing_kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """`target[:] = source`, which Numba takes far longer to compile and to run."""
    for i in range(source.size):
        target[i] = source[i]


@summing_kernel
def multiply(first: np.ndarray, second: np.ndarray, product: np.ndarray) -> None:
    for i in range(first.size):
        product[i] = first[i] * second[i]


@summing_kernel
def factorise(vectors: np.ndarray, ridge: float, factor: np.ndarray) -> None:
    """Fill `factor` with the Cholesky factor of ridge·I + vectors·vectorsᴴ, its diagonal inverted."""
    for i in range(vectors.shape[0]):
        for j in range(i + 1):
            entry = 0j
            for n in range(vectors.shape[1]):
                entry += vectors[i, n] * vectors[j, n].conjugate()
            for n in range(j):
                entry -= factor[i, n] * factor[j, n].conjugate()
            if j < i:
                factor[i, j] = entry * factor[j, j].real
            else:  # only rounding takes a pivot below the ridge
                factor[i, i] = 1 / np.sqrt(ridge + max(entry.real, 0.0))


@summing_kernel
def solve_in_place(factor: np.ndarray, columns: np.ndarray) -> None:
    """Multiply `columns` by the inverse of the matrix that `factorise` was given."""
    size = factor.shape[0]
    for i in range(size):
        for c in range(columns.shape[1]):
            entry = columns[i, c]
            for j in range(i):
                entry -= factor[i, j] * columns[j, c]
            columns[i, c] = entry * factor[i, i].real
    for i in range(size - 1, -1, -1):
        for c in range(columns.shape[1]):
            entry = columns[i, c]
            for j in range(i + 1, size):
                entry -= factor[j, i].conjugate() * columns[j, c]
            columns[i, c] = entry * factor[i, i].real
