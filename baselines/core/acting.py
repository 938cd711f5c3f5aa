"""The one way from an observation to an action: read the problem, let something design, and encode the design."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from baselines.core.problem import Problem
from starris_env.link.settings import LinkSettings
from starris_env.link.slots import alike_in_sides
from starris_env.problem.physics import Design, play
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout

# From the problem that some observations pose, and those observations `(slots, size)`.
Designer = Callable[[Problem, np.ndarray], Design]


def with_all_controls(problem: Problem, design: Design) -> Design:
    """Add the problem's fixed controls; and zero-forcing, full power and even shares where the design has none."""
    config = problem.config
    if problem.fixed:
        design = design._replace(controls={**design.controls, **problem.fixed})
    if not config.joint:
        return design
    if "precoder" not in design.controls:
        plain = config if config.access == "sdma" else dataclasses.replace(config, access="sdma")
        link = play(plain, problem.channels, design, problem.weights)
        usual = {"precoder": link.precoder, "uplink_powers": link.uplink_powers}
        design = design._replace(controls={**design.controls, **usual})
    return design if "common_shares" in design.controls else design.under(config.access)


class Actor:
    """Reads a link's observations and writes its actions. `observed` counts the entries that a source adds."""

    def __init__(self, config: LinkSettings, observed: int | None = None) -> None:
        self.config = config
        self.layout = ObservationLayout(config, observed)
        self.actions = ActionLayout(config)

    def problem(self, observations: np.ndarray) -> Problem:
        """What checked observations `(slots, size)` with the same sides pose. Their newest channels count as true."""
        layout, scenario = self.layout, self.layout.scenario
        gains, floors = scenario.read_context(observations[:, layout.surface_end : layout.context_end])
        channels = scenario.read_frames(observations[:, : layout.frame_size], gains)
        if layout.num_sides:
            channels = channels.with_sides(layout.sides(observations[0]))
        weights = scenario.weights[None].repeat(len(observations), 0)
        return Problem(channels, weights, floors, self.config)

    def encode(self, problem: Problem, design: Design) -> np.ndarray:
        """The actions `(slots, size)` for a design, which may leave controls open."""
        return self.actions.action_for(with_all_controls(problem, design))

    def problems(self, observations: np.ndarray) -> Iterator[tuple[Any, Problem]]:
        """For each group of checked observations `(slots, size)` with the same sides: its index and its problem."""
        may_differ = self.layout.num_sides and len(observations) > 1
        for group in alike_in_sides(self.layout.sides(observations)) if may_differ else [slice(None)]:
            yield group, self.problem(observations[group])

    def act(self, observation: Any, designer: Designer) -> np.ndarray:
        """The action for an observation, or for each of a batch."""
        rows = self.layout.check(observation).reshape(-1, self.layout.size)
        actions = np.empty((len(rows), self.actions.size), np.float32)
        for group, problem in self.problems(rows):
            actions[group] = self.encode(problem, designer(problem, rows[group]))
        return actions.reshape(*np.shape(observation)[:-1], self.actions.size)
