"""From a method's design to the `Solution` that `solve` returns."""

import dataclasses
from typing import Any

import numpy as np

from baselines.core.acting import with_all_controls
from baselines.core.baseline import Baseline
from baselines.core.problem import Problem, Solution, SolverError, meets_floors
from starris_env import Coefficients, MultiUserChannels, Reception
from starris_env.link.settings import LinkSettings
from starris_env.problem.constraints import are_met, warn_of_flags
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.trial import ensure_tried
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.probes import constraint_sizes
from starris_env.surface.coefficients import attenuated

_ROUNDING = 1e-5  # relative; `meets_floors` allows a little that the proofs do not


def _as_played(config: LinkSettings, design: Design, row: Baseline, lossy: bool) -> LinkSettings:
    """The link under the design's own protocol, with elements that are lossy only if its method knew that."""
    if "downlink_share" in design.controls:
        protocol = "ts"
    elif row.own_protocol:
        protocol = row.own_protocol
    else:
        protocol = "es" if config.protocol in ("ts", "off") else config.protocol
    if (protocol, lossy) == (config.protocol, config.lossy_amplitude):
        return config
    return dataclasses.replace(config, protocol=protocol, lossy_amplitude=lossy, coupled_phases=False)


def _amplified(design: Design, link: Reception) -> Design:
    """An active surface's design, with the gain that its budget allows."""
    passive = attenuated(design.surface) if link.config.lossy_amplitude else design.surface
    radiated = np.linalg.norm(link.surface, axis=(1, 2), keepdims=True)
    before = np.linalg.norm(passive, axis=(1, 2), keepdims=True)
    return design._replace(surface=design.surface * radiated / (before + 1e-300))


def _as_an_action(config: LinkSettings, design: Design) -> Design:
    """What the env makes of the float32 action that asks for a design."""
    layout = ActionLayout(config)
    actions = layout.action_for(design)
    surface = np.empty((len(actions), config.num_elements, 2), complex)
    layout.command(actions, surface, np.empty(len(actions)))
    return Design(surface.mT, layout.read_controls(np, actions.astype(float)))


def _meets_constraints(problem: Problem, design: Design, values: np.ndarray) -> np.ndarray:
    """Whether a design whose constraints have these `values` meets them, and still does when the env plays it."""
    config = problem.config
    found = constraint_sizes(config)
    warn_of_flags(config, found)
    _, in_env = judge(play(config, problem.channels, _as_an_action(config, design), problem.weights))
    return (are_met(values, found.sizes) & are_met(in_env, found.sizes)).all(axis=1)


def _checked_bound(method: str, bound: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A bound that the surface found does not pass. By more than rounding, that would mean a broken proof."""
    holds = found <= bound + _ROUNDING * np.maximum(found, 1)
    if not holds.all():
        slot = np.argmin(holds)
        raise SolverError(f"{method} found {found[slot]} in slot {slot}, above its own bound of {bound[slot]}")
    return np.maximum(bound, found)


def solution_of(
    problem: Problem, design: Design, row: Baseline, shape: tuple[int, ...], *, lossy: bool, certify: bool
) -> Solution:
    """What a design earns, with the leading axes `shape`."""

    def shaped(values: np.ndarray | None) -> Any:
        if values is None:
            return None
        return values.item() if values.ndim == 1 and not shape else values.reshape((*shape, *values.shape[1:]))

    config = _as_played(problem.config, design, row, lossy)
    design = with_all_controls(problem, design)
    ensure_tried(config, problem.channels, design)
    link = play(config, problem.channels, design, problem.weights)
    objective, constraints = judge(link)
    feasible = meets_floors(link.rates, problem.floors)
    if config.constraints is not None:
        feasible &= _meets_constraints(problem._replace(config=config), design, constraints)
    rates = np.where(feasible[:, None], link.rates, 0.0)
    weighted = (rates * problem.weights).sum(axis=1)

    surface = (_amplified(design, link) if config.amplifier else design).coefficients
    bound = _checked_bound(row.name, design.upper_bound, weighted) if certify else None
    has_transmitters = isinstance(problem.channels, MultiUserChannels)
    return Solution(
        coefficients=Coefficients(shaped(surface.reflect), shaped(surface.transmit), shaped(surface.downlink_share)),
        rates=shaped(rates),
        weighted_sum_rate=shaped(weighted),
        feasible=shaped(feasible),
        upper_bound=shaped(bound),
        history=design.histories[0] if design.histories and not shape else design.histories,
        precoder=shaped(link.precoder) if has_transmitters else None,
        uplink_powers=shaped(link.uplink_powers) if has_transmitters else None,
        common_shares=shaped(link.common_shares) if has_transmitters else None,
        objective=shaped(np.where(feasible, objective, 0.0)),
        controls={name: each.reshape(*shape, *each.shape[1:]) for name, each in link.controls.items()} or None,
        constraints=None if config.constraints is None else shaped(constraints),
    )
