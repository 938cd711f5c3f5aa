"""Mode switching: the best unit-modulus phases for given modes, and a search over the modes.

`merit` and `unit_phases` take the frame of the transmitting elements alone; `direct` is the whole downlink amplitude.
"""

import cmath
import math

import numpy as np

from baselines.oracle.branch_and_bound import ES, MS, search
from baselines.oracle.support_function import combined, es_surface
from starris_env.core.jit import kernel
from starris_env.core.phasors import heading, power
from starris_env.single_link.rates import rate_pair, shortfall

_PENALTY = 1000.0  # merit lost for each bit/s/Hz below a floor
_MARGIN = 1e-6
_TOLERANCE = 1e-4
_OPEN_ELEMENTS = 8  # the elements whose modes are searched; up to this M, that is every pattern
_PATTERNS = 8  # tried on a larger surface, once the best is within _GOOD_ENOUGH of the bound
_GOOD_ENOUGH = 0.99


@kernel
def _sums(frame: np.ndarray, transmit: np.ndarray) -> tuple[complex, complex]:
    leak, uplink = 0j, 0j
    for m in range(transmit.size):
        leak += transmit[m] * complex(frame[2, m], frame[3, m])
        uplink += transmit[m] * frame[1, m]
    return leak, uplink


@kernel
def merit(frame: np.ndarray, direct: float, weights: np.ndarray, floors: np.ndarray, transmit: np.ndarray) -> float:
    """The weighted sum rate if the floors are met; otherwise a negative number that rises towards them."""
    leak, uplink = _sums(frame, transmit)
    first, second = rate_pair(direct**2, power(leak), power(uplink), 0.0, -1.0)
    missing = shortfall(first, second, floors)
    return -missing if missing > 0 else weights[0] * first + weights[1] * second


@kernel
def _climb(frame: np.ndarray, direct: float, weights: np.ndarray, floors: np.ndarray, transmit: np.ndarray) -> float:
    """Levenberg-Marquardt on the phases, in place, with the leak as the residual. Returns the merit."""
    best = merit(frame, direct, weights, floors, transmit)
    trial, damping = np.empty_like(transmit), 1.0
    slopes = np.empty_like(transmit)
    pull = np.empty(transmit.size)
    give = np.empty(transmit.size)
    for _ in range(60):
        leak, uplink = _sums(frame, transmit)
        first, second = rate_pair(direct**2, power(leak), power(uplink), 0.0, -1.0)
        w1 = weights[0] + _PENALTY * (first < floors[0] + _MARGIN)
        w2 = weights[1] + _PENALTY * (second < floors[1] + _MARGIN)
        noise = 1 + power(leak)
        leak_price, uplink_price = w1 * direct**2 / (noise * (noise + direct**2)), w2 / (1 + power(uplink))
        leak_norm, uplink_norm = abs(leak), abs(uplink)
        # The step solves (diag(1 / give) + leak_price JᵀJ) step = pull, where J maps phases to the leak's two parts.
        s_rr, s_ri, s_ii, moved = 0.0, 0.0, 0.0, 0j
        for m in range(transmit.size):
            slope = slopes[m] = 1j * transmit[m] * complex(frame[2, m], frame[3, m])
            pull[m] = uplink_price * (uplink.conjugate() * 1j * transmit[m]).real * frame[1, m]
            pull[m] -= leak_price * (leak.conjugate() * slope).real
            bend = uplink_price * uplink_norm * frame[1, m] + leak_price * leak_norm * math.sqrt(power(slope))
            give[m] = 1 / (damping * bend + 1e-12 * leak_price * power(slope) + 1e-100)
            s_rr += leak_price * give[m] * slope.real**2
            s_ri += leak_price * give[m] * slope.real * slope.imag
            s_ii += leak_price * give[m] * slope.imag**2
            moved += slope * (leak_price * give[m] * pull[m])
        determinant = max((1 + s_rr) * (1 + s_ii) - s_ri**2, 1.0)
        back_re = ((1 + s_ii) * moved.real - s_ri * moved.imag) / determinant
        back_im = ((1 + s_rr) * moved.imag - s_ri * moved.real) / determinant
        for m in range(transmit.size):
            step = give[m] * (pull[m] - slopes[m].real * back_re - slopes[m].imag * back_im)
            trial[m] = transmit[m] * heading(complex(1, step))
        value = merit(frame, direct, weights, floors, trial)
        if value > best:
            gain, best, damping = value - best, value, max(damping / 3, 1e-3)
            transmit[:] = trial
            if gain < 1e-7 * abs(best):
                break
        elif damping > 1e5:
            break
        else:
            damping *= 6
    return best


@kernel
def unit_phases(
    frame: np.ndarray, direct: float, weights: np.ndarray, floors: np.ndarray, transmit: np.ndarray
) -> float:
    """Replace relaxed coefficients (|t| ≤ 1) by good unit ones, in place. Returns their merit.

    A coefficient inside the circle moves out sideways. The sides are chosen, largest move first, so that the moves'
    leaks cancel; each start flips other choices.
    """
    relaxed = transmit.copy()
    angles = np.arccos(np.minimum(np.abs(relaxed), 1.0))
    order = np.argsort(-np.sin(angles) * np.hypot(frame[2], frame[3]))
    inside = int((angles > 1e-2).sum())
    best, trial = -np.inf, np.empty_like(transmit)
    for start in range(2 ** min(inside, 2)):
        error = 0j
        for rank, m in enumerate(order):
            unit = heading(relaxed[m])
            move = 1j * unit * math.sin(angles[m]) * complex(frame[2, m], frame[3, m])
            side = -1.0 if (error.conjugate() * move).real > 0 else 1.0
            if rank < 2 and start >> rank & 1:
                side = -side
            error += side * move
            trial[m] = unit * cmath.rect(1.0, side * angles[m])
        value = _climb(frame, direct, weights, floors, trial)
        if value > best:
            best = value
            transmit[:] = trial
    return best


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
