"""Values that are allowed, but far more likely to be another unit than what was meant.

Each is played as it is given, and a warning names it. A value that is plausible in both units cannot be told apart.
"""

import math
import warnings
from collections.abc import Callable, Container
from typing import Any

import numpy as np

from starris_env.link.settings import LinkSettings

_LEAST_SLOPE_DB = 10  # a decade: an exponent of 1, which is half that of free space
_LOSS_AT_1_M_DB = (10, 100)  # those of free space at 75 MHz and at 2.4 THz
_MOST_POWER_DBM = 80  # 100 kW
_NOISE_DENSITY_DBM = (-175, -169)  # what papers give for each hertz
_ONE_WATT_DBM = 30


def _ratio_in_db(value: float) -> str | None:
    if 0 < value < 1:
        return f"looks like a plain factor, and is read in dB: that factor is {10 * math.log10(value):.3g} dB"
    return None


def _loss_in_db(value: float) -> str | None:
    if 0 < value < 1:
        return f"looks like a plain gain, and is read in dB: that gain is a loss of {-10 * math.log10(value):.3g} dB"
    return None


def _weak_ratio_in_db(value: float) -> str | None:
    """Of a ratio that is below 1 in any real link."""
    if value >= 1:
        return f"is a factor of {10 ** (value / 10):.3g}: for {value:g} dB less, write {-value:g}"
    return _ratio_in_db(value)


def _power_in_dbm(value: float) -> str | None:
    if 0 < value < 1:
        return f"looks like watts, and is read in dBm: {value:g} W is {10 * math.log10(value) + 30:.3g} dBm"
    if value >= _MOST_POWER_DBM:
        return f"is {10 ** (value / 10 - 3):.3g} W: {value:g} mW would be {10 * math.log10(value):.3g} dBm"
    return None


def _noise_in_dbm(value: float) -> str | None:
    if _NOISE_DENSITY_DBM[0] <= value <= _NOISE_DENSITY_DBM[1]:
        return "looks like a density in dBm/Hz, and is read as the whole noise: add 10 lg of the bandwidth in Hz"
    if value > _ONE_WATT_DBM:
        return f"is more than a watt of noise: did you mean {-value:g}?"
    return _power_in_dbm(value)


def _path_loss_law(law: tuple[float, float]) -> str | None:
    """A slope of 0 is a loss that does not depend on the distance, and (0, 0) is none at all."""
    at_1_m, slope = law
    if 0 < slope < _LEAST_SLOPE_DB:
        return (
            f"has a path-loss exponent of {slope / 10:g}, as its second number is ten times the exponent: "
            f"for an exponent of {slope:g}, write {10 * slope:g}"
        )
    if slope and at_1_m > _LOSS_AT_1_M_DB[1]:
        return f"loses {at_1_m:g} dB in the first metre: if your law has d in km, write {at_1_m - 3 * slope:g} for that"
    if slope and 1 <= at_1_m < _LOSS_AT_1_M_DB[0]:
        return f"loses only {at_1_m:g} dB in the first metre: that loss comes first, and then ten times the exponent"
    return _loss_in_db(at_1_m)


def _exponent(value: float) -> str | None:
    return "is far below the 2 of free space: give the exponent itself" if 0 < value < 1 else None


def _degrees(angles: float | tuple[float, ...]) -> str | None:
    """Nobody gives a few degrees to two decimals."""
    values = np.atleast_1d(angles)
    if abs(values).max() <= 2 * math.pi and not np.allclose(values, values.round(1)):
        in_degrees = ", ".join(f"{each:.4g}" for each in np.degrees(values))
        return f"looks like radians, and is read in degrees: it would be {in_degrees}"
    return None


def _watts_below(most: float) -> Callable[[float], str | None]:
    def doubt(value: float) -> str | None:
        if value >= most:
            return f"looks like dBm or mW, and is read in watts: {value:g} mW is {value / 1000:g} W"
        return None

    return doubt


_DOUBTS: dict[str, Callable[[Any], str | None]] = {
    **dict.fromkeys(("surface_loss_db", "ap_surface_loss_db", "direct_loss_db"), _path_loss_law),
    **dict.fromkeys(("reference_loss_db", "blockage_db", "far_side_blockage_db"), _loss_in_db),
    **dict.fromkeys(("ap_power_dbm", "user_power_dbm", "surface_power_dbm"), _power_in_dbm),
    **dict.fromkeys(("noise_dbm", "surface_noise_dbm"), _noise_in_dbm),
    **dict.fromkeys(("self_interference_db", "csi_nmse_db"), _weak_ratio_in_db),
    **dict.fromkeys(("ap_azimuth_deg", "user_azimuth_deg", "surfaces_facing_deg"), _degrees),
    **dict.fromkeys(("facing_deg", "max_turn_deg"), _degrees),
    "path_loss_exponent": _exponent,
    "element_w": _watts_below(1),
    "user_circuit_w": _watts_below(10),
}


def warn_of_units(config: LinkSettings, idle: Container[str]) -> None:
    """Name each setting that seems to be in another unit, unless it is `idle` and so does no harm."""
    for name, doubt in _DOUBTS.items():
        value = getattr(config, name, None)
        if value is None or name in idle:
            continue
        reason = doubt(value)
        if reason:
            warnings.warn(f"{name}={value!r} {reason}", stacklevel=2)
