"""The files' arrays and the user's flags as channels, through the same checks as a trace."""

import argparse
import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from starris_env.core import checks
from starris_env.files.traces import binary, names, parts
from starris_env.files.traces.stored import MAX_BYTES, Stored, check_size, in_memory, one_value
from starris_env.multi_user.channels import HOPS, SIDES, MultiUserChannels
from starris_env.single_link.channels import FIELDS, Channels
from starris_lab.command.flags import flag_value
from starris_lab.command.importing import factors, sources
from starris_lab.command.importing.sources import JOIN_WAY_OUT, OWN_AXES, Finder, MappedArray

# In (f^H + v^H Θ G) w for the downlink, d + G′^H Θ u for the uplink and c + v^H Θ u for the leak, these have an ^H.
_HERMITIAN = ("surface_to_users", "ap_to_users", "surface_to_ap")
MAPPABLE = [*HOPS, *FIELDS, *SIDES, *names.POWERS]

Mapping = dict[str, list[MappedArray]]  # for each field or setting, the arrays that hold it


class Converted(NamedTuple):
    channels: Channels | MultiUserChannels
    origins: dict[str, str]  # for each field that the file gives, its arrays and what was done to them
    conjugated: set[str]
    powers_dbm: dict[str, float]
    unused: list[str]  # the other complex arrays, and those of a file that gave nothing


def has_our_names(arrays: list[Stored]) -> bool:
    return any(names.meaning(array.name)[0] in names.CHANNELS for array in arrays)


@dataclasses.dataclass
class _Field:
    """A hop or a cascade on its way from the files to the channels."""

    values: np.ndarray  # `(episodes, slots, ...)` if it `has_axes`, and else as the file has them
    sources: list[MappedArray]
    origin: str  # its arrays, and what has been done to them

    @property
    def has_axes(self) -> bool:
        return self.sources[0].axes is not None

    @property
    def named_shape(self) -> factors.Shape:
        return self.values.shape if self.has_axes else None


def _arrays_of(mapping: Mapping) -> list[Stored]:
    return [array for found in mapping.values() for source in found for array in source.arrays]


def _unmapped(arrays: list[Stored], mapping: Mapping) -> list[Stored]:
    taken = {array.label for array in _arrays_of(mapping)}
    return [array for array in arrays if array.label not in taken]


def _mapped_by_flag(words: list[str], finder: Finder) -> Mapping:
    mapping: Mapping = {}
    for word in words:
        field, text = sources.split_pair("--map", word, MAPPABLE)
        mapping.setdefault(field, []).append(finder.find(text))
    channels = mapping.keys() & names.CHANNELS
    if channels & HOPS.keys() and channels & set(FIELDS):
        raise ValueError(f"--map names {', '.join(sorted(channels))}, expected either hops or cascades")
    return mapping


def _mapped_by_name(arrays: list[Stored], by_flag: Mapping, arguments: argparse.Namespace, notes: list[str]) -> Mapping:
    """The fields that no flag gives, and whose names some of the other arrays already have."""
    rest = _unmapped(arrays, by_flag)
    mapped_channels = by_flag.keys() & names.CHANNELS
    present = mapped_channels or {names.meaning(array.name)[0] for array in rest}
    wanted = [*HOPS, *SIDES, *names.POWERS, "num_surfaces"] if binary.holds_hops(present) else [*FIELDS]
    if not mapped_channels:
        wanted += ["format_version", "num_elements", "num_antennas"]
    unset = [name for name in wanted if name not in by_flag and vars(arguments).get(name) is None]
    return {name: [MappedArray((array,), None)] for name, array in parts.gather(rest, unset, notes).items()}


def _joined(field: str, found: list[MappedArray]) -> np.ndarray:
    """A field's values. Several sources hold its users one after another, as for the two sides of the surface."""
    if len(found) == 1:
        return found[0].read() if found[0].axes is None else found[0].arranged(field)
    if OWN_AXES[field][:1] not in ("K", "L") or not all(source.axes for source in found):
        raise ValueError(
            f"{field} is mapped {len(found)} times: {JOIN_WAY_OUT}. Groups of users are joined if each has its :AXES, "
            "and the elements of several surfaces must come in one array"
        )
    pieces = [source.arranged(field) for source in found]
    if len({(*piece.shape[:2], piece.shape[3]) for piece in pieces}) > 1:
        raise ValueError(f"{' and '.join(map(str, found))} differ in more than their users: {JOIN_WAY_OUT}")
    return np.concatenate(pieces, axis=2)


def _read_fields(mapping: Mapping) -> dict[str, _Field]:
    check_size(16 * sum(array.size for array in _arrays_of(mapping)), MAX_BYTES)
    fields = {}
    for name in names.CHANNELS:
        if name in mapping:
            found = mapping[name]
            fields[name] = _Field(_joined(name, found), found, origin=" and ".join(map(str, found)))
    if not fields:
        raise ValueError("--map names no hop and no cascade, expected at least ap_to_surface=ARRAY")
    return fields


def _multiply(name: str, field: _Field, amplitude: np.ndarray) -> None:
    is_power = name == "self_interference"
    field.values = field.values * (abs(amplitude) ** 2 if is_power else amplitude)


def _apply_scales(words: list[str], fields: dict[str, _Field], finder: Finder) -> None:
    for word in factors.with_lists_joined(words):
        name, text = sources.split_pair("--scale", word, list(fields))
        field = fields[name]
        _multiply(name, field, factors.scale(text, name, field.named_shape, finder))
        field.origin += f", times {text}"


def _apply_path_losses(words: list[str], fields: dict[str, _Field], finder: Finder, notes: list[str]) -> None:
    for word in factors.with_lists_joined(words):
        name, text = sources.split_pair("--path-loss-db", word, list(fields))
        field = fields[name]
        _multiply(name, field, factors.path_loss(text, name, field.named_shape, finder, notes))
        field.origin += f", less {text}" if text.lower().endswith("db") else f", less {text} dB"


def _conjugated(arguments: argparse.Namespace, fields: list[str]) -> set[str]:
    chosen = {sources.known_field("--conjugate", name, fields) for name in arguments.conjugate}
    if arguments.convention == "plain":
        return chosen
    if not HOPS.keys() & fields:
        raise ValueError("--convention hermitian is about hops: name the cascades to --conjugate instead")
    twice = sorted(chosen.intersection(_HERMITIAN))
    if twice:
        raise ValueError(f"--convention hermitian already conjugates {twice[0]}: leave it out of --conjugate")
    return chosen | set(_HERMITIAN).intersection(fields)


def _flag_settings(arguments: argparse.Namespace) -> dict[str, Stored]:
    given = {name: getattr(arguments, name) for name in (*names.POWERS, *SIDES) if getattr(arguments, name) is not None}
    for name in given.keys() & SIDES:
        given[name] = checks.sides(name, flag_value(name, given[name]))
        if np.ndim(given[name]) == 2:
            given["num_surfaces"] = len(given[name][0])
    return {name: in_memory(name, checks.finite_array(name, value, float)) for name, value in given.items()}


def _settings(mapping: Mapping, arguments: argparse.Namespace) -> dict[str, Stored]:
    """The sides, powers and counts that the files and the flags give."""
    in_files = {name: found[-1].arrays[0] for name, found in mapping.items() if name not in names.CHANNELS}
    settings = {name: array._replace(name=name) for name, array in in_files.items()} | _flag_settings(arguments)
    of_hops = sorted(settings.keys() - names.COUNTS)
    if of_hops and not HOPS.keys() & mapping:
        raise ValueError(f"{of_hops[0]} goes with hops, and these are cascades: use --scale NAME=FACTOR to scale them")
    return settings


def _stated_layout(values: dict[str, np.ndarray]) -> dict[str, Stored]:
    """What settles every axis, once the user has named them all."""
    counts = {"format_version": 1}
    for name, array in values.items():
        sizes = dict(zip(OWN_AXES[name][::-1], array.shape[::-1], strict=False))
        counts |= {key: sizes[axis] for axis, key in (("M", "num_elements"), ("N", "num_antennas")) if axis in sizes}
    return {name: in_memory(name, np.array(count)) for name, count in counts.items()}


def _with_sides(fields: dict[str, _Field], settings: dict[str, Stored]) -> dict[str, Stored]:
    """Named axes say how many users there are. A lone one gets its usual side, and several need theirs stated."""
    settings = dict(settings)
    for axis, sides, usual_side in (("K", "downlink_sides", 0), ("L", "uplink_sides", 1)):
        for name, field in fields.items():
            if not field.has_axes or axis not in OWN_AXES[name]:
                continue
            count = field.values.shape[-2:][OWN_AXES[name].index(axis)]
            if count == 1:
                settings.setdefault(sides, in_memory(sides, np.array([usual_side])))
            elif sides not in settings or settings[sides].size < count:
                raise ValueError(_too_few_sides(name, field, count, sides))
    return settings


def _too_few_sides(name: str, field: _Field, count: int, sides: str) -> str:
    message = (
        f"{name} has {count} users, expected --{sides.replace('_', '-')} with one number for each: "
        "0 for reflection, 1 for transmission"
    )
    if len(field.sources) > 1:
        message += f". Its {len(field.sources)} arrays are taken as groups of users: {JOIN_WAY_OUT}"
    return message


def _check_subcarriers(found: list[MappedArray], subcarrier: int | None) -> None:
    wide = {source.num_subcarriers: str(source) for source in found if source.num_subcarriers > 1}
    if len(wide) > 1:
        raise ValueError(f"{' and '.join(wide.values())} differ in their number of subcarriers, expected the same")
    if subcarrier is not None and not wide:
        raise ValueError("--subcarrier needs an axis of several subcarriers: give it the letter F in --map")


def _as_trace_arrays(fields: dict[str, _Field], settings: dict[str, Stored]) -> list[Stored]:
    """The arrays that a trace of these fields would hold."""
    values = {name: field.values for name, field in fields.items()}
    arranged = {name: field.values for name, field in fields.items() if field.has_axes}
    has_episodes = any("E" in (source.axes or "") for field in fields.values() for source in field.sources)
    if not has_episodes:
        arranged = {name: array[0] for name, array in arranged.items()}
    settings = _with_sides(fields, settings)
    if all(field.has_axes or field.values.size == 1 for field in fields.values()):
        settings |= _stated_layout(arranged)
    return [in_memory(name, array) for name, array in (values | arranged).items()] + list(settings.values())


def _unused(arrays: list[Stored], members: list[Stored], mapping: Mapping, finder: Finder) -> list[str]:
    helpful_files = {array.file for source in finder.found for array in source.arrays}
    helpful_files |= {array.file for array in arrays if names.meaning(array.name)[0] in mapping}
    left = _unmapped(arrays + members, mapping)
    return [array.label for array in left if array.is_complex or array.file not in helpful_files]


def convert(arrays: list[Stored], members: list[Stored], arguments: argparse.Namespace) -> Converted:
    """The channels that the flags make of the files' `arrays`, and of the `members` of their structs and groups."""
    notes: list[str] = []
    finder = Finder(arrays + members, arguments.subcarrier, takes_patterns=bool(arguments.join))
    mapping = _mapped_by_flag(arguments.map, finder)
    mapping |= _mapped_by_name(arrays, mapping, arguments, notes)
    fields = _read_fields(mapping)
    settings = _settings(mapping, arguments)

    _apply_scales(arguments.scale, fields, finder)
    _apply_path_losses(arguments.path_loss_db, fields, finder, notes)
    _check_subcarriers(finder.found, arguments.subcarrier)
    conjugated = _conjugated(arguments, list(fields))
    for name, field in fields.items():
        if field.sources[0].num_subcarriers > 1:
            field.origin += f", subcarrier {arguments.subcarrier} (the first is 0)"
        if name in conjugated:
            field.values = field.values.conj()

    trace_arrays = _as_trace_arrays(fields, settings)
    if not arguments.map:  # the file uses our names, so any other name may be a slip
        trace_arrays += [array for array in _unmapped(arrays, mapping) if not names.meaning(array.name)[0]]
    channels = binary.assemble(trace_arrays, {}, MAX_BYTES, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Converted(
        channels=channels,
        origins={name: field.origin for name, field in fields.items()},
        conjugated=conjugated,
        powers_dbm={name: one_value(settings[name]) for name in names.POWERS if name in settings},
        unused=_unused(arrays, members, mapping, finder),
    )
