"""The single link's oracles on one slot at a time, where `solve` spends most of its time on checks and shapes.

This is the compiled form of `Actor` with an oracle, and a test holds the two equal.
"""

from typing import Any

import numpy as np

from baselines.core.problem import Problem, meets_floors
from baselines.oracle.methods import KERNELS, MAX_GAP, check_gaps, oracle_es, oracle_ms
from starris_env import Channels
from starris_env.simulation.observation import ObservationLayout
from starris_env.single_link.rates import fill_rates
from starris_env.surface.coefficients import FULL_DUPLEX


class OneSlotOracle:
    """Gives what `solve` gives for "oracle-es" or "oracle-ms"."""

    def __init__(self, config: Any, method: str) -> None:
        self.config, self._method = config, method
        self._layout = ObservationLayout(config)
        self._scenario: Any = self._layout.scenario
        self._gains, self._floors = np.ones(1), np.array([config.floors])
        self._weights = np.array([config.weights])
        self._share = np.array([FULL_DUPLEX])

    def _surface(self, arrays: Any, floors: np.ndarray, for_reward: bool) -> np.ndarray:
        surface, results = np.empty((1, self.config.num_elements, 2), complex), np.zeros((1, 3))
        KERNELS[self._method](*arrays, floors, surface, results, self._weights)
        value, bound, _ = results.tolist()[0]
        if self._method == "oracle-es" and not bound <= value + MAX_GAP:
            check_gaps(results)
        if value < 0 and for_reward:  # the floors are missed
            problem = Problem(self._scenario.blank.with_arrays(arrays), self._weights, floors, self.config)
            oracle = oracle_es if self._method == "oracle-es" else oracle_ms
            surface[:] = oracle(problem).surface.mT
        return surface

    def takes(self, observation: Any) -> bool:
        """Whether this is one finite observation as the env gives it. Anything else needs the full checks."""
        plain = type(observation) is np.ndarray and observation.dtype == np.float32
        return plain and observation.shape == (self._layout.size,) and bool(observation @ observation < np.inf)

    def action(self, observation: np.ndarray) -> np.ndarray:
        gains, floors, row = self._gains, self._floors, observation[None]
        if self._scenario.context_size:
            gains, floors = self._scenario.read_context(row[:, self._layout.surface_end :])
        arrays = self._scenario.read_arrays(row[:, : self._layout.frame_size].astype(float), gains)
        return self._surface(arrays, floors, for_reward=True).view(float).astype(np.float32).reshape(-1)

    def optimum(self, slot: Channels, floors: np.ndarray) -> float:
        """The weighted sum rate for a simulator's flat slot and floors; 0 if they cannot be met."""
        rates, arrays = np.empty((1, 2)), slot.arrays()
        fill_rates(*arrays, self._surface(arrays, floors, for_reward=False), self._share, rates)
        (first, second), (least_first, least_second) = rates.tolist()[0], floors.tolist()[0]
        if (first < least_first or second < least_second) and not meets_floors(rates, floors)[0]:
            return 0.0
        return first * self.config.weights[0] + second * self.config.weights[1]
