"""A proven bound on the weighted sum rate, by branch and bound over boxes of surfaces.

A box holds the surfaces whose downlink sum A has its phase within δ₁ of α, whose uplink sum U has its phase within δ₂
of β, and whose downlink SINR s² = |A|² / (1 + |I|²) lies in a range. With the prices a = λ e^{-jα}, b = e^{-jβ} and any
μ, each of them has λ|A| cos δ₁ + |U| cos δ₂ - |μ||I| ≤ σ. Whatever |I| is, that gives the cut

    |U| cos δ₂ ≤ σ - √(λ² s² cos² δ₁ - |μ|²).

The cut holds for any prices, so a poor search for them loosens the bound and never breaks it.
"""

import cmath
import math

import numpy as np

from baselines.oracle.hardware.elements import COARSE, HardwareSlot, Prices, constants, price_leak
from baselines.oracle.hardware.goal import Goal, peak_on_line, reward_at, sinr_for
from baselines.oracle.hardware.pricing import cheapest
from starris_env.core.jit import kernel
from starris_env.core.phasors import power

_TOLERANCE = 2e-4  # relative; a box that is this near the best surface, or this small, is left whole
_MAX_BOXES = 4000
_ROUNDS, _PASSES = constants(4, 2)
# A box's columns: the middle and half-width of α, of β and of log(1 + s); then its λ and μ/b, and the side to halve.
_ALPHA, _BETA, _LEVEL, _PRICE, _LEAK_RE, _LEAK_IM, _SIDE = 0, 2, 4, 6, 7, 8, 9


@kernel
def _under_cut(goal: Goal, support: float, price: float, leak_price: float, low: float, high: float) -> float:
    """The best weighted sum rate above the floors with low ≤ s ≤ high and U ≤ support - √(price² s² - leak_price²).

    That limit on U² is convex in s², so it lies under its chord.
    """
    spare = support - math.sqrt(sinr_for(goal.uplink_floor))
    high = min(high, math.hypot(max(spare, 0.0), leak_price) / price)
    if price * low < leak_price:
        return np.inf
    if spare < 0 or high < low:
        return -np.inf
    x0, x1 = low**2, high**2
    y0 = (support - math.sqrt(max(price**2 * x0 - leak_price**2, 0.0))) ** 2
    y1 = (support - math.sqrt(max(price**2 * x1 - leak_price**2, 0.0))) ** 2
    if not (x1 > x0 and y0 > y1):
        return reward_at(goal, x1, y0)
    drop = (y0 - y1) / (x1 - x0)
    x = min(max(peak_on_line(goal.downlink_weight, goal.uplink_weight, y0 + drop * x0, drop), x0), x1)
    return reward_at(goal, x, y1 + drop * (x1 - x))


@kernel
def _bound_box(
    slot: HardwareSlot, goal: Goal, margin: float, enough: float, box: np.ndarray, setting: np.ndarray
) -> float:
    """The best of a few cuts' bounds. Stores that cut's prices in the box, and the side that loosens it most."""
    s = math.expm1(box[_LEVEL])
    low = math.expm1(max(box[_LEVEL] - box[_LEVEL + 1], 0.0))
    high = math.expm1(box[_LEVEL] + box[_LEVEL + 1])
    first, second = math.cos(box[_ALPHA + 1]), math.cos(box[_BETA + 1])  # cos δ₁ and cos δ₂
    turn = cmath.rect(1.0, -box[_BETA])
    price, leak = box[_PRICE], complex(box[_LEAK_RE], box[_LEAK_IM]) * turn
    stiffness = math.sqrt(max((price * first * s) ** 2 - power(leak), 1e-4 * (price * s) ** 2, 1e-200))
    bound, lowest, at_middle = np.inf, np.inf, 0.0
    for _ in range(_ROUNDS):
        prices = Prices(cmath.rect(price, -box[_ALPHA]), turn, leak, stiffness)
        prices, response = price_leak(slot, prices, COARSE, _PASSES, setting)
        support, leak = response.support + 1e-12 * abs(response.support), prices.leak
        if margin:
            for m in range(len(setting)):
                h, q, z = slot.cascades[m, 0], slot.cascades[m, 1], slot.cascades[m, 2]
                support += margin * math.sqrt(power(price * h) + power(turn * z + leak * q))
        bound = min(bound, _under_cut(goal, support / second, price * first / second, abs(leak) / second, low, high))

        root = (price * first * s) ** 2 - power(leak)
        uplink = (support - math.sqrt(root)) / second if root > 0 else np.inf
        if uplink < lowest:
            lowest, at_middle = uplink, reward_at(goal, s * s, max(uplink, 0.0) ** 2)
            box[_PRICE], box[_LEAK_RE], box[_LEAK_IM] = price, (leak / turn).real, (leak / turn).imag
        if bound <= enough:
            break
        # The cut is tightest at s where the response's own downlink SINR is s².
        reached = max((prices.downlink * response.downlink).real, 1e-100) * stiffness / (price * first * s) ** 2
        stiffness *= min(max(reached**-1.5, 0.4), 2.5)
        price = math.sqrt(stiffness**2 + power(leak)) / (first * s)

    side, loosest = _LEVEL, min(abs(bound - at_middle), 3 * box[_LEVEL + 1])
    for angle in (_ALPHA, _BETA):
        loss = -1.5 * math.log2(math.cos(box[angle + 1]))
        if loss > loosest:
            side, loosest = angle, loss
    box[_SIDE] = side if loosest > 0.1 * _TOLERANCE * min(bound, 10.0) else -1
    return bound


@kernel
def upper_bound(slot: HardwareSlot, goal: Goal, margin: float, reached: float) -> float:
    """No surface that meets the floors has a higher weighted sum rate; -∞ if none can meet them.

    The slot's stride must be 1, and the goal's penalty 0. Where the table holds only some of the allowed phases,
    `margin` is the most that the others add to an element's earning, as a share of an ideal element's. `reached` is the
    value of a known surface, near which the search stops.
    """
    signal, uplink = abs(slot.direct) + 1e-30, 1e-30
    for m in range(len(slot.cascades)):
        signal, uplink = signal + abs(slot.cascades[m, 0]), uplink + abs(slot.cascades[m, 2])
    low, high = math.log1p(math.sqrt(sinr_for(goal.downlink_floor))), math.log1p(signal) * (1 + 1e-12)
    if low >= high:
        return -np.inf
    boxes, costs = np.zeros((_MAX_BOXES, 10)), np.empty(_MAX_BOXES)  # a cost is minus the box's bound
    setting, count = np.zeros((len(slot.cascades), 4)), 16
    enough = reached * (1 + _TOLERANCE) + 6 * margin  # no split wins back what the margin costs
    for index in range(count):
        box = boxes[index]
        box[_ALPHA], box[_BETA], box[_LEVEL] = index // 4 * math.pi / 2, index % 4 * math.pi / 2, (low + high) / 2
        box[_ALPHA + 1], box[_BETA + 1], box[_LEVEL + 1] = math.pi / 4, math.pi / 4, (high - low) / 2
        box[_PRICE], box[_SIDE], costs[index] = uplink / signal, _LEVEL, -reward_at(goal, signal**2, uplink**2)
    bounds = -costs
    while True:
        index = cheapest(costs[:count])
        if index < 0:
            return -np.inf
        bound, side = bounds[index], int(boxes[index, _SIDE])
        if bound <= enough or side < 0 or count == _MAX_BOXES:
            return bound * (1 + 1e-9)
        boxes[index, side + 1] /= 2
        for column in range(boxes.shape[1]):
            boxes[count, column] = boxes[index, column]
        for half, sign in ((index, -1), (count, 1)):
            box = boxes[half]
            box[side] += sign * box[side + 1]
            ceiling = reward_at(goal, math.expm1(box[_LEVEL] + box[_LEVEL + 1]) ** 2, uplink**2)
            bounds[half] = min(bound, ceiling, _bound_box(slot, goal, margin, enough, box, setting))
            costs[half] = -bounds[half]
        count += 1
