"""The single link's settings, each checked once."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.core.checks import one_of, optional, pair, real, span
from starris_env.link.settings import DECIBELS, DISTANCE, LinkSettings, setting

_SHAPE = real(0.5, 1000)
_RATE = real(0, 1000)


def _one_or_two(name: str, value: Any) -> Any:
    """One number stays one, as a flag or a file may be meant for a link with more users."""
    return (_RATE if isinstance(value, numbers.Real) else pair(_RATE))(name, value)


def _two_sided(name: str, value: Any) -> str:
    if isinstance(value, str) and value == "reflect":
        raise ValueError(
            f"{name}='reflect' would cut off the single link's uplink user, who is behind the surface: for an ordinary "
            "RIS use a multi-user id, such as StarRIS-Downlink-v0 with downlink_sides=(0,)"
        )
    return one_of("es", "ms", "ts")(name, value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config(LinkSettings):
    """The link's settings. Each field is a keyword of `gym.make`; pairs put the downlink (user 1) first."""

    SCENARIO = "single-link"
    # These are settings of the multi-user link, and constants here.
    num_antennas = 1
    downlink_sides = (0,)
    uplink_sides = (1,)
    joint = False
    access = "sdma"
    eavesdroppers = ()
    raw_gains = False
    CHANNEL_SETTINGS = (
        *("snr_db", "uplink_power_ratio", "self_interference_db", "link_gain_db", "reference_loss_db"),
        *("ap_surface_m", "ap_user1_m", "surface_user1_m", "surface_user2_m", "path_loss_exponent"),
        *("nakagami_ap", "nakagami_user1", "nakagami_user2", "nakagami_direct", "doppler_hz", "slot_s"),
    )

    protocol: str = setting("es", _two_sided, "energy splitting (es), mode (ms) or time (ts) switching")
    snr_db: float = setting(15.0, DECIBELS, "transmit SNR of the access point")
    uplink_power_ratio: float = setting(0.5, real(1e-6, 1e6), "user 2's transmit power over the access point's")
    weights: tuple[float, float] = setting((0.7, 0.3), checks.rate_weights, "weight of each user's rate; they sum to 1")
    qos_kappa: float = setting(0.1, real(0, 1e6), "the QoS floors are log2(1 + kappa * transmit SNR)")
    min_rates: float | tuple[float, float] | None = setting(
        None, optional(_one_or_two), "QoS floor in bit/s/Hz, for both users or for each, in place of qos_kappa"
    )
    self_interference_db: float | None = setting(
        -20.0, optional(real(-200, 100)), "mean power of the residual self-interference channel; none turns it off"
    )
    link_gain_db: float = setting(85.0, real(-100, 200), "gain added to each link; 0 is the paper's literal budget")

    ap_surface_m: float = setting(80.0, DISTANCE, "distance from the access point to the surface")
    ap_user1_m: float = setting(100.0, DISTANCE, "distance from the access point to user 1")
    surface_user1_m: float = setting(30.0, DISTANCE, "distance from the surface to user 1")
    surface_user2_m: float = setting(20.0, DISTANCE, "distance from the surface to user 2")
    reference_loss_db: float = setting(42.0, real(0, 200), "path loss at 1 m")
    path_loss_exponent: float = setting(3.5, real(0, 8), "path loss exponent")
    nakagami_ap: float = setting(4.0, _SHAPE, "Nakagami shape between the access point and the surface")
    nakagami_user1: float = setting(2.0, _SHAPE, "Nakagami shape between the surface and user 1")
    nakagami_user2: float = setting(3.0, _SHAPE, "Nakagami shape between the surface and user 2")
    nakagami_direct: float = setting(1.0, _SHAPE, "Nakagami shape of the direct link")

    rician_k_db: float | None = setting(None, optional(DECIBELS), "Rician factor of the links through the surface")
    rician_share: float = setting(1.0, real(0, 1), "share of the episodes that are Rician; the rest are Nakagami")
    carrier_hz: float = setting(3e9, real(1e6, 1e13), "carrier frequency, for line of sight and moving users")
    user_speeds_mps: tuple[float, float] = setting((0.0, 0.0), pair(real(0, 200)), "speed of each user")
    roam_m: float = setting(5.0, real(0.01, 1e5), "half the side of the square in which a moving user stays")
    snr_range_db: tuple[float, float] | None = setting(
        None, optional(span(DECIBELS)), "draw each episode's SNR uniformly from this range, and observe it"
    )
    feedback: str = setting(
        "channels", one_of("channels", "pilots", "powers"), "observe the channels, three pilots, or only their powers"
    )
    pilot_symbols: float = setting(10.0, real(1e-3, 1e12), "a measurement's noise variance is one over this")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.min_rates, float):
            object.__setattr__(self, "min_rates", (self.min_rates,) * 2)

    def _refuse_conflicts(self) -> None:
        super()._refuse_conflicts()
        if self.objective in ("energy-efficiency", "secrecy"):
            raise ValueError(f"the objective {self.objective!r} needs a precoder: use a multi-user id with joint=True")
        if not self.shows_channels:
            self._refuse_with_feedback()
        if not all(1e-30 < rms < 1e12 for rms in self.model_rms[:4]):
            raise ValueError(
                "snr_db, link_gain_db and the path loss put a channel's mean power outside -600 to 240 dB: "
                "check that they are given in dB"
            )

    def _refuse_with_feedback(self) -> None:
        if self.csi_nmse_db is not None:
            raise ValueError(
                f"csi_nmse_db does not go with feedback={self.feedback!r}: there is no channel estimate, and "
                "pilot_symbols sets the measurements' noise"
            )
        if self.snr_range_db is not None:
            raise ValueError(
                f"snr_range_db does not go with feedback={self.feedback!r}: the observation would have to tell the "
                "channels' strength"
            )
        if self.protocol == "ts":
            raise ValueError(f"feedback={self.feedback!r} measures a full-duplex slot: use protocol 'es' or 'ms'")

    def idle_settings(self) -> dict[str, str]:
        idle = {"qos_kappa": "as min_rates gives the floors"} if self.min_rates is not None else {}
        if self.snr_range_db is not None:
            idle["snr_db"] = "as each episode draws its SNR from snr_range_db"
        if self.rician_k_db is None:
            idle["array_columns"] = idle["rician_share"] = "without the line of sight of rician_k_db"
            if not self.users_move:
                idle["carrier_hz"] = "without moving users or a line of sight"
        if self.shows_channels:
            idle["pilot_symbols"] = "with feedback='channels'"
        if self.fading == "independent":
            idle["slot_s"] = "with fading='independent'"
        return super().idle_settings() | {name: idle[name] for name in self.changed(idle)}

    @property
    def user_weights(self) -> tuple[float, float]:
        return self.weights

    @property
    def full_watts(self) -> tuple[float, float]:
        raise ValueError("the single link has SNRs and no watts: use a multi-user id")

    @property
    def shows_channels(self) -> bool:
        return self.feedback == "channels"

    @property
    def users_move(self) -> bool:
        return any(self.user_speeds_mps)

    @property
    def floors(self) -> tuple[float, float]:
        """The QoS floors in bit/s/Hz at `snr_db`."""
        downlink, uplink = self.floors_at(self.snr_db)
        return float(downlink), float(uplink)

    def floors_at(self, snr_db: float | np.ndarray) -> np.ndarray:
        """The QoS floors `(..., 2)` in bit/s/Hz at any transmit SNRs: `min_rates`, or log2(1 + κ γ̄ᵢ)."""
        if self.min_rates is not None:
            return np.tile(self.min_rates, (*np.shape(snr_db), 1))
        snr = 10 ** (np.asarray(snr_db, float)[..., None] / 10) * (1, self.uplink_power_ratio)
        return np.log2(1 + self.qos_kappa * snr)

    @property
    def model_rms(self) -> tuple[float, float, float, float, float]:
        """RMS of downlink, interference, uplink, direct and √self_interference at the nominal SNR and distances."""
        snr = 10 ** (self.snr_db / 10)
        ap = self._mean_power(self.ap_surface_m, self.nakagami_ap)
        user1 = self._mean_power(self.surface_user1_m, self.nakagami_user1)
        user2 = self._mean_power(self.surface_user2_m, self.nakagami_user2) * self.uplink_power_ratio
        direct = self._mean_power(self.ap_user1_m, self.nakagami_direct)
        residual = 0.0 if self.self_interference_db is None else 10 ** (self.self_interference_db / 10)
        return (
            math.sqrt(snr * user1 * ap),
            math.sqrt(snr * user1 * user2),
            math.sqrt(snr * ap * user2),
            math.sqrt(snr * direct),
            math.sqrt(snr * residual),
        )

    def _mean_power(self, distance_m: float, shape: float) -> float:
        loss_db = self.reference_loss_db + 10 * self.path_loss_exponent * math.log10(distance_m) - self.link_gain_db
        return shape * 10 ** (-loss_db / 10)
