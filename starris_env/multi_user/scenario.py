"""The multi-user link as a `Scenario`."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from starris_env.core.jit import kernel
from starris_env.link.scenario import Scenario, Scene, Source
from starris_env.multi_user import places
from starris_env.multi_user.channels import SIDES, MultiUserChannels, check_half_duplex
from starris_env.multi_user.config import MultiUserConfig
from starris_env.multi_user.element_frames import element_frames
from starris_env.multi_user.fading import MultiUserFading, hop_shapes
from starris_env.multi_user.rates import fill_rates
from starris_env.problem.declarations import completed, transmitter_controls
from starris_env.problem.physics import Design, play

_PLAIN = MultiUserConfig()


@kernel
def _write_frames(hops: tuple, sizes: np.ndarray, inverse_rms: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        first = 0
        for hop in range(sizes.size):
            values, row, scale = hops[hop][i].ravel(), out[i, first:], inverse_rms[hop]
            for j in range(sizes[hop]):
                row[2 * j], row[2 * j + 1] = values[j].real * scale, values[j].imag * scale
            first += 2 * sizes[hop]


@kernel
def _read_controls(actions: np.ndarray, precoders: np.ndarray, powers: np.ndarray) -> None:
    """The compiled form of `problem/controls.py` for the plain sum rate, whose whole step takes less than that."""
    for i in range(len(actions)):
        precoder, uplink = precoders[i].reshape(-1), powers.shape[1]
        controls = actions[i, actions.shape[1] - 2 * precoder.size - uplink :].astype(np.float64)
        peak, energy = 1.0, 0.0
        for j in range(2 * precoder.size):
            peak = max(peak, abs(controls[j]))
        for j in range(2 * precoder.size):
            energy += (controls[j] / peak) ** 2
        scale = 1 / math.sqrt(max(energy, 1.0))
        for j in range(precoder.size):
            precoder[j] = complex(controls[2 * j] / peak * scale, controls[2 * j + 1] / peak * scale)
        for j in range(uplink):
            powers[i, j] = min(max((controls[2 * precoder.size + j] + 1) / 2, 0.0), 1.0)


class MultiUserLink(Scenario):
    """A frame holds the hops that matter one after another, each row by row as pairs of Re and Im."""

    element_frames = staticmethod(element_frames)
    model_settings = ("fading", "user_speeds_mps")
    config: MultiUserConfig
    power_is_nominal = False

    def __init__(self, config: MultiUserConfig) -> None:
        super().__init__(config)
        self.hop_shapes = hop_shapes(config)
        self._sizes = np.array([math.prod(shape) for shape in self.hop_shapes.values()])
        self._downlink, self._uplink = len(config.downlink_sides), len(config.uplink_sides)
        self.frame_size = 2 * int(self._sizes.sum())
        self.estimated_values = int(self._sizes[:-1].sum())  # all but the self-interference
        self.frame_layout = self.hop_shapes
        self._nominal_rms = config.nominal_rms
        self._most_gain = 10 ** ((config.amplifier_gain_db or 0) / 20)  # of an element's amplitude
        self._inverse_rms = np.array([1 / rms if rms else 0.0 for rms in self._nominal_rms])

    @staticmethod
    def rates(channels: MultiUserChannels, coefficients: Any, access: Any = None, **given: Any) -> np.ndarray:
        declared = transmitter_controls(channels, access)
        controls = completed(declared, given)
        design = Design.of(coefficients, **controls)
        if access == "rsma" and "precoder" not in controls:
            raise ValueError("access='rsma' needs a precoder (N, K + 1), with the common stream last")
        if coefficients.downlink_share is not None:
            check_half_duplex(channels.downlink_sides, channels.uplink_sides)
        axes = [controls[c.name].shape[: -len(c.shape)] for c in declared if c.name in controls]
        leading = coefficients.leading_axes(channels.num_elements, channels.shape, *axes)
        design = design._replace(surface=np.broadcast_to(design.surface, (*leading, 2, channels.num_elements)))
        config = _PLAIN if access in (None, "sdma") else MultiUserConfig(**channels.sizes, joint=True, access=access)
        return play(config, channels, design, np.array(config.user_weights)).rates

    def fading(self, num_envs: int) -> Source:
        if self.config.only_reflects or (self.config.protocol == "off" and self.config.is_placed):
            downlink, uplink, _ = places.direct_shares(self.config)
            self._warn_of_cut_off(np.append(downlink, uplink) > 0, "set far_side_blockage_db for a direct path")
        self._warn_if_unreachable()
        return MultiUserFading(self.config, num_envs)

    def warn_of_missing_paths(self, slots: MultiUserChannels) -> None:
        if self.config.only_reflects:
            direct = np.concatenate([slots.ap_to_users, slots.users_to_ap], axis=1)
            self._warn_of_cut_off(np.count_nonzero(direct, axis=(0, 2)) > 0, "give them direct paths")

    def _warn_of_cut_off(self, has_direct_path: np.ndarray, way_to_direct_path: str) -> None:
        """Name the users whom no surface serves under this protocol, and who have no direct path either."""
        config = self.config
        is_behind = np.reshape(config.downlink_sides + config.uplink_sides, (self.num_users, -1))
        has_path = has_direct_path
        if config.only_reflects:
            has_path = has_direct_path | ~is_behind.all(axis=1)
        cut_off = [str(user + 1) for user in np.flatnonzero(~has_path) if user not in config.eavesdroppers]
        if not cut_off:
            return
        if not config.direct_paths:
            way_to_direct_path = f"keep direct_paths and {way_to_direct_path}"
        warnings.warn(
            f"under protocol={config.protocol!r}, user(s) {', '.join(cut_off)} have no path to the access point and "
            f"get no rate: put them on side 0, in front of a surface, or {way_to_direct_path}",
            stacklevel=2,
        )

    def _warn_if_unreachable(self) -> None:
        """A lucky user at the nearest place, with the whole surface and all power, sets a ceiling."""
        config, rms = self.config, self.config.model_rms
        nearest = math.hypot(config.user_range_m[0], config.user_below_m)
        if config.is_placed:
            nearest = (places.nominal_view(config)[2][:, 1:] - config.user_spread_m).min()
        near = config.surface_gain(nearest) * self._most_gain * math.sqrt(math.pi if config.element_pattern else 1)
        lucky_count = 0 if config.protocol == "off" else config.num_elements + 2 * math.sqrt(config.num_elements)
        _, user_amplitude = config.amplitudes
        lucky_direct = 6 if config.direct_paths else 0
        downlink = lucky_count * near * rms.ap_to_surface + lucky_direct * rms.ap_to_users
        uplink = lucky_count * near * rms.surface_to_ap * user_amplitude + lucky_direct * rms.users_to_ap
        amplitudes = np.repeat([downlink, uplink], [self._downlink, self._uplink])
        best = np.log2(1 + config.num_antennas * amplitudes**2)
        user = int(np.argmax(config.floors - best))
        if config.floors[user] > best[user]:
            warnings.warn(
                f"the QoS floors are practically never reachable: user {user + 1} needs {config.floors[user]:.3g} "
                f"bit/s/Hz, and gets at most {best[user]:.3g} with the link to itself. Raise ap_power_dbm, "
                "user_power_dbm or num_elements, or lower min_rates",
                stacklevel=2,
            )

    def measured_rms(self, channels: MultiUserChannels) -> list[float]:
        """Over the paths that exist."""
        return [float(np.linalg.norm(hop) / math.sqrt(np.count_nonzero(hop) or 1)) for hop in channels.arrays()]

    def snr_ceilings(self, channels: MultiUserChannels) -> np.ndarray:
        if self.config.only_reflects:
            channels = channels.with_blind_backs()
        directions = (
            (channels.ap_to_users, self._most_gain * channels.surface_to_users, channels.ap_to_surface),
            (channels.users_to_ap, channels.users_to_surface, channels.surface_to_ap),
        )
        return np.concatenate([((abs(d) + abs(near) @ abs(far)) ** 2).sum(axis=-1) for d, near, far in directions], -1)

    def write_frames(self, channels: MultiUserChannels, gains: np.ndarray, frames: np.ndarray) -> None:
        _write_frames(channels.arrays(), self._sizes, self._inverse_rms, frames)

    def read_frames(self, frames: np.ndarray, gains: np.ndarray) -> MultiUserChannels:
        values = np.ascontiguousarray(frames).view(complex)
        hops = []
        first = 0
        for size, rms, empty in zip(self._sizes.tolist(), self._nominal_rms, self.blank.arrays(), strict=True):
            shape = (*frames.shape[:-1], *empty.shape)
            hops.append(rms * values[..., first : first + size].reshape(shape) if size else np.zeros(shape, complex))
            first += size
        return self.blank.with_arrays(hops)

    @functools.cached_property
    def blank(self) -> MultiUserChannels:
        first_hop = np.zeros((self.config.num_elements, self.config.num_antennas))
        return MultiUserChannels(ap_to_surface=first_hop, **{name: getattr(self.config, name) for name in SIDES})

    def fill_rates(
        self, channels: Any, surface: np.ndarray, share: np.ndarray, actions: np.ndarray, outcome: np.ndarray
    ) -> None:
        precoders = np.empty((len(actions), self.config.num_antennas, self._downlink), complex)
        powers = np.empty((len(actions), self._uplink))
        if self.config.joint:
            _read_controls(actions, precoders, powers)
        else:
            powers.fill(1)
        if self.config.only_reflects and self._uplink:  # as in `play`
            channels = channels.with_blind_backs()
        link = *channels.arrays(), channels.downlink_sides, channels.uplink_sides
        arguments: Any = *link, surface, share, precoders, powers, not self.config.joint, outcome
        fill_rates(*arguments)

    def rate_info(self, columns: Any) -> dict[str, Any]:
        downlink, uplink = columns[: self._downlink], columns[self._downlink : self.num_users]
        nothing = 0 * columns[0]
        return {
            "rates": np.array(columns[: self.num_users]).T,
            "downlink_rate": sum(downlink, nothing),
            "uplink_rate": sum(uplink, nothing),
        }

    def scene(self, positions: np.ndarray | None) -> Scene:
        config = self.config
        sides = tuple(int(np.any(side)) for side in config.downlink_sides + config.uplink_sides)
        if config.is_placed:
            turn = np.radians(config.surfaces_facing_deg) + np.pi * (places.nominal_view(config)[0][:, 0] < 0)
            surfaces = np.c_[np.array(config.surfaces_at_m)[:, :2], np.cos(turn), np.sin(turn)]
            positions = places.nominal_nodes(config)[:, :2] if positions is None else positions
            return Scene(positions, np.max(config.user_spread_m) + config.roam_m, self._downlink, sides, surfaces)
        if positions is None:  # users' own channels come with no places, so spread the users over their sectors
            azimuth = math.radians(config.user_azimuth_deg) * np.linspace(-1, 1, len(sides))
            users = np.stack([(1 - 2 * np.array(sides)) * np.cos(azimuth), np.sin(azimuth)], axis=-1)
            positions = np.concatenate([[config.ap_place_m[:2]], users * sum(config.user_range_m) / 2])
        return Scene(positions, config.user_range_m[1] + config.roam_m, self._downlink, sides)
