"""What a flight's source and its planners both know. A place is x + jy, and a facing the angle of the normal."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from starris_env.core.jit import kernel
from starris_env.flight.config import FlightConfig

_HOVERING_MPS = 4.03  # the rotor's mean induced velocity


def propulsion_w(speed_mps: Any) -> Any:
    """A rotary wing's power in level flight, after Zeng, Xu and Zhang (2019): blades, lift and drag."""
    ratio = (speed_mps / _HOVERING_MPS) ** 2 / 2
    lift = ((1 + ratio**2) ** 0.5 + ratio) ** -0.5
    return 79.86 * (1 + 3 * (speed_mps / 120) ** 2) + 88.63 * lift + 0.00924 * speed_mps**3


def fair_total(data: np.ndarray) -> Any:
    """Π(1 + D)^(1/K) of the users' data `(..., K)`. Under "fair-data", a slot earns its growth."""
    return np.exp(np.log1p(data).sum(axis=-1) / data.shape[-1])


class Site(NamedTuple):
    """The numbers of a config that the kernels below need."""

    surface_flies: bool
    fixed: complex
    fixed_height: float
    height: float
    half: float  # of the square's side
    stride: float
    turn: float  # the most in a slot
    slot_s: float
    price: float  # of a watt for one slot
    landing: complex  # NaN if there is none
    pattern: bool
    antennas: int
    snr: float  # through the whole surface, for hops of 1 m
    slope: float  # of a hop's power, in decades for each decade of the squared distance
    scattered: float  # the gain of a second beam, which has no line of sight, over the first
    direct_snr: float
    direct_slope: float

    @classmethod
    def of(cls, config: FlightConfig) -> "Site":
        k, antennas = config.rician_factor, config.num_antennas
        # One beam gathers the line of sight of all antennas, and the elements add up mean magnitudes of Rician hops.
        kept = math.prod(1 - (1 - math.pi / 4) * (2 * each + 1) / (each + 1) ** 2 for each in (k, antennas * k))
        snr = (config.amplitudes[0] * config.num_elements * config.surface_gain(1) ** 2) ** 2
        x, y, z = config.fixed_at_m
        return cls(
            surface_flies=config.flies == "surface",
            fixed=complex(x, y),
            fixed_height=z,
            height=config.height_m,
            half=config.square_m / 2,
            stride=config.stride_m,
            turn=math.radians(config.max_turn_deg) * (config.flies == "surface"),
            slot_s=config.slot_s,
            price=config.energy_price * config.slot_s,
            landing=complex(*config.landing_m or [math.nan]),
            pattern=config.element_pattern,
            antennas=antennas,
            snr=float(snr * kept * (antennas * k + 1) / (k + 1)),
            slope=config.surface_loss_db[1] / 20,
            scattered=(antennas > 1) / (antennas * k + 1),
            direct_snr=float(config.amplitudes[0] * config.direct_gain(1) * config.direct_paths) ** 2,
            direct_slope=config.direct_loss_db[1] / 20,
        )


@kernel
def moved(site: Site, place: complex, stride: complex, slots_left: int) -> complex:
    """Where a stride ends: within the speed limit and the square, and on the way to land if time runs short."""
    wanted = place + stride * (site.stride / max(abs(stride), site.stride))
    wanted = complex(min(max(wanted.real, -site.half), site.half), min(max(wanted.imag, -site.half), site.half))
    if abs(site.landing - wanted) > site.stride * (slots_left - 1):
        return place + (site.landing - place) * (site.stride / max(abs(site.landing - place), site.stride))
    return wanted


@kernel
def ends(site: Site, place: complex) -> tuple[complex, float, complex, float]:
    """The place and the height of the surface, and then of the access point."""
    if site.surface_flies:
        return place, site.height, site.fixed, site.fixed_height
    return site.fixed, site.fixed_height, place, site.height


@kernel
def lone_snr(site: Site, place: complex, facing: float, user: complex) -> float:
    """About the SNR that a user would get with the link to itself."""
    surface, height, ap, ap_height = ends(site, place)
    to_ap, to_user, normal = ap - surface, user - surface, cmath.rect(1.0, -facing)
    far = max(to_ap.real**2 + to_ap.imag**2 + (ap_height - height) ** 2, 1.0)
    near = max(to_user.real**2 + to_user.imag**2 + height**2, 1.0)
    cosines = (to_ap * normal).real * (to_user * normal).real / math.sqrt(far * near)
    snr = site.snr * (far * near) ** -site.slope * (math.pi**2 * abs(cosines) if site.pattern else 1.0)
    if site.direct_snr and cosines >= 0:
        direct = site.direct_snr * max(abs(user - ap) ** 2 + ap_height**2, 1.0) ** -site.direct_slope
        snr += 2 * math.sqrt(snr * direct) + site.antennas * direct
    return snr


@kernel
def best_turn(site: Site, place: complex, facing: float, user: complex) -> float:
    """The turn, within ±π/2, after which the element pattern favours a user most. Both faces are alike."""
    surface, _, ap, _ = ends(site, place)
    to_ap, to_user = ap - surface, user - surface
    side = 1.0 if (to_ap * to_user.conjugate()).real >= 0 else -1.0
    return cmath.phase(side * to_ap * to_user * cmath.rect(1.0, -2 * facing)) / 2


@kernel
def observed(
    site: Site, slots: int, slot: int, place: complex, facing: float, users: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """A `State` as 16 + 5K numbers of about size 1, which docs/flight.md lists."""
    count, mean = len(users), data.sum() / len(users)
    out = np.empty(16 + 5 * count)
    out[0], out[1], out[2] = 1 - 2 * slot / slots, place.real / site.half, place.imag / site.half
    out[3], out[4], out[5] = math.cos(2 * facing), math.sin(2 * facing), mean / slots
    for k in range(count):
        own, offset = out[16 + k :: count], (users[k] - place) / site.half
        own[0], own[1], own[2] = offset.real, offset.imag, 2 * (data[k] - mean) / slots
        own[3] = math.log2(1 + lone_snr(site, place, facing, users[k])) / 3 - 2
        own[4] = best_turn(site, place, facing, users[k])
    strongest, neediest = np.argmax(out[16 + 3 * count : 16 + 4 * count]), np.argmin(data)
    for part in range(5):
        out[6 + part], out[11 + part] = out[16 + part * count + strongest], out[16 + part * count + neediest]
    return out


class State(NamedTuple):
    """All that is known of a flight but its fading."""

    slot: int
    place: complex
    facing: float
    users: np.ndarray  # (K,)
    data: np.ndarray  # (K,): the sum of each user's rates so far

    @classmethod
    def read(cls, config: FlightConfig, observation: np.ndarray) -> "State":
        """From the numbers that end an observation. They give the facing but for a half turn."""
        half, slots, count = config.square_m / 2, config.flight_slots, config.num_users
        left, x, y, cosine, sine, mean = observation[-16 - 5 * count :][:6].tolist()
        east, north, lead = observation[-5 * count :].astype(float).reshape(5, count)[:3]
        place, data = half * complex(x, y), np.maximum(slots * (mean + lead / 2), 0)
        facing = math.atan2(sine, cosine) / 2
        return cls(round((1 - left) * slots / 2), place, facing, place + half * (east + 1j * north), data)
