"""What each element does when the three sums have prices.

The rates depend on the surface through the downlink sum A, the uplink sum U and the leak I. For complex prices
(a, b, μ), the largest Re(aA + bU + μI) is the support function σ, and the elements reach it one by one: each takes the
allowed phases whose two earnings x and y have the largest x² + y², and splits its energy in their proportion. Under MS
the larger earning takes all.

A setting is `(M, 4)`: the reflection's and the transmission's index into the table of phases, then their amplitudes.
"""

import math
from typing import NamedTuple

import numpy as np

from starris_env.core.jit import inlined, kernel
from starris_env.core.phasors import power


def constants(*values: int) -> tuple[int, ...]:
    """Integers to pass to kernels. For each of Python's own, Numba would compile the kernel again."""
    return tuple(np.array(values, np.int64))


# How freely the phases move: over the coarse grid, over all of them, near their present values, or not at all. The last
# two also hold the MS modes.
COARSE, ANYWHERE, NEARBY, HELD = constants(0, 1, 2, 3)

Sums = tuple[complex, complex, complex]


class HardwareSlot(NamedTuple):
    """One slot's channels, and what its elements can do."""

    direct: complex
    cascades: np.ndarray  # (M, 3): downlink, interference, uplink over √(1 + self_interference)
    table: np.ndarray  # what is radiated at each of 2ᵇ evenly spaced phases
    stride: int  # of the coarse grid, in the table
    mode_switching: bool
    coupled: bool


class Prices(NamedTuple):
    """a, b and μ, with |b| = 1. At an optimum μ = -`stiffness` · conj(I)."""

    downlink: complex
    uplink: complex
    leak: complex
    stiffness: float


class Response(NamedTuple):
    """σ and the sums that reach it. σ's Hessian in μ is roughly v ↦ `curvature` · v + `skew` · conj(v)."""

    support: float
    downlink: complex
    leak: complex
    uplink: complex
    curvature: float
    skew: complex


@inlined
def radiated(table: np.ndarray, index: int) -> complex:
    return table[np.uint64(index & (table.size - 1))]


@kernel
def shares(slot: HardwareSlot, m: int, first: float, second: float, reflect: float, transmit: float) -> Sums:
    """What element m adds to the downlink, the leak and the uplink."""
    outgoing = transmit * radiated(slot.table, int(second))
    reflected = reflect * radiated(slot.table, int(first))
    return reflected * slot.cascades[m, 0], outgoing * slot.cascades[m, 1], outgoing * slot.cascades[m, 2]


@kernel
def sums_of(slot: HardwareSlot, setting: np.ndarray) -> Sums:
    """The downlink, the leak and the uplink."""
    downlink, leak, uplink = slot.direct, 0j, 0j
    for m in range(len(setting)):
        own = shares(slot, m, setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3])
        downlink, leak, uplink = downlink + own[0], leak + own[1], uplink + own[2]
    return downlink, leak, uplink


@inlined
def earning(worth: complex, table: np.ndarray, index: int) -> tuple[float, int]:
    """The better earning of a phase and its opposite, which coupling always allows too, and that phase."""
    opposite = index + (table.size >> 1)
    first, second = (worth * radiated(table, index)).real, (worth * radiated(table, opposite)).real
    return max(first, second), index if first >= second else opposite


@kernel
def _best_phase(first: complex, second: complex, table: np.ndarray, stride: int, freedom: int, index: int) -> int:
    """The phase at which `first` earns most together with `second`, which is a quarter turn on. Up to its sign."""
    quarter, best = table.size >> 2, -1.0
    begin, end = (index, index + 1) if freedom == NEARBY else (0, table.size >> 1)
    while begin < end:
        value = earning(first, table, begin)[0] ** 2 + earning(second, table, begin + quarter)[0] ** 2
        best, index = max(best, value), begin if value > best else index
        begin += stride
    step = 0 if freedom == COARSE else stride >> 1
    while step:
        for trial in (index - step, index + step):
            value = earning(first, table, trial)[0] ** 2 + earning(second, table, trial + quarter)[0] ** 2
            best, index = max(best, value), trial if value > best else index
        step >>= 1
    return index


@kernel
def respond(slot: HardwareSlot, prices: Prices, freedom: int, setting: np.ndarray) -> Response:
    """Move `setting` to the elements' best response."""
    cascades, table, mask = slot.cascades, slot.table, slot.table.size - 1
    support, curvature = (prices.downlink * slot.direct).real, 0.0
    downlink, leak, uplink, skew = slot.direct, 0j, 0j, 0j
    phases_move = freedom < NEARBY or (freedom == NEARBY and slot.stride > 1)
    for m in range(len(cascades)):
        h, q, z = cascades[m, 0], cascades[m, 1], cascades[m, 2]
        reflected, transmitted = prices.downlink * h, prices.uplink * z + prices.leak * q
        first, second = int(setting[m, 0]), int(setting[m, 1])
        if phases_move and slot.coupled:
            first = _best_phase(reflected, transmitted, table, slot.stride, freedom, first)
            second = first + (table.size >> 2)
        elif phases_move:
            first = _best_phase(reflected, 0j, table, slot.stride, freedom, first)
            second = _best_phase(transmitted, 0j, table, slot.stride, freedom, second)
        x, first = earning(reflected, table, first)
        y, second = earning(transmitted, table, second)

        inverse = 1 / math.sqrt(x * x + y * y + 1e-200)
        reflect, transmit = (x * inverse, y * inverse) if inverse < 1e90 else (1.0, 0.0)
        by_split, by_phase = reflect * reflect * inverse, inverse
        if slot.mode_switching:
            transmit = setting[m, 3] if freedom >= NEARBY else 1.0 * (y > x)
            reflect, by_split, by_phase = 1 - transmit, by_split * (freedom < NEARBY), transmit / (y + 1e-100)
        by_phase *= phases_move
        setting[m, 0], setting[m, 1], setting[m, 2], setting[m, 3] = first & mask, second & mask, reflect, transmit

        own_leak = q * radiated(table, second)
        support += reflect * x + transmit * y
        downlink += reflect * h * radiated(table, first)
        leak += transmit * own_leak
        uplink += transmit * z * radiated(table, second)
        curvature += 0.5 * (by_split + by_phase) * power(own_leak)
        skew += 0.5 * (by_split - by_phase) * (own_leak * own_leak).conjugate()
    return Response(support, downlink, leak, uplink, curvature, skew)


@kernel
def price_leak(
    slot: HardwareSlot, prices: Prices, freedom: int, passes: int, setting: np.ndarray
) -> tuple[Prices, Response]:
    """Minimise the convex σ + |μ|² / (2 stiffness) over μ, by damped Newton in at most this many passes.

    The response then maximises Re(aA + bU) - stiffness |I|² / 2. It is that of the last pass, like `setting`.
    """
    stiffness, lowest, length = prices.stiffness, np.inf, 1.0
    base, step = prices.leak, 0j
    while True:
        response = respond(slot, prices, freedom, setting)
        value = response.support + power(prices.leak) / (2 * stiffness)
        gradient = response.leak.conjugate() + prices.leak / stiffness
        passes -= 1
        if passes <= 0 or not stiffness * power(gradient) > 1e-6 * response.support:
            return prices, response
        if value < lowest:
            diagonal = response.curvature * (1 + 1e-9) + 1 / stiffness
            skew = response.skew / diagonal
            step = (skew * gradient.conjugate() - gradient) * (1 / (diagonal * (1 - power(skew))))
            lowest, base, length = value, prices.leak, min(2 * length, 1.0)
        else:
            length *= 0.3
        prices = Prices(prices.downlink, prices.uplink, base + length * step, stiffness)
