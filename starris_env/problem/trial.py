"""The trial that holds a user's functions to their contract: each is pure, and treats each slot alone."""

import dataclasses
from typing import Any

import numpy as np

from starris_env.problem import functions
from starris_env.problem.declarations import controls_of
from starris_env.problem.physics import Design, on_numpy, play

_GAINS = np.array([1.0, 0.6, 1.7, 1.2, 0.8, 2.5])  # of the hops in each of the trial's slots
TRIAL_SLOTS = len(_GAINS)


def _slots(config: Any, hops: Any, design: Design) -> tuple[Any, Design]:
    """A flat batch on NumPy: the first slot that was given, and then others with random phases and designs."""
    rng, count, axes = np.random.default_rng(0), len(_GAINS), design.surface.ndim - 2

    def after(given: Any, others: np.ndarray) -> np.ndarray:
        others[0] = on_numpy(given).reshape(-1, *others.shape[1:])[0] if others.size else 0
        return others

    arrays = []
    for array, own_axes in zip(hops.arrays(), hops.AXES.values(), strict=True):
        first = on_numpy(array[(0,) * (array.ndim - own_axes)])
        if np.iscomplexobj(first):
            turns = np.exp(2j * np.pi * rng.random((count, *first.shape)))
            arrays.append(after(first, np.multiply.outer(_GAINS, first) * turns))
        else:  # which may be a user's indices, and must stay as they are
            arrays.append(np.repeat(first[None], count, axis=0))
    surface = np.exp(2j * np.pi * rng.random((count, *design.surface.shape[axes:]))) / 2**0.5
    controls = {
        each.name: after(design.controls[each.name], each.decode(np, rng.uniform(-1, 1, (count, each.size))))
        for each in controls_of(config)
        if each.name in design.controls
    }
    return hops.with_arrays(arrays), Design(after(design.surface, surface), controls)


def _results(config: Any, setting: str, xp: Any, hops: Any, design: Design, picked: np.ndarray) -> np.ndarray:
    """All that one function gives for the `picked` slots, in a row for each."""
    hops = hops.with_arrays([array[picked] for array in hops.arrays()], xp)
    design = Design(xp.asarray(design.surface[picked]), {k: xp.asarray(v[picked]) for k, v in design.controls.items()})
    link = play(config, hops, design, xp.asarray(np.tile(config.user_weights, (*picked.shape, 1))))
    if setting == "channel_map":
        found = link.hops.lent(picked.shape).arrays()
    else:
        found = [link.rates if setting in ("access", "rates") else functions.call(setting, link)]
    return np.hstack([on_numpy(each).reshape(picked.size, -1) for each in found])


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=1e-5, atol=1e-9 * size, equal_nan=True)


def _try(config: Any, setting: str, xp: Any, hops: Any, design: Design, batch_axes: int) -> None:
    name, slots = functions.describe(config, setting), np.arange(len(_GAINS))
    together = _results(config, setting, np, hops, design, slots)
    if not _agree(together, _results(config, setting, np, hops, design, slots)):
        raise ValueError(
            f"{name} gave two results for the same slots, so it keeps a state or draws random numbers. It must depend "
            "on its arguments alone: a state belongs in a wrapper of the env"
        )
    alone = [_results(config, setting, np, hops, design, slots[slot, None]) for slot in slots]
    found = [np.vstack(alone)] if len({each.shape for each in alone}) == 1 else alone
    if batch_axes > 1:
        found.append(_results(config, setting, np, hops, design, slots.reshape(2, -1)))
    if not all(_agree(together, each) for each in found):
        raise ValueError(
            f"{name} gives a slot another result in a batch than alone, so it mixes the slots. Most likely a sum, mean "
            "or minimum lacks its axis=-1, or an axis is counted from the front"
        )
    if xp is not np and not _agree(together, _results(config, setting, xp, hops, design, slots)):
        raise ValueError(
            f"{name} gives another result in torch than in NumPy. Most likely it calls a method or a function that the "
            "two define differently: keep to those of the array API standard, in link.xp"
        )


def try_on(config: Any, hops: Any, design: Design, xp: Any = np, batch_axes: int = 2) -> None:
    """Try the config's functions on `TRIAL_SLOTS` flat slots, which are given on NumPy, and also in `xp`."""
    with np.errstate(all="ignore"):  # the slots that are really played are checked for NaN
        for setting in config.own_functions:
            # A later function is tried once those before it have passed, so that the blame falls on the right one.
            if setting == "channel_map" and "access" in config.own_functions:
                _try(dataclasses.replace(config, access="sdma"), setting, xp, hops, design, batch_axes)
            else:
                _try(config, setting, xp, hops, design, batch_axes)


def ensure_tried(config: Any, hops: Any, design: Design) -> None:
    """Try the config's functions near a slot that is about to be played, unless they have passed for its kind."""
    kind = hops.xp is np, min(design.surface.ndim - 2, 2)
    if not config.own_functions or kind in config.passed_trials:
        return
    try_on(config, *_slots(config, hops, design), xp=hops.xp, batch_axes=kind[1])
    config.passed_trials.add(kind)
