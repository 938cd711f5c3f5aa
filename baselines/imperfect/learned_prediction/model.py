"""The cascades' predicted mean and variance, and their fit by maximum likelihood."""

import math
from typing import NamedTuple

import numpy as np

from baselines.imperfect.learned_prediction import network
from baselines.imperfect.learned_prediction.features import Features, features, fit_taps
from baselines.imperfect.learned_prediction.optimiser import RotatedAdam

_BATCH = 512
_PEAK_RATE = 1e-2
_EMPHASIS = np.array([0.2, 1.0, 0.2], np.float32)  # the leak's error costs the most
_MAX_LOG_VARIANCE = 8.0  # either side of the linear filter's
_TAP_ROWS = 50_000
_CHUNK_ROWS = 4096  # keeps the features' intermediate arrays in the processor's cache


class Effort(NamedTuple):
    """The size of a fit: the network's, and how many rows it is shown in all."""

    width: int
    blocks: int
    rows_shown: int


class Model(NamedTuple):
    """Linear filters, their `(3,)` RMS errors, and a network that corrects both.

    The network gives, for each cascade, the real and imaginary correction and the log of the variance, all relative
    to the filter's error.
    """

    taps: np.ndarray
    errors: np.ndarray
    usual_power: np.ndarray  # (3,) of the cascades that it was fitted to
    weights: network.Weights

    def predict(self, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and error variances `(slots, M, 3)` for a history `(slots, M, 3, frames)`."""
        inputs, linear, unit = features(history, self.taps, self.usual_power)
        outputs = network.forward(self.weights, inputs).astype(float)
        mean = unit * (linear + self.errors * (outputs[:, :3] + 1j * outputs[:, 3:6]))
        variance = np.abs(unit * self.errors) ** 2 * np.exp(_log_variance(outputs))
        return mean.reshape(history.shape[:3]), variance.reshape(history.shape[:3])


def _log_variance(outputs: np.ndarray) -> np.ndarray:
    return np.clip(outputs[:, 6:], -_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE)


def _loss_gradient(outputs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The gradient in the outputs of the complex Gaussian's negative log-likelihood."""
    real, imag = outputs[:, :3] - wanted[:, :3], outputs[:, 3:6] - wanted[:, 3:]
    precision = np.exp(-_log_variance(outputs))
    surprise = (real**2 + imag**2) * precision
    weight = _EMPHASIS / np.maximum(surprise / 30, 1)  # one wild row must not throw the fit
    return np.hstack([2 * weight * precision * real, 2 * weight * precision * imag, weight * (1 - surprise)])


def _rows(history: np.ndarray, true: np.ndarray, taps: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The network's inputs, and the linear filter's errors in each element's own units."""
    size = max(_CHUNK_ROWS // history.shape[1], 1)
    chunks = [features(history[first : first + size], taps, power) for first in range(0, len(history), size)]
    inputs, linear, unit = Features(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))
    return inputs, true.reshape(-1, 3) / unit - linear


def fit(history: np.ndarray, true: np.ndarray, effort: Effort) -> Model:
    """The model that best predicts `true`, `(slots, M, 3)`. The same data give the same model."""
    spaced = slice(None, None, max(true[..., 0].size // _TAP_ROWS, 1))
    power = np.mean(np.abs(true[spaced]) ** 2, axis=(0, 1))
    taps = fit_taps(history[spaced], true[spaced], power)
    inputs, missed = _rows(history, true, taps, power)
    errors = np.sqrt(np.mean(np.abs(missed) ** 2, axis=0)) + 1e-6
    wanted = np.concatenate([missed.real / errors, missed.imag / errors], axis=1, dtype=np.float32)

    rng = np.random.default_rng(0)
    weights = network.initial_weights(inputs.shape[1], 9, effort.width, effort.blocks, rng)
    optimisers, steps = [RotatedAdam(matrix) for matrix in weights], math.ceil(effort.rows_shown / _BATCH)
    for step in range(steps):
        rows = rng.integers(len(inputs), size=_BATCH)
        batch, tape = inputs[rows], list[np.ndarray]()
        by_output = _loss_gradient(network.forward(weights, batch, tape), wanted[rows]) / _BATCH
        rate = _PEAK_RATE * min((step + 1) / 30, 1 - step / steps)
        for optimiser, gradient in zip(optimisers, network.backward(weights, batch, tape, by_output), strict=True):
            optimiser.step(gradient, rate)
    return Model(taps, errors, power, weights)
