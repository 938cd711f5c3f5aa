"""The support function σ(λ, μ) = max λA + U + Re(μI) of what a surface can deliver.

A = |direct| + Σ |reflect| |downlink| is the downlink amplitude, U = Re Σ transmit·uplink the uplink amplitude and
I = Σ transmit·interference the leak. With w = uplink + μ·interference, an element adds √(λ²|downlink|² + |w|²) to σ
under ES and max(λ|downlink|, |w|) under MS.

The kernels work on a frame `(4, M)`: |downlink|, |uplink|, and Re and Im of the interference once each element is
turned so that its uplink is real. The uplink is divided by √(1 + self_interference).
"""

import math

import numpy as np

from starris_env.core.jit import kernel, summing_kernel
from starris_env.core.phasors import heading

# σ, U, then the gradient and the upper triangle of the Hessian in (λ, Re μ, Im μ). The gradient is (A, Re I, -Im I).
Expansion = tuple[float, float, float, float, float, float, float, float, float, float, float]


@kernel
def make_frame(
    downlink: np.ndarray, interference: np.ndarray, uplink: np.ndarray, self_interference: float
) -> np.ndarray:
    frame = np.empty((4, downlink.size))
    scale = 1 / math.sqrt(1 + self_interference)
    for m in range(downlink.size):
        turned = interference[m] * heading(uplink[m]).conjugate()
        frame[0, m] = math.sqrt(downlink[m].real ** 2 + downlink[m].imag ** 2)
        frame[1, m] = math.sqrt(uplink[m].real ** 2 + uplink[m].imag ** 2) * scale
        frame[2, m], frame[3, m] = turned.real, turned.imag
    return frame


@kernel
def leave_frame(direct: complex, downlink: np.ndarray, uplink: np.ndarray, surface: np.ndarray) -> None:
    """Turn a surface `(M, 2)` given in the frame into the real one, with the reflection co-phased."""
    reference = heading(direct)
    for m in range(downlink.size):
        surface[m, 0] *= reference * heading(downlink[m]).conjugate()
        surface[m, 1] *= heading(uplink[m]).conjugate()


@summing_kernel
def expand_es(frame: np.ndarray, direct: float, lam: float, mu_re: float, mu_im: float, smoothing: float) -> Expansion:
    """Second-order expansion of the ES support function with smoothing² added under each root, which only raises it."""
    sigma, amplitude = lam * direct, direct
    uplink = g_re = g_im = h_ll = h_lr = h_li = h_rr = h_ri = h_ii = 0.0
    for m in range(frame.shape[1]):
        h2, z, q_re, q_im = frame[0, m] ** 2, frame[1, m], frame[2, m], frame[3, m]
        w_re, w_im = z + (mu_re * q_re - mu_im * q_im), mu_re * q_im + mu_im * q_re
        norm = math.sqrt(lam * lam * h2 + w_re * w_re + w_im * w_im + smoothing * smoothing)
        inverse = 1 / norm
        a, b, c = lam * h2 * inverse, (w_re * q_re + w_im * q_im) * inverse, (w_im * q_re - w_re * q_im) * inverse
        q2 = q_re * q_re + q_im * q_im
        sigma += norm
        uplink += z * w_re * inverse
        amplitude += a
        g_re += b
        g_im += c
        h_ll += (h2 - a * a) * inverse
        h_lr -= a * b * inverse
        h_li -= a * c * inverse
        h_rr += (q2 - b * b) * inverse
        h_ri -= b * c * inverse
        h_ii += (q2 - c * c) * inverse
    return sigma, uplink, amplitude, g_re, g_im, h_ll, h_lr, h_li, h_rr, h_ri, h_ii


@summing_kernel
def expand_ms(frame: np.ndarray, direct: float, lam: float, mu_re: float, mu_im: float, smoothing: float) -> Expansion:
    """The same for MS, with max(x, y) raised to (x + y + √((x - y)² + smoothing²)) / 2."""
    sigma, amplitude, floor = lam * direct, direct, smoothing * smoothing
    uplink = g_re = g_im = h_ll = h_lr = h_li = h_rr = h_ri = h_ii = 0.0
    for m in range(frame.shape[1]):
        h, z, q_re, q_im = frame[0, m], frame[1, m], frame[2, m], frame[3, m]
        w_re, w_im = z + (mu_re * q_re - mu_im * q_im), mu_re * q_im + mu_im * q_re
        norm = math.sqrt(w_re * w_re + w_im * w_im + floor)
        inverse = 1 / norm
        b, c = (w_re * q_re + w_im * q_im) * inverse, (w_im * q_re - w_re * q_im) * inverse
        margin = norm - lam * h
        spread = math.sqrt(margin * margin + floor)
        inverse_spread = 1 / spread
        transmits = 0.5 + 0.5 * margin * inverse_spread
        kink = 0.5 * floor * inverse_spread**3
        bend, q2 = transmits * inverse, q_re * q_re + q_im * q_im
        sigma += 0.5 * (lam * h + norm + spread)
        uplink += bend * z * w_re
        amplitude += (1 - transmits) * h
        g_re += transmits * b
        g_im += transmits * c
        h_ll += kink * h * h
        h_lr -= kink * h * b
        h_li -= kink * h * c
        h_rr += kink * b * b + bend * (q2 - b * b)
        h_ri += (kink - bend) * b * c
        h_ii += kink * c * c + bend * (q2 - c * c)
    return sigma, uplink, amplitude, g_re, g_im, h_ll, h_lr, h_li, h_rr, h_ri, h_ii


@kernel
def combined(frame: np.ndarray, m: int, mu: complex) -> complex:
    """w = uplink + μ·interference of element m."""
    return frame[1, m] + mu * complex(frame[2, m], frame[3, m])


@kernel
def es_surface(frame: np.ndarray, lam: float, mu: complex, smoothing: float, surface: np.ndarray) -> None:
    """Fill `surface` `(M, 2)`, in the frame, with the maximiser behind `expand_es`. λ = ∞ reflects everything."""
    for m in range(frame.shape[1]):
        if lam == np.inf:
            surface[m, 0], surface[m, 1] = 1, 0
            continue
        w, reflected = combined(frame, m, mu), (lam * frame[0, m]) ** 2 + smoothing**2
        inverse = 1 / math.sqrt(reflected + w.real**2 + w.imag**2)
        surface[m, 0], surface[m, 1] = math.sqrt(reflected) * inverse, w.conjugate() * inverse
