"""`--join`: several draws of the same channels, each converted by itself, and then put one after another."""

import argparse
import collections
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from starris_env.core import checks
from starris_env.files.traces import names
from starris_env.files.traces.stored import MAX_BYTES, Stored, check_size
from starris_lab.command.importing import sources
from starris_lab.command.importing.conversion import MAPPABLE, Converted, convert

Series = list[Stored]  # an array for each draw


class _Plan(NamedTuple):
    """Which arrays, and which words of --map, belong to one draw each. All others are shared by the draws."""

    series: list[Series]
    draw_of_word: dict[int, int]  # by the word's index
    shared: set[str]  # the names in --map. An array that is named there with its file is seen from every draw


def _series_of_word(text: str, arrays: list[Stored]) -> list[Series]:
    """The arrays that each name of `ARRAY[:AXES]` or `REAL,IMAG[:AXES]` could be."""
    found = []
    for name in sources.array_names(text):
        series = sources.matching(name, arrays, takes_patterns=True)
        if "*" in name and len(series) == 1:
            raise ValueError(f"{name!r} fits only {series[0].label}, expected an array for each draw")
        found.append(series)
    return found


def _plan_by_flag(arrays: list[Stored], words: list[str]) -> _Plan:
    by_field: dict[str, dict[int, list[Series]]] = collections.defaultdict(dict)
    for index, word in enumerate(words):
        field, text = sources.split_pair("--map", word, MAPPABLE)
        by_field[field][index] = _series_of_word(text, arrays)

    plan = _Plan([], {}, set())
    for by_word in by_field.values():
        repeated = [series for found in by_word.values() for series in found if len(series) > 1]
        if repeated:
            plan.series.extend(repeated)
        elif len(by_word) > 1:  # a word for each draw
            plan.draw_of_word.update({index: draw for draw, index in enumerate(by_word)})
            for of_one_part in zip(*by_word.values(), strict=False):
                plan.series.append([array for (array,) in of_one_part])
    for word in words:
        plan.shared.update(sources.array_names(word.partition("=")[2]))
    return plan


def _plan_by_name(arrays: list[Stored]) -> _Plan:
    """For files that use our names."""
    by_meaning: dict[tuple[str, str], Series] = collections.defaultdict(list)
    for array in arrays:
        field, part = names.meaning(array.name)
        if field in names.CHANNELS:
            by_meaning[field, part].append(array)
    return _Plan([series for series in by_meaning.values() if len(series) > 1], {}, set())


def _count_draws(plan: _Plan) -> int:
    if not plan.series:
        raise ValueError(
            "--join finds only one draw: give it files that hold the same names, a name with a * such as 'H_*', "
            "or one --map word for each draw"
        )
    first = plan.series[0]
    for other in plan.series:
        if len(other) != len(first):
            raise ValueError(
                f"there are {len(first)} draws like {first[0].label} and {len(other)} like {other[0].label}, "
                "expected the same number"
            )
    return len(first)


def _seen_by(draw: int, arrays: list[Stored], plan: _Plan) -> list[Stored]:
    """All but the other draws' arrays and files, so that a name such as that of a path loss finds this draw's own."""
    own = [series[draw] for series in plan.series]
    of_any = [array for series in plan.series for array in series]
    other_labels = {array.label for array in of_any} - {array.label for array in own}
    other_files = {array.file for array in of_any} - {array.file for array in own}
    kept = [array for array in arrays if array.label not in other_labels]
    return [array for array in kept if array.file not in other_files or array.label in plan.shared]


def _episode_slots(converted: Converted) -> int:
    return (converted.channels.shape or (1,))[-1]


def _traits(converted: Converted, along: str) -> dict[str, object]:
    """What all draws must have in common."""
    channels = converted.channels
    traits: dict[str, object] = {"the fields": sorted(converted.origins), **channels.sizes}
    if along == "episodes":
        traits["the number of slots"] = _episode_slots(converted)
    return traits


def _check_alike(draw: Converted, first: Converted, along: str) -> None:
    expected = _traits(first, along)
    for name, value in _traits(draw, along).items():
        if value != expected[name]:
            way_out = ": use --join slots" if name == "the number of slots" else ""
            raise ValueError(f"it differs from the first draw in {name}, {value} against {expected[name]}{way_out}")


def _joined(draws: list[Converted], along: str) -> Converted:
    first = draws[0]
    slots = [draw.channels.flat() for draw in draws]
    count = sum(each.shape[0] for each in slots)
    episode_slots = _episode_slots(first)
    shape = (count // episode_slots, episode_slots) if along == "episodes" else (count,)
    arrays = []
    for name in first.channels.AXES:
        values = np.concatenate([getattr(each, name) for each in slots])
        arrays.append(values.reshape(*shape, *values.shape[1:]))
    origins = {}
    for name, origin in first.origins.items():
        last = draws[-1].origins[name]
        is_shared = all(draw.origins[name] == origin for draw in draws)
        origins[name] = f"{origin}, in every draw" if is_shared else f"{len(draws)} draws, from {origin} to {last}"
    return first._replace(channels=first.channels.with_arrays(arrays), origins=origins)


def _warn_of_order(series: Series) -> None:
    labels = [array.label for array in series]
    if labels == sorted(labels) != sources.in_numerical_order(labels):
        warnings.warn(
            f"the draws are joined in the order given, which is not that of their numbers ({', '.join(labels[:3])}, "
            f'...): put a pattern such as "draw*{Path(series[0].file).suffix}" in quotes to have its files sorted',
            stacklevel=2,
        )


def convert_draws(arrays: list[Stored], members: list[Stored], arguments: argparse.Namespace) -> Converted:
    """The channels of all draws, as the episodes or the slots of one trace."""
    plan = _plan_by_flag(arrays + members, arguments.map) if arguments.map else _plan_by_name(arrays)
    draws: list[Converted] = []
    size_bytes = 0
    for draw in range(_count_draws(plan)):
        words = [word for index, word in enumerate(arguments.map) if plan.draw_of_word.get(index, draw) == draw]
        own_arguments = argparse.Namespace(**vars(arguments) | {"map": words})
        with checks.blamed_on(f"in the draw of {plan.series[0][draw].label}"):
            try:
                draws.append(convert(_seen_by(draw, arrays, plan), _seen_by(draw, members, plan), own_arguments))
            except sources.NoSuchArrayError as error:
                raise ValueError(f"{error}. To share one draw's array with all, write it as FILE/ARRAY") from None
            _check_alike(draws[-1], draws[0], arguments.join)
        size_bytes += sum(array.nbytes for array in draws[-1].channels.arrays())
        check_size(size_bytes, MAX_BYTES)
    if arguments.join == "slots":
        _warn_of_order(plan.series[0])
    return _joined(draws, arguments.join)
