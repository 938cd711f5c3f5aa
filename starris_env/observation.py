"""What an agent sees: the layout of an observation, and the delay and error of its channel estimates."""

from collections import deque
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env import draws
from starris_env.channels import Channels
from starris_env.checks import finite_array
from starris_env.config import Config
from starris_env.jit import kernel

FADING_BOUND = 100.0  # in nominal RMS; the fading of the heaviest-tailed shapes stays below it
OPEN_BOUND = 1e9  # for users' own channels and moving users, whose power is not the nominal one
CONFIG_ATTRIBUTE = "starris_config"


@kernel
def _frames(
    direct: np.ndarray,
    downlink: np.ndarray,
    interference: np.ndarray,
    uplink: np.ndarray,
    self_interference: np.ndarray,
    inverse_rms: np.ndarray,
    out: np.ndarray,
) -> None:
    count = downlink.shape[1]
    for i in range(direct.size):
        row = out[i]
        h, q, z, f, residual = inverse_rms[i]
        for m in range(count):
            row[6 * m], row[6 * m + 1] = downlink[i, m].real * h, downlink[i, m].imag * h
            row[6 * m + 2], row[6 * m + 3] = interference[i, m].real * q, interference[i, m].imag * q
            row[6 * m + 4], row[6 * m + 5] = uplink[i, m].real * z, uplink[i, m].imag * z
        row[-3], row[-2] = direct[i].real * f, direct[i].imag * f
        row[-1] = np.sqrt(self_interference[i]) * residual


class ObservationLayout:
    """Frames of 6M + 3 channel values, newest first; then the surface and the SNR, if the config has them."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.frame_size = 6 * config.num_elements + 3
        self.num_frames = 1 + config.csi_history
        self.frames_end = self.num_frames * self.frame_size
        self.surface_end = self.frames_end + (4 * config.num_elements if config.reconfiguration_cost else 0)
        self.size = self.surface_end + (config.snr_range_db is not None)
        self._nominal_rms = np.array(config.nominal_rms)

    def space(self, bound: float) -> spaces.Box:
        space = spaces.Box(-bound, bound, (self.size,), np.float32)
        # SB3 hands a policy nothing but the spaces, so this is how a policy class learns what the numbers mean.
        setattr(space, CONFIG_ATTRIBUTE, self.config.to_dict())
        return space

    def check(self, observation: Any) -> np.ndarray:
        array = finite_array("observation", observation, float)
        if array.shape[-1:] != (self.size,):
            raise ValueError(f"observation has shape {array.shape}, expected (..., {self.size}) for this env")
        return array

    def snr_db(self, observation: np.ndarray) -> np.ndarray:
        """`(...)` transmit SNR of the observed episodes."""
        if self.config.snr_range_db is None:
            return np.full(observation.shape[:-1], self.config.snr_db)
        return 10 * observation[..., -1].astype(float)

    def floors(self, observation: np.ndarray) -> np.ndarray:
        """`(..., 2)` QoS floors of the observed episodes."""
        return self.config.floors_at(self.snr_db(observation))

    def surface(self, observation: np.ndarray) -> np.ndarray:
        """`(..., M, 2)` complex: the surface that the last action left."""
        parts = np.array(observation[..., self.frames_end : self.surface_end], float, order="C")
        return parts.view(complex).reshape(*observation.shape[:-1], -1, 2)

    def channels(self, observation: Any, age: int = 0) -> Channels:
        """The channels that one frame shows: the newest, or the one `age` slots older."""
        array = self.check(observation)
        frame = array[..., age * self.frame_size : (age + 1) * self.frame_size]
        rms = 10 ** ((self.snr_db(array)[..., None] - self.config.snr_db) / 20) * self._nominal_rms
        values = np.ascontiguousarray(frame[..., :-1]).view(complex)
        h, q, z = (values[..., k:-1:3] * rms[..., k, None] for k in range(3))
        return Channels(values[..., -1] * rms[..., 3], h, q, z, (frame[..., -1] * rms[..., 4]) ** 2)


class Observer:
    """Estimates each slot once, and shows the estimates `csi_delay` slots late."""

    def __init__(self, config: Config, own_channels: bool) -> None:
        self.layout = ObservationLayout(config)
        self.bound = OPEN_BOUND if own_channels or config.users_move else FADING_BOUND
        self.past = config.csi_delay + config.csi_history
        self._error_rms = 0.0 if config.csi_nmse_db is None else 10 ** (config.csi_nmse_db / 20)
        self._may_overflow = self.bound == OPEN_BOUND or self._error_rms > 0
        self._is_one_frame = self.layout.size == self.layout.frame_size
        self._estimates: deque[np.ndarray] = deque(maxlen=self.past + 1)
        self._inverse_rms = np.array([1 / rms if rms else 0.0 for rms in config.nominal_rms])

    def start(self, keys: np.ndarray, snr_db: np.ndarray, gains: np.ndarray, earlier: list[Channels]) -> None:
        """Begin an episode that the slots `earlier` led up to."""
        self._keys = draws.subkeys(keys, draws.Purpose.ESTIMATION.value) if self._error_rms else keys
        self._snr_db = snr_db
        self._scales = self._inverse_rms / gains[:, None]
        for slot, channels in enumerate(earlier, -len(earlier)):
            self._estimates.append(self._estimate(channels, slot))

    def observe(self, channels: Channels, slot: int, surface: np.ndarray) -> np.ndarray:
        """A fresh `(envs, size)` observation, given the true channels of `slot` and the current surface."""
        frame = self._estimate(channels, slot)
        if self._is_one_frame and not self.past:
            return frame
        self._estimates.append(frame)
        layout = self.layout
        parts = [self._estimates[k] for k in reversed(range(layout.num_frames))]
        if layout.config.reconfiguration_cost:
            parts.append(surface.view(float).reshape(len(frame), -1))
        if layout.config.snr_range_db is not None:
            parts.append(self._snr_db[:, None] / 10)
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def _estimate(self, channels: Channels, slot: int) -> np.ndarray:
        frame = np.empty((len(self._keys), self.layout.frame_size), np.float32)
        _frames(*channels.arrays(), self._scales, frame)
        if self._error_rms:
            error = draws.normals(self._keys, slot, self.layout.frame_size // 2)
            frame[:, :-1] += self._error_rms * error.transpose(0, 2, 1).reshape(len(frame), -1)
        if self._may_overflow:
            np.clip(frame, -self.bound, self.bound, out=frame)
        return frame
