"""The multi-user link's settings, in physical units. None is fitted."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.core.checks import each_or_all, one_of, optional, pair, real, span, switch, whole
from starris_env.link.settings import DECIBELS, DISTANCE, Amplifier, LinkSettings, setting
from starris_env.multi_user import places
from starris_env.multi_user.channels import DIRECT_HOPS, PerHop, check_half_duplex, count_surfaces
from starris_env.problem.access import ACCESS
from starris_env.problem.functions import name_or_function
from starris_env.problem.objectives import OBJECTIVES

MAX_ANTENNAS = 1024
_DBM = real(-200, 100)
_WATTS = real(0, 1e6)
AMPLIFIER = ("amplifier_gain_db", "surface_noise_dbm", "surface_power_dbm")
POWER_MODEL = ("amplifier_efficiency", "ap_circuit_w", "user_circuit_w", "element_w")
_LOSS = pair(real(0, 200))
_PLACES = ("ap_at_m", "surfaces_at_m", "surfaces_facing_deg", *places.USERS)
_SECTORS = ("user_range_m", "user_azimuth_deg", "user_below_m")
_ABOUT_POWER = ("energy-efficiency", "secrecy", "noma", "rsma", "oma")  # of the objectives and the access schemes
_OF_DIRECT_PATHS = ("direct_loss_db", "blockage_db", "far_side_blockage_db", "direct_rician_k_db")
Places = tuple[tuple[float, ...], ...]


def _indices(name: str, value: Any) -> tuple[int, ...]:
    return tuple(sorted(set(checks.several(whole(0))(name, () if value is None else value))))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultiUserConfig(LinkSettings):
    """Each field is a keyword of `gym.make`. Values for each user put the downlink users first."""

    SCENARIO = "multi-user"
    CHANNEL_SETTINGS = (
        *("ap_power_dbm", "user_power_dbm", "noise_dbm", "self_interference_db", "ap_surface_m", "ap_azimuth_deg"),
        *("user_range_m", "user_azimuth_deg", "user_below_m", "surface_loss_db", "direct_loss_db", "blockage_db"),
        *("rician_k_db", "carrier_hz", "array_columns", "doppler_hz", "slot_s", "element_pattern", *_PLACES),
        *("user_spread_m", "ap_surface_loss_db", "ap_surface_rician_k_db", "direct_rician_k_db"),
        "far_side_blockage_db",
    )

    scenario: str = setting(SCENARIO, one_of(SCENARIO), "")
    protocol: str = setting(
        "es",
        one_of("es", "ms", "ts", "reflect", "off"),
        "es, ms, half duplex (ts), an ordinary RIS (reflect), or no surface (off)",
    )
    num_antennas: int = setting(4, whole(1, MAX_ANTENNAS), "antennas of the access point, N to send and N to receive")
    downlink_sides: tuple[int, ...] = setting(
        (0, 0), checks.sides, "side of each downlink user: 0 reflects, 1 transmits"
    )
    uplink_sides: tuple[int, ...] = setting((1, 1), checks.sides, "side of each uplink user; none for no uplink")
    joint: bool = setting(False, switch, "the action also sets the precoder and the uplink powers")
    access: Any = setting("sdma", name_or_function(ACCESS), f"{', '.join(ACCESS)}, or your own MODULE:FUNCTION")
    eavesdroppers: tuple[int, ...] = setting((), _indices, "the downlink users that only listen, counted from 0")
    weights: tuple[float, ...] | None = setting(
        None, optional(checks.user_weights), "weight of each user's rate; they sum to 1, and none makes them equal"
    )
    min_rates: float | tuple[float, ...] | None = setting(
        1.0, optional(each_or_all(real(0, 1000))), "QoS floor in bit/s/Hz, for all users or for each"
    )

    ap_power_dbm: float = setting(26.0, _DBM, "transmit power of the access point, over all antennas")
    user_power_dbm: float = setting(23.0, _DBM, "transmit power of each uplink user")
    amplifier_efficiency: float = setting(0.5, real(1e-6, 1), "for energy efficiency: watts radiated for each drawn")
    ap_circuit_w: float = setting(0.1, _WATTS, "for energy efficiency: what the access point's circuits draw")
    user_circuit_w: float = setting(0.1, _WATTS, "for energy efficiency: what each user's circuits draw")
    element_w: float = setting(0.005, _WATTS, "for energy efficiency: what each element draws")
    noise_dbm: float = setting(-95.0, _DBM, "noise power at each receiver")
    raw_gains: bool = setting(False, switch, "your own channels are plain gains, to which the env applies these powers")
    amplifier_gain_db: float | None = setting(
        None, optional(real(0, 100)), "the most that an element amplifies power; none is a passive surface"
    )
    surface_noise_dbm: float = setting(-80.0, _DBM, "of an active surface: noise power at each element")
    surface_power_dbm: float = setting(10.0, _DBM, "of an active surface: the most that it radiates in all")
    self_interference_db: float | None = setting(
        -110.0, optional(real(-300, 100)), "mean gain of the residual self-interference channel; none turns it off"
    )

    ap_surface_m: float = setting(50.0, DISTANCE, "distance from the access point to the surface")
    ap_azimuth_deg: float = setting(30.0, real(-89, 89), "angle of the access point off the surface's normal")
    user_range_m: tuple[float, float] = setting((5.0, 15.0), span(DISTANCE), "users' ground distance from the surface")
    user_azimuth_deg: float = setting(60.0, real(0, 89), "users stand within this angle of the surface's normal")
    user_below_m: float = setting(1.5, real(-1e4, 1e4), "height of the surface and the access point over the users")
    ap_at_m: tuple[float, ...] | None = setting(None, optional(checks.place), "(x, y, z) of the access point")
    surfaces_at_m: Places = setting(((0.0, 0.0, 0.0),), checks.places, "(x, y, z) of each upright surface")
    surfaces_facing_deg: float | tuple[float, ...] = setting(
        0.0, each_or_all(real(-360, 360)), "azimuth of the normal of all surfaces or of each, from x towards y"
    )
    downlink_at_m: Places | None = setting(None, optional(checks.places), "(x, y, z) of each downlink user")
    uplink_at_m: Places | None = setting(None, optional(checks.places), "(x, y, z) of each uplink user")
    user_spread_m: float | tuple[float, ...] = setting(
        0.0, each_or_all(real(0, 1e5)), "radius about its place within which a user is dropped, for all or for each"
    )
    surface_loss_db: tuple[float, float] = setting((35.6, 22.0), _LOSS, "path loss A + B lg d of a hop at the surface")
    direct_paths: bool = setting(True, switch, "the nodes also hear each other without the surface")
    direct_loss_db: tuple[float, float] = setting((32.6, 36.7), _LOSS, "path loss A + B lg d of a direct path")
    blockage_db: float = setting(20.0, real(0, 300), "further loss of each direct path")
    rician_k_db: float | None = setting(3.0, optional(DECIBELS), "Rician factor of the hops at the surface")
    ap_surface_loss_db: tuple[float, float] | None = setting(
        None, optional(_LOSS), "path loss between the access point and a surface; none is surface_loss_db"
    )
    ap_surface_rician_k_db: float | None = setting(None, optional(DECIBELS), "of that hop; none is rician_k_db")
    direct_rician_k_db: float | None = setting(None, optional(DECIBELS), "of the direct paths; none is Rayleigh")
    far_side_blockage_db: float | None = setting(
        None, optional(real(0, 300)), "blockage_db of a direct path across a surface's plane; none is no such path"
    )
    element_pattern: bool = setting(False, switch, "a hop's power is multiplied by π |cos| of its angle off the normal")
    carrier_hz: float = setting(2.4e9, real(1e6, 1e13), "carrier frequency, for line of sight and moving users")
    user_speeds_mps: float | tuple[float, ...] = setting(
        0.0, each_or_all(real(0, 200)), "speed of all users or of each"
    )
    roam_m: float = setting(1.0, real(0.01, 1e5), "half the side of the square in which a moving user stays")

    def _refuse_conflicts(self) -> None:
        if self.is_placed:
            for name, sides in places.sides_of(self).items():
                object.__setattr__(self, name, sides)
        self._refuse_unfit_counts()
        per_surface = self.num_elements // self.num_surfaces
        super()._refuse_conflicts()
        if per_surface % (self.array_columns or 1):
            raise ValueError(
                f"array_columns is {self.array_columns}, expected a divisor of each surface's {per_surface}"
            )
        if self.amplifier_gain_db is not None and (self.uplink_sides or not self.joint):
            raise ValueError("an active surface (amplifier_gain_db) needs joint=True and a link with no uplink users")
        self._refuse_unfit_problem()
        if self.eavesdroppers:
            self._refuse_unfit_eavesdroppers()
        if self.protocol == "ts":
            check_half_duplex(self.downlink_sides, self.uplink_sides)
        if not all(rms == 0 or 1e-30 < rms < 1e12 for rms in self.model_rms):
            raise ValueError(
                "the powers and the path loss put a hop's mean power outside -600 to 240 dB: "
                "check that they are given in dBm and dB"
            )

    def _refuse_unfit_counts(self) -> None:
        if not self.num_users:
            raise ValueError("downlink_sides and uplink_sides are both empty, expected at least one user")
        for name in ("weights", "min_rates", "user_speeds_mps"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != self.num_users:
                raise ValueError(f"{name} has {len(value)} values, expected one for each of {self.num_users} users")

    def _refuse_unfit_problem(self) -> None:
        for name in ("objective", "access"):
            if getattr(self, name) in _ABOUT_POWER and not self.joint:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} is about how the power is spent, which zero-forcing at full power "
                    "leaves no say in: pass joint=True"
                )
        if self.access != "sdma" and not self.downlink_sides:
            raise ValueError("access shares the downlink, and downlink_sides is empty")
        has_secrets = self.eavesdroppers and not self.uplink_sides and self.access in ("sdma", "oma")
        if self.objective == "secrecy" and not has_secrets:
            raise ValueError(
                "objective='secrecy' needs eavesdroppers=(...), uplink_sides=() and access='sdma' or 'oma'"
            )
        if self.objective == "energy-efficiency" and not self.ap_circuit_w + self.user_circuit_w:
            raise ValueError(
                "ap_circuit_w and user_circuit_w are both 0, so silence would divide by 0: give one a value"
            )

    def _refuse_unfit_eavesdroppers(self) -> None:
        is_built_in = self.objective in list(OBJECTIVES)
        if (is_built_in and self.objective != "secrecy") or self.access in ("noma", "rsma"):
            raise ValueError(
                "eavesdroppers go with objective='secrecy' or a function of your own, and not with NOMA or RSMA"
            )
        if max(self.eavesdroppers) >= len(self.downlink_sides) or len(self.eavesdroppers) == self.num_users:
            raise ValueError(
                f"eavesdroppers is {self.eavesdroppers}, expected some of the downlink users 0 to "
                f"{len(self.downlink_sides) - 1}, and not all"
            )
        for name in ("weights", "min_rates"):
            values = getattr(self, name)
            if isinstance(values, tuple) and any(values[user] for user in self.eavesdroppers):
                raise ValueError(f"{name} is {values}, expected 0 for each eavesdropper")

    def _idle_blockages(self) -> dict[str, str]:
        """The settings of direct paths that the users' sides leave without a path."""
        crosses = [bool(np.any(sides)) for sides in self.downlink_sides + self.uplink_sides]
        crosses += [down != up for down in set(self.downlink_sides) for up in set(self.uplink_sides)]
        if not any(crosses):
            return {"far_side_blockage_db": "as no direct path crosses a surface's plane"}
        if not all(crosses):
            return {}
        names = ["blockage_db"]
        if self.far_side_blockage_db is None:
            names += ["direct_loss_db", "direct_rician_k_db"]
        return dict.fromkeys(names, "as every direct path crosses a surface's plane, where far_side_blockage_db rules")

    def idle_settings(self) -> dict[str, str]:
        is_rayleigh = self.rician_k_db is None and self.ap_surface_rician_k_db is None
        idle = {"array_columns": "without the line of sight of rician_k_db"} if is_rayleigh else {}
        if is_rayleigh and self.direct_rician_k_db is None and not self.users_move:
            idle["carrier_hz"] = "without moving users or a line of sight"
        if self.fading == "independent" and "fading" not in self.CONSTANTS:  # a flight's slots still take time
            idle["slot_s"] = "with fading='independent'"
        idle |= self._idle_blockages()
        if self.ap_at_m:
            idle |= dict.fromkeys(("ap_surface_m", "ap_azimuth_deg"), "beside ap_at_m")
        if self.is_placed:
            idle |= dict.fromkeys(_SECTORS, "on placed users")
        else:
            idle["user_spread_m"] = "without places"
        if self.objective in list(OBJECTIVES) and self.objective != "energy-efficiency":
            idle |= dict.fromkeys(POWER_MODEL, f"on the objective {self.objective!r}")
        if not self.direct_paths:
            idle |= dict.fromkeys(_OF_DIRECT_PATHS, "without direct_paths")
        if self.amplifier_gain_db is None:
            idle |= dict.fromkeys(AMPLIFIER, "without amplifier_gain_db")
        if not self.uplink_sides:
            idle |= dict.fromkeys(("user_power_dbm", "self_interference_db"), "without uplink users")
        if not self.downlink_sides:
            idle |= dict.fromkeys(("ap_power_dbm", "self_interference_db"), "without downlink users")
        return super().idle_settings() | {name: idle[name] for name in self.changed(idle)}

    def _for_each_user(self, value: Any) -> tuple[float, ...]:
        return value if isinstance(value, tuple) else (value or 0.0,) * self.num_users

    def _for_each_served(self, value: Any) -> tuple[float, ...]:
        return tuple(
            0.0 if user in self.eavesdroppers else each for user, each in enumerate(self._for_each_user(value))
        )

    @property
    def full_watts(self) -> tuple[float, float]:
        """The full power of the access point and of a user."""
        return 10 ** (self.ap_power_dbm / 10 - 3), 10 ** (self.user_power_dbm / 10 - 3)

    @property
    def noise_watts(self) -> float:
        return 10 ** (self.noise_dbm / 10 - 3)

    @functools.cached_property
    def amplifier(self) -> Amplifier | None:
        if self.amplifier_gain_db is None:
            return None
        return Amplifier(
            gain=10 ** (self.amplifier_gain_db / 10),
            noise=10 ** ((self.surface_noise_dbm - self.noise_dbm) / 10),
            budget=10 ** ((self.surface_power_dbm - self.noise_dbm) / 10),
        )

    @property
    def num_surfaces(self) -> int:
        return count_surfaces(self.downlink_sides, self.uplink_sides, self.num_elements)

    @property
    def num_streams(self) -> int:
        """The precoder's columns."""
        return len(self.downlink_sides) + (self.access == "rsma")

    @property
    def num_users(self) -> int:
        return len(self.downlink_sides) + len(self.uplink_sides)

    @property
    def speeds_mps(self) -> tuple[float, ...]:
        return self._for_each_user(self.user_speeds_mps)

    @property
    def users_move(self) -> bool:
        return bool(np.any(self.user_speeds_mps))

    @property
    def floors(self) -> tuple[float, ...]:
        return self._for_each_served(self.min_rates)

    @property
    def user_weights(self) -> tuple[float, ...]:
        return self._for_each_served(self.weights or 1 / (self.num_users - len(self.eavesdroppers)))

    @property
    def amplitudes(self) -> tuple[float, float]:
        """√(P/σ²) of the access point and of a user."""
        return 10 ** ((self.ap_power_dbm - self.noise_dbm) / 20), 10 ** ((self.user_power_dbm - self.noise_dbm) / 20)

    @property
    def hop_scales(self) -> PerHop:
        """What turns each hop's plain gain into that of `MultiUserChannels`."""
        ap, user = self.amplitudes
        return PerHop(
            ap_to_surface=ap,
            surface_to_ap=1.0,
            surface_to_users=1.0,
            users_to_surface=user,
            ap_to_users=ap,
            users_to_ap=user,
            user_to_user=user,
            ap_to_ap=ap,
        )

    @property
    def removed_hops(self) -> tuple[str, ...]:
        return () if self.direct_paths else DIRECT_HOPS

    @property
    def is_placed(self) -> bool:
        """Whether the users have coordinates, from which their sides follow. Else they are dropped in sectors."""
        return bool(self.changed(_PLACES))

    @property
    def ap_place_m(self) -> tuple[float, ...]:
        azimuth = math.radians(self.ap_azimuth_deg)
        return self.ap_at_m or (self.ap_surface_m * math.cos(azimuth), self.ap_surface_m * math.sin(azimuth), 0.0)

    def surface_gain(self, distance_m: Any, loss_db: tuple[float, float] | None = None) -> Any:
        """The RMS gain of a hop to or from the surface. TR 36.873's laws start at 10 m, and are extended to 1 m."""
        at_1_m, slope = loss_db or self.surface_loss_db
        return 10 ** (-(at_1_m + slope * np.log10(np.maximum(distance_m, 1))) / 20)

    def direct_gain(self, distance_m: Any) -> Any:
        """The RMS gain of a direct path, with its blockage."""
        at_1_m, slope = self.direct_loss_db
        return 10 ** (-(at_1_m + self.blockage_db + slope * np.log10(np.maximum(distance_m, 1))) / 20)

    @functools.cached_property
    def model_rms(self) -> PerHop:
        gains = places.nominal_gains(self) if self.is_placed else self._sector_gains()
        residual = 0.0 if self.self_interference_db is None else 10 ** (self.self_interference_db / 20)
        return gains._replace(ap_to_ap=residual).times(self.hop_scales)

    def _sector_gains(self) -> PerHop:
        """For users on the normal in the middle of their range, and that far from each other."""
        x, y, _ = self.ap_place_m
        middle_m = sum(self.user_range_m) / 2
        far = self.surface_gain(self.ap_surface_m, self.ap_surface_loss_db)
        near = self.surface_gain(math.hypot(middle_m, self.user_below_m))
        if self.element_pattern:
            far *= math.sqrt(math.pi * x / self.ap_surface_m)
            near *= math.sqrt(math.pi)
        direct = self.direct_gain(math.hypot(x - middle_m, y, self.user_below_m))
        return PerHop(
            ap_to_surface=far,
            surface_to_ap=far,
            surface_to_users=near,
            users_to_surface=near,
            ap_to_users=direct,
            users_to_ap=direct,
            user_to_user=self.direct_gain(middle_m),
        )
