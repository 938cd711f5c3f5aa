"""The tasks' baselines as policies. Like an agent, each sees only the observation."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.core.problem import Problem
from baselines.imperfect.element_search import element_search
from baselines.imperfect.expected_reward import ChannelForecast, ExpectedReward
from baselines.imperfect.linear_prediction import LinearPredictor
from baselines.imperfect.training_data import training_slots
from baselines.oracle.methods import oracle_es, oracle_ms
from baselines.paper.closed_form import aligned_phasors
from starris_env import Coefficients, Config
from starris_env.core import checks
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout
from starris_env.surface.coefficients import as_surface


def _optimum(channels: Any, config: Config, floors: np.ndarray) -> Coefficients:
    """The ideal surface for one slot."""
    oracle = oracle_es if config.protocol == "es" else oracle_ms
    found = oracle(Problem(channels.flat(), np.array([config.weights]), floors[None])).coefficients
    return Coefficients(found.reflect[0], found.transmit[0])


class SearchPolicy:
    """`search`: the oracle, projected onto the hardware, then element-wise search."""

    def __init__(self, config: Config) -> None:
        if config.protocol == "ts":
            raise ValueError("search is a full-duplex method, and protocol is 'ts': use hd")
        self.config, self.layout, self.actions = config, ObservationLayout(config), ActionLayout(config)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        channels, floors = self.layout.channels(observation), self.layout.floors(observation)
        projected = self.actions.decode(self.actions.encode(_optimum(channels, self.config, floors)), radiated=False)
        surface = element_search(channels, self.config, floors, as_surface(projected))
        return self.actions.encode(Coefficients(surface[:, 0], surface[:, 1]))


class PredictivePolicy:
    """A prediction of the channels, then a solver for them.

    Args:
        solver: "robust" maximises the expected reward; "oracle" takes the prediction as true.
        threshold: if given, keep the current surface unless the new one's expected reward, less the cost of the
            change, is higher by this much.
        change_weight: the robust solver itself counts this multiple of the reconfiguration cost.
        channel_source: the env's own, if it has one. The predictor is fitted to a trace's training part.
        fit_to: other channels to fit it to, all of them: a file's path, `Channels` or a `ChannelSource`.
        predictor: "linear" filters each cascade's frames; "learned" adds a network that sees all three cascades.
    """

    def __init__(
        self,
        config: Config,
        solver: str = "robust",
        threshold: float | None = None,
        change_weight: float = 0.0,
        channel_source: Any = None,
        fit_to: Any = None,
        predictor: str = "linear",
    ) -> None:
        if config.protocol != "es":
            raise ValueError(f"the predictive baselines solve for protocol 'es', and the env has {config.protocol!r}")
        self._solver = checks.one_of("robust", "oracle")("solver", solver)
        predictor = checks.one_of("linear", "learned")("predictor", predictor)
        self._threshold = checks.optional(checks.real(-1e6, 1e6))("threshold", threshold)
        self._change_price = checks.real(0, 1e6)("change_weight", change_weight) * config.reconfiguration_cost
        self.config, self.layout, self.actions = config, ObservationLayout(config), ActionLayout(config)
        if fit_to is not None:
            is_path = isinstance(fit_to, str | os.PathLike)
            trace, channel_source = (os.fspath(fit_to), None) if is_path else (None, fit_to)
            unused = {name: getattr(Config, name) for name in ("fading", "rician_k_db", "user_speeds_mps")}
            config = dataclasses.replace(config, trace=trace, trace_split="all", **unused)
        self.fitted_to_built_in = config.trace is None and channel_source is None
        self.fitted_slots = None if self.fitted_to_built_in else training_slots(config, channel_source)
        if predictor == "learned":
            from baselines.imperfect.learned_prediction.predictor import LearnedPredictor  # loads torch
        self._predict = (LearnedPredictor if predictor == "learned" else LinearPredictor)(config, channel_source)

    def __setstate__(self, state: dict[str, Any]) -> None:
        config = state.pop("_oracle").config if "_oracle" in state else state["config"]  # as release 0.2.0 held it
        vars(self).update(state, config=config, layout=ObservationLayout(config), actions=ActionLayout(config))

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        config, layout = self.config, self.layout
        belief, floors = self._predict(observation), layout.floors(observation)
        cost = config.reconfiguration_cost
        previous = layout.surface(observation) if cost else np.zeros((config.num_elements, 2), complex)
        expected = ExpectedReward(belief, config, floors, previous)
        if self._solver == "oracle":
            surface = as_surface(_optimum(belief.mean, config, floors))
        else:
            found = [expected.maximise(start, self._change_price) for start in self._starts(belief, previous)]
            surface = max(found, key=lambda each: expected(each, self._change_price))
        if cost:
            # The rates ignore the transmit side's common phase, and nearly the reflect side's: turn them to move least.
            turns = np.exp(1j * np.angle((previous * surface.conj()).sum(axis=0)))
            candidates = [surface * (np.exp(1j * part * np.angle(turns[0])), turns[1]) for part in np.linspace(0, 1, 9)]
            surface = max(candidates, key=lambda each: expected(each, cost))
            if self._threshold is not None and expected(surface, cost) - expected(previous) < self._threshold:
                surface = previous
        return self.actions.encode(Coefficients(surface[:, 0], surface[:, 1]))

    @staticmethod
    def _starts(belief: ChannelForecast, previous: np.ndarray) -> list[np.ndarray]:
        """Co-phased surfaces that favour each link in turn, as the expected reward can peak at either."""
        aligned = np.stack(aligned_phasors(belief.mean), axis=-1)
        aligned *= np.exp(1j * np.angle((previous * aligned.conj()).sum(axis=0)))
        return [aligned * np.sqrt([1 - share, share]) for share in (0.1, 0.8)]


# The tasks' baselines, with the options that did best on validation seeds in benchmarks/tune_baselines.py.
TASK_BASELINES: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "search": (SearchPolicy, {}),
    "robust": (PredictivePolicy, {}),
    "robust-lazy": (PredictivePolicy, {"threshold": 0.0}),
    "robust-smooth": (PredictivePolicy, {"change_weight": 0.05}),
    "robust-learned": (PredictivePolicy, {"predictor": "learned", "change_weight": 0.4}),
    "predict-oracle": (PredictivePolicy, {"solver": "oracle"}),
}
