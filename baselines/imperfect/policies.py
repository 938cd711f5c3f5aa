"""The tasks' baselines as policies. Like an agent, each sees only the observation."""

import dataclasses
import os
from typing import Any

import numpy as np

from baselines.core.acting import Actor
from baselines.core.problem import Problem
from baselines.imperfect.element_search import element_search
from baselines.imperfect.expected_reward import ChannelForecast, ExpectedReward
from baselines.imperfect.linear_prediction import LinearPredictor
from baselines.imperfect.training_data import training_slots
from baselines.oracle.methods import oracle_es, oracle_ms
from baselines.paper.closed_form import aligned_phasors
from starris_env import Config
from starris_env.core import checks
from starris_env.problem.physics import Design
from starris_env.surface.coefficients import as_surface


def _optimum(problem: Problem) -> Design:
    """The ideal surfaces."""
    return oracle_es(problem) if problem.config.protocol == "es" else oracle_ms(problem)


def _one_slot(observation: np.ndarray) -> np.ndarray:
    if np.ndim(observation) > 1:
        raise ValueError("this baseline plays one env at a time, and got a batch of observations")
    return observation


class SearchPolicy:
    """`search`: the oracle, projected onto the hardware, then element-wise search."""

    def __init__(self, config: Config) -> None:
        if config.protocol == "ts":
            raise ValueError("search is a full-duplex method, and protocol is 'ts': use hd")
        self.config = config
        self._actor = Actor(config)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._actor.act(_one_slot(observation), self._design)

    def _design(self, problem: Problem, observations: np.ndarray) -> Design:
        (ideal_action,) = self._actor.encode(problem, _optimum(problem))
        projected = self._actor.actions.decode(ideal_action, radiated=False)
        surface = element_search(problem.channels[0], self.config, problem.floors[0], as_surface(projected))
        return Design(surface.T[None])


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
        self.config = config
        self._actor = Actor(config)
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
        vars(self).update(state, config=config, _actor=Actor(config))

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._actor.act(_one_slot(observation), self._design)

    def _design(self, problem: Problem, observations: np.ndarray) -> Design:
        config = self.config
        (observation,) = observations
        belief = self._predict(observation)
        if config.reconfiguration_cost:
            previous = self._actor.layout.surface(observation)
        else:
            previous = np.zeros((config.num_elements, 2), complex)
        expected = ExpectedReward(belief, config, problem.floors[0], previous)
        if self._solver == "oracle":
            surface = _optimum(problem._replace(channels=belief.mean.flat())).surface[0].T
        else:
            found = [expected.maximise(start, self._change_price) for start in self._starts(belief, previous)]
            surface = max(found, key=lambda each: expected(each, self._change_price))
        if config.reconfiguration_cost:
            surface = self._with_least_change(surface, previous, expected)
        return Design(surface.T[None])

    def _with_least_change(self, surface: np.ndarray, previous: np.ndarray, expected: ExpectedReward) -> np.ndarray:
        """The rates ignore the transmit side's common phase, and nearly the reflect side's: turn them to move least."""
        cost = self.config.reconfiguration_cost
        turns = np.exp(1j * np.angle((previous * surface.conj()).sum(axis=0)))
        candidates = [surface * (np.exp(1j * part * np.angle(turns[0])), turns[1]) for part in np.linspace(0, 1, 9)]
        surface = max(candidates, key=lambda each: expected(each, cost))
        is_worth_it = self._threshold is None or expected(surface, cost) - expected(previous) >= self._threshold
        return surface if is_worth_it else previous

    @staticmethod
    def _starts(belief: ChannelForecast, previous: np.ndarray) -> list[np.ndarray]:
        """Co-phased surfaces that favour each link in turn, as the expected reward can peak at either."""
        aligned = np.stack(aligned_phasors(belief.mean), axis=-1)
        aligned *= np.exp(1j * np.angle((previous * aligned.conj()).sum(axis=0)))
        return [aligned * np.sqrt([1 - share, share]) for share in (0.1, 0.8)]
