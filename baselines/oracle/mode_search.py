"""Mode switching: the best phases for given modes, and a search over the modes."""

import numpy as np

from baselines.oracle.branch_and_bound import ES, MS, search
from baselines.oracle.support_function import combined, es_surface
from baselines.oracle.unit_phases import merit, unit_phases
from starris_env.core.jit import kernel

_TOLERANCE = 1e-4
_OPEN_ELEMENTS = 8  # the elements whose modes are searched; up to this M, that is every pattern
_PATTERNS = 8  # tried on a larger surface, once the best is within _GOOD_ENOUGH of the bound
_GOOD_ENOUGH = 0.99


@kernel
def fixed_modes(
    frame: np.ndarray,
    direct: float,
    weights: np.ndarray,
    floors: np.ndarray,
    transmits: np.ndarray,
    to_beat: float,
    surface: np.ndarray,
) -> tuple[float, float]:
    """The merit of the best phases found for these modes, and a proven bound on their weighted sum rate.

    `surface` `(M, 2)` takes the result, in the frame, if the merit is above `to_beat`.
    """
    chosen = np.flatnonzero(transmits)
    part = np.zeros((4, chosen.size))
    for k in range(chosen.size):
        part[1, k], part[2, k], part[3, k] = frame[1, chosen[k]], frame[2, chosen[k]], frame[3, chosen[k]]
    for m in range(transmits.size):
        direct += 0.0 if transmits[m] else frame[0, m]
    relaxed = np.zeros((chosen.size, 2), np.complex128)
    if chosen.size:
        # With no downlink left to give up, ES is these modes with |transmit| ≤ 1 in place of = 1.
        bar = to_beat if to_beat >= 0 else -np.inf
        found, bound, lam, mu, smoothing = search(part, direct, ES, weights, floors, _TOLERANCE / 4, bar)
        if found <= bar and to_beat > -np.inf:
            return -np.inf, bound
        es_surface(part, lam, mu, smoothing, relaxed)
        transmit = relaxed[:, 1].copy()
        value = unit_phases(part, direct, weights, floors, transmit)
    else:
        transmit = relaxed[:, 1].copy()
        value = merit(part, direct, weights, floors, transmit)
        bound = value * (1 + 1e-9) if value >= 0 else -np.inf
    if value > to_beat:
        surface[:, 0], surface[:, 1] = 1, 0
        for k in range(chosen.size):
            surface[chosen[k], 0], surface[chosen[k], 1] = 0, transmit[k]
    return value, bound


@kernel
def search_modes(
    frame: np.ndarray, direct: float, weights: np.ndarray, floors: np.ndarray, surface: np.ndarray
) -> tuple[float, float]:
    """Fill `surface` with a good MS surface. Returns its merit, and a proven bound on every MS surface.

    The convex hull's optimum suggests each element's mode. The least decided elements are then flipped, in order of
    what the flips cost in the support function.
    """
    count = frame.shape[1]
    _, hull_bound, lam, mu, _ = search(frame, direct, MS, weights, floors, _TOLERANCE, -np.inf)
    if hull_bound == -np.inf:
        return -np.inf, hull_bound
    margins = np.empty(count)
    for m in range(count):
        # λ = ∞ reflects everything: the elements to try first are those that the downlink misses least.
        margins[m] = -frame[0, m] if lam == np.inf else abs(combined(frame, m, mu)) - lam * frame[0, m]
    undecided = np.argsort(np.abs(margins))[:_OPEN_ELEMENTS]
    prices = np.zeros(1 << undecided.size)
    for bit, m in enumerate(undecided):
        prices[1 << bit : 2 << bit] = prices[: 1 << bit] + abs(margins[m])

    exhaustive = count <= _OPEN_ELEMENTS
    best, bound = fixed_modes(frame, direct, weights, floors, np.zeros(count, np.bool_), -np.inf, surface)
    for tried, pattern in enumerate(np.argsort(prices)):
        if best >= hull_bound * (1 - 2 * _TOLERANCE):
            return best, hull_bound
        if not exhaustive and tried >= _PATTERNS and best >= hull_bound * _GOOD_ENOUGH:
            break
        transmits = margins > 0
        for bit, m in enumerate(undecided):
            transmits[m] ^= pattern >> bit & 1
        value, pattern_bound = fixed_modes(frame, direct, weights, floors, transmits, best, surface)
        best, bound = max(best, value), max(bound, pattern_bound)
    return best, min(bound, hull_bound) if exhaustive else hull_bound
