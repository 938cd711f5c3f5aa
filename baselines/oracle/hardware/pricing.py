"""Move the prices until the elements' response is the best surface near it, then mend what they cannot decide."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from baselines.oracle.hardware import elements
from baselines.oracle.hardware.elements import (
    HELD,
    NEARBY,
    HardwareSlot,
    Prices,
    Sums,
    price_leak,
    radiated,
    shares,
    sums_of,
)
from baselines.oracle.hardware.goal import Goal, best_on_line, reward_at, reward_of
from starris_env.core.jit import kernel
from starris_env.core.phasors import power

_OVERSHOOT = 1.6  # free phases follow the prices' own, which then creep
_TINY = 1e-30
_RETRIED, _COMBINED = elements.constants(12, 32)  # how many of the cheapest moves
_MAX_REPEATS = 6
_ROUNDS, _PASSES = elements.constants(6, 4)
_ELEMENT = 4  # a move is a row of a setting, then its element

_Three = tuple[int, int, int]


class Found(NamedTuple):
    """A setting with its reward, the prices reached, and the reward that these promise once the leak is trimmed."""

    reward: float
    setting: np.ndarray
    prices: Prices
    promise: float


@kernel
def settle(
    slot: HardwareSlot, goal: Goal, prices: Prices, freedom: int, rounds: int, passes: int, start: np.ndarray
) -> Found:
    """The best setting met in at most `rounds` rounds, each with at most `passes` passes over the elements.

    A round prices the leak, turns a and b to the phases of their sums, and then sets |a|, the slope of the trade-off
    between the links, for the best point on the trade-off's tangent.
    """
    setting, best_setting, best, promise = start.copy(), start, -np.inf, -np.inf
    gain, last_change = 1.0, 0.0
    for _ in range(rounds):
        prices, response = price_leak(slot, prices, freedom, passes, setting)
        reward = reward_of(goal, response.downlink, response.leak, response.uplink)
        if reward > best:
            best, best_setting = reward, setting.copy()

        wanted_leak = -prices.leak.conjugate() / prices.stiffness
        noise, signal, price = 1 + power(wanted_leak), abs(response.downlink) + _TINY, abs(prices.downlink)
        uplink = max(abs(response.uplink) + (prices.leak * (response.leak - wanted_leak)).real, _TINY)
        sinr, drop = signal**2 / noise, price * noise * uplink / signal
        aim = best_on_line(goal, uplink**2 + drop * sinr, drop)
        aim_uplink = max(uplink**2 + drop * (sinr - aim), 0.0)
        before, promise = promise, reward_at(goal, aim, aim_uplink)

        change = 0.5 * math.log((aim + _TINY**3) / sinr * uplink**2 / (aim_uplink + _TINY**3))
        gain = min(1.3 * gain, 3.0) if change * last_change > 0 else gain * (0.6 if last_change else 1.0)
        growth, last_change = math.exp(min(max(gain * change, -1.0), 1.0)), change
        overshoot = _OVERSHOOT if freedom < NEARBY else 1.0
        first = cmath.rect(growth, -overshoot * cmath.phase(prices.downlink * response.downlink))
        second = cmath.rect(1.0, -overshoot * cmath.phase(prices.uplink * response.uplink))
        stiffness = max(price * growth * signal / noise, _TINY)
        prices = Prices(prices.downlink * first, prices.uplink * second, prices.leak * second, stiffness)
        if abs(promise - before) < 1e-5 * abs(promise) and abs(change) < 1e-2 and reward > promise - 1e-3:
            break
    return Found(best, best_setting, prices, promise)


@kernel
def cheapest(costs: np.ndarray) -> int:
    """The index of the least cost, which is then struck out; -1 if none is left."""
    found, least = -1, np.inf
    for index in range(costs.size):
        if costs[index] < least:
            found, least = index, costs[index]
    if found >= 0:
        costs[found] = np.inf
    return found


@kernel
def _moves(slot: HardwareSlot, prices: Prices, setting: np.ndarray, count: int) -> np.ndarray:
    """The `count` changes of one element's phases or mode that lose least at these prices: the torn elements'."""
    size = slot.table.size
    step = max(size >> 4, 1) if size > 64 else 1
    turns = min(size, 5)  # from two steps back to two steps on
    moves, costs, used = np.empty((len(setting) * 2 * turns, 5)), np.empty(len(setting) * 2 * turns), 0
    for m in range(len(setting)):
        reflected = prices.downlink * slot.cascades[m, 0]
        transmitted = prices.uplink * slot.cascades[m, 2] + prices.leak * slot.cascades[m, 1]
        now = shares(slot, m, setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3])
        earned = (prices.downlink * now[0] + prices.leak * now[1] + prices.uplink * now[2]).real
        for side in range(2):
            for turn in range(-(turns // 2), turns - turns // 2):
                first = int(setting[m, 0]) + turn * step * (side == 0 or slot.coupled)
                second = int(setting[m, 1]) + turn * step * (side == 1 or slot.coupled)
                x, y = (reflected * radiated(slot.table, first)).real, (transmitted * radiated(slot.table, second)).real
                if slot.mode_switching:
                    reflect, transmit = 1.0 - side, 1.0 * side
                    if side == setting[m, 3] and (turn == 0 or size > 64):
                        continue
                else:
                    if turn == 0 or 2 * abs(turn) == size or (slot.coupled and side == 1):
                        continue  # `respond` picks the signs itself
                    x, y = abs(x), abs(y)
                    reflect, transmit = x / (math.hypot(x, y) + 1e-200), y / (math.hypot(x, y) + 1e-200)
                move = moves[used]
                move[0], move[1], move[2], move[3] = first & (size - 1), second & (size - 1), reflect, transmit
                move[_ELEMENT], costs[used] = m, earned - reflect * x - transmit * y
                used += 1
    chosen = np.empty((min(count, used), 5))
    for row in range(len(chosen)):
        index = cheapest(costs[:used])
        for column in range(5):
            chosen[row, column] = moves[index, column]
    return chosen


@kernel
def _apply(move: np.ndarray, setting: np.ndarray) -> None:
    for column in range(4):
        setting[int(move[_ELEMENT]), column] = move[column]


@kernel
def retry_moves(slot: HardwareSlot, goal: Goal, found: Found) -> Found:
    """Make each of the cheapest moves, let the splits or the fine phases settle again, and keep what pays."""
    freedom = NEARBY if slot.mode_switching else HELD
    for _ in range(_MAX_REPEATS):
        before, moves = found.reward, _moves(slot, found.prices, found.setting, _RETRIED)
        for row in range(len(moves)):
            setting = found.setting.copy()
            _apply(moves[row], setting)
            trial = settle(slot, goal, found.prices, freedom, _ROUNDS, _PASSES, setting)
            found = trial if trial.reward > found.reward else found
        if not found.reward > before + 1e-3:
            break
    return found


@kernel
def _best_three(goal: Goal, sums: Sums, changes: np.ndarray, owners: np.ndarray, best: float) -> tuple[float, _Three]:
    """The three rows of `changes`, of different `owners`, whose sum raises the reward most above `best`.

    The last two rows change nothing. If no set gains, all three are the first of those.
    """
    count = len(changes) - 2
    chosen = (count, count, count)
    beaten_x, beaten_y = -1.0, -1.0  # a pair of SINRs that is known not to gain
    for i in range(count):
        for j in range(i + 1, count + 1):
            for k in range(j + 1, count + 2):
                if owners[i] == owners[j] or owners[i] == owners[k] or owners[j] == owners[k]:
                    continue
                downlink = sums[0] + changes[i, 0] + changes[j, 0] + changes[k, 0]
                leak = sums[1] + changes[i, 1] + changes[j, 1] + changes[k, 1]
                uplink = sums[2] + changes[i, 2] + changes[j, 2] + changes[k, 2]
                x, y = power(downlink) / (1 + power(leak)), power(uplink)
                if x <= beaten_x and y <= beaten_y:  # spares most of the logarithms
                    continue
                reward = reward_of(goal, downlink, leak, uplink)
                if reward > best + 1e-12:
                    best, chosen = reward, (i, j, k)
                elif x * y > beaten_x * beaten_y or beaten_x < 0:
                    beaten_x, beaten_y = x, y
    return best, chosen


@kernel
def combine_moves(slot: HardwareSlot, goal: Goal, found: Found) -> Found:
    """Make the best one, two or three of the cheapest moves at once. Under MS only such a set can cancel the leak."""
    setting, best = found.setting.copy(), found.reward
    for _ in range(_MAX_REPEATS):
        moves = _moves(slot, found.prices, setting, _COMBINED)
        count = len(moves)
        changes, owners = np.zeros((count + 2, 3), np.complex128), np.empty(count + 2)
        owners[count], owners[count + 1] = -1, -2  # two moves that change nothing
        for i in range(count):
            m = int(moves[i, _ELEMENT])
            new = shares(slot, m, moves[i, 0], moves[i, 1], moves[i, 2], moves[i, 3])
            old = shares(slot, m, setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3])
            changes[i, 0], changes[i, 1], changes[i, 2] = new[0] - old[0], new[1] - old[1], new[2] - old[2]
            owners[i] = m
        best, chosen = _best_three(goal, sums_of(slot, setting), changes, owners, best)
        if chosen[0] == count:
            break
        for i in chosen:
            if i < count:
                _apply(moves[i], setting)
    return Found(best, setting, found.prices, found.promise)
