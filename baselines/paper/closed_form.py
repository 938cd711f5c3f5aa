"""The methods that need no convex programme: half duplex and co-phasing."""

import numpy as np

from baselines.core.problem import Problem, meets_floors
from baselines.core.real_elements import check_hardware, rounded, strongest_sum
from baselines.oracle.hardware.goal import Goal, reward_of_rates
from starris_env import Channels, Coefficients
from starris_env.core.checks import one_of
from starris_env.core.jit import kernel
from starris_env.problem.physics import Design
from starris_env.single_link.rates import rate_pair


def aligned_phasors(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """Unit coefficients that co-phase the reflection with the direct path, and the uplink with itself."""
    reflect = np.exp(1j * (np.angle(channels.direct)[..., None] - np.angle(channels.downlink)))
    return reflect, np.exp(-1j * np.angle(channels.uplink))


@kernel
def _best_share(signal: float, uplink: float, weights: np.ndarray, floors: np.ndarray) -> float:
    """P5 by ternary search. R₁ rises and R₂ falls with the share, and their weighted sum is concave."""
    low, high = 0.0, 1.0
    for _ in range(80):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        a, b = rate_pair(signal, 0.0, uplink, 0.0, left), rate_pair(signal, 0.0, uplink, 0.0, right)
        if a[0] < floors[0]:
            low = left
        elif b[1] < floors[1]:
            high = right
        elif weights[0] * (b[0] - a[0]) + weights[1] * (b[1] - a[1]) > 0:
            low = left
        else:
            high = right
    return (low + high) / 2


@kernel
def _share_for_reward(signal: float, uplink: float, goal: Goal) -> float:
    """The share with the best reward, which is concave in it too."""
    low, high = 0.0, 1.0
    for _ in range(80):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        a, b = rate_pair(signal, 0.0, uplink, 0.0, left), rate_pair(signal, 0.0, uplink, 0.0, right)
        if reward_of_rates(goal, b[0], b[1]) > reward_of_rates(goal, a[0], a[1]):
            low = left
        else:
            high = right
    return (low + high) / 2


def _in_turn(problem: Problem, is_ideal: bool) -> tuple[np.ndarray, np.ndarray]:
    """The best surface `(slots, 2, M)` for each link alone, and the amplitudes `(slots, 2)` that it gives them."""
    channels = problem.channels
    paths = np.stack([channels.downlink, channels.uplink], axis=1)
    direct = np.stack([channels.direct, 0 * channels.direct], axis=1)
    surface = np.stack(aligned_phasors(channels), axis=1)
    amplitudes = np.abs(direct) + np.abs(paths).sum(axis=-1)
    if not is_ideal:
        for slot, side in np.ndindex(len(paths), 2):
            best = strongest_sum(direct[slot, side].item(), paths[slot, side], problem.config)
            surface[slot, side], amplitudes[slot, side] = best
    return surface, amplitudes


def half_duplex(problem: Problem, hardware: str = "planned") -> Design:
    """The paper's P5: the whole surface serves each link in turn, with the best time share.

    Where no share meets both floors, it is the one with the best reward.
    """
    config = problem.config
    is_planned = check_hardware(hardware) == "planned"
    is_flawed = bool(config.phase_bits or config.lossy_amplitude)
    surface, amplitudes = _in_turn(problem, is_ideal=not (is_flawed and is_planned))
    signal, uplink = amplitudes.T**2
    shares = np.array(list(map(_best_share, signal, uplink, problem.weights, problem.floors)))
    found = [rate_pair(signal[i], 0.0, uplink[i], 0.0, share) for i, share in enumerate(shares)]
    for i in np.flatnonzero(~meets_floors(np.reshape(found, (-1, 2)), problem.floors)):
        goal = Goal.of(problem.weights[i], problem.floors[i], config.qos_penalty)
        shares[i] = _share_for_reward(signal[i], uplink[i], goal)
    return Design(rounded(surface, config, "ts"), {"downlink_share": shares})


def cophase(problem: Problem, protocol: str = "es") -> Design:
    """Co-phase both links and ignore the leak. ES splits evenly; under MS the first half of the elements reflects."""
    reflect, transmit = aligned_phasors(problem.channels)
    count = problem.channels.num_elements
    reflected = 0.5 if one_of("es", "ms")("protocol", protocol) == "es" else 1.0 * (np.arange(count) < count / 2)
    return Design.of(Coefficients(np.sqrt(reflected) * reflect, np.sqrt(1 - reflected) * transmit))
