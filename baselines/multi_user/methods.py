"""The multi-user methods: what each leaves to the search, and its options. Each runs on either `Engine`."""

import dataclasses
from typing import Any

import numpy as np

from baselines.core.problem import Problem
from baselines.core.real_elements import check_hardware, rounded
from baselines.multi_user.engines import Engine, Request, run_kernels
from baselines.multi_user.multistart.tournament import EFFORTS, Rules
from baselines.multi_user.sides import fixed_modes, reflected_shares
from baselines.multi_user.wmmse.alternation import alternate
from baselines.random_surface import random_surface
from starris_env import MultiUserChannels
from starris_env.core import checks
from starris_env.link.settings import IDEAL_ELEMENTS
from starris_env.multi_user.channels import check_half_duplex
from starris_env.problem.physics import Design

_FULL_DUPLEX = checks.one_of("es", "ms", "reflect")
_ANY_SURFACE = checks.one_of("es", "ms", "ts", "reflect")
_EFFORT = checks.one_of(*EFFORTS)
_SEED = checks.whole(0)


def _check_joint(problem: Problem, joint: bool) -> bool:
    if checks.switch("joint", joint) and not isinstance(problem.channels, MultiUserChannels):
        raise ValueError("this link has no precoder to choose: joint=True goes with MultiUserChannels")
    return bool(joint)


def _request(problem: Problem, protocol: str, joint: bool, effort: str, seed: int) -> Request:
    """From a user's options, which are checked."""
    request = Request(protocol, _check_joint(problem, joint), _EFFORT("effort", effort), _SEED("seed", seed))
    if protocol == "reflect" and not problem.config.only_reflects:  # a STAR-RIS with every element set to reflect
        return request._replace(protocol="ms", reflecting=np.ones(problem.config.num_elements, bool))
    return request


def _for_hardware(engine: Engine, problem: Problem, request: Request, hardware: str) -> Design:
    """The design for the link's own elements; or with "rounded", that for ideal ones rounded to them."""
    config = problem.config
    if check_hardware(hardware) == "planned" or not config.real_hardware:
        return engine(problem, request)
    ideal = engine(problem._replace(config=dataclasses.replace(config, **IDEAL_ELEMENTS)), request)
    return ideal._replace(surface=rounded(ideal.surface, config, request.protocol))


def _around_surface(engine: Engine, problem: Problem, request: Request, surface: np.ndarray) -> Design:
    """A given surface, under the best of whatever else there is to choose."""
    if not request.joint and request.protocol != "ts" and not problem.config.controls:
        return Design(surface)
    return engine(problem, request._replace(surface=surface))


def multistart(
    engine: Engine,
    problem: Problem,
    protocol: str = "es",
    joint: bool = False,
    effort: str = "default",
    seed: int = 0,
    hardware: str = "planned",
) -> Design:
    """The best of many local ascents: the score's reference. `effort` is one of `EFFORTS`.

    With `hardware="rounded"` it designs for ideal elements, and rounds the result to the real ones.
    """
    request = _request(problem, _FULL_DUPLEX("protocol", protocol), joint, effort, seed)
    return _for_hardware(engine, problem, request, hardware)


def wmmse(problem: Problem, protocol: str = "es", joint: bool = False, iterations: int = 100, seed: int = 0) -> Design:
    """The best design that `iterations` rounds of alternating WMMSE and surface updates meet, from one start."""
    rules = Rules(_check_joint(problem, joint), switching=_FULL_DUPLEX("protocol", protocol) == "ms")
    if protocol == "reflect":
        if not problem.config.only_reflects:
            raise ValueError("wmmse has protocol='reflect', and this link's surface also transmits: use multistart")
        rules = rules._replace(reflecting=problem.config.num_elements)
    iterations = checks.whole(1, 10**9)("iterations", iterations)
    seed = _SEED("seed", seed)

    def search(cascade: Any, record: Any) -> None:
        alternate(cascade, record, rules, iterations, seed)

    return run_kernels(problem, search, 1, rules)


def conventional(
    engine: Engine,
    problem: Problem,
    num_reflecting: int | None = None,
    joint: bool = False,
    effort: str = "default",
    seed: int = 0,
    hardware: str = "planned",
) -> Design:
    """Each surface's first `num_reflecting` elements reflect, and the rest transmit.

    By default that is half, rounded up. Where only one side of a surface is in use, all its elements serve that side.
    """
    per_surface = problem.config.num_elements // problem.config.num_surfaces
    if problem.config.only_reflects:
        if num_reflecting not in (None, per_surface):
            raise ValueError(
                f"num_reflecting is {num_reflecting}, and under protocol='reflect' all {per_surface} elements of a "
                "surface reflect: leave it out"
            )
        return multistart(engine, problem, "reflect", joint, effort, seed, hardware)
    reflecting = fixed_modes(problem, checks.optional(checks.whole(0, per_surface))("num_reflecting", num_reflecting))
    request = _request(problem, "ms", joint, effort, seed)._replace(reflecting=reflecting)
    return _for_hardware(engine, problem, request, hardware)


def half_duplex(
    engine: Engine,
    problem: Problem,
    joint: bool = False,
    effort: str = "default",
    seed: int = 0,
    hardware: str = "planned",
) -> Design:
    """All elements reflect for the downlink in its share of the slot, and transmit for the uplink in the rest."""
    if isinstance(problem.channels, MultiUserChannels):
        check_half_duplex(problem.channels.downlink_sides, problem.channels.uplink_sides)
    return _for_hardware(engine, problem, _request(problem, "ts", joint, effort, seed), hardware)


def no_surface(engine: Engine, problem: Problem, joint: bool = False, effort: str = "default", seed: int = 0) -> Design:
    """The direct paths alone; with `joint`, under the best precoder and uplink powers found."""
    absent = np.zeros((len(problem.floors), 2, problem.config.num_elements), complex)
    return _around_surface(engine, problem, _request(problem, "off", joint, effort, seed), absent)


def _fixed_amplitudes(problem: Problem, protocol: str) -> np.ndarray:
    """`(2, M)`: an even split under ES and the modes of `conventional` under MS, among the sides that are in use."""
    config = problem.config
    if protocol == "ts":
        return np.ones((2, config.num_elements))
    if protocol == "reflect":
        reflected = np.ones(config.num_elements)
    elif protocol == "ms":
        reflected = fixed_modes(problem).astype(float)
    else:
        reflected = reflected_shares(problem).repeat(config.num_elements // config.num_surfaces)
    return np.sqrt([reflected, 1 - reflected])


def random_phases(
    engine: Engine, problem: Problem, protocol: str = "es", joint: bool = False, effort: str = "default", seed: Any = 0
) -> Design:
    """The phases of `random` at fixed amplitudes, under the best time share, precoder and other controls found."""
    protocol = _ANY_SURFACE("protocol", protocol)
    phasors = random_surface(problem, "ts", seed).surface  # where both sides have full amplitude
    surface = rounded(phasors * _fixed_amplitudes(problem, protocol), problem.config, protocol)
    return _around_surface(engine, problem, _request(problem, protocol, joint, effort, 0), surface)
