"""Good values of the precoder, the uplink powers and the common shares to start from. The bolder, the less even."""

import numpy as np

from baselines.core.problem import Problem
from starris_env.problem.physics import Design, zero_forcing


def _norms(beams: np.ndarray) -> np.ndarray:
    return np.linalg.norm(beams, axis=(1, 2), keepdims=True)


def _plain_beams(access: object, downlink: np.ndarray) -> np.ndarray:
    """At equal powers: matched to each user where it has a band to itself, and else zero-forcing."""
    beams = downlink.conj().mT if access == "oma" else zero_forcing(np, downlink)
    users = downlink.shape[1]
    return beams / (np.linalg.norm(beams, axis=1, keepdims=True) + 1e-300) / users**0.5


def precoder(
    problem: Problem, design: Design, drawn: np.ndarray, boldness: float, rng: np.random.Generator
) -> np.ndarray:
    """The design's own or a plain one, with uneven powers and a little of the `drawn`, as silence has no gradient."""
    downlink = problem.channels.effective(design.surface).downlink
    if not downlink.shape[1]:
        return downlink.mT
    beams = design.controls.get("precoder")
    if beams is None:
        beams = _plain_beams(problem.config.access, downlink)
    total = _norms(beams).clip(0.1, 1)
    beams = beams * np.exp(boldness * rng.standard_normal(beams.shape[2]))
    if beams.shape[2] < drawn.shape[1]:  # add a common stream that reaches every user
        common = beams.sum(axis=2, keepdims=True) * (0.3 + 2 * boldness)
        beams = np.concatenate([beams, common], axis=2)
    noise = drawn / (np.linalg.norm(drawn) + 1e-30)
    beams = beams / (_norms(beams) + 1e-300) + 0.2 * noise
    return beams * total / _norms(beams)


def uplink_powers(senders: int, boldness: float, rng: np.random.Generator) -> np.ndarray:
    return np.exp(-2 * boldness * rng.exponential(size=senders))


def common_shares(problem: Problem, drawn: np.ndarray) -> np.ndarray:
    """Of RSMA's common rate, which is worth most to the users of the largest weights."""
    favours = (problem.weights[:, : drawn.size] + 1e-3) ** 2 * drawn
    return favours / favours.sum(axis=1, keepdims=True)
