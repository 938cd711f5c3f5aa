"""The built-in channels: users dropped afresh in each episode, and a law for each hop."""

import math
from typing import Any

import numpy as np

from starris_env.core.jit import kernel
from starris_env.link.fading import FadingModel
from starris_env.link.scenario import Episodes
from starris_env.multi_user import places
from starris_env.multi_user.channels import HOPS, MultiUserChannels
from starris_env.multi_user.config import MultiUserConfig
from starris_env.propagation import draws, geometry


def _drawn_shapes(config: MultiUserConfig) -> dict[str, tuple[int, int]]:
    """The shape of each hop that matters: with no users in one direction, its hops at the access point do not."""
    sizes = {"M": config.num_elements, "N": config.num_antennas}
    sizes |= {"K": len(config.downlink_sides), "L": len(config.uplink_sides)}
    idle = {"ap_to_surface": not sizes["K"], "surface_to_ap": not sizes["L"], "ap_to_ap": not sizes["K"] * sizes["L"]}
    return {name: (0, 0) if idle.get(name) else (sizes[axes[0]], sizes[axes[1]]) for name, axes in HOPS.items()}


def hop_shapes(config: MultiUserConfig) -> dict[str, tuple[int, int]]:
    """The shape of each hop in an observation. A removed hop is drawn all the same, so the others keep their draws."""
    return _drawn_shapes(config) | dict.fromkeys(config.removed_hops, (0, 0))


def hops_at_surface(config: MultiUserConfig, offsets_m: np.ndarray, facing_deg: Any) -> tuple[np.ndarray, ...]:
    """The hops between one upright surface and nodes that stand `offsets_m` `(envs, nodes, 3)` from it.

    `facing_deg` is the azimuth of its normal, and broadcasts to `(envs, nodes)`. Node 0 is the access point.

    Returns:
        Each hop's plain RMS gain `(envs, nodes)`, its line of sight as unit phasors `(envs, nodes, elements)`, and
        each node's side `(envs, nodes)`, which is 0 where the access point is.
    """
    ahead, across, distance = places.seen_from_surface(offsets_m, facing_deg)
    count = config.num_elements // config.num_surfaces
    wavelengths = distance * config.carrier_hz / geometry.LIGHT_SPEED_MPS
    columns = geometry.array_columns(count, config.array_columns)
    waves = geometry.plane_waves(across / distance, offsets_m[..., 2] / distance, wavelengths, count, columns)
    return places.surface_gains(config, ahead, distance), waves, ((ahead < 0) != (ahead[:, :1] < 0)).astype(int)


def _rician_factor(k_db: float | None) -> float:
    return 0.0 if k_db is None else 10 ** (k_db / 10)


@kernel
def _mix(gaussian: np.ndarray, sight: np.ndarray, scatter: np.ndarray, hops: tuple, sizes: np.ndarray) -> None:
    """Each coefficient of the hops, in their order, is its line of sight plus its scattered part."""
    for i in range(len(gaussian)):
        first = 0
        for hop in range(sizes.size):
            out, real, imag = hops[hop][i].ravel(), gaussian[i, 0, first:], gaussian[i, 1, first:]
            mean, rms = sight[i, first:], scatter[i, first:]
            for j in range(sizes[hop]):
                out[j] = complex(mean[j].real + rms[j] * real[j], mean[j].imag + rms[j] * imag[j])
            first += sizes[hop]


class MultiUserFading(FadingModel):
    """The access point's antennas are a level line that faces the first surface, which reaches them all in phase."""

    def __init__(self, config: MultiUserConfig, num_envs: int) -> None:
        self._config, self._shapes = config, _drawn_shapes(config)
        self._downlink, self._speeds = len(config.downlink_sides), np.array(config.speeds_mps)
        self._moving, self._shares = config.users_move, places.direct_shares(config)
        if config.num_surfaces > 1 and not config.is_placed:
            raise ValueError(
                "sides of several surfaces need places or your own channels: set ap_at_m, surfaces_at_m and "
                "downlink_at_m, from which the sides follow"
            )
        if self._moving and not config.is_placed:
            self._check_room()
        facings = np.broadcast_to(config.surfaces_facing_deg, config.num_surfaces)
        self._surfaces = list(zip(np.array(config.surfaces_at_m), facings, strict=True))
        self._to_surfaces = np.subtract(config.surfaces_at_m, config.ap_place_m)
        steering = self._steering(self._to_surfaces[None])[0]
        self._to_elements = np.repeat(steering, config.num_elements // config.num_surfaces, axis=0)
        own_db = config.rician_k_db if config.ap_surface_rician_k_db is None else config.ap_surface_rician_k_db
        self._factors = np.array([_rician_factor(k) for k in (own_db, *[config.rician_k_db] * config.num_users)])

        still = config.doppler_hz
        spreads = np.array([geometry.doppler_spread_hz(v, config.carrier_hz, still) for v in self._speeds])[:, None]
        downlink, uplink = np.split(spreads, [self._downlink])
        receiving, sending = np.split(self._speeds[:, None], [self._downlink])
        fastest = np.maximum(receiving, sending.T)
        between = np.where(fastest > 0, fastest * config.carrier_hz / geometry.LIGHT_SPEED_MPS, still)
        doppler_hz = self._joined([still, still, downlink, uplink, downlink, uplink, between, still], 1)[0]
        super().__init__(config, [1] * len(doppler_hz), doppler_hz.tolist())

        self.slot = MultiUserChannels(
            ap_to_surface=np.zeros((num_envs, config.num_elements, config.num_antennas), complex),
            downlink_sides=config.downlink_sides,
            uplink_sides=config.uplink_sides,
        )
        self._sizes = np.array([math.prod(shape) for shape in self._shapes.values()])

    def _check_room(self) -> None:
        config = self._config
        room = config.user_range_m[0] * math.cos(math.radians(config.user_azimuth_deg)) - geometry.CLEARANCE_M
        if config.roam_m > room + 1e-9:
            raise ValueError(
                f"roam_m is {config.roam_m:g}, expected at most {room:.2f}: the users must stay on their own side of "
                "the surface. Lower it, or narrow user_azimuth_deg or user_range_m"
            )

    def _joined(self, values: list, num_envs: int) -> np.ndarray:
        """`(envs, coefficients)` from a value for each hop that broadcasts to it."""
        parts = zip(values, self._shapes.values(), strict=True)
        return np.concatenate(
            [np.broadcast_to(v, (num_envs, *shape)).reshape(num_envs, -1) for v, shape in parts if all(shape)], axis=1
        )

    def _begin(self, episodes: Episodes) -> None:
        config, keys = self._config, draws.subkeys(episodes.keys, draws.Purpose.MOTION.value)
        uniform = draws.uniforms(keys, 3 * config.num_users).reshape(len(keys), -1, 3)
        if config.is_placed:
            radius, turn = np.multiply(config.user_spread_m, np.sqrt(uniform[..., 0])), 2 * np.pi * uniform[..., 1]
            centres, x, y = places.nominal_nodes(config)[1:], np.cos(turn), np.sin(turn)
        else:
            nearest, farthest = config.user_range_m
            radius = nearest + (farthest - nearest) * uniform[..., 0]
            turn = math.radians(config.user_azimuth_deg) * (2 * uniform[..., 1] - 1)
            facing = 1 - 2 * np.array(config.downlink_sides + config.uplink_sides)
            centres, x, y = np.array([0, 0, -config.user_below_m]), facing * np.cos(turn), np.sin(turn)
        drops = centres + radius[..., None] * np.stack([x, y, 0 * x], axis=-1)
        self._drops = np.concatenate([np.broadcast_to(config.ap_place_m, (len(keys), 1, 3)), drops], axis=1)
        self._velocities = geometry.velocities(self._speeds, uniform[..., 2])
        if not self._moving:
            self._place(self._drops)

    def _steering(self, offsets_m: np.ndarray) -> np.ndarray:
        """`(envs, nodes, N)` phases at the antennas, against the first, of nodes that stand `offsets_m` from them."""
        x, y, _ = self._to_surfaces[0]
        across = (x * offsets_m[..., 1] - y * offsets_m[..., 0]) / (math.hypot(x, y) * places.distance_m(offsets_m))
        return np.exp(1j * np.pi * across[..., None] * np.arange(self._config.num_antennas))

    def _place(self, nodes: np.ndarray) -> None:
        """Set each coefficient's line of sight and scattered RMS for nodes at `(envs, 1 + users, 3)`."""
        config, self.positions = self._config, nodes[..., :2]
        (ap, user), k, end = config.amplitudes, self._factors[:, None], 1 + self._downlink
        hops = [hops_at_surface(config, nodes - place, facing) for place, facing in self._surfaces]
        waves = np.concatenate([hop[1] for hop in hops], axis=-1)
        gains = np.stack([hop[0] for hop in hops], axis=-1) / np.sqrt(k + 1)
        gains = gains if len(hops) == 1 else gains.repeat(config.num_elements // len(hops), axis=-1)

        def at_surfaces(values: np.ndarray, antennas: Any) -> list[Any]:
            far = values[:, 0, :, None] * antennas
            return [ap * far, far, values[:, 1:end], user * values[:, end:]]

        sight = at_surfaces(np.sqrt(k) * gains * waves, self._to_elements if len(hops) > 1 else 1)
        scatter, direct_k = at_surfaces(gains, 1), _rician_factor(config.direct_rician_k_db)
        paths = zip(places.direct_offsets(config, nodes), self._shares, (ap, user, user), strict=True)
        for hop, (offsets, share, scale) in enumerate(paths):
            distance, wave = places.distance_m(offsets), np.zeros(1)
            scatter.append(scale * config.direct_gain(distance) * share / math.sqrt(direct_k + 1))
            if direct_k:
                wave = np.exp(-2j * np.pi * distance * config.carrier_hz / geometry.LIGHT_SPEED_MPS)
                wave = math.sqrt(direct_k) * scatter[-1] * wave * (self._steering(offsets[:, :, 0]) if hop < 2 else 1)
            sight.append(wave)
        self._sight = self._joined([*sight, 0], len(nodes))
        self._scatter = self._joined([*scatter, config.model_rms.ap_to_ap], len(nodes))

    def _fill(self, slot: int, gaussian: np.ndarray) -> None:
        if self._moving:
            walked = self._velocities * (slot * self._config.slot_s)
            nodes = self._drops.copy()
            nodes[:, 1:, :2] += geometry.bounce(walked, self._config.roam_m)
            self._place(nodes)
        _mix(gaussian, self._sight, self._scatter, self.slot.arrays(), self._sizes)
