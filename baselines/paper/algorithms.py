"""The paper's Algorithms 1 and 2 on one slot. Importing this module loads cvxpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.core.problem import Problem, meets_floors
from baselines.oracle.mode_search import unit_phases
from baselines.oracle.support_function import leave_frame, make_frame
from baselines.paper import cone_programmes
from baselines.paper.cone_programmes import FramedSlot
from starris_env.core import checks
from starris_env.problem.physics import Design

_MAX_PENALTY_ROUNDS = 15
Ascent = tuple[np.ndarray, list[float]]  # the final point and the objective's history


class Stopping(NamedTuple):
    tolerance: float
    max_iterations: int


def _meets_floors(slot: FramedSlot, point: np.ndarray) -> bool:
    return bool(meets_floors(slot.rates(point), slot.floors))


def _amplitudes(point: np.ndarray) -> np.ndarray:
    return np.array([point[0], np.hypot(point[1], point[2])])


def _fill_up(point: np.ndarray) -> np.ndarray:
    """Reflect all energy that is not transmitted, which never hurts (the paper's Remark 2)."""
    return np.array([np.sqrt(np.maximum(1 - point[1] ** 2 - point[2] ** 2, 0)), point[1], point[2]])


def _feasible_start(slot: FramedSlot, point: np.ndarray) -> np.ndarray | None:
    return point if _meets_floors(slot, point) else cone_programmes.projection(point.shape[1])(slot, point)


def algorithm_1(slot: FramedSlot, start: np.ndarray, stopping: Stopping) -> Ascent:
    """Its history is empty if the floors cannot be met."""
    feasible = _feasible_start(slot, start)
    if feasible is None:
        return start, []
    point = _fill_up(feasible)
    history = [float(slot.weights @ slot.rates(point))]
    for _ in range(stopping.max_iterations):
        trial = _fill_up(cone_programmes.step(point.shape[1], False)(slot, point))
        value = float(slot.weights @ slot.rates(trial))
        if value < history[-1] or not _meets_floors(slot, trial):
            break  # only the solver's rounding can do either, so nothing is left to gain
        point = trial
        history.append(value)
        if value - history[-2] <= stopping.tolerance * history[-2]:
            break
    return point, history


def fixed_modes(slot: FramedSlot, start: np.ndarray, stopping: Stopping, transmits: np.ndarray) -> Ascent:
    """Algorithm 1 on the phases of the transmitting elements. Returns a true MS point."""
    frame = slot.frame * transmits
    frame[0] = 0
    fixed = slot._replace(frame=frame, direct=slot.direct + float(slot.frame[0, ~transmits].sum()))
    phases = np.arctan2(start[2], start[1])
    relaxed, history = algorithm_1(fixed, np.array([0 * phases, np.cos(phases), np.sin(phases)]), stopping)
    transmit = (relaxed[1] + 1j * relaxed[2])[transmits]
    if (np.abs(transmit) > 1 - 1e-4).all():
        transmit /= np.abs(transmit)
    else:
        unit_phases(np.ascontiguousarray(frame[:, transmits]), fixed.direct, slot.weights, slot.floors, transmit)
    point = np.zeros_like(start)
    point[0], point[1:, transmits] = ~transmits, (transmit.real, transmit.imag)
    return point, history


def _penalty_loops(slot: FramedSlot, point: np.ndarray, stopping: Stopping, penalty: float, growth: float) -> Ascent:
    """Algorithm 2's two loops, from a feasible point."""

    def violations(point: np.ndarray) -> np.ndarray:
        return _amplitudes(point) * (1 - _amplitudes(point))

    history = [float(slot.weights @ slot.rates(point))]
    for _ in range(_MAX_PENALTY_ROUNDS):
        objective = history[-1] - penalty * violations(point).sum()
        for _ in range(stopping.max_iterations):
            point = cone_programmes.step(point.shape[1], True)(slot, point, penalty * (1 - 2 * _amplitudes(point)))
            history.append(float(slot.weights @ slot.rates(point)))
            before, objective = objective, history[-1] - penalty * violations(point).sum()
            if objective - before <= stopping.tolerance * abs(before):
                break
        if violations(point).max() <= stopping.tolerance:
            break
        penalty *= growth
    return point, history


def algorithm_2(slot: FramedSlot, start: np.ndarray, stopping: Stopping, penalty: float, growth: float) -> Ascent:
    """The penalty loops, then rounding and a polish of the phases, since the penalty also lets elements switch off."""
    point, history = _feasible_start(slot, start), list[float]()
    if point is not None:
        scale = float(slot.weights @ slot.rates(point)) / start.shape[1]
        point, history = _penalty_loops(slot, point, stopping, penalty * scale, growth)
    relaxed = start if point is None else point
    reflected, transmitted = _amplitudes(relaxed)
    ranks = np.argsort(np.argsort(reflected - transmitted, kind="stable"))
    rounded = int((transmitted > reflected).sum())
    # If rounding breaks a floor, the least decided elements change sides.
    for shift in (0, 1, -1, 2, -2) if history else (0,):
        surface, polish = fixed_modes(slot, relaxed, stopping, ranks < rounded + shift)
        if _meets_floors(slot, surface):
            return surface, [*history, *polish[:-1], float(slot.weights @ slot.rates(surface))]
    return surface, history


def each_slot(problem: Problem, start: str, seed: Any, algorithm: Callable[..., Ascent], *options: Any) -> Design:
    checks.one_of("cophase", "random")("start", start)
    channels, rng = problem.channels, np.random.default_rng(seed)
    count = channels.num_elements
    surface, histories = np.empty((*channels.downlink.shape, 2), complex), []
    for i, (direct, downlink, interference, uplink, residual) in enumerate(zip(*channels.arrays(), strict=True)):
        frame = make_frame(downlink, interference, uplink, residual)
        slot = FramedSlot(frame, abs(direct), problem.weights[i], problem.floors[i])
        share, phases = np.full(count, np.clip(slot.weights[1], 0.1, 0.9)), np.zeros(count)
        if start == "random":
            share, phases = rng.random(count), rng.uniform(0, 2 * np.pi, count)
        first = np.array([np.sqrt(1 - share), np.sqrt(share) * np.cos(phases), np.sqrt(share) * np.sin(phases)])
        point, history = algorithm(slot, first, *options)
        surface[i, :, 0], surface[i, :, 1] = point[0], point[1] + 1j * point[2]
        leave_frame(direct, downlink, uplink, surface[i])
        histories.append(history)
    return Design(surface.mT, histories=histories)
