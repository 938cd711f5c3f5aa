"""The best surface for a belief, and a probe on top of it.

The reward is taken at the expected powers, so the leak's variance counts as leak. The reflection co-phases the
downlink with the energy that the transmission leaves. So only the transmission is searched, by one Newton step a slot
from the last slot's. A plan `(2, M + 1)` holds both as the filters' weights: conjugated, and with the direct channel's.
"""

import math

import numpy as np

from baselines.feedback.kalman import error_times, inner
from baselines.oracle.hardware.goal import Goal
from starris_env.core.jit import kernel
from starris_env.core.phasors import heading, power

_MAX_TRANSMIT = 0.99  # at 1 the reflection's slope is infinite
_FLOOR_WIDTH = 0.3  # bit/s/Hz over which the penalty for a missed floor sets in
_INERTIA = 0.1  # bounds the step where the reward has no curvature
_TINY = 1e-30
_State = tuple[np.ndarray, np.ndarray, np.ndarray]  # a belief's means and covariances, and its plans


@kernel
def _limit(transmit: np.ndarray) -> np.ndarray:
    """Keep the transmission legal, and return the amplitudes that it leaves for the reflection."""
    left = np.empty(transmit.size)
    for m in range(transmit.size):
        if power(transmit[m]) > _MAX_TRANSMIT**2:
            transmit[m] = _MAX_TRANSMIT * heading(transmit[m])
        left[m] = math.sqrt(1 - power(transmit[m]))
    return left


@kernel
def _slope(mean: np.ndarray, covariance: np.ndarray, weights: np.ndarray, errors: float) -> tuple[np.ndarray, float]:
    """E[x xᴴ] weights, and the expected power of which it is the slope. The variance counts `errors` times."""
    slope, known = error_times(covariance, weights), inner(mean[: weights.size], weights)
    for m in range(weights.size):
        slope[m] = errors * slope[m] + known * mean[m]
    return slope, max(inner(weights, slope).real, _TINY)


@kernel
def _worth(snr: float, weight: float, floor: float, penalty: float) -> float:
    """The reward's slope in a user's SNR, times ln 2, with the kink at the floor smoothed."""
    return (weight + penalty * (1 + math.tanh((floor - math.log2(1 + snr)) / _FLOOR_WIDTH)) / 2) / (1 + snr)


@kernel
def improve(
    state: _State,
    self_interference: np.ndarray,
    goal: Goal,
    optimism: float,
    caution: float,
    iterations: int,
    out: np.ndarray,
) -> None:
    """Move each episode's plan on, and write the signal, leak and uplink that the old one promised to `out`."""
    means, covariances, plans = state
    count = plans.shape[2] - 1
    for i in range(len(means)):
        reflect, transmit = plans[i, 0], plans[i, 1, :count]
        noise = 1 + self_interference[i]
        aim, signal = _slope(means[i, 0], covariances[i, 0], reflect, optimism)
        leaking, leak = _slope(means[i, 1], covariances[i, 1], transmit, 1.0)
        sending, received = _slope(means[i, 2], covariances[i, 2], transmit, optimism)
        out[i, 0], out[i, 1], out[i, 2] = signal, leak, received
        downlink = _worth(signal / (1 + leak), goal.downlink_weight, goal.downlink_floor, goal.penalty) / (1 + leak)
        uplink = _worth(received / noise, goal.uplink_weight, goal.uplink_floor, goal.penalty) / noise
        price = caution * downlink * signal / (1 + leak)

        left = _limit(transmit)
        residual = np.empty_like(transmit)
        stiffness = np.empty(count)
        for m in range(count):
            pull = downlink * math.sqrt(power(aim[m])) / left[m]
            residual[m] = uplink * sending[m] - pull * transmit[m] - price * leaking[m]
            stiffness[m] = pull / left[m] ** 2 + _INERTIA / count
        direction, size = residual.copy(), inner(residual, residual).real
        for _ in range(iterations):  # conjugate gradients
            image = price * _slope(means[i, 1], covariances[i, 1], direction, 1.0)[0] + stiffness * direction
            step = size / (inner(direction, image).real + _TINY)
            for m in range(count):
                transmit[m] += step * direction[m]
                residual[m] -= step * image[m]
            before, size = size, inner(residual, residual).real
            direction = residual + size / (before + _TINY) * direction
        left = _limit(transmit)
        common = heading(aim[count]).conjugate()
        for m in range(count):
            reflect[m] = left[m] * heading(aim[m]) * common


@kernel
def _probe(covariance: np.ndarray, noise: np.ndarray, amplitude: float, focus: int) -> np.ndarray:
    """White noise times the covariance, `focus` times over, which bends it towards what is least known."""
    probe = noise
    for _ in range(focus if amplitude else 0):
        probe = error_times(covariance, probe)
        probe *= 1 / math.sqrt(inner(probe, probe).real + _TINY**2)
    return probe * (amplitude * math.sqrt(probe.size / (inner(probe, probe).real + _TINY)))


@kernel
def probed_actions(state: _State, noise: np.ndarray, probing: np.ndarray, focus: int) -> np.ndarray:
    """Each episode's action: its plan, probed with the complex white `noise` `(2M + 1,)`.

    `probing` holds an element's RMS in the reflection's probe and in the transmission's. The known part of the leak is
    taken out of the latter. The third entry is the amplitude of a leak that is let through on purpose: at a perfect
    null, a power does not tell in which direction the leak is drifting.
    """
    means, covariances, plans = state
    count = plans.shape[2] - 1
    actions = np.empty((len(means), 4 * count), np.float32)
    for i in range(len(means)):
        interference = means[i, 1, :count]
        probe = _probe(covariances[i, 2], noise[:count], probing[1], focus)
        total = inner(interference, interference).real + np.trace(covariances[i, 1]) / count + _TINY
        surplus = (inner(interference, probe) - probing[2] * heading(noise[-1])) / total
        transmit = plans[i, 1, :count] + probe - surplus * interference
        left = _limit(transmit)
        probe = _probe(covariances[i, 0], noise[count:-1], probing[0], focus)
        for m in range(count):
            reflect = left[m] * heading(heading(plans[i, 0, m]) + probe[m])
            actions[i, 4 * m], actions[i, 4 * m + 1] = reflect.real, -reflect.imag
            actions[i, 4 * m + 2], actions[i, 4 * m + 3] = transmit[m].real, -transmit[m].imag
    return actions
