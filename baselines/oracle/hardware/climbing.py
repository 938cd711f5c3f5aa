"""The searches that need no prices, as they judge each setting by the reward itself."""

import math

import numpy as np

from baselines.oracle.hardware.elements import HardwareSlot, shares, sums_of
from baselines.oracle.hardware.goal import Goal, reward_of
from starris_env.core.jit import kernel

_MAX_SWEEPS = 80
_LAST_STEP_RAD = 3e-4
MAX_SURFACES = 2**16


@kernel
def climb(slot: HardwareSlot, goal: Goal, setting: np.ndarray) -> float:
    """The last polish: improve `setting` in place, one element at a time in ever smaller steps. Returns its reward."""
    size = slot.table.size
    downlink, leak, uplink = sums_of(slot, setting)
    best, step = reward_of(goal, downlink, leak, uplink), math.pi
    for _ in range(_MAX_SWEEPS):
        before, turn = best, int(step / (2 * math.pi) * size + 0.01)
        cos, sin = math.cos(step / 2), math.sin(step / 2)
        # Moves 0 to 3 turn one side's phase either way. The rest shift the split, or switch the mode at some phase.
        moves = 6
        if slot.mode_switching:
            moves = 4 + size // slot.stride if step > 1 else 4
        for m in range(len(setting)):
            for move in range(0 if turn else 4, moves):
                first, second, reflect, transmit = setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3]
                old, sign = shares(slot, m, first, second, reflect, transmit), 1 - 2 * (move & 1)
                if move < 4:
                    both = slot.coupled and 2 * turn < size
                    first += sign * turn * (move < 2 or both)
                    second += sign * turn * (move >= 2 or both)
                elif slot.mode_switching:
                    first = second = (move - 4.0) * slot.stride
                    reflect, transmit = transmit, reflect
                else:
                    reflect, transmit = reflect * cos - sign * transmit * sin, transmit * cos + sign * reflect * sin
                    if min(reflect, transmit) < 1e-9:
                        reflect, transmit = (0.0, 1.0) if sign > 0 else (1.0, 0.0)
                new = shares(slot, m, first, second, reflect, transmit)
                trial = downlink + new[0] - old[0], leak + new[1] - old[1], uplink + new[2] - old[2]
                reward = reward_of(goal, trial[0], trial[1], trial[2])
                if reward > best + 1e-12:
                    best = reward
                    downlink, leak, uplink = trial
                    setting[m, 0], setting[m, 1] = first % size, second % size
                    setting[m, 2], setting[m, 3] = reflect, transmit
        if not best > before + 3e-5:
            step /= 2 if turn > 1 else 4
            if step < _LAST_STEP_RAD:
                break
    return best


@kernel
def kick(slot: HardwareSlot, setting: np.ndarray, number: int) -> np.ndarray:
    """A copy of `setting` with up to three elements set at random. The same `number` gives the same draws."""
    kicked, size, state = setting.copy(), slot.table.size, number * 2654435761
    for _ in range(3):
        state = state * 6364136223846793005 + 1442695040888963407
        m, first, second = (state >> 48 & 0x7FFF) % len(setting), state >> 36 & size - 1, state >> 24 & size - 1
        if slot.coupled:
            second = (first + (size >> 2) * (1 + 2 * (state >> 23 & 1))) % size
        share = state >> 20 & 1 if slot.mode_switching else (state >> 18 & 15) / 15
        kicked[m, 0], kicked[m, 1], kicked[m, 2], kicked[m, 3] = first, second, math.sqrt(1 - share), math.sqrt(share)
    return kicked


@kernel
def best_of_all(slot: HardwareSlot, goal: Goal) -> np.ndarray:
    """The MS setting with the best reward, by trying each. The elements and their phases must be few enough."""
    count, size = len(slot.cascades), slot.table.size
    setting, highest = np.zeros((count, 4)), -np.inf
    best = setting
    for number in range((2 * size) ** count):
        digits = number
        for m in range(count):
            phase, transmits = digits >> 1 & size - 1, digits & 1
            setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3] = phase, phase, 1 - transmits, transmits
            digits //= 2 * size
        downlink, leak, uplink = sums_of(slot, setting)
        reward = reward_of(goal, downlink, leak, uplink)
        if reward > highest:
            best, highest = setting.copy(), reward
    return best
