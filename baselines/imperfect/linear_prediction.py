"""Linear prediction of the true channels from the frames that an observation holds."""

from typing import Any

import numpy as np

from baselines.imperfect.expected_reward import ChannelForecast
from baselines.imperfect.training_data import training_pairs
from starris_env import Channels, Config
from starris_env.simulation.observation import ObservationLayout

_SAMPLES = 400_000  # element-slots that the fit sees
_MIN_EPISODES = 256
_BINS = 12


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=-1, keepdims=True)) + 1e-300


class _Fit:
    """One channel's least-squares taps, then the gain and error variance that go with each predicted amplitude.

    The second stage matters because products of Nakagami channels are not Gaussian. Amplitudes count relative to the
    RMS over the elements, which follows the path loss of moving users.
    """

    def __init__(self, frames: np.ndarray, true: np.ndarray) -> None:
        scale = _rms(frames[..., 0])
        inputs, wanted = (frames / scale[..., None]).reshape(-1, frames.shape[-1]), (true / scale).ravel()
        self._taps = np.linalg.lstsq(inputs, wanted)[0]
        linear = inputs @ self._taps
        groups = np.array_split(np.argsort(np.abs(linear)), min(_BINS, linear.size))
        self._amplitudes = [np.abs(linear[g]).mean() for g in groups]
        self._gains = [np.vdot(linear[g], wanted[g]).real / (np.vdot(linear[g], linear[g]).real or 1) for g in groups]
        self._variances = [
            np.mean(np.abs(wanted[g] - gain * linear[g]) ** 2) for g, gain in zip(groups, self._gains, strict=True)
        ]

    def __call__(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale, linear = _rms(frames[..., 0]), frames @ self._taps
        amplitude = np.abs(linear) / scale
        gain, variance = (np.interp(amplitude, self._amplitudes, y) for y in (self._gains, self._variances))
        return linear * gain, variance * scale**2


class LinearPredictor:
    """Fitted to training channels: it knows the channels' statistics, as a trained agent does."""

    def __init__(self, config: Config, channel_source: Any = None) -> None:
        self._layout = ObservationLayout(config)
        count = min(max(_SAMPLES // config.num_elements, _MIN_EPISODES), 8192)
        observations, channels = training_pairs(config, channel_source, count)
        direct, *cascades, _ = self._frames(observations)
        true = channels.arrays()
        self._cascades = [_Fit(frames, wanted) for frames, wanted in zip(cascades, true[1:4], strict=True)]
        self._direct_taps = np.linalg.lstsq(direct, true[0])[0]
        self._direct_variance = float(np.mean(np.abs(true[0] - direct @ self._direct_taps) ** 2))

    def _frames(self, observation: np.ndarray) -> list[np.ndarray]:
        frames = [self._layout.channels(observation, age).arrays() for age in range(self._layout.num_frames)]
        return [np.stack(field, axis=-1) for field in zip(*frames, strict=True)]

    def __call__(self, observation: np.ndarray) -> ChannelForecast:
        direct, *cascades, self_interference = self._frames(observation)
        (h, q, z), variances = zip(*(fit(f) for fit, f in zip(self._cascades, cascades, strict=True)), strict=True)
        mean = Channels(direct @ self._direct_taps, h, q, z, self_interference[0])
        return ChannelForecast(mean, np.array(variances), self._direct_variance)
