"""Solvers as policies. Like an agent, each sees only the observation."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.element_search import element_search
from baselines.methods import METHODS, ORACLES, check_options, solve
from baselines.prediction import LinearPredictor
from baselines.robust import Belief, ExpectedReward
from baselines.simple import aligned_phasors
from starris_env import Channels, Coefficients, Config, checks
from starris_env.observation import ObservationLayout
from starris_env.surface import ActionLayout


def _as_surface(coefficients: Coefficients) -> np.ndarray:
    return np.stack([coefficients.reflect, coefficients.transmit], axis=-1)


class SolverPolicy:
    """A method of `solve` on the newest observed channels, as if they were true and the hardware ideal."""

    def __init__(self, config: Config, method: str, **options: Any) -> None:
        if config.protocol == "ts" and method not in ("hd", "random"):
            raise ValueError(f"{method} is a full-duplex method, and protocol is 'ts': use hd")
        if method in ("cophase", "random"):
            options.setdefault("protocol", config.protocol)
        if method == "random" or options.get("start") == "random":
            options["seed"] = np.random.default_rng(options.get("seed", 0))
        self.config, self.method, self._options = config, method, options
        self.layout, self.actions = ObservationLayout(config), ActionLayout(config)

    def solve(self, channels: Channels, floors: np.ndarray) -> Coefficients:
        return solve(channels, self.method, weights=self.config.weights, min_rates=floors, **self._options).coefficients

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self.actions.encode(self.solve(self.layout.channels(observation), self.layout.floors(observation)))


class SearchPolicy(SolverPolicy):
    """`search`: the oracle, projected onto the hardware, then element-wise search."""

    def __init__(self, config: Config) -> None:
        if config.protocol == "ts":
            raise ValueError("search is a full-duplex method, and protocol is 'ts': use hd")
        super().__init__(config, ORACLES[config.protocol])

    def solve(self, channels: Channels, floors: np.ndarray) -> Coefficients:
        projected = self.actions.decode(self.actions.encode(super().solve(channels, floors)), radiated=False)
        surface = element_search(channels, self.config, floors, _as_surface(projected))
        return Coefficients(surface[:, 0], surface[:, 1])


class PredictivePolicy:
    """Linear prediction, then a solver for the predicted channels.

    Args:
        solver: "robust" maximises the expected reward; "oracle" takes the prediction as true.
        threshold: if given, keep the current surface unless the new one's expected reward, less the cost of the
            change, is higher by this much.
        change_weight: the robust solver itself counts this multiple of the reconfiguration cost.
    """

    def __init__(
        self, config: Config, solver: str = "robust", threshold: float | None = None, change_weight: float = 0.0
    ) -> None:
        if config.protocol != "es":
            raise ValueError(f"the predictive baselines solve for protocol 'es', and the env has {config.protocol!r}")
        self._solver = checks.one_of("robust", "oracle")("solver", solver)
        self._threshold = checks.optional(checks.real(-1e6, 1e6))("threshold", threshold)
        self._change_price = checks.real(0, 1e6)("change_weight", change_weight) * config.reconfiguration_cost
        self._oracle, self._predict = SolverPolicy(config, "oracle-es"), LinearPredictor(config)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        config, layout = self._oracle.config, self._oracle.layout
        belief, floors = self._predict(observation), layout.floors(observation)
        cost = config.reconfiguration_cost
        previous = layout.surface(observation) if cost else np.zeros((config.num_elements, 2), complex)
        expected = ExpectedReward(belief, config, floors, previous)
        if self._solver == "oracle":
            surface = _as_surface(self._oracle.solve(belief.mean, floors))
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
        return self._oracle.actions.encode(Coefficients(surface[:, 0], surface[:, 1]))

    @staticmethod
    def _starts(belief: Belief, previous: np.ndarray) -> list[np.ndarray]:
        """Co-phased surfaces that favour each link in turn, as the expected reward can peak at either."""
        aligned = np.stack(aligned_phasors(belief.mean), axis=-1)
        aligned *= np.exp(1j * np.angle((previous * aligned.conj()).sum(axis=0)))
        return [aligned * np.sqrt([1 - share, share]) for share in (0.1, 0.8)]


# The tasks' baselines, with the options that did best on validation seeds in benchmarks/tune_baselines.py.
_TASK_BASELINES: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "search": (SearchPolicy, {}),
    "robust": (PredictivePolicy, {}),
    "robust-lazy": (PredictivePolicy, {"threshold": 0.0}),
    "robust-smooth": (PredictivePolicy, {"change_weight": 0.05}),
    "predict-oracle": (PredictivePolicy, {"solver": "oracle"}),
}
POLICY_NAMES = (*METHODS, *_TASK_BASELINES)


def check_policy(name: str, options: dict[str, Any]) -> None:
    """Refuse an unknown baseline, or an option that it does not take."""
    if checks.known("baseline", name, POLICY_NAMES) in METHODS:
        return check_options(name, options)
    for option in options:
        checks.known(f"{name} option", option, list(inspect.signature(_TASK_BASELINES[name][0]).parameters)[1:])
    return None


def solver_policy(name: str, config: Config, **options: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The baseline of this name as a function from a full env's observation to its action."""
    check_policy(name, options)
    if name in METHODS:
        return SolverPolicy(config, name, **options)
    build, tuned = _TASK_BASELINES[name]
    return build(config, **tuned | options)
