"""Coordinate ascent over what each imperfect element can really do."""

import math
from typing import NamedTuple

import numpy as np

from baselines.oracle.hardware.goal import Goal, reward_at
from starris_env import Channels, Config
from starris_env.core.jit import kernel
from starris_env.core.phasors import power
from starris_env.surface import hardware

_MAX_BITS = 3  # finer and continuous phases are searched on this grid, beside the element's current phases
_SPLITS = 17
_MAX_SWEEPS = 20
# An element that changes its phases alone undoes the cancelling of the leak, and the search would stop at once. So
# the first sweeps count only this share of the leak's power.
_LEAK_SHARES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


class _Task(NamedTuple):
    """One slot's channels, and how a surface is judged on them."""

    direct: complex
    cascades: np.ndarray  # (M, 3): downlink, interference, uplink
    self_interference: float
    goal: Goal


def phase_pairs(config: Config) -> np.ndarray:
    """`(options, 2)` unit phasors that an element's reflection and transmission may take together."""
    count = 2 ** min(config.phase_bits or _MAX_BITS, _MAX_BITS)
    grid = np.exp(2j * np.pi * np.arange(count) / count)
    if config.protocol == "ms":
        return np.stack([grid, grid], axis=-1)
    turns = [1j, -1j] if config.coupled_phases else grid
    return np.array([(phasor, phasor * turn) for phasor in grid for turn in turns])


@kernel
def _reward(sums: tuple[complex, complex, complex], residual: float, leak_share: float, goal: Goal) -> float:
    return reward_at(goal, power(sums[0]) / (1 + leak_share * power(sums[1])), power(sums[2]) / (1 + residual))


@kernel
def _ascend(
    slot: _Task, gains: np.ndarray, choice: np.ndarray, angles: np.ndarray, splits: np.ndarray, leak_share: float
) -> float:
    """Sweep until no element improves. Element m has `gains[m, choice[m]]` at the split angle `angles[m]`."""
    direct, cascades, residual, goal = slot
    count = len(cascades)
    parts = np.empty((count, 3), np.complex128)
    for m in range(count):
        reflect, transmit = gains[m, choice[m], 0] * math.cos(angles[m]), gains[m, choice[m], 1] * math.sin(angles[m])
        parts[m] = reflect * cascades[m, 0], transmit * cascades[m, 1], transmit * cascades[m, 2]
    sums = (direct + parts[:, 0].sum(), parts[:, 1].sum(), parts[:, 2].sum())
    best = _reward(sums, residual, leak_share, goal)
    nudges = np.array([-0.04, -0.01, 0.01, 0.04]) if splits.size > 2 else np.empty(0)
    for _ in range(_MAX_SWEEPS):
        before = best
        for m in range(count):
            rest = (sums[0] - parts[m, 0], sums[1] - parts[m, 1], sums[2] - parts[m, 2])
            tried = np.concatenate((splits, np.minimum(np.maximum(angles[m] + nudges, 0), math.pi / 2)))
            for angle in tried:
                cos, sin = math.cos(angle), math.sin(angle)
                for k in range(gains.shape[1]):
                    reflect, transmit = gains[m, k, 0] * cos, gains[m, k, 1] * sin
                    own = (reflect * cascades[m, 0], transmit * cascades[m, 1], transmit * cascades[m, 2])
                    trial = (rest[0] + own[0], rest[1] + own[1], rest[2] + own[2])
                    value = _reward(trial, residual, leak_share, goal)
                    if value > best:
                        best, sums = value, trial
                        choice[m], angles[m] = k, angle
                        parts[m] = own
        if best - before < 1e-4:
            break
    return best


def element_search(channels: Channels, config: Config, floors: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A surface `(M, 2)` to command, whose reward on these channels is at least that of the legal surface `start`."""
    pairs = phase_pairs(config)
    current = np.exp(1j * np.angle(start))[:, None]
    if config.coupled_phases or config.phase_bits:  # an idle side has no phase of its own, so give it an allowed one
        hardware.snap_phases(current, config.phase_bits or 0, config.coupling_binds)
    options = np.concatenate([current, np.broadcast_to(pairs, (len(start), *pairs.shape))], axis=1)
    gains = hardware.attenuate(options) if config.lossy_amplitude else options
    cascades = np.stack([channels.downlink, channels.interference, channels.uplink], axis=-1)
    goal = Goal.of(config.weights, floors, config.qos_penalty)
    slot = _Task(complex(channels.direct), cascades, float(channels.self_interference), goal)
    splits = np.linspace(0, np.pi / 2, 2 if config.protocol == "ms" else _SPLITS)
    best_value, best_surface = -np.inf, start
    for shares in (_LEAK_SHARES, (1.0,)):
        choice = np.zeros(len(start), np.int64)
        angles = np.arctan2(np.abs(start[:, 1]), np.abs(start[:, 0]))
        for share in shares:
            value = _ascend(slot, gains, choice, angles, splits, share)
        if value > best_value:
            amplitudes = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
            best_value, best_surface = value, options[np.arange(len(start)), choice] * amplitudes
    return best_surface
