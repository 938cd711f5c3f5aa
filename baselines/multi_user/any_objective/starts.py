"""The points from which a search climbs."""

import functools
from typing import NamedTuple

import numpy as np
import torch

from baselines.multi_user.any_objective import ladders
from baselines.multi_user.any_objective.best import finite_values
from baselines.multi_user.any_objective.landscape import Landscape
from baselines.multi_user.any_objective.merit import Merit
from starris_env.problem.physics import Design

_MARGIN = 0.1  # from silence
_STIFFNESS = 10.0  # of the floors and constraints, while the controls find their decades
_BOLDNESS = (0.0, 0.5, 1.0)  # of the starts, in turn


class Starts(NamedTuple):
    points: np.ndarray  # (slots, starts, size)
    is_random: np.ndarray  # (starts,); the others are good already, and meet the true problem at once


def _completed(land: Landscape, design: Design, boldness: float, rng: np.random.Generator) -> Design:
    """A flat design with every control. The bolder, the less even they are."""
    design = design._replace(controls={**design.controls, **land.problem.fixed})
    controls = {}
    for control in land.variables.controls:
        entries = rng.uniform(-0.8, 0.8, control.size) * min(0.3 + boldness, 1)
        controls[control.name] = land.opening_values(control, design, control.decode(np, entries), boldness, rng)
    return design._replace(controls=controls)


def _random_surface(land: Landscape, rng: np.random.Generator) -> np.ndarray:
    """The same in every slot, unless the surface is given."""
    shape = 2, land.config.num_elements
    drawn = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    if land.surface is not None:
        return land.surface
    return np.broadcast_to(0.9 * drawn / np.linalg.norm(drawn, axis=0), (len(land.floors), *shape))


def given_start(land: Landscape, start: Design) -> Design:
    """The problem's own start, with plain values for any control that it lacks."""
    if land.surface is not None:
        start = start._replace(surface=land.surface)
    plain = _completed(land, start, 0.0, np.random.default_rng(0))
    return start._replace(controls={**plain.controls, **start.controls})


def starts_of(land: Landscape, known: list[Design], count: int, seed: int) -> Starts:
    """Starts near the `known` designs, random ones until there are `count`, and then the problem's own."""
    rng = np.random.default_rng(seed)
    designs, is_random = [], []
    for index in range(max(count, len(known))):
        random = Design(_random_surface(land, rng))
        design = known[index] if index < len(known) else random
        designs.append(_completed(land, design, _BOLDNESS[index % len(_BOLDNESS)], rng))
        is_random.append(design is random)
    if land.problem.start is not None:
        designs.append(given_start(land, land.problem.start))
        is_random.append(False)
    points = [land.variables.points(design, _MARGIN) for design in designs]
    return Starts(np.stack(points, axis=1), np.array(is_random))


def _score_of_rungs(land: Landscape, merit: Merit, points: np.ndarray) -> np.ndarray:
    """The objective's size is that of the smaller values, as a wide control may blow the others up."""
    earned = land.earned_at(points)
    sizes = np.abs(np.nan_to_num(finite_values(earned), neginf=0))
    merit.rescale(np.quantile(sizes, 0.25, axis=1, keepdims=True))
    return merit.of_earned(earned, torch.zeros(()), _STIFFNESS)


def at_their_decades(land: Landscape, starts: Starts) -> Starts:
    """The random starts, with each wide control at the decade that suits it."""
    if not starts.is_random.any() or not land.ladders:
        return starts
    points = starts.points.copy()
    score = functools.partial(_score_of_rungs, land, Merit(land, for_reward=False))
    points[:, starts.is_random] = ladders.at_their_decades(land.ladders, points[:, starts.is_random], score)
    return starts._replace(points=points)
