"""The flight's channels and reward. It has only the hooks that a user's `channel_source` has."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from starris_env.core.jit import kernel
from starris_env.flight.config import FlightConfig
from starris_env.flight.model import Site, State, ends, fair_total, moved, observed, propulsion_w
from starris_env.multi_user.channels import MultiUserChannels
from starris_env.multi_user.places import surface_gains
from starris_env.propagation.geometry import LIGHT_SPEED_MPS, array_columns, bounce, plane_waves


@kernel
def _rician(gains: np.ndarray, sights: np.ndarray, draws: np.ndarray, k: float) -> np.ndarray:
    """A row of hops for each antenna, all of which the line of sight reaches in phase, and then for each user."""
    rows = np.empty((len(draws), sights.shape[1]), np.complex128)
    for row, m in np.ndindex(rows.shape):
        node = max(row + len(gains) - len(draws), 0)
        rows[row, m] = (
            gains[node] / math.sqrt(k + 1) * (math.sqrt(k) * sights[node, m] + math.sqrt(0.5) * draws[row, m])
        )
    return rows


class _View(NamedTuple):
    """What the surface sees. Its nodes are the access point, and then each user."""

    ahead_m: np.ndarray  # (nodes,) along the normal
    distance_m: np.ndarray  # (nodes,)
    sights: np.ndarray  # (nodes, M): the lines of sight, as unit phasors
    sides: np.ndarray  # (users,)
    ap: complex
    ap_height_m: float


@kernel
def _seen(
    site: Site, place: complex, facing: float, users: np.ndarray, per_m: float, count: int, columns: int
) -> _View:
    """`per_m` is the wavelengths in a metre. A test holds this equal to `hops_at_surface`."""
    surface, height, ap, ap_height = ends(site, place)
    unturn = cmath.rect(1.0, -facing)
    flat = np.empty((1, 1 + len(users)), np.complex128)  # along the normal, and along the rows
    up = np.empty((1, 1 + len(users)))
    flat[0, 0] = (ap - surface) * unturn
    up[0, 0] = ap_height - height
    for k in range(len(users)):
        flat[0, 1 + k] = (users[k] - surface) * unturn
        up[0, 1 + k] = -height
    distance = np.maximum(np.hypot(np.abs(flat), up), 1e-9)
    ahead = flat[0].real.copy()
    sights = plane_waves(flat.imag / distance, up / distance, distance * per_m, count, columns)
    sides = ((ahead[1:] < 0) != (ahead[0] < 0)).astype(np.int64)
    return _View(ahead, distance[0], sights[0], sides, ap, ap_height)


class Flight:
    """Gives plain gains. Each slot takes equally many draws, so the users and the fading follow from the seed alone."""

    def __init__(self, config: FlightConfig) -> None:
        self.config = config
        self.site = Site.of(config)
        self.episode_slots = config.flight_slots
        first_hop = np.zeros((config.num_elements, config.num_antennas))
        self._blank = MultiUserChannels(ap_to_surface=first_hop, downlink_sides=config.downlink_sides)
        self._weights = np.array(config.user_weights)
        self._rician_k = config.rician_factor
        self._wavelengths_per_m = config.carrier_hz / LIGHT_SPEED_MPS
        self._columns = array_columns(config.num_elements, config.array_columns)

    def reset(self, rng: np.random.Generator) -> MultiUserChannels:
        config = self.config
        self._rng = rng
        drops = config.square_m * (rng.random((config.num_users, 2)) - 0.5) @ [1, 1j]
        if config.downlink_at_m is None:
            self._drops = drops[np.argsort(np.angle(drops))]  # numbered counterclockwise
        else:
            self._drops = np.array([complex(x, y) for x, y, _ in config.downlink_at_m])
        self._strides = config.slot_s * np.array(config.speeds_mps) * np.exp(2j * np.pi * rng.random(len(drops)))
        self.path = [complex(*config.start_m)]
        self._total = 1.0
        self.state = State(0, self.path[0], math.radians(config.facing_deg), self._drops, np.zeros(len(drops)))
        return self.step()

    def steer(self, controls: dict[str, np.ndarray]) -> None:
        config = self.config
        slot, place, facing, users, data = self.state
        stride = config.slot_s * complex(*controls["velocity"].tolist())
        self.path.append(moved(self.site, place, stride, config.flight_slots - slot))
        if "turn" in controls:
            facing += math.radians(controls["turn"][0])
        if config.user_speeds_mps:
            walked = self._drops + (slot + 1) * self._strides
            users = bounce(walked.view(float), config.square_m / 2).view(complex)
        self.state = State(slot + 1, self.path[-1], facing, users, data)

    def step(self) -> MultiUserChannels:
        config, state = self.config, self.state
        count, antennas = config.num_elements, config.num_antennas
        view = _seen(self.site, state.place, state.facing, state.users, self._wavelengths_per_m, count, self._columns)
        self._ap_m = np.array([view.ap.real, view.ap.imag, view.ap_height_m])
        draws = self._rng.standard_normal((antennas + len(state.users), 2 * (count + antennas))).view(complex)
        gains = surface_gains(config, view.ahead_m, view.distance_m)
        rows = _rician(gains, view.sights, draws, self._rician_k)

        slot = self._blank.with_sides(view.sides)
        slot.ap_to_surface = rows[:antennas].T
        slot.surface_to_users = rows[antennas:]
        if config.direct_paths:
            distance_m = np.hypot(abs(state.users - view.ap), view.ap_height_m)
            direct_gains = config.direct_gain(distance_m) * (1 - view.sides)
            slot.ap_to_users = direct_gains[:, None] * draws[antennas:, count:] / math.sqrt(2)
        return slot

    def reward(self, rates: np.ndarray) -> tuple[float, dict[str, Any]]:
        config, before = self.config, self.state
        self.state = before._replace(data=before.data + rates)
        watts = float(propulsion_w(abs(self.path[-1] - self.path[-2]) / config.slot_s))
        info = {
            "position_m": np.array([before.place.real, before.place.imag, config.height_m]),
            "facing_deg": (math.degrees(before.facing) + 180) % 360 - 180,
            "users_m": np.array([(user.real, user.imag, 0.0) for user in before.users.tolist()]),
            "ap_m": self._ap_m,
            "propulsion_w": watts,
        }
        if config.is_fair:
            earlier = self._total
            self._total = float(fair_total(self.state.data))
            earned = self._total - earlier
        else:
            earned = float(self._weights @ rates)
        return earned - self.site.price * watts, info

    def observe(self) -> np.ndarray:
        return observed(self.site, self.episode_slots, *self.state)
