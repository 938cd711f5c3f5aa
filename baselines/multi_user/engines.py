"""The two solvers that search for a design, behind one call. The table of baselines says which serves a problem."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.core import priorities
from baselines.core.problem import Problem, SolverError, at_power_share
from baselines.core.threads import core_count, on_all_cores
from baselines.multi_user.model.means import GEOMETRIC, LEAST, WEIGHTED_SUM, Mean
from baselines.multi_user.model.record import Record, make_record
from baselines.multi_user.model.sums import Cascade, make_cascade
from baselines.multi_user.multistart.tournament import EFFORTS, Rules, tournament
from starris_env import MultiUserChannels
from starris_env.core import checks
from starris_env.multi_user.conversion import as_multi_user
from starris_env.problem.physics import Design

_ELEMENTS_PER_TASK = 8192  # over all starts of all its slots: enough work to dwarf the Python around the kernels
_FROM_TRANSMITTERS = ("ap_to_surface", "ap_to_users", "ap_to_ap", "users_to_surface", "users_to_ap", "user_to_user")


class Request(NamedTuple):
    """What a search may choose, and how hard it tries."""

    protocol: str
    joint: bool
    effort: str
    seed: int = 0
    reflecting: np.ndarray | None = None  # (M,): each element's mode, if that is given
    surface: np.ndarray | None = None  # (slots, 2, M): the whole surface, if that is given


Engine = Callable[[Problem, Request], Design]


def _as_met(problem: Problem) -> Problem:
    """The solvers sum over the elements themselves, so they are not given the hops that an ordinary RIS ignores."""
    if not problem.config.only_reflects or not isinstance(problem.channels, MultiUserChannels):
        return problem
    variances = None if problem.variances is None else problem.variances.with_blind_backs()
    return problem._replace(channels=problem.channels.with_blind_backs(), variances=variances)


def _climbed(problem: Problem) -> tuple[np.ndarray, Mean]:
    """The weights, and the kind of mean of the rates."""
    if problem.priorities is not None:
        return priorities.weights_for(problem.priorities), Mean(priorities.EXPONENT, priorities.OFFSET)
    if problem.config.objective == "max-min":
        return np.full(problem.weights.shape, 1 / problem.weights.shape[1]), LEAST
    return problem.weights, GEOMETRIC if problem.config.objective == "proportional-fair" else WEIGHTED_SUM


def _weakened(channels: MultiUserChannels, share: np.ndarray) -> MultiUserChannels:
    """The channels on which full power arrives as this share `(slots,)` of it does on the true ones."""
    amplitude = np.sqrt(share)[:, None, None]
    return channels.replace(**{hop: amplitude * getattr(channels, hop) for hop in _FROM_TRANSMITTERS})


def run_kernels(
    problem: Problem,
    search: Callable[[Cascade, Record], None],
    starts: int,
    rules: Rules,
    absent: bool = False,
    mean: Mean = WEIGHTED_SUM,
) -> Design:
    """The best designs that `search` records, on all cores. The single link is the case N = K = L = 1."""
    channels = _as_met(problem).channels
    if not isinstance(channels, MultiUserChannels):
        channels = as_multi_user(channels).flat()
    slots = len(problem.floors)
    cores = core_count() if slots > 1 else 1
    users, count, antennas = channels.num_users, channels.num_elements, channels.num_antennas
    checks.fits_in_memory(
        f"solving a slot of {users:,} users, {antennas:,} antennas and {count:,} elements",
        32 * cores * count * (users * (antennas + users) + 8 * starts),
        "use fewer of them",
    )
    slots_per_task = max(min(_ELEMENTS_PER_TASK // (starts * max(count, 64)), math.ceil(slots / cores)), 1)
    designs: dict[int, Design] = {}

    def task(part: slice) -> None:
        own = channels if slots_per_task >= slots else channels.with_arrays([hop[part] for hop in channels.arrays()])
        cascade = make_cascade(own)
        if absent:
            cascade = cascade.without_surface()
        elif rules.half_duplex:
            cascade = cascade.divided_in_time()
        record = make_record(
            problem.weights[part], problem.floors[part], cascade.layout.size, problem.config.qos_penalty, mean
        )
        search(cascade, record)
        (failed,) = (~np.isfinite(record.merits)).nonzero()
        if failed.size:
            raise SolverError(f"the rates overflow in slot {part.start + failed[0]}: scale the channels to noise 1")
        design = cascade.layout.designs(record.points, rules.joint, rules.half_duplex)
        if absent:
            design = design._replace(surface=np.zeros((len(record.merits), 2, count), complex))
        designs[part.start] = design

    on_all_cores(task, max(slots, 1), slots_per_task)
    return Design.joined([designs[first] for first in sorted(designs)])


def _rules(problem: Problem, request: Request) -> Rules:
    if request.protocol == "ts":  # each direction has its own copy of the elements, and the first copy reflects
        return Rules(request.joint, reflecting=problem.channels.num_elements, half_duplex=True)
    if request.protocol == "reflect":
        return Rules(request.joint, reflecting=problem.channels.num_elements)
    if request.reflecting is not None:
        return Rules(request.joint, reflecting=int(request.reflecting.sum()))
    return Rules(request.joint, switching=request.protocol == "ms")


def compiled(problem: Problem, request: Request) -> Design:
    """Numba's kernels, which know means of the rates, under SDMA through one passive, ideal surface."""
    rules, effort = _rules(problem, request), EFFORTS[request.effort]
    search = functools.partial(tournament, rules=rules, effort=effort, seed=request.seed)
    share = problem.power_share
    if share is not None:
        problem = problem._replace(channels=_weakened(problem.channels, share))
    weights, mean = _climbed(problem)
    problem = problem._replace(weights=weights)
    design = run_kernels(problem, search, effort.starts, rules, absent=request.protocol == "off", mean=mean)
    return design if share is None else design._replace(controls=at_power_share(design.controls, share))


def general(problem: Problem, request: Request) -> Design:
    """torch's gradient of the function that the env plays, which serves any problem."""
    from baselines.multi_user.any_objective.search import search  # which loads torch

    problem = _as_met(problem)
    config = problem.config
    asked: dict[str, Any] = {"protocol": request.protocol, "joint": request.joint}
    changes = {name: value for name, value in asked.items() if value != getattr(config, name)}
    if changes:
        problem = problem._replace(config=dataclasses.replace(config, **changes))
    return search(problem, request.effort, request.seed, request.reflecting, request.surface)


def compiled_then_general(problem: Problem, request: Request) -> Design:
    """For a mean of the rates with a cost of change: no worse than the design that ignores the cost."""
    return general(problem._replace(start=compiled(problem, request)), request)
