"""Branch and bound along the frontier: the global optimum of the weighted sum rate, with a proof.

Each solved point of the frontier gives a real surface (a lower bound) and a cut (an upper bound everywhere). In the
two SINRs x = s² and y = U² a cut is convex, so its chord lies above it, and the best weighted sum rate under a line
has a closed form. The interval with the highest bound is split until the best surface meets that bound.
"""

import math
from typing import cast

import numpy as np

from baselines.oracle.frontier_point import Point, frontier_point
from baselines.oracle.support_function import expand_es
from starris_env.core.jit import kernel
from starris_env.single_link.rates import rate_pair

# Not Python's own bools, for each of which Numba would compile the search again.
ES, MS = cast(bool, np.False_), cast(bool, np.True_)

_MAX_NODES = 256
_AIM = 1 + 1e-6  # aim this far inside a floor, so that the solved point is on its right side
# A node's columns: its s; its cut; then the bound, best s and right end of the interval that starts at it.
_S, _LAM, _MU_RE, _MU_IM, _SIGMA, _BOUND, _PEAK, _NEXT = range(8)

Cut = tuple[float, float, float]  # σ, λ, |μ|²


@kernel
def weighted_rate(weights: np.ndarray, x: float, y: float) -> float:
    first, second = rate_pair(x, 0.0, y, 0.0, -1.0)
    return weights[0] * first + weights[1] * second


@kernel
def _cut_of(node: np.ndarray) -> Cut:
    return node[_SIGMA], node[_LAM], node[_MU_RE] ** 2 + node[_MU_IM] ** 2


@kernel
def _uplink_bound(cut: Cut, s: float) -> float:
    """The cut's bound on U at s; infinite where it proves nothing."""
    sigma, lam, mu_squared = cut
    root = (lam * s) ** 2 - mu_squared
    return sigma - math.sqrt(root) if root >= 0 else np.inf


@kernel
def _reach(cut: Cut, uplink: float) -> float:
    """The largest s at which the cut allows this uplink amplitude."""
    sigma, lam, mu_squared = cut
    if lam == 0:
        return np.inf if sigma >= uplink else -np.inf
    return math.sqrt(max(sigma - uplink, 0.0) ** 2 + mu_squared) / lam


@kernel
def _bound_under_cut(
    cut: Cut, low: float, high: float, weights: np.ndarray, min_uplink: float, max_uplink: float
) -> tuple[float, float]:
    """The most that the cut allows for s in [low, high], and where."""
    high = min(high, _reach(cut, min_uplink))
    if high < low:
        return -np.inf, low
    x0, x1, y0, y1 = low**2, high**2, _uplink_bound(cut, low) ** 2, _uplink_bound(cut, high) ** 2
    if y0 == np.inf:
        return weighted_rate(weights, x1, max_uplink**2), high
    drop, x = (y0 - y1) / (x1 - x0), x1
    if drop > 0 and x1 > x0:
        x = x0 + (weights[0] * (1 + y0) / drop - weights[1] * (1 + x0)) / (weights[0] + weights[1])
        x = min(max(x, x0), x1)
        y0 = y1 + drop * (x1 - x)
    return weighted_rate(weights, x, y0), min(math.sqrt(x), max(_reach(cut, min_uplink * _AIM), low))


@kernel
def _bound_under_both(
    left: Cut, right: Cut, low: float, high: float, weights: np.ndarray, min_uplink: float, max_uplink: float
) -> tuple[float, float]:
    """Use the left cut up to where the two cross, and the right one from there."""
    if _uplink_bound(right, low) < _uplink_bound(left, low):
        return _bound_under_cut(right, low, high, weights, min_uplink, max_uplink)
    before, after = low, high
    for _ in range(12 if right[0] < np.inf else 0):
        s = (before + after) / 2
        if _uplink_bound(right, s) < _uplink_bound(left, s):
            after = s
        else:
            before = s
    best = _bound_under_cut(left, low, after, weights, min_uplink, max_uplink)
    if after < high:
        other = _bound_under_cut(right, after, high, weights, min_uplink, max_uplink)
        best = other if other[0] > best[0] else best
    return best


@kernel
def _bound_interval(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, min_uplink: float, max_uplink: float
) -> None:
    """Store in `left` the bound on the interval up to `right`, and the s at which it is reached.

    Under a strong leak a cut is tight only very near its own s. Mixtures of the two cuts are cuts too, and put U below
    the curve (U, s) = (mix of U, mix of λs / mix of λ), which is tight to second order. That curve lies under its end
    tangents if λ rises, and under its chord if not.
    """
    low, high, first, second = left[_S], right[_S], _cut_of(left), _cut_of(right)
    best = _bound_under_both(first, second, low, high, weights, min_uplink, max_uplink)
    if left[_LAM] > 0 and right[_LAM] > 0:
        start, end = _uplink_bound(first, low), _uplink_bound(second, high)
        slope, bend = (start - end) / (high - low), max(right[_LAM] / left[_LAM], 1.0)
        if 0 < slope < np.inf:
            first, second = (
                (start + slope / bend * low, slope / bend, 0.0),
                (end + slope * bend * high, slope * bend, 0.0),
            )
            other = _bound_under_both(first, second, low, high, weights, min_uplink, max_uplink)
            best = other if other[0] < best[0] else best
    left[_BOUND], left[_PEAK] = best


@kernel
def _split(left: np.ndarray, right: np.ndarray, floor: float) -> float:
    """Where to solve next: at a downlink floor that nothing is known about, else near the bound's peak."""
    low, high = left[_S], right[_S]
    if low == floor > 0 and left[_LAM] == 0:
        return floor * _AIM if floor * _AIM < high else floor
    margin = 0.1 * (high - low)
    if high > 10 * low > 0:
        return min(max(left[_PEAK], 2 * low), high / 2)
    return min(max(left[_PEAK], low + margin), high - margin)


@kernel
def _ellipse_slope(s: float, direct: float, top: float) -> float:
    """How λ would grow with s if all elements were alike and nothing leaked."""
    cosine = max(s - 0.9 * direct, 0.05 * s) / (top - 0.9 * direct)
    return cosine / math.sqrt(max(1 - cosine**2, 1e-12))


@kernel
def _guess(left: np.ndarray, right: np.ndarray, s: float, direct: float, max_uplink: float, top: float) -> Point:
    """A start for the frontier point at s, from the neighbours that are solved."""
    if left[_LAM] > 0 and right[_LAM] > 0:
        along = (s - left[_S]) / (right[_S] - left[_S])
        lam = left[_LAM] ** (1 - along) * right[_LAM] ** along
        mu_re = left[_MU_RE] + along * (right[_MU_RE] - left[_MU_RE])
        mu_im = left[_MU_IM] + along * (right[_MU_IM] - left[_MU_IM])
    else:
        near = left if left[_LAM] > 0 else right
        unit = near[_LAM] / _ellipse_slope(near[_S], direct, top) if near[_LAM] > 0 else max_uplink / top
        lam, mu_re, mu_im = unit * _ellipse_slope(s, direct, top), near[_MU_RE], near[_MU_IM]
    return math.sqrt(max((lam * s) ** 2 - mu_re**2 - mu_im**2, 1e-6 * (lam * s) ** 2)), mu_re, mu_im


@kernel
def search(
    frame: np.ndarray,
    direct: float,
    ms: bool,
    weights: np.ndarray,
    floors: np.ndarray,
    tolerance: float,
    to_beat: float,
) -> tuple[float, float, float, complex, float]:
    """Maximise w₁R₁ + w₂R₂ above the floors, over ES surfaces or (`ms`) over the convex hull of MS surfaces.

    Stops when the bound is within the relative `tolerance` of the best value, or of `to_beat`. Returns the best value
    (-∞ if no surface met the floors), a proven upper bound (-∞ if none can), and the best point's λ, μ and smoothing.
    """
    min_x, min_y = math.expm1(floors[0] * math.log(2)), math.expm1(floors[1] * math.log(2))
    min_s, min_uplink = math.sqrt(min_x), math.sqrt(min_y)
    top, max_uplink = direct + frame[0].sum(), frame[1].sum()
    scale = max_uplink / frame.shape[1]
    smoothing = (1e-5 if ms else 1e-7) * scale

    best, best_lam, best_mu = -np.inf, np.inf, 0j
    if min_s > top or min_uplink > max_uplink:
        return best, -np.inf, best_lam, best_mu, smoothing
    if min_y == 0:  # reflect everything
        best = weighted_rate(weights, top**2, 0.0)
    if smoothing < 1e-100:
        return best, best, best_lam, best_mu, smoothing
    # Transmitting everything gives the best uplink, so no smaller s than its own is worth a look.
    _, uplink, _, leak_re, leak_im, _, _, _, _, _, _ = expand_es(frame, direct, 0.0, 0.0, 0.0, smoothing)
    x = direct**2 / (1 + leak_re**2 + leak_im**2)
    if x >= min_x and uplink >= min_uplink and weighted_rate(weights, x, uplink**2) > best:
        best, best_lam = weighted_rate(weights, x, uplink**2), 0.0

    nodes = np.empty((_MAX_NODES, 8))
    nodes[:2] = 0
    nodes[0, _S], nodes[0, _SIGMA], nodes[0, _NEXT] = min(max(min_s, math.sqrt(x)), top), max_uplink, 1
    nodes[1, _S], nodes[1, _SIGMA], nodes[1, _BOUND] = top, np.inf, -np.inf
    _bound_interval(nodes[0], nodes[1], weights, min_uplink, max_uplink)
    count, settled = 2, -np.inf
    while True:
        left = nodes[np.argmax(nodes[:count, _BOUND])]
        bar = max(best, to_beat)
        if left[_BOUND] == -np.inf or left[_BOUND] <= bar + tolerance * abs(bar) or count == _MAX_NODES:
            return best, max(left[_BOUND], settled, best) * (1 + 1e-9), best_lam, best_mu, smoothing
        right, node = nodes[int(left[_NEXT])], nodes[count]
        width = right[_S] - left[_S]
        # At a floor, smoothing leaves a sliver that the cuts allow and no solved point reaches. Give it up in time.
        if width <= min(1e-10 * 1.25 ** max(count - 30, 0), 1e-5) * right[_S] or top < 1e-100:
            settled, left[_BOUND] = max(settled, left[_BOUND]), -np.inf
            continue
        s = _split(left, right, min_s)
        if count == 2:  # where the optimum would be if all elements were alike and nothing leaked
            s = left[_S] + width * min(max(math.sqrt(weights[0]), 0.1), 0.9)

        guess = _guess(left, right, s, direct, max_uplink, top)
        point, lam, expansion = frontier_point(frame, direct, ms, s, guess, scale, smoothing, s / top)
        sigma, uplink, amplitude, leak_re, leak_im = expansion[:5]
        x = amplitude**2 / (1 + leak_re**2 + leak_im**2)
        if x >= min_x and abs(uplink) >= min_uplink and weighted_rate(weights, x, uplink**2) > best:
            best, best_lam, best_mu = weighted_rate(weights, x, uplink**2), lam, complex(point[1], point[2])

        node[_S], node[_LAM], node[_MU_RE], node[_MU_IM] = s, lam, point[1], point[2]
        node[_SIGMA] = sigma * (1 + 1e-13)  # covers the rounding of the sum
        node[_NEXT], left[_NEXT] = left[_NEXT], count
        count += 1
        _bound_interval(left, node, weights, min_uplink, max_uplink)
        _bound_interval(node, right, weights, min_uplink, max_uplink)
