"""A method of `solve` as a policy."""

from typing import Any

import numpy as np

from baselines.core.problem import Solution
from baselines.solving.catalogue import link_options
from baselines.solving.methods import solve
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout


class SolverPolicy:
    """A method of `solve` on the newest observed channels, as if they were true and the hardware ideal."""

    def __init__(self, config: Any, method: str, **options: Any) -> None:
        if config.protocol == "ts" and method not in ("hd", "random"):
            raise ValueError(f"{method} is a full-duplex method, and protocol is 'ts': use hd")
        if options.get("joint") and not getattr(config, "joint", False):
            raise ValueError(f"{method} has joint=True, and this env's action has no precoder: make it with joint=True")
        options = link_options(method, config) | options
        if method == "random" or options.get("start") == "random":
            options["seed"] = np.random.default_rng(options.get("seed", 0))
        self.config, self.method, self._options = config, method, options
        self.layout, self.actions = ObservationLayout(config), ActionLayout(config)

    def solve(self, channels: Any, floors: np.ndarray) -> Solution:
        return solve(channels, self.method, weights=self.config.user_weights, min_rates=floors, **self._options)

    def action(self, solution: Solution) -> np.ndarray:
        controls = {"precoder": solution.precoder, "uplink_powers": solution.uplink_powers}
        return self.actions.encode(solution.coefficients, **(controls if self.layout.scenario.control_size else {}))

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self.action(self.solve(self.layout.channels(observation), self.layout.floors(observation)))
