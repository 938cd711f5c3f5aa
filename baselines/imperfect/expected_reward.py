"""A solver for uncertain channels: the surface with the best expected reward, given a forecast of them.

Each of the three sums is taken to be complex Gaussian, with the mean and variance that the forecast gives it. The
expectation runs over fixed quasi-random points, so it is smooth and L-BFGS can climb it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from baselines.oracle.hardware.goal import Goal, reward_of_rates
from starris_env import Channels, Config
from starris_env.core.jit import kernel
from starris_env.core.phasors import heading, power
from starris_env.single_link.rates import rate_pair
from starris_env.surface.coefficients import FULL_DUPLEX


class ChannelForecast(NamedTuple):
    """One slot's expected channels, the cascades' error variances `(3, M)`, and the direct channel's."""

    mean: Channels
    variances: np.ndarray
    direct_variance: float


class _Known(NamedTuple):
    """A forecast as the kernels take it, with the surface `(M, 2)` that is in place."""

    cascades: np.ndarray  # (3, M): downlink, interference, uplink
    variances: np.ndarray
    direct: complex
    direct_variance: float
    self_interference: float
    previous: np.ndarray


@functools.cache
def _points() -> np.ndarray:
    """`(256, 3)` CN(0, 1) points with exactly the right mean and power."""
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(6, rng=0).random(128)).view(complex)
    half /= np.sqrt(np.mean(np.abs(half) ** 2, axis=0))
    return np.concatenate([half, -half])


@kernel
def _expected_reward(
    amplitudes: np.ndarray, spreads: np.ndarray, self_interference: float, goal: Goal, points: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The expectation for sums of these mean amplitudes and standard deviations, and its gradients in both."""
    value, by_amplitude, by_spread = 0.0, np.zeros(3), np.zeros(3)
    for point in points:
        sums = (
            amplitudes[0] + spreads[0] * point[0],
            amplitudes[1] + spreads[1] * point[1],
            amplitudes[2] + spreads[2] * point[2],
        )
        signal = power(sums[0])
        leak = power(sums[1])
        uplink = power(sums[2])
        first, second = rate_pair(signal, leak, uplink, self_interference, FULL_DUPLEX)
        value += reward_of_rates(goal, first, second)
        w1 = goal.downlink_weight + (goal.penalty if first < goal.downlink_floor else 0.0)
        w2 = goal.uplink_weight + (goal.penalty if second < goal.uplink_floor else 0.0)
        total = 1 + leak + signal
        slopes = (w1 / total, w1 / total - w1 / (1 + leak), w2 / (1 + self_interference + uplink))
        for k in range(3):
            by_amplitude[k] += slopes[k] * sums[k].real
            by_spread[k] += slopes[k] * (sums[k].conjugate() * point[k]).real
    scale = 2 / math.log(2) / len(points)
    return value / len(points), by_amplitude * scale, by_spread * scale


@kernel
def _loss(
    raw: np.ndarray, slot: _Known, change_price: float, goal: Goal, points: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the expected reward of the surface that `raw` `(4M,)` is scaled to, and the gradient in `raw`."""
    cascades, variances, direct, direct_variance, self_interference, previous = slot
    count = cascades.shape[1]
    surface, norms = raw.copy().view(np.complex128).reshape(count, 2), np.empty(count)
    means = np.array([direct, 0j, 0j])
    spreads = np.array([direct_variance, 0.0, 0.0])
    moved = 0.0
    for m in range(count):
        norms[m] = math.sqrt(power(surface[m, 0]) + power(surface[m, 1]))
        for side in range(2):
            surface[m, side] /= norms[m]
            moved += power(surface[m, side] - previous[m, side]) / (2 * count)
        for k in range(3):
            means[k] += surface[m, min(k, 1)] * cascades[k, m]
            spreads[k] += power(surface[m, min(k, 1)]) * variances[k, m]
    spreads = np.sqrt(spreads + 1e-30)
    value, by_amplitude, by_spread = _expected_reward(np.abs(means), spreads, self_interference, goal, points)

    gradient = (previous - surface) * (change_price / count)
    for k in range(3):
        lean, widen = by_amplitude[k] * heading(means[k]), by_spread[k] / spreads[k]
        for m in range(count):
            side = min(k, 1)
            gradient[m, side] += lean * cascades[k, m].conjugate() + widen * variances[k, m] * surface[m, side]
    for m in range(count):
        outward = (gradient[m, 0] * surface[m, 0].conjugate() + gradient[m, 1] * surface[m, 1].conjugate()).real
        for side in range(2):
            gradient[m, side] = (outward * surface[m, side] - gradient[m, side]) / norms[m]
    return change_price * moved - value, gradient.ravel().view(np.float64)


class ExpectedReward:
    """The expected reward of ES surfaces `(M, 2)` under one forecast."""

    def __init__(self, forecast: ChannelForecast, config: Config, floors: np.ndarray, previous: np.ndarray) -> None:
        mean = forecast.mean
        self._slot = _Known(
            cascades=np.array([mean.downlink, mean.interference, mean.uplink]),
            variances=np.ascontiguousarray(forecast.variances),
            direct=complex(mean.direct),
            direct_variance=float(forecast.direct_variance),
            self_interference=float(mean.self_interference),
            previous=np.ascontiguousarray(previous),
        )
        self._goal = Goal.of(config.weights, floors, config.qos_penalty)

    def __call__(self, surface: np.ndarray, change_price: float = 0.0) -> float:
        """The expectation, less `change_price` times the change from the previous surface."""
        loss, _ = _loss(np.ravel(surface).view(float), self._slot, change_price, self._goal, _points())
        return -loss

    def maximise(self, start: np.ndarray, change_price: float = 0.0) -> np.ndarray:
        """A local maximiser from `start`."""
        arguments = (self._slot, change_price, self._goal, _points())
        raw = np.ravel(start).view(float)
        result = minimize(_loss, raw, arguments, method="L-BFGS-B", jac=True, options={"ftol": 1e-7})
        surface = result.x.view(complex).reshape(-1, 2)
        return surface / np.linalg.norm(surface, axis=1, keepdims=True)
