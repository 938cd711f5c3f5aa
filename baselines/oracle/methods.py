"""The two oracles, over a batch and on all cores."""

from collections.abc import Callable

import numpy as np

from baselines.core.problem import Problem, SolverError, meets_floors
from baselines.core.threads import on_all_cores
from baselines.oracle.branch_and_bound import ES, search
from baselines.oracle.mode_search import search_modes
from baselines.oracle.support_function import es_surface, leave_frame, make_frame
from starris_env import Coefficients, rates
from starris_env.core.jit import kernel
from starris_env.link.reward import QOS_TOLERANCE
from starris_env.problem.physics import Design
from starris_env.problem.reward import shortfall, slot_reward

_ES_TOLERANCE = 1e-5  # relative gap between result and bound at which the search stops
MAX_GAP = 1e-3  # bit/s/Hz; a wider one is a numerical failure
_ELEMENTS_PER_TASK = 4096


@kernel
def _solve_es(
    direct: np.ndarray,
    downlink: np.ndarray,
    interference: np.ndarray,
    uplink: np.ndarray,
    self_interference: np.ndarray,
    floors: np.ndarray,
    surface: np.ndarray,
    results: np.ndarray,
    weights: np.ndarray,
) -> None:
    for i in range(direct.size):
        frame, amplitude = make_frame(downlink[i], interference[i], uplink[i], self_interference[i]), abs(direct[i])
        value, bound, lam, mu, smoothing = search(frame, amplitude, ES, weights[i], floors[i], _ES_TOLERANCE, -np.inf)
        if value == -np.inf and bound > -np.inf:
            # The floors touch the frontier to within rounding. Floors a little higher settle whether that is so.
            raised = floors[i] + QOS_TOLERANCE
            if search(frame, amplitude, ES, weights[i], raised, _ES_TOLERANCE, -np.inf)[1] == -np.inf:
                results[i, 2] = 1
            lowered = floors[i] - 9e-7 * np.minimum(floors[i], 1.0)
            _, _, lam, mu, smoothing = search(frame, amplitude, ES, weights[i], lowered, _ES_TOLERANCE, -np.inf)
        elif value == -np.inf:
            _, _, lam, mu, smoothing = search(frame, amplitude, ES, weights[i], np.zeros(2), _ES_TOLERANCE, -np.inf)
        results[i, 0], results[i, 1] = value, bound
        es_surface(frame, lam, mu, smoothing, surface[i])
        leave_frame(direct[i], downlink[i], uplink[i], surface[i])


@kernel
def _solve_ms(
    direct: np.ndarray,
    downlink: np.ndarray,
    interference: np.ndarray,
    uplink: np.ndarray,
    self_interference: np.ndarray,
    floors: np.ndarray,
    surface: np.ndarray,
    results: np.ndarray,
    weights: np.ndarray,
) -> None:
    for i in range(direct.size):
        frame = make_frame(downlink[i], interference[i], uplink[i], self_interference[i])
        results[i, 0], results[i, 1] = search_modes(frame, abs(direct[i]), weights[i], floors[i], surface[i])
        if results[i, 0] < 0:
            search_modes(frame, abs(direct[i]), weights[i], np.zeros(2), surface[i])
        leave_frame(direct[i], downlink[i], uplink[i], surface[i])


KERNELS: dict[str, Callable[..., None]] = {"oracle-es": _solve_es, "oracle-ms": _solve_ms}


def _run(solver: Callable[..., None], problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The surfaces `(slots, M, 2)`, and for each the value, which is negative if the floors are missed, and more."""
    slots, count = problem.channels.downlink.shape
    surface, results = np.empty((slots, count, 2), complex), np.zeros((slots, 3))
    arrays = (*problem.channels.arrays(), problem.floors, surface, results, problem.weights)
    size = max(_ELEMENTS_PER_TASK // max(count, 64), 1)
    on_all_cores(lambda part: solver(*(array[part] for array in arrays)), slots, size)
    return surface, results


def _rates(problem: Problem, surface: np.ndarray) -> np.ndarray:
    return rates(problem.channels, Coefficients(surface[..., 0], surface[..., 1]))


def _best_for_reward(solver: Callable[..., None], problem: Problem) -> np.ndarray:
    """The surfaces `(slots, M, 2)` with the best reward, for slots in which the two floors cannot both be met.

    A floor that is missed adds the penalty to its rate's weight. So the reward is a weighted sum on each of three
    stretches of the frontier: where only the downlink meets its floor, where only the uplink does, and between them.
    """

    def solved(weights: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _run(solver, problem._replace(weights=weights / weights.sum(axis=1, keepdims=True), floors=floors))

    penalty = problem.config.qos_penalty
    candidates = []
    between = np.zeros_like(problem.floors)  # just above each rate's best while the other meets its floor
    for missing in (0, 1):
        is_missing = np.tile(np.eye(2)[missing], (len(between), 1))
        other_floor = problem.floors * (1 - is_missing)
        surface, _ = solved(problem.weights + penalty * is_missing, other_floor)
        candidates.append(surface)
        _, results = solved(is_missing, other_floor)
        between[:, missing] = np.maximum(results[:, 0] + QOS_TOLERANCE, 0)
    for floors in (between, np.zeros_like(between)):  # under MS the frontier has gaps, and its ends are not exact
        surface, _ = solved(problem.weights + penalty, floors)
        candidates.append(surface)

    found = np.array([_rates(problem, each) for each in candidates])
    missed = shortfall(found, problem.floors, constraints=np.empty(0))
    rewards = slot_reward(problem.config, (found * problem.weights).sum(axis=-1), missed)
    return np.array(candidates)[rewards.argmax(axis=0), np.arange(len(between))]


def _design(solver: Callable[..., None], problem: Problem, surface: np.ndarray, results: np.ndarray) -> Design:
    """What `_run` found, with the best surface for the reward wherever that misses a floor."""
    if (results[:, 0] < 0).any():
        missed = np.flatnonzero(~meets_floors(_rates(problem, surface), problem.floors))
        if missed.size:
            surface[missed] = _best_for_reward(solver, problem.select(missed))
    return Design(surface.mT, upper_bound=np.maximum(results[:, 1], 0))


def check_gaps(results: np.ndarray) -> None:
    """Refuse ES results that stayed far from their bound."""
    value, bound, on_the_edge = results.T
    failed = ~(bound <= value + MAX_GAP) & (on_the_edge == 0)
    if failed.any():
        slot = int(np.argmax(failed))
        raise SolverError(f"oracle-es could not close the gap from {value[slot]} to {bound[slot]} in slot {slot}")


def oracle_es(problem: Problem) -> Design:
    """The global ES optimum. Where the floors cannot be met, the surface with the best reward."""
    surface, results = _run(_solve_es, problem)
    check_gaps(results)
    return _design(_solve_es, problem, surface, results)


def oracle_ms(problem: Problem) -> Design:
    """A near-optimal MS surface and a proven bound. Where none is found above the floors, the best for the reward."""
    surface, results = _run(_solve_ms, problem)
    return _design(_solve_ms, problem, surface, results)
