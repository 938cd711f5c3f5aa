"""Every setting of the link, checked once."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from starris_env import checks
from starris_env.checks import Check, one_of, optional, pair, real, span, switch, whole

MAX_ELEMENTS = 16_384
_DECIBELS = real(-100, 100)
_DISTANCE = real(1, 1e5)
_SHAPE = real(0.5, 1000)


def _setting(default: Any, check: Check, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"check": check, "help": meaning})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """The link's settings. Each field is a keyword of `gym.make`; pairs put the downlink (user 1) first."""

    num_elements: int = _setting(64, whole(1, MAX_ELEMENTS), "elements of the surface, M")
    protocol: str = _setting("es", one_of("es", "ms", "ts"), "energy splitting (es), mode (ms) or time (ts) switching")
    snr_db: float = _setting(15.0, _DECIBELS, "transmit SNR of the access point")
    uplink_power_ratio: float = _setting(0.5, real(1e-6, 1e6), "user 2's transmit power over the access point's")
    weights: tuple[float, float] = _setting((0.7, 0.3), checks.rate_weights, "weights of the two rates; they sum to 1")
    qos_kappa: float = _setting(0.1, real(0, 1e6), "the QoS floors are log2(1 + kappa * transmit SNR)")
    min_rates: tuple[float, float] | None = _setting(
        None, optional(pair(real(0, 1000))), "QoS floors in bit/s/Hz, in place of qos_kappa"
    )
    qos_penalty: float = _setting(1.0, real(0, 1e6), "reward lost for each bit/s/Hz below a floor")
    self_interference_db: float | None = _setting(
        -20.0, optional(real(-200, 100)), "mean power of the residual self-interference channel; none turns it off"
    )
    link_gain_db: float = _setting(85.0, real(-100, 200), "gain added to each link; 0 is the paper's literal budget")

    ap_surface_m: float = _setting(80.0, _DISTANCE, "distance from the access point to the surface")
    ap_user1_m: float = _setting(100.0, _DISTANCE, "distance from the access point to user 1")
    surface_user1_m: float = _setting(30.0, _DISTANCE, "distance from the surface to user 1")
    surface_user2_m: float = _setting(20.0, _DISTANCE, "distance from the surface to user 2")
    reference_loss_db: float = _setting(42.0, real(0, 200), "path loss at 1 m")
    path_loss_exponent: float = _setting(3.5, real(0, 8), "path loss exponent")
    nakagami_ap: float = _setting(4.0, _SHAPE, "Nakagami shape between the access point and the surface")
    nakagami_user1: float = _setting(2.0, _SHAPE, "Nakagami shape between the surface and user 1")
    nakagami_user2: float = _setting(3.0, _SHAPE, "Nakagami shape between the surface and user 2")
    nakagami_direct: float = _setting(1.0, _SHAPE, "Nakagami shape of the direct link")
    fading: str = _setting(
        "gauss-markov", one_of("gauss-markov", "jakes", "independent"), "gauss-markov, jakes or independent slots"
    )
    doppler_hz: float = _setting(10.0, real(0, 1e6), "Doppler spread of every link whose ends stand still")
    slot_s: float = _setting(0.01, real(1e-9, 1e3), "length of a slot")

    rician_k_db: float | None = _setting(None, optional(_DECIBELS), "Rician factor of the links through the surface")
    array_columns: int | None = _setting(
        None, optional(whole(1, MAX_ELEMENTS)), "elements in a row of the planar array; none is the squarest fit"
    )
    carrier_hz: float = _setting(3e9, real(1e6, 1e13), "carrier frequency, for line of sight and moving users")
    user_speeds_mps: tuple[float, float] = _setting((0.0, 0.0), pair(real(0, 200)), "speeds of users 1 and 2")
    roam_m: float = _setting(5.0, real(0.01, 1e5), "half the side of the square in which a moving user stays")
    snr_range_db: tuple[float, float] | None = _setting(
        None, optional(span(_DECIBELS)), "draw each episode's SNR uniformly from this range, and observe it"
    )
    trace: str | None = _setting(None, optional(checks.file_path), "play the channels of this .npz, .mat or .csv file")
    trace_episode_slots: int = _setting(100, whole(1), "cut a trace that has no episode axis into episodes this long")

    csi_delay: int = _setting(0, whole(0, 1000), "age of the observed channels in slots")
    csi_nmse_db: float | None = _setting(None, optional(real(-100, 20)), "estimation error over nominal channel power")
    csi_history: int = _setting(0, whole(0, 1000), "older channel estimates that the observation also holds")

    phase_bits: int | None = _setting(None, optional(whole(1, 16)), "quantise every phase to this many bits")
    coupled_phases: bool = _setting(False, switch, "keep an element's two phases a quarter turn apart")
    lossy_amplitude: bool = _setting(False, switch, "let an element's amplitude depend on its phase")
    reconfiguration_cost: float = _setting(0.0, real(0, 1e6), "mean reward lost by changing to an unrelated surface")

    def __new__(cls, **settings: Any) -> "Config":
        cls.check_names(settings)
        return super().__new__(cls)

    @classmethod
    def check_names(cls, names: Iterable[str], *others: str) -> None:
        """Refuse a name that is neither a field nor one of `others`, and suggest the nearest."""
        for name in names:
            checks.known("setting", name, [*cls.__dataclass_fields__, *others])

    @classmethod
    def check_value(cls, name: str, value: Any) -> Any:
        """One field's value in its plain form, if it is allowed on its own."""
        cls.check_names([name])
        return cls.__dataclass_fields__[name].metadata["check"](name, value)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, self.check_value(field.name, getattr(self, field.name)))
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        if self.coupled_phases and self.phase_bits == 1 and self.protocol == "es":
            raise ValueError("coupled_phases needs a quarter turn, which phase_bits=1 cannot give: use 2 or more bits")
        if self.users_move and self.fading == "independent":
            raise ValueError("user_speeds_mps sets a Doppler spread, which fading='independent' ignores: use 'jakes'")
        if self.array_columns is not None and self.num_elements % self.array_columns:
            raise ValueError(f"array_columns is {self.array_columns}, expected a divisor of {self.num_elements}")
        if not all(1e-30 < rms < 1e12 for rms in self.nominal_rms[:4]):
            raise ValueError(
                "snr_db, link_gain_db and the path loss put a channel's mean power outside -600 to 240 dB: "
                "check that they are given in dB"
            )

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values; `Config(**values)` gives the config back, also after a trip through JSON."""
        return dataclasses.asdict(self)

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
    def nominal_rms(self) -> tuple[float, float, float, float, float]:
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
