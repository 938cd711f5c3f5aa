"""What the network sees of one element.

A history is `(slots, M, 3, frames)`: the downlink h = v·g_d, the interference q = v·u and the uplink z = g_u·u, newest
frame first, over their nominal RMS. Each cascade is scaled by its RMS over the slot's elements, and turned so that its
linear prediction is real. Turning a cascade therefore turns its prediction alike, and changes nothing else.
"""

from typing import NamedTuple

import numpy as np

_MAX_FRAMES = 6  # older frames reach the network only through the linear prediction
_ENOUGH_ELEMENTS = 16  # with fewer, a slot's power shows its fading, so it is pulled towards the usual power
_LIMIT = 12.0  # on every input, so that an outlier cannot take the network far from what it was fitted to


class Features(NamedTuple):
    """One row for each element of each slot. A cascade is predicted as `unit * (linear + the network's correction)`."""

    inputs: np.ndarray  # (rows, inputs)
    linear: np.ndarray  # (rows, 3), real
    unit: np.ndarray  # (rows, 3), complex


def _scale(history: np.ndarray, usual_power: np.ndarray) -> np.ndarray:
    """`(slots, 1, 3)` RMS of each cascade, which follows the path loss of moving users."""
    power = np.mean(np.abs(history[..., :_MAX_FRAMES]) ** 2, axis=(1, 3))
    if history.shape[1] < _ENOUGH_ELEMENTS:
        power += (1 - history.shape[1] / _ENOUGH_ELEMENTS) * (usual_power - power)
    return np.sqrt(power)[:, None] + 1e-12


def fit_taps(history: np.ndarray, true: np.ndarray, usual_power: np.ndarray) -> np.ndarray:
    """`(3, frames)` least-squares filters that predict `true`, `(slots, M, 3)`."""
    scale = _scale(history, usual_power)
    frames, wanted = (history / scale[..., None]).reshape(-1, *history.shape[2:]), (true / scale).reshape(-1, 3)
    return np.array([np.linalg.lstsq(frames[:, k], wanted[:, k], rcond=1e-5)[0] for k in range(3)])


def features(history: np.ndarray, taps: np.ndarray, usual_power: np.ndarray) -> Features:
    scale = np.broadcast_to(_scale(history, usual_power), history.shape[:3]).reshape(-1, 3)
    frames = history.reshape(-1, *history.shape[2:]) * (1 / scale[..., None])
    predicted = np.einsum("rkf,kf->rk", frames, taps)
    linear = np.abs(predicted)
    heading = np.where(linear > 1e-12, predicted / np.maximum(linear, 1e-12), 1)
    turned = frames[..., :_MAX_FRAMES] * heading.conj()[..., None]
    h, q, z = turned.transpose(1, 0, 2)

    # q = h·z / (g_d·g_u), and g often changes slowly. Its ratio then gives a second view of each cascade.
    product = h * z
    ratio = ((q * product.conj()).sum(axis=1) / ((np.abs(product) ** 2).sum(axis=1) + 0.02))[:, None]
    turn = ratio.conj() / (np.abs(ratio) + 1e-12)
    views = [product * ratio, q * z.conj() * turn, q * h.conj() * turn, ratio, ratio * linear[:, :1] * linear[:, 2:]]

    turned = turned.reshape(len(frames), -1)
    phasors = np.concatenate([turned, *views], axis=1)
    sizes = [np.abs(turned), linear, np.abs(ratio), np.log(scale) / 2, np.ones_like(ratio.real)]
    inputs = np.concatenate([phasors.real, phasors.imag, *sizes], axis=1, dtype=np.float32)
    return Features(np.clip(inputs, -_LIMIT, _LIMIT, out=inputs), linear, heading * scale)
