"""Which sides of each surface are worth any energy, for the baselines whose split is fixed."""

import dataclasses

import numpy as np

from baselines.core.acting import with_all_controls
from baselines.core.problem import Problem
from baselines.random_surface import random_surface
from starris_env import MultiUserChannels, OwnConfig, Reception
from starris_env.problem import functions
from starris_env.problem.physics import judge, play
from starris_env.problem.reception import power
from starris_env.problem.trial import ensure_tried

_PROBES = 16  # random designs on which a user's functions are tried
_FAINT = 1e-3  # what is left of a silenced side, as a function may divide by it
_WEIGHTED = ("sum-rate", "proportional-fair", "secrecy")  # objectives that a user of weight 0 adds nothing to


def _wanted_users(problem: Problem) -> np.ndarray:
    """`(users,)`: those whose rates count."""
    config = problem.config
    if config.objective in _WEIGHTED and not config.own_functions:
        return (problem.weights + problem.floors).any(axis=0)
    return ~np.isin(np.arange(problem.channels.num_users), config.eavesdroppers)


def _probe(problem: Problem) -> Reception:
    """What random designs do in the first slot."""
    problem = problem.select(np.zeros(_PROBES, int))
    design = with_all_controls(problem, random_surface(problem))
    ensure_tried(problem.config, problem.channels, design)
    return play(problem.config, problem.channels, design, problem.weights)


def _worth(link: Reception, surface: np.ndarray) -> np.ndarray:
    """`(probes, ·)`: all that is to be large, if the elements radiated `surface` and the leaks stayed as they are."""
    downlink = link.hops.effective(surface).downlink
    link = dataclasses.replace(link, surface=surface, downlink_channels=downlink, heard=power(downlink @ link.precoder))
    with np.errstate(all="ignore"):
        objective, constraints = judge(link, checked=False)
        own_rates = [functions.call("access", link)] if callable(link.config.access) else []
    return np.hstack([objective[:, None], constraints, *own_rates])


def _is_missed(link: Reception, surface: int, side: int) -> bool:
    """Whether silencing one side of one surface lowers the objective, a constraint or a rate in most probes."""
    per_surface = link.config.num_elements // link.config.num_surfaces
    silenced = link.surface.copy()
    silenced[:, side, surface * per_surface : (surface + 1) * per_surface] *= _FAINT
    is_lower = _worth(link, silenced) < _worth(link, link.surface)
    return bool((is_lower.mean(axis=0) > 0.5).any())


def sides_in_use(problem: Problem) -> np.ndarray:
    """`(surfaces, 2)`: whether a side has a user, or something else that a user's function wants, such as a target."""
    channels, config = problem.channels, problem.config
    if isinstance(config, OwnConfig):
        return np.tile(config.sides_in_use, (config.num_surfaces, 1))
    if not isinstance(channels, MultiUserChannels) or not len(problem.floors):
        return np.ones((config.num_surfaces, 2), bool)
    sides = channels.sides.reshape(channels.num_users, -1)[_wanted_users(problem)]
    in_use = np.stack([(sides == 0).any(axis=0), (sides == 1).any(axis=0)], axis=1)
    if config.own_functions and not in_use.all():
        link = _probe(problem)
        for surface, side in np.argwhere(~in_use):
            in_use[surface, side] = _is_missed(link, surface, side)
    return in_use


def reflected_shares(problem: Problem) -> np.ndarray:
    """`(surfaces,)`: a half where both sides are in use, and else all or nothing."""
    in_use = sides_in_use(problem)
    in_use[~in_use.any(axis=1)] = True  # a surface that serves nobody may as well be split
    return in_use[:, 0] / in_use.sum(axis=1)


def fixed_modes(problem: Problem, num_reflecting: int | None = None) -> np.ndarray:
    """`(M,)`: each surface's first `num_reflecting` elements reflect. By default that is its share, rounded up."""
    surfaces = problem.config.num_surfaces
    per_surface = problem.config.num_elements // surfaces
    counts = reflected_shares(problem) * per_surface if num_reflecting is None else np.full(surfaces, num_reflecting)
    return (np.arange(per_surface) < counts[:, None]).ravel()
