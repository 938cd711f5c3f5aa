"""Users' own channels held against the settings: their scale, and settings that cannot reach them.

Such channels are played as they are given. A setting that would have shaped them is named in a warning, unless they
already agree with it.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from starris_env.link.scenario import Scenario

_HOPELESS_SNR_DB = (-30, 150)
_MOST_RAW_GAIN = 10  # a plain gain is below 1, or near it if the path loss is left out
_AGREEING_DB = 1.5  # two powers this near each other count as the same
_OFF_SCALE_DB = 14  # an observation five times as large or as small as it should be
_WATTS = ("ap_power_dbm", "user_power_dbm")


def fitted_rms(scenario: Scenario, trace: Any) -> tuple[float, ...]:
    """The nominal RMS times the powers of two that bring the observation nearest to 1.

    Rounded so, traces of one site share a scale, and those of the built-in channels keep theirs.
    """
    pairs = zip(scenario.measured_rms(trace), scenario.config.nominal_rms, strict=True)
    return tuple(
        (nominal or 1) * 2.0 ** round(math.log2(found / (nominal or 1))) if found else nominal
        for found, nominal in pairs
    )


def warn_of_scale(scenario: Scenario, slots: Any, origin: str) -> None:
    """Warn if no surface could get a rate from these flat slots, or meet the floors in any of them."""
    scenario.warn_of_missing_paths(slots)
    snr = scenario.snr_ceilings(slots)
    typical_db = 10 * np.log10(np.median(snr.max(axis=-1)) + 1e-300)
    floors, best = np.array(scenario.config.floors), np.log2(1 + snr)
    gain = max(np.divide(scenario.measured_rms(slots), scenario.config.hop_scales)) if scenario.config.raw_gains else 0
    if gain > _MOST_RAW_GAIN:
        warnings.warn(
            f"raw_gains=True, and a hop of {origin} has an RMS of {gain:.3g}, as if powers had scaled it already: "
            "leave raw_gains out, or import the trace again without its powers",
            stacklevel=2,
        )
    elif not _HOPELESS_SNR_DB[0] < typical_db < _HOPELESS_SNR_DB[1]:
        cause = "still hold their path loss" if typical_db < 0 else "are scaled twice, or hold dB values"
        warnings.warn(
            f"{origin} has a hopeless scale: the best surface gives an SNR of about {typical_db:.0f} dB, as when "
            f"channels {cause}. Each must be scaled by the root of its transmit power over the noise: do that, or "
            "store the raw hops with ap_power_dbm, user_power_dbm and noise_dbm (starris import does). A multi-user "
            "env scales plain gains itself with raw_gains=True",
            stacklevel=2,
        )
    elif len(best) > 1 and not (best >= floors).all(axis=-1).any():
        warnings.warn(
            f"the QoS floors {np.round(floors, 2).tolist()} are never reachable in {origin}, whose users get at most "
            f"{np.round(best.max(axis=0), 2).tolist()} bit/s/Hz: check the channels' scale, or lower min_rates",
            stacklevel=2,
        )


def _excess_db(rms: Any, measured: Any) -> np.ndarray:
    return 20 * np.log10((np.asarray(rms) + 1e-300) / (np.asarray(measured) + 1e-300))


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def warn_of_error_size(scenario: Scenario, slots: Any, origin: str) -> None:
    """`csi_nmse_db` is relative to the nominal RMS. Warn if these flat slots have another, which nobody chose."""
    config, measured = scenario.config, np.array(scenario.measured_rms(slots))
    # The last channel, the self-interference, is not estimated.
    excess = _excess_db(config.nominal_rms, measured)[:-1][measured[:-1] > 0]
    if (abs(excess) > _AGREEING_DB).any():
        warnings.warn(
            f"csi_nmse_db={config.csi_nmse_db:g} gives errors of {config.csi_nmse_db + excess.min():.0f} to "
            f"{config.csi_nmse_db + excess.max():.0f} dB on the channels of {origin}, whose powers are not the nominal "
            f"ones: set channel_rms={_rounded(measured)}",
            stacklevel=2,
        )


def is_observed_off_scale(scenario: Scenario, slots: Any) -> bool:
    """Whether a scale that nobody chose shows a channel of these flat slots far from the size 1."""
    config, measured = scenario.config, np.array(scenario.measured_rms(slots))
    if config.channel_rms is not None or not config.shows_channels:
        return False
    excess = _excess_db(config.nominal_rms, measured)[measured > 0]
    return bool((abs(excess) > _OFF_SCALE_DB).any())


def warn_of_observed_scale(scenario: Scenario, slots: Any, origin: str) -> None:
    """The scale is not changed, as agents may have been trained on it."""
    if is_observed_off_scale(scenario, slots):
        warnings.warn(
            f"the observation divides the channels of {origin} by the RMS of the built-in ones, which leaves them far "
            f"from the size 1 that networks learn best from: set channel_rms={_rounded(scenario.measured_rms(slots))}, "
            "unless your agent was trained without it",
            stacklevel=2,
        )


def _describes(config: Any, name: str, measured: np.ndarray) -> bool:
    """Whether the channels that a setting scales have the RMS that it gives them, and not that of its default."""
    given = np.array(config.model_rms)
    try:
        usual = np.array(dataclasses.replace(config, **{name: getattr(type(config), name)}).model_rms)
    except ValueError:  # the scene cannot do without this place
        usual = 0 * given
    scaled = (given != usual) & (measured > 0)
    if not scaled.any():
        return False
    with_it, without = (np.median(abs(_excess_db(rms, measured)[scaled])) for rms in (given, usual))
    return bool(with_it < min(without, _AGREEING_DB))


class _Reader(NamedTuple):
    """Something that turns powers over the noise back into watts, by a setting that does not scale the channels."""

    purpose: str
    is_certain: bool  # a user's function may well count no watts


def _readers(config: Any) -> dict[str, _Reader]:
    """The powers that must be those which scaled the channels, each with what reads it."""
    if config.raw_gains or "noise_dbm" not in config.CHANNEL_SETTINGS:
        return {}
    senders = {"ap_power_dbm": config.downlink_sides, "user_power_dbm": config.uplink_sides}
    sending = [name for name, users in senders.items() if users]
    readers: dict[str, _Reader] = {}
    if config.own_functions:
        readers |= dict.fromkeys([*sending, "noise_dbm"], _Reader("the watts that your functions count", False))
    if config.objective == "energy-efficiency":
        readers |= dict.fromkeys(sending, _Reader("the watts that an objective counts", True))
    if config.amplifier is not None:
        readers["noise_dbm"] = _Reader("the level of the active surface's budget and noise", True)
    return readers


def _in_question(config: Any, powers: dict[str, float]) -> list[str]:
    """The settings that a user may believe to shape the channels."""
    changed = config.changed(config.CHANNEL_SETTINGS)
    if config.raw_gains:
        changed = [name for name in changed if name not in (*_WATTS, "noise_dbm")]
    if not config.shows_channels:  # a tracker reads these
        changed = [name for name in changed if name not in ("doppler_hz", "slot_s")]
    read = [name for name, reader in _readers(config).items() if reader.is_certain or name in powers]
    return list(dict.fromkeys([*changed, *read]))


def idle_settings(scenario: Scenario, trace: Any, origin: str, powers: dict[str, float]) -> dict[str, str]:
    """The settings that do not reach users' own channels, each with the reason.

    `trace` is `None` for a user's model, and `powers` are those that a file states. Whatever counts watts reads
    the powers, so it puts even their defaults in question.
    """
    config = scenario.config
    can_measure = trace is not None and config.changed(config.CHANNEL_SETTINGS)
    measured = np.array(scenario.measured_rms(trace)) if can_measure else None
    readers = _readers(config)
    idle = {}
    for name in _in_question(config, powers):
        if name in powers:
            agrees = math.isclose(powers[name], getattr(config, name), abs_tol=1e-3)
        else:
            agrees = measured is not None and _describes(config, name, measured)
        if agrees:
            continue
        idle[name] = f"on the channels, as {origin} holds them as they are played"
        if name in readers:
            right = f"the file's {powers[name]:g}" if name in powers else "the power that they were scaled with"
            idle[name] += f". It only sets {readers[name].purpose}, so it must be {right}"
    return idle
