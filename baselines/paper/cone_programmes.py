"""The convex programmes behind SCA, each compiled once for a size (DPP) and solved with Clarabel.

They work in the frame of `oracle.support_function`. There the reflection is real (the paper's Remark 1), and a point
is `(3, M)`: reflect, Re transmit, Im transmit.
"""

import functools
import math
import threading
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from baselines.core.problem import SolverError
from starris_env.core.quiet import without_warnings
from starris_env.single_link.rates import rate_pair
from starris_env.surface.coefficients import FULL_DUPLEX

_FLOOR_MARGIN = 1e-5  # relative; keeps a projected point inside the floors despite the solver's tolerance
_ATTEMPTS: tuple[dict[str, float | bool], ...] = (
    {},
    {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7, "static_regularization_constant": 1e-7},
    {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "equilibrate_enable": False, "max_step_fraction": 0.9},
)


class FramedSlot(NamedTuple):
    """One slot's problem: its frame `(4, M)`, |direct|, and the weights and floors `(2,)`."""

    frame: np.ndarray
    direct: float
    weights: np.ndarray
    floors: np.ndarray

    def sums(self, point: np.ndarray) -> np.ndarray:
        """A, Re I, Im I, Re U and Im U."""
        h, z, q_re, q_im = self.frame
        zero = np.zeros_like(h)
        linear_map = [[h, zero, zero], [zero, q_re, -q_im], [zero, q_im, q_re], [zero, z, zero], [zero, zero, z]]
        sums = np.tensordot(linear_map, point)
        sums[0] += self.direct
        return sums

    def rates(self, point: np.ndarray) -> np.ndarray:
        power = self.sums(point) ** 2
        return np.array(rate_pair(power[0], power[1] + power[2], power[3] + power[4], 0.0, FULL_DUPLEX))


class Minorant(NamedTuple):
    """Concave lower bounds on both rates that touch them at one point.

    About (x₀, y₀), ln(1 + |x|²/y) is at least its value there, plus 2 Re(x₀* Δx) / (y₀ + |x₀|²) - c (|Δx|² + Δy), with
    c = |x₀|² / (y₀ (y₀ + |x₀|²)). In the offsets e = scales · (sums - centre) that is rate + slopes·e - |e|², in nats,
    over e[:3] for the downlink and e[3:] for the uplink. Written so, the programme is well scaled at any SNR.
    """

    rates: np.ndarray
    centre: np.ndarray
    scales: np.ndarray
    slopes: np.ndarray

    @classmethod
    def at(cls, slot: FramedSlot, point: np.ndarray) -> "Minorant":
        centre = slot.sums(point)
        signal, noise, uplink = centre[0], 1 + centre[1] ** 2 + centre[2] ** 2, complex(centre[3], centre[4])
        first = signal / math.sqrt(noise * (noise + signal**2))
        second = abs(uplink) / math.sqrt(1 + abs(uplink) ** 2)
        lean = 2 * np.exp(1j * np.angle(uplink)) / math.sqrt(1 + abs(uplink) ** 2)
        slopes = [2 * math.sqrt(noise / (noise + signal**2)), *(-2 * first * centre[1:3]), lean.real, lean.imag]
        return cls(slot.rates(point) * math.log(2), centre, np.repeat([first, second], [3, 2]), np.array(slopes))


class _Programme:
    """A problem in a point, and in five affine functions of it that the parameters set."""

    problem: cp.Problem

    def __init__(self, count: int) -> None:
        self.lock = threading.Lock()
        self.point = cp.Variable((3, count))
        self.sums = cp.Variable(5)
        self._rows = [cp.Parameter(count) for _ in range(4)]
        self._shifts = cp.Parameter(5)
        h, z, q_re, q_im = self._rows
        reflect, t_re, t_im = self.point[0], self.point[1], self.point[2]
        linear = cp.hstack([h @ reflect, q_re @ t_re - q_im @ t_im, q_im @ t_re + q_re @ t_im, z @ t_re, z @ t_im])
        self.definition = self.sums == linear + self._shifts

    def _solve(self, slot: FramedSlot, scales: np.ndarray, centre: np.ndarray) -> np.ndarray | None:
        """Solve with `sums` = scales · (the slot's sums - centre). `None` means proven infeasible."""
        for parameter, row, scale in zip(self._rows, slot.frame, scales[[0, 3, 1, 1]], strict=True):
            parameter.value = scale * row
        self._shifts.value = scales * (np.array([slot.direct, 0, 0, 0, 0]) - centre)
        for settings in _ATTEMPTS:
            try:
                # Callers check the true rates, so an inaccurate solution does no harm.
                with without_warnings("Solution may be inaccurate", "Your problem has too many parameters"):
                    self.problem.solve(solver=cp.CLARABEL, warm_start=False, enforce_dpp=True, **settings)
            except cp.SolverError:
                continue
            if self.problem.status == cp.INFEASIBLE:
                return None
            if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                point = np.array(self.point.value)
                point[0] = np.abs(point[0])
                return point / np.maximum(np.linalg.norm(point, axis=0), 1)
        raise SolverError("Clarabel failed on an SCA subproblem; oracle-es and oracle-ms do not need it")


class Projection(_Programme):
    """The feasibility phase. With the uplink's phase fixed the floors are cones, so its verdict is exact."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._start = cp.Parameter((3, count))
        self._noise = cp.Parameter(1)
        self._least = cp.Parameter()
        constraints = [
            self.definition,
            cp.SOC(np.ones(count), self.point, axis=0),
            cp.SOC(self.sums[0], cp.hstack([self._noise, self.sums[1:3]])),
            self.sums[3] >= self._least,
        ]
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self.point - self._start) / count), constraints)

    def __call__(self, slot: FramedSlot, start: np.ndarray) -> np.ndarray | None:
        """The point nearest to `start` that meets the floors, or `None` if there is none."""
        least_s, least_uplink = np.sqrt(np.expm1(slot.floors * math.log(2))) * (1 + _FLOOR_MARGIN)
        top, max_uplink = slot.direct + slot.frame[0].sum(), slot.frame[1].sum()
        if least_s > top or least_uplink > max_uplink:
            return None
        sums = slot.sums(start)
        transmit = (start[1] + 1j * start[2]) * np.exp(-1j * math.atan2(sums[4], sums[3]))
        top, max_uplink = top or 1.0, max_uplink or 1.0
        with self.lock:
            self._start.value = np.array([start[0], transmit.real, transmit.imag])
            self._noise.value = np.array([least_s / top])
            self._least.value = least_uplink / max_uplink
            return self._solve(slot, np.repeat([1 / top, least_s / top, 1 / max_uplink], [1, 2, 2]), np.zeros(5))


class ScaStep(_Programme):
    """One SCA iteration: P2, or with `penalised` P4."""

    def __init__(self, count: int, penalised: bool) -> None:
        super().__init__(count)
        self._slopes = cp.Parameter(5)
        self._weights = cp.Parameter(2)
        self._least = cp.Parameter(2)
        self._prices = cp.Parameter((2, count))
        gains, offsets = cp.Variable(2), self.sums
        objective = self._weights @ gains
        constraints = [
            self.definition,
            gains[0] <= self._slopes[:3] @ offsets[:3] - cp.sum_squares(offsets[:3]),
            gains[1] <= self._slopes[3:] @ offsets[3:] - cp.sum_squares(offsets[3:]),
            gains >= self._least,
        ]
        if penalised:
            amplitudes = cp.Variable((2, count))
            objective -= cp.sum(cp.multiply(self._prices, amplitudes))
            constraints += [
                self.point[0] >= 0,
                amplitudes[0] == self.point[0],
                cp.SOC(amplitudes[1], self.point[1:], axis=0),
                cp.SOC(np.ones(count), amplitudes, axis=0),
            ]
        else:
            constraints.append(cp.SOC(np.ones(count), self.point, axis=0))
        self.problem = cp.Problem(cp.Maximize(objective), constraints)

    def __call__(self, slot: FramedSlot, point: np.ndarray, prices: np.ndarray | float = 0.0) -> np.ndarray:
        """The next point. `prices` `(2, M)` is the linearised penalty on the amplitudes, in bit/s/Hz."""
        bound = Minorant.at(slot, point)
        # Without a floor, a bound may go negative; the current point always stays inside.
        least = np.where(slot.floors > 0, np.minimum(slot.floors * math.log(2) - bound.rates, -1e-9), -100.0)
        with self.lock:
            self._slopes.value = bound.slopes
            self._weights.value = slot.weights
            self._least.value = least
            self._prices.value = np.broadcast_to(prices, self._prices.shape) * math.log(2)
            found = self._solve(slot, bound.scales, bound.centre)
        if found is None:
            raise SolverError("Clarabel called an SCA subproblem infeasible although it holds the current point")
        return found


projection = functools.lru_cache(maxsize=16)(Projection)
step = functools.lru_cache(maxsize=32)(ScaStep)
