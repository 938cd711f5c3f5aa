"""Each constraint's own size, and the one rule for whether it is met.

A user writes `0.1 - watts` or `harvested - 1e-6`, and the sizes are then 0.1 and 1e-6. Such a threshold is what is left
of a constraint on a link that falls silent, or on channels that grow without bound, as for `1e-4 - crb`. A constraint
with no threshold, such as the difference of two rates, has the size of its values under random designs.

The probes depend on the config alone. A constraint that is multiplied by a factor has its size multiplied by it.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from starris_env.problem import functions
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.reception import Reception

TOLERANCE = 1e-4  # the share of its size by which a constraint may be below 0; it absorbs the rounding of actions
PROBES = 24
_NUMBERS_AT_ONCE = 2**17  # of the probes' channels
_EXTREME = 1e12  # divides every amplitude for silence, and multiplies the channels' for a link without bound
_ROUNDING_NOISE = 1e-14  # a threshold below this share of the usual values is none
_NO_RATE = 1e-12  # bit/s/Hz; a silent uplink has a trace of a rate, which must not pass for a threshold
_DECAYED = 1e-10  # likewise for values that only shrink as the channels grow
_GUARD = 30.0  # a threshold above this multiple of the usual values is only the trace of a guard against dividing by 0
_USEFUL_PENALTY = (1e-2, 1e4)  # for missing a constraint by its size, over the objective's size


class Probes(NamedTuple):
    """What a scenario supplies for finding the sizes."""

    slots: Any  # a flat batch of `PROBES` typical `Slots`
    controls: list[Control]  # all that a design may set beside the surface
    play: Callable[..., Reception] = play  # of the config, the slots, a design and the weights


class ConstraintSizes(NamedTuple):
    sizes: np.ndarray  # (C,), all positive
    is_quota: np.ndarray  # (C,): whether it reads `amount - size` for an amount that is never negative
    is_flag: np.ndarray  # (C,): whether it looks like a truth value, which is never negative
    objective: float  # the objective's size


NO_CONSTRAINTS = ConstraintSizes(np.ones(0), np.zeros(0, bool), np.zeros(0, bool), 1.0)


def are_met(values: np.ndarray, sizes: np.ndarray, leeway: float = 1.0) -> np.ndarray:
    """Whether each of the constraints `(..., C)` is met. A solver leaves itself less `leeway` than the env gives."""
    return values >= -leeway * TOLERANCE * sizes


def _random_design(config: Any, controls: list[Control], rng: np.random.Generator) -> Design:
    surface = rng.standard_normal((PROBES, 2, config.num_elements, 2)).view(complex)[..., 0]
    values = {each.name: each.decode(np, rng.uniform(-1, 1, (PROBES, each.size))) for each in controls}
    return Design(surface / np.linalg.norm(surface, axis=1, keepdims=True), values)


def _weakened(design: Design, controls: list[Control], strengths: np.ndarray) -> Design:
    """Each probe's design at a share of its strength. At 0 it has no surface, and every control is nearest to 0."""
    values = {}
    for control in controls:
        least = np.clip(0.0, control.low, control.high)
        shares = strengths.reshape(PROBES, *[1] * len(control.shape))
        values[control.name] = least + shares * (design.controls[control.name] - least)
    return Design(strengths[:, None, None] * design.surface, values)


def _judged(config: Any, probes: Probes, design: Design, gain: float) -> tuple[np.ndarray, np.ndarray]:
    """The objective and the constraints, on channels with this gain in amplitude."""
    at_once = max(_NUMBERS_AT_ONCE // sum(array[0].size for array in probes.slots.arrays()), 1)
    objectives, constraints = [], []
    for first in range(0, PROBES, at_once):
        part = slice(first, first + at_once)
        slots = probes.slots.with_arrays([gain * array[part] for array in probes.slots.arrays()])
        weights = np.tile(config.user_weights, (*slots.shape, 1))
        with np.errstate(all="ignore"):
            link = probes.play(config, slots, design.select(part), weights)
            link.rates = np.where(link.rates < _NO_RATE, 0, link.rates)
            objective, values = judge(link, checked=False)
        objectives.append(objective)
        constraints.append(values)
    return np.concatenate(objectives), np.concatenate(constraints)


def _at_extreme(config: Any, probes: Probes, design: Design, gain: float, count: int) -> np.ndarray:
    """The `count` constraints, or NaN if a function cannot bear such channels, as where a matrix is singular."""
    try:
        return _judged(config, probes, design, gain)[1]
    except ValueError:
        return np.full((PROBES, count), np.nan)


def _magnitude(values: np.ndarray, quantile: float) -> float:
    """Of those values that are finite and not 0. It is 0 if there are none."""
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(magnitudes, quantile)) if magnitudes.size else 0.0


def _threshold(values: np.ndarray) -> float:
    """The magnitude on which all probes agree, or else 0."""
    agree = np.isfinite(values).all() and np.ptp(values) <= 0.01 * np.abs(values).min()
    return _magnitude(values, 0.5) if agree else 0.0


def _size(usual: np.ndarray, silent: np.ndarray, boundless: np.ndarray) -> float:
    """From one constraint's values at the three kinds of probe."""
    typical = _magnitude(usual, 0.5)
    thresholds = [each for each in (_threshold(silent), _threshold(boundless)) if each > _ROUNDING_NOISE * typical]
    at_best = _magnitude(boundless, 0.5)
    if at_best > _DECAYED * typical:
        typical = min(typical, at_best)
    if thresholds and (not typical or min(thresholds) <= _GUARD * typical):
        return min(thresholds)
    return typical or 1.0


def _is_quota(values: np.ndarray, silent: np.ndarray, size: float) -> bool:
    return bool(np.allclose(silent / size, -1) and not (values / size < -1 - 1e-6).any())


def _is_flag(values: np.ndarray) -> bool:
    """Whether all values are 0 and 1, or 0 and one other positive number."""
    levels = set(values[np.isfinite(values)].tolist())
    return levels in ({0.0}, {1.0}) or (len(levels) == 2 and min(levels) == 0)


def find_sizes(config: Any, probes: Probes) -> ConstraintSizes:
    """The sizes of the config's constraints."""
    rng = np.random.default_rng(1)
    design = _random_design(config, probes.controls, rng)
    varied = _weakened(design, probes.controls, np.linspace(0.3, 1, PROBES))
    mute = _weakened(design, probes.controls, np.full(PROBES, 1 / _EXTREME))
    objective, usual = _judged(config, probes, varied, 1.0)
    count = usual.shape[-1]
    silent = _at_extreme(config, probes, mute, 1 / _EXTREME, count)
    boundless = _at_extreme(config, probes, varied, _EXTREME, count)
    every = np.vstack([usual, silent, boundless])
    sizes = [_size(usual[:, i], silent[:, i], boundless[:, i]) for i in range(count)]
    return ConstraintSizes(
        sizes=np.array(sizes),
        is_quota=np.array([_is_quota(every[:, i], silent[:, i], sizes[i]) for i in range(count)], bool),
        is_flag=np.array([_is_flag(every[:, i]) for i in range(count)], bool),
        objective=_magnitude(objective, 0.75),
    )


def _named(config: Any, index: int) -> str:
    return f"the constraint {functions.stored(config.constraints).removeprefix('own ')}[{index}]"


def warn_of_flags(config: Any, found: ConstraintSizes) -> None:
    """Name a constraint that returns a truth value as a number."""
    for index in np.flatnonzero(found.is_flag).tolist():
        warnings.warn(
            f"{_named(config, index)} gives only zeros and ones, so it is always met: a constraint is met where its "
            "value is at least 0. Write a ≥ b as a - b",
            stacklevel=1,  # so that Python shows it once, whoever asks
        )


def warn_of_useless_penalty(config: Any, found: ConstraintSizes) -> None:
    """Name the constraints whose penalty in the reward is lost beside the objective, or drowns it."""
    least, most = _USEFUL_PENALTY
    if not config.qos_penalty or not found.objective:
        return
    shares = config.qos_penalty * found.sizes / found.objective
    useless = np.flatnonzero(((shares < least) | (shares > most)) & ~found.is_flag)
    if not useless.size:
        return
    first = useless[0]
    others = f" (likewise for the constraints {useless[1:].tolist()})" if useless.size > 1 else ""
    effect = "will hardly notice it" if shares[first] < least else "will notice little else"
    warnings.warn(
        f"{_named(config, first)} has a size of about {found.sizes[first]:.2g}, and the objective of about "
        f"{found.objective:.2g}. The reward loses qos_penalty={config.qos_penalty:g} times the value as you wrote it, "
        f"so an agent {effect}{others}. For training, write a ≥ b as a / b - 1. Solvers and qos_met work in any unit",
        stacklevel=1,  # so that Python shows it once, whoever asks
    )
