"""Adam in the eigenvectors of a matrix's gradient covariances, the method known as SOAP."""

import numpy as np

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 40


class RotatedAdam:
    """Steps one weight matrix in place. Neighbouring frames are strongly correlated, which slows plain Adam."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self._steps = matrix, 0
        self._mean, self._square = np.zeros_like(matrix), np.zeros_like(matrix)
        self._covariances = [np.zeros((size, size), np.float32) for size in matrix.shape]
        self._bases = [np.eye(size, dtype=np.float32) for size in matrix.shape]

    def step(self, gradient: np.ndarray, rate: float) -> None:
        self._steps += 1
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - _MEMORY) * (side @ side.T - covariance)
        if self._steps % _STEPS_PER_BASIS == 2:
            self._update_bases()
        left, right = self._bases
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._square)
        direction = (left.T @ self._mean @ right) / (np.sqrt(self._square) + 1e-12)
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        self._matrix -= (rate * unbiased) * (left @ direction @ right.T)

    def _update_bases(self) -> None:
        bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        left, right = ((new.T @ old) ** 2 for new, old in zip(bases, self._bases, strict=True))
        self._bases, self._square = bases, left @ self._square @ right.T
