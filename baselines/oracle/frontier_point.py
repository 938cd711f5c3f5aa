"""One point of the frontier: the largest uplink amplitude U at a given downlink amplitude-to-noise ratio s.

Any (λ, μ) with λs ≥ |μ| proves U ≤ σ(λ, μ) - √(λ²s² - |μ|²). With τ for that root, the tightest such cut minimises

    φ(τ, μ) = σ(√(τ² + |μ|²) / s, μ) - τ,

which is convex in three variables. Newton's method finds it, and the gradient of σ there is a real surface's (A, I).
Where σ has kinks (dead elements, MS) the smoothing is lowered step by step. The cut is valid at every iterate.
"""

import math

import numpy as np

from baselines.oracle.support_function import Expansion, expand_es, expand_ms
from starris_env.core.jit import kernel

Point = tuple[float, float, float]  # τ, Re μ, Im μ


@kernel
def _evaluate(
    frame: np.ndarray, direct: float, ms: bool, s: float, point: Point, smoothing: float, apex: float
) -> tuple[float, Expansion]:
    tau, mu_re, mu_im = point
    lam = math.sqrt(tau * tau + mu_re * mu_re + mu_im * mu_im + (apex * smoothing) ** 2) / s
    if ms:
        return lam, expand_ms(frame, direct, lam, mu_re, mu_im, smoothing)
    return lam, expand_es(frame, direct, lam, mu_re, mu_im, smoothing)


@kernel
def _newton_step(s: float, point: Point, lam: float, expansion: Expansion) -> tuple[Point, Point]:
    """The gradient of φ and Newton's step."""
    _, _, amplitude, g_re, g_im, h_ll, h_lr, h_li, h_rr, h_ri, h_ii = expansion
    scale = 1 / (lam * s * s)
    l0, l1, l2 = point[0] * scale, point[1] * scale, point[2] * scale  # the gradient of λ
    g0, g1, g2 = amplitude * l0 - 1, amplitude * l1 + g_re, amplitude * l2 + g_im
    outer, diagonal = h_ll - amplitude / lam, amplitude * scale
    ridge = 1e-14 * (diagonal + abs(h_rr) + abs(h_ii))
    a00 = outer * l0 * l0 + diagonal
    a01, a02 = l0 * (outer * l1 + h_lr), l0 * (outer * l2 + h_li)
    a11 = l1 * (outer * l1 + 2 * h_lr) + h_rr + diagonal
    a12 = outer * l1 * l2 + l1 * h_li + l2 * h_lr + h_ri
    a22 = l2 * (outer * l2 + 2 * h_li) + h_ii + diagonal
    # LDLᵀ with pivots kept positive, so that rounding cannot turn the step uphill.
    d0 = max(a00, 1e-15 * diagonal)
    m1, m2 = a01 / d0, a02 / d0
    d1 = max(a11 - m1 * a01, ridge)
    m3 = (a12 - m1 * a02) / d1
    d2 = max(a22 - m2 * a02 - m3 * m3 * d1, ridge)
    y1 = g1 - m1 * g0
    x2 = -(g2 - m2 * g0 - m3 * y1) / d2
    x1 = -y1 / d1 - m3 * x2
    return (g0, g1, g2), (-g0 / d0 - m1 * x1 - m2 * x2, x1, x2)


@kernel
def _descend(
    frame: np.ndarray,
    direct: float,
    ms: bool,
    s: float,
    point: Point,
    smoothing: float,
    apex: float,
    tolerance: float,
    budget: float,
) -> tuple[bool, Point, float, Expansion]:
    """Damped Newton with at most `budget` passes over the elements. Returns whether it converged, and where it is."""
    lam, expansion = _evaluate(frame, direct, ms, s, point, smoothing, apex)
    while budget > 0:
        gradient, step = _newton_step(s, point, lam, expansion)
        leak = abs(expansion[3]) + abs(expansion[4])
        if abs(gradient[0]) < tolerance and abs(gradient[1]) + abs(gradient[2]) < tolerance * (1 + leak):
            return True, point, lam, expansion
        slope = gradient[0] * step[0] + gradient[1] * step[1] + gradient[2] * step[2]
        value, length = expansion[0] - point[0], 1.0
        if not -np.inf < slope < 0:
            break
        # Far from the minimum φ is nearly a cone and Newton overshoots. The minimum's τ is positive.
        reach = 0.8 * point[0] if step[0] < 0 else 4 * (lam * s + expansion[0])
        if abs(step[0]) > reach:
            length = reach / abs(step[0])
        while budget > 0:
            budget -= 1
            trial = (point[0] + length * step[0], point[1] + length * step[1], point[2] + length * step[2])
            trial_lam, trial_expansion = _evaluate(frame, direct, ms, s, trial, smoothing, apex)
            rise = trial_expansion[0] - trial[0] - value
            if rise <= 0.1 * length * slope + 2e-15 * expansion[0]:
                point, lam, expansion = trial, trial_lam, trial_expansion
                break
            length *= min(max(0.5 * -slope * length / (rise - slope * length), 0.02), 0.5)
    return False, point, lam, expansion


@kernel
def frontier_point(
    frame: np.ndarray, direct: float, ms: bool, s: float, guess: Point, scale: float, smoothing: float, apex: float
) -> tuple[Point, float, Expansion]:
    """The minimiser of φ with its λ and expansion. `scale` is the mean |uplink|, where smoothing starts.

    `apex` times the smoothing rounds the tip of the cone at τ = μ = 0.
    """
    if not ms:
        converged, point, lam, expansion = _descend(frame, direct, ms, s, guess, smoothing, apex, 1e-7, 14.0)
        if converged:
            return point, lam, expansion
    point, level = guess, 0.1 * scale
    while level > 1.5 * smoothing:
        _, point, lam, expansion = _descend(frame, direct, ms, s, point, level, apex, 1e-5, 100.0)
        level *= 0.1
    _, point, lam, expansion = _descend(frame, direct, ms, s, point, smoothing, apex, 1e-7, 100.0)
    return point, lam, expansion
