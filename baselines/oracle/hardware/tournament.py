"""Many starts, of which the most promising are finished.

With few or lossy phases, the common phases of the downlink and the uplink sum decide which elements are strong, and
the reward has many peaks over the two. The starts cover them evenly.
"""

import cmath
import math

import numpy as np

from baselines.oracle.hardware.climbing import climb, kick
from baselines.oracle.hardware.elements import ANYWHERE, COARSE, HELD, NEARBY, HardwareSlot, Prices, constants
from baselines.oracle.hardware.goal import Goal
from baselines.oracle.hardware.pricing import Found, cheapest, combine_moves, retry_moves, settle
from starris_env.core.jit import inlined, kernel
from starris_env.core.phasors import heading

_STARTS, _LATTICE_STEP = 55, 34  # Fibonacci numbers: unlike a square grid, their lattice shares no period with the bits
_SEMIFINALISTS, _FINALISTS = 10, 3
_SMALL_SURFACE = 32  # below this size, prices foretell the reward poorly, so more starts go on
_HOPELESS = 0.003  # bit/s/Hz behind the leader; on a large ES surface the last steps seldom gain as much
_KICKED_ELEMENTS = 400  # a small surface is then shaken and climbed again, this many times over M
_HEAT_ROUNDS, _SEMIFINAL_ROUNDS, _FINAL_ROUNDS = constants(2, 5, 12)
_ROUGH_PASSES, _FINAL_PASSES = constants(2, 5)  # over the elements, in each round


@inlined
def _finish(slot: HardwareSlot, goal: Goal, prices: Prices, blank: np.ndarray, to_beat: float) -> Found:
    """Take the phases' freedom away step by step, as only a smooth response can cancel the leak exactly.

    The costly exchanges are left out if the prices promise less than `to_beat`.
    """
    best = found = settle(slot, goal, prices, ANYWHERE, _SEMIFINAL_ROUNDS, _FINAL_PASSES, blank)
    for freedom in (NEARBY, HELD):
        if (slot.stride > 1) if freedom == NEARBY else not slot.mode_switching:
            found = settle(slot, goal, found.prices, freedom, _FINAL_ROUNDS, _FINAL_PASSES, found.setting)
            best = found if found.reward > best.reward else best
    if best.promise < to_beat:
        return best
    if slot.stride > 1 or not slot.mode_switching:
        best = retry_moves(slot, goal, best)
    return combine_moves(slot, goal, best) if slot.mode_switching else best


@kernel
def best_setting(slot: HardwareSlot, goal: Goal, known: np.ndarray) -> np.ndarray:
    """The setting with the best reward found. The legal setting `known` is one more start."""
    count = len(slot.cascades)
    signal, uplink = abs(slot.direct) + 1e-30, 1e-30
    for m in range(count):
        signal, uplink = signal + abs(slot.cascades[m, 0]), uplink + abs(slot.cascades[m, 2])
    slope = uplink / signal * math.sqrt((goal.downlink_weight + 0.01) / (goal.uplink_weight + 0.01))
    blank, breadth = np.zeros((count, 4)), min(max(_SMALL_SURFACE / count, 1.0), 5.0)

    field, costs = [], np.empty(_STARTS)
    for start in range(_STARTS):
        turn, price = 2 * math.pi * start / _STARTS, slope * breadth ** (start % 3 - 1.0)
        downlink = cmath.rect(price, turn) * heading(slot.direct).conjugate()
        prices = Prices(downlink, cmath.rect(1.0, turn * _LATTICE_STEP), 0j, price * signal / 2)
        found = settle(slot, goal, prices, COARSE, _HEAT_ROUNDS, _ROUGH_PASSES, blank)
        field.append(found.prices)
        costs[start] = -found.promise

    final_costs = np.full(_STARTS, np.inf)
    for _ in range(int(_SEMIFINALISTS * breadth)):
        start = cheapest(costs)
        found = settle(slot, goal, field[start], COARSE, _SEMIFINAL_ROUNDS, _ROUGH_PASSES, blank)
        field[start], final_costs[start] = found.prices, -found.promise

    best, highest = known.copy(), -np.inf
    if slot.mode_switching or count < _SMALL_SURFACE:  # elsewhere a long climb that prices nearly always beat
        highest = climb(slot, goal, best)
    finalists = int(_FINALISTS * breadth * (2 if slot.mode_switching and slot.stride == 1 else 1))
    for attempt in range(finalists + (_KICKED_ELEMENTS // max(count, 4) if count < _SMALL_SURFACE else 0)):
        if attempt < finalists:
            to_beat = highest - _HOPELESS if count >= _SMALL_SURFACE and not slot.mode_switching else -np.inf
            found = _finish(slot, goal, field[cheapest(final_costs)], blank, to_beat)
            if found.promise < to_beat:
                continue
            setting = found.setting.copy()
        else:
            setting = kick(slot, best, attempt)
        reward = climb(slot, goal, setting)
        if reward > highest:
            best, highest = setting, reward
    return best
