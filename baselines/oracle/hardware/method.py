"""`oracle-hardware` over a batch, on all cores."""

import functools
import math
from collections.abc import Callable

import numpy as np

from baselines.core.problem import Problem, meets_floors
from baselines.core.threads import on_all_cores
from baselines.oracle.hardware.bound import upper_bound
from baselines.oracle.hardware.climbing import MAX_SURFACES, best_of_all
from baselines.oracle.hardware.elements import HardwareSlot
from baselines.oracle.hardware.goal import Goal
from baselines.oracle.hardware.tournament import best_setting
from baselines.oracle.methods import oracle_es, oracle_ms
from starris_env import Coefficients, Config, rates
from starris_env.core import checks
from starris_env.problem.physics import Design
from starris_env.problem.reward import shortfall, slot_reward
from starris_env.surface import hardware
from starris_env.surface.coefficients import as_surface

_SEARCH_BITS = 12  # finer and continuous phases are chosen from this grid
_BOUND_BITS = 6  # finer ones are bounded from this grid, with a margin
_COARSE_PHASES = 16
_FLOOR_PENALTY = 1e9  # high enough that no rate is worth a shortfall
_NEAR_ENOUGH = 2e-5  # relative; a rounded ideal optimum this near its bound needs no search
_SLOTS_PER_TASK = 4
MAX_BEND = 2.0  # of a lossy element: the second derivative of what it radiates in its phase is no larger than this


@functools.cache
def _table(bits: int, lossy: bool) -> np.ndarray:
    phasors = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    return hardware.attenuate(phasors.reshape(1, -1, 2)).ravel() if lossy else phasors


class _Batch:
    """A problem on one kind of hardware. Surfaces are `(slots, M, 2)`, as commanded."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self._problem = problem
        self._config = config
        self._bits = config.phase_bits
        self._lossy = config.lossy_amplitude
        self._coupled = config.coupling_binds
        self._mode_switching = config.protocol == "ms"
        channels = problem.channels
        uplink = channels.uplink / np.sqrt(1 + channels.self_interference)[:, None]
        self._cascades = np.stack([channels.downlink, channels.interference, uplink], axis=-1)

    def _each(self, task: Callable[[int], None], slots: np.ndarray) -> None:
        on_all_cores(lambda part: list(map(task, slots[part])), len(slots), _SLOTS_PER_TASK)

    def _slot(self, index: int, table: np.ndarray, stride: int) -> HardwareSlot:
        direct = complex(self._problem.channels.direct[index])
        return HardwareSlot(direct, self._cascades[index], table, stride, self._mode_switching, self._coupled)

    def _goal(self, index: int, penalty: float) -> Goal:
        return Goal.of(self._problem.weights[index], self._problem.floors[index], penalty)

    def _setting(self, surface: np.ndarray, phases: int) -> np.ndarray:
        """One slot's legal surface as the kernels' setting, on a grid of this many phases."""
        turns = np.angle(surface) * (phases / (2 * np.pi))
        indices = np.round(turns)
        if self._coupled:  # the stronger side keeps its phase, as an idle one has none
            apart = np.where((turns[:, 1] - turns[:, 0]) % phases < phases / 2, phases / 4, -phases / 4)
            transmits_more = np.abs(surface[:, 1]) > np.abs(surface[:, 0])
            indices[:, 0] = np.where(transmits_more, indices[:, 1] - apart, indices[:, 0])
            indices[:, 1] = indices[:, 0] + apart
        return np.hstack([indices % phases, np.abs(surface)])

    def judge(self, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each slot meets its floors, and its reward."""
        problem = self._problem
        radiated = hardware.attenuate(surface) if self._lossy else surface
        achieved = rates(problem.channels, Coefficients(radiated[..., 0], radiated[..., 1]))
        missing = shortfall(achieved, problem.floors, constraints=np.empty(0))
        reward = slot_reward(self._config, (achieved * problem.weights).sum(-1), missing)
        return meets_floors(achieved, problem.floors), reward

    def better(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each slot the surface that meets the floors, or of two alike the one with the higher reward."""
        first_meets, first_reward = self.judge(first)
        second_meets, second_reward = self.judge(second)
        second_wins = np.where(second_meets == first_meets, second_reward > first_reward, second_meets)
        return np.where(second_wins[:, None, None], second, first)

    def snapped(self, coefficients: Coefficients) -> np.ndarray:
        """The nearest surface that the hardware allows."""
        surface = as_surface(coefficients)
        if self._bits or self._coupled:
            hardware.snap_phases(surface, self._bits or 0, self._coupled)
        return surface

    def improved(self, surface: np.ndarray, slots: np.ndarray, search_penalty: float) -> np.ndarray:
        """`surface`, with a search's result in those of `slots` where that is better."""
        if not len(slots):
            return surface
        bits = min(self._bits or _SEARCH_BITS, _SEARCH_BITS)
        table = _table(bits, self._lossy)
        phasors = _table(bits, False)
        found = surface.copy()

        def search(index: int) -> None:
            slot = self._slot(index, table, max(table.size // _COARSE_PHASES, 1))
            goal = self._goal(index, search_penalty)
            if self._mode_switching and (bits + 1) * surface.shape[1] <= math.log2(MAX_SURFACES):
                setting = best_of_all(slot, goal)
            else:
                setting = best_setting(slot, goal, self._setting(surface[index], table.size))
            found[index] = phasors[setting[:, :2].astype(int)] * setting[:, 2:]

        self._each(search, slots)
        return self.better(surface, found)

    def bounds(self, reached: np.ndarray) -> np.ndarray:
        """Each slot's proven bound, given the weighted sum rates that are known to be within reach."""
        bits = min(self._bits or _BOUND_BITS, _BOUND_BITS)
        table, found = _table(bits, self._lossy), np.empty(len(reached))
        # A function that bends by at most c peaks no more than c·step²/8 above its best value on a grid.
        margin = 0.0 if bits == self._bits else (MAX_BEND if self._lossy else 1.0) * (2 * np.pi / table.size) ** 2 / 8

        def prove(index: int) -> None:
            found[index] = upper_bound(self._slot(index, table, 1), self._goal(index, 0.0), margin, reached[index])

        self._each(prove, np.arange(len(reached)))
        return np.maximum(found, 0)


def oracle_hardware(
    problem: Problem,
    protocol: str = "es",
    phase_bits: int | None = None,
    coupled_phases: bool = False,
    lossy_amplitude: bool = False,
    qos_penalty: float = 1.0,
    *,
    certify: bool = False,
) -> Design:
    """The best surface to command above the floors. Where none is found, the one with the best reward."""
    config = Config(
        protocol=checks.one_of("es", "ms")("protocol", protocol),
        phase_bits=phase_bits,
        coupled_phases=coupled_phases,
        lossy_amplitude=lossy_amplitude,
        qos_penalty=qos_penalty,
    )
    batch = _Batch(problem, config)
    is_ideal = not (config.phase_bits or config.coupling_binds or config.lossy_amplitude)

    ideal = (oracle_es if protocol == "es" else oracle_ms)(problem)
    assert ideal.upper_bound is not None  # real elements radiate nothing that this bound does not cover
    surface, bounds = batch.snapped(ideal.coefficients), ideal.upper_bound
    meets, reward = batch.judge(surface)
    undecided = (bounds > 0) & ~(meets & (reward >= bounds * (1 - _NEAR_ENOUGH)))
    surface = batch.improved(surface, np.flatnonzero(undecided), _FLOOR_PENALTY)
    meets, _ = batch.judge(surface)
    surface = batch.improved(surface, np.flatnonzero(~meets), config.qos_penalty)
    if certify and not is_ideal:
        meets, reward = batch.judge(surface)
        bounds = np.minimum(bounds, batch.bounds(np.where(meets, reward, -np.inf)))
    return Design(surface.mT, upper_bound=bounds if certify else None)
