"""The multi-user methods: what each leaves to the search, and its options. Each runs on either `Engine`."""

import dataclasses
from typing import Any

import numpy as np

from baselines.core.problem import Problem
from baselines.multi_user.engines import Engine, Request, run_kernels
from baselines.multi_user.multistart.tournament import EFFORTS, Rules
from baselines.multi_user.wmmse.alternation import alternate
from baselines.random_surface import random_surface
from starris_env import Channels, MultiUserChannels
from starris_env.core import checks
from starris_env.link.settings import IDEAL_ELEMENTS, LinkSettings
from starris_env.multi_user.channels import check_half_duplex
from starris_env.problem.physics import Design
from starris_env.surface.hardware import snap_phases

_FULL_DUPLEX = checks.one_of("es", "ms", "reflect")
_EFFORT = checks.one_of(*EFFORTS)
_SEED = checks.whole(0)
_HARDWARE = checks.one_of("planned", "rounded")


def _check_joint(problem: Problem, joint: bool) -> bool:
    if checks.switch("joint", joint) and isinstance(problem.channels, Channels):
        raise ValueError("the single link has no precoder to choose: joint=True goes with MultiUserChannels")
    return bool(joint)


def _request(problem: Problem, protocol: str, joint: bool, effort: str, seed: int) -> Request:
    """From a user's options, which are checked."""
    request = Request(protocol, _check_joint(problem, joint), _EFFORT("effort", effort), _SEED("seed", seed))
    if protocol == "reflect" and not problem.config.only_reflects:  # a STAR-RIS with every element set to reflect
        return request._replace(protocol="ms", reflecting=np.ones(problem.config.num_elements, bool))
    return request


def _rounded(surface: np.ndarray, config: LinkSettings, protocol: str) -> np.ndarray:
    """What the env's elements make of an ideal surface."""
    if not config.real_hardware:
        return surface
    snapped = np.array(surface.mT, order="C")
    snap_phases(snapped, config.phase_bits or 0, config.coupled_phases and protocol == "es")
    return snapped.mT


def _for_hardware(engine: Engine, problem: Problem, request: Request, hardware: str) -> Design:
    """The design for the link's own elements; or with "rounded", that for ideal ones rounded to them."""
    config = problem.config
    if _HARDWARE("hardware", hardware) == "planned" or not config.real_hardware:
        return engine(problem, request)
    ideal = engine(problem._replace(config=dataclasses.replace(config, **IDEAL_ELEMENTS)), request)
    return ideal._replace(surface=_rounded(ideal.surface, config, request.protocol))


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
    """Each surface's first `num_reflecting` elements (by default half, rounded up) reflect, and the rest transmit."""
    count = problem.channels.num_elements
    per_surface = count // problem.config.num_surfaces
    if problem.config.only_reflects:
        if num_reflecting not in (None, per_surface):
            raise ValueError(
                f"num_reflecting is {num_reflecting}, and under protocol='reflect' all {per_surface} elements of a "
                "surface reflect: leave it out"
            )
        return multistart(engine, problem, "reflect", joint, effort, seed, hardware)
    if num_reflecting is None:
        num_reflecting = (per_surface + 1) // 2
    reflecting = np.arange(count) % per_surface < checks.whole(0, per_surface)("num_reflecting", num_reflecting)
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
    absent = np.zeros((len(problem.floors), 2, problem.channels.num_elements), complex)
    return _around_surface(engine, problem, _request(problem, "off", joint, effort, seed), absent)


def random_phases(
    engine: Engine, problem: Problem, protocol: str = "es", joint: bool = False, effort: str = "default", seed: Any = 0
) -> Design:
    """The surface of `random`, under the best precoder, powers and other controls found."""
    surface = _rounded(random_surface(problem, protocol, seed).surface, problem.config, protocol)
    return _around_surface(engine, problem, _request(problem, protocol, joint, effort, 0), surface)
