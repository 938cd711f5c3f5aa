"""What `starris import` prints: the files' arrays, or what it understood, to hold against what the user meant."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import baselines
from baselines.solving.references import reference_method
from starris_env import Channels, MultiUserChannels
from starris_env.envs.registration import DEFAULT_ID, PRESETS
from starris_env.files.traces.stored import Stored
from starris_env.multi_user.channels import SIDES
from starris_env.multi_user.conversion import as_single_link
from starris_env.scenarios import make_config
from starris_lab.command.importing.conversion import Converted, has_our_names
from starris_lab.command.importing.trace_link import id_for, sizes_to_set

_SOLVED_SLOTS = 8
_NOTABLE_LOSS = 0.1  # of the sum rate with joint=True
_PATHS = {
    "downlink": ("ap_to_users", "surface_to_users", "ap_to_surface"),
    "uplink": ("users_to_ap", "surface_to_ap", "users_to_surface"),
    "leak": ("user_to_user", "surface_to_users", "users_to_surface"),
}
_MAY_HOLD_CHANNELS = ("object", "cell", "field of a struct array", "link")
_EXAMPLE = """\
Say which array holds each hop, with a letter for each axis. For example, for the papers' (hd^H + hr^H Theta G) w:

  starris import {file} trace.npz --map ap_to_surface=G:MNS surface_to_users=hr:MKS ap_to_users=hd:NKS \
--convention hermitian --downlink-sides 0 1 --ap-power-dbm 26 --noise-dbm -95

Axes: E episodes, S slots, M elements, N antennas, K downlink users, L uplink users, F subcarriers, C Re and Im.
Other hops: surface_to_ap, users_to_surface, users_to_ap, user_to_user, ap_to_ap.
Or the single link's cascades: direct, downlink, interference, uplink, self_interference.
If each file holds one draw of the channels, add --join episodes."""


def _shell_word(word: str) -> str:
    """Quoted if need be, in the one way that POSIX shells and Windows share."""
    return word if re.fullmatch(r"[\w./:+-]+", word) else f'"{word}"'


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def describe(files: list[str], arrays: list[Stored], members: list[Stored]) -> str:
    holds = f"{files[0]} holds" if len(files) == 1 else f"{', '.join(files)} hold"
    every = arrays + members
    if not every:
        return f"{holds} no arrays."
    rows = [(array.label, str(array.shape) if array.shape or array.is_numeric else "", array.kind) for array in every]
    paragraphs = [f"{holds}:\n{_columns(rows)}", _EXAMPLE.format(file=" ".join(map(_shell_word, files)))]
    if has_our_names(arrays):
        paragraphs.append("Arrays that already have such a name need no --map.")
    unread = {array.kind: f"{array.complaint}." for array in every if array.kind in _MAY_HOLD_CHANNELS}
    return "\n\n".join([*paragraphs, *unread.values()])


def _decibels(power: np.ndarray) -> str:
    mean = float(np.mean(power))
    return f"{10 * np.log10(mean):.1f} dB" if mean else "none"


def _origin(converted: Converted, name: str) -> str:
    origin = converted.origins.get(name, "zero")
    return f"{origin}, conjugated" if name in converted.conjugated else origin


def _fields(converted: Converted) -> str:
    channels = converted.channels
    arrays = {name: getattr(channels, name) for name in channels.AXES}
    rows = [(name, str(array.shape), _origin(converted, name)) for name, array in arrays.items() if array.size]
    shape = channels.shape or (1,)
    sizes = [*zip(("episodes", "slots")[-len(shape) :], shape, strict=True), ("elements", channels.num_elements)]
    if isinstance(channels, MultiUserChannels):
        sizes += [("antennas", channels.num_antennas), *((name, getattr(channels, name).tolist()) for name in SIDES)]
    unused = f"\nArrays that were not used: {', '.join(converted.unused)}" if converted.unused else ""
    return f"Read {', '.join(f'{name} {size}' for name, size in sizes)}:\n{_columns(rows)}{unused}"


def _formulas(converted: Converted) -> str:
    """Each path in terms of the file's arrays, in which a wrong conjugate shows."""

    def term(name: str) -> str:
        return f"conj({name})" if name in converted.conjugated else name

    rows = []
    for path, (direct, last, first) in _PATHS.items():
        if last in converted.origins and first in converted.origins:
            formula = f"sum of {term(last)} * theta * {term(first)}"
            if direct in converted.origins:
                formula = f"{term(direct)} + {formula}"
            rows.append((path, formula))
    powers = ", ".join(f"{name} {dbm:g}" for name, dbm in converted.powers_dbm.items())
    scaling = f"raw gains, scaled with {powers}" if powers else "already scaled by transmit power over noise"
    if converted.powers_dbm.get("noise_dbm", -100) >= 0:
        scaling += " (no receiver is that noisy: are these watts? dBm is 10 lg W + 30)"
    return f"The hops are taken as {scaling}. As the file holds them, they make:\n{_columns(rows)}"


def _snrs(channels: Channels | MultiUserChannels) -> str:
    """Each link at full power, with all antennas and the whole surface to itself."""
    links: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # the direct path's power, and each element's amplitude
    if isinstance(channels, Channels):
        links["downlink"] = abs(channels.direct) ** 2, abs(channels.downlink)
        links |= {"uplink": (np.zeros(1), abs(channels.uplink)), "leak": (np.zeros(1), abs(channels.interference))}
        residual = channels.self_interference
    else:
        for direction, direct, near, far in (
            ("downlink", channels.ap_to_users, channels.surface_to_users, channels.ap_to_surface),
            ("uplink", channels.users_to_ap, channels.users_to_surface, channels.surface_to_ap),
        ):
            gains = np.linalg.norm(far, axis=-1)
            for user in range(near.shape[-2]):
                power = (abs(direct[..., user, :]) ** 2).sum(axis=-1)
                links[f"{direction} user {user + 1}"] = power, abs(near[..., user, :]) * gains
        if channels.user_to_user.size:
            leak = np.sqrt(
                (abs(channels.surface_to_users) ** 2).mean(-2) * (abs(channels.users_to_surface) ** 2).mean(-2)
            )
            links["leak"] = abs(channels.user_to_user) ** 2, leak
        residual = abs(channels.ap_to_ap) ** 2
    rows = [("", "direct", "surface, random phases", "surface, at most")] + [
        (name, _decibels(power), _decibels((gains**2).sum(axis=-1)), _decibels(gains.sum(axis=-1) ** 2))
        for name, (power, gains) in links.items()
    ]
    if residual.any():
        rows.append(("self-interference", _decibels(residual), "", ""))
    return f"Mean SNR of each link on its own:\n{_columns(rows)}"


def _floors(channels: Channels | MultiUserChannels, env_id: str, settings: dict[str, Any]) -> str:
    config = make_config(PRESETS[env_id] | settings)
    slots = channels.flat()
    count = min(slots.shape[0], _SOLVED_SLOTS)
    sample = slots[np.linspace(0, slots.shape[0] - 1, count).astype(int)]
    method = reference_method(config)
    if env_id == DEFAULT_ID and isinstance(sample, MultiUserChannels):
        sample = as_single_link(sample)
    found = baselines.solve(sample, method, weights=config.user_weights, min_rates=config.floors)
    met = int(np.sum(found.feasible))
    floors = ", ".join(f"{floor:.3g}" for floor in config.floors)
    text = f"{method} meets the default floors ({floors} bit/s/Hz) in {met} of {count} slots tried."
    has_joint = env_id != DEFAULT_ID
    if met == count and not has_joint:
        return text
    rates = baselines.solve(sample, method, weights=config.user_weights).rates.mean(axis=0)
    if met < count:
        text += (
            f" Without floors the users get {', '.join(f'{rate:.3g}' for rate in rates)} bit/s/Hz."
            "\nCheck the powers and the path loss, or lower min_rates (--min-rates)."
        )
    best = baselines.solve(sample, method, joint=True).rates.mean(axis=0).sum() if has_joint else 0
    if rates.sum() < (1 - _NOTABLE_LOSS) * best:
        text += (
            f"\nThe default precoder and full uplink powers lose {100 * (1 - rates.sum() / best):.0f} % here: without "
            f"floors the sum rate is {rates.sum():.3g} bit/s/Hz, and {best:.3g} with joint=True (--joint)."
        )
    return text


def _calls(out: str, env_id: str, settings: dict[str, Any]) -> str:
    keywords = "".join(f", {name}={value}" for name, value in settings.items())
    return (
        f"Wrote {out}. To play it:\n"
        f'  gym.make("{env_id}", trace={json.dumps(out, ensure_ascii=False)}{keywords})\n'
        f"  starris evaluate --trace {_shell_word(out)}"
    )


def paragraphs(converted: Converted, out: str | None) -> Iterator[str]:
    """One at a time, as the solver may have to be compiled first."""
    channels = converted.channels
    yield _fields(converted)
    if isinstance(channels, MultiUserChannels):
        yield _formulas(converted)
    yield _snrs(channels)
    env_id = id_for(channels, {})
    settings = sizes_to_set(channels, PRESETS[env_id])
    try:
        yield _floors(channels, env_id, settings)
    except (ValueError, RuntimeError) as error:
        yield f"The floors could not be tried: {error}"
    yield _calls(out, env_id, settings) if out else "Nothing was written: name the trace after the file to write it."
