"""Good values of the precoder, the uplink powers and the common shares to start from. The bolder, the less even."""

import numpy as np

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.scene.cascades import effective_by_sides
from starris_env.problem.physics import Design, zero_forcing
from starris_env.problem.reception import power


def _norms(beams: np.ndarray) -> np.ndarray:
    return np.linalg.norm(beams, axis=(1, 2), keepdims=True)


def _plain_beams(downlink: np.ndarray, matched: bool) -> np.ndarray:
    """At equal powers: `matched` to each user, and else zero-forcing."""
    beams = downlink.conj().mT if matched else zero_forcing(np, downlink)
    users = downlink.shape[1]
    return beams / (np.linalg.norm(beams, axis=1, keepdims=True) + 1e-300) / users**0.5


def _radiated(problem: Problem, surface: np.ndarray) -> np.ndarray:
    """An active surface at about the gain that its budget allows."""
    amplifier = problem.config.amplifier
    if amplifier is None:
        return surface
    arriving = power(problem.channels.ap_to_surface).mean(axis=2) + amplifier.noise
    wanted = (power(surface).sum(axis=1) * arriving).sum(axis=1)
    gain = np.minimum(amplifier.gain, amplifier.budget / (wanted + 1e-30))
    return surface * np.sqrt(gain)[:, None, None]


def precoder(
    problem: Problem, design: Design, drawn: np.ndarray, boldness: float, rng: np.random.Generator
) -> np.ndarray:
    """The design's own or a plain one, with uneven powers and a little of the `drawn`, as silence has no gradient."""
    downlink = effective_by_sides(problem.channels, _radiated(problem, design.surface)).downlink
    if not downlink.shape[1]:
        return downlink.mT
    beams = design.controls.get("precoder")
    if beams is None:
        # Users hardly disturb each other in bands of their own, or where a constraint allows only a little power.
        may_be_faint = problem.config.constraints is not None and boldness == 1
        beams = _plain_beams(downlink, matched=problem.config.access == "oma" or may_be_faint)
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
