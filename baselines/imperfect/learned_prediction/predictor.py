"""From an observation to a belief about the true channels, with a model that is shipped or fitted on the spot."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors.numpy import load_file, save_file

from baselines.imperfect.expected_reward import Belief
from baselines.imperfect.learned_prediction.model import Effort, Model, fit
from baselines.imperfect.linear_prediction import LinearPredictor
from baselines.imperfect.training_data import training_pairs
from starris_env import Channels, Config
from starris_env.envs.registration import PRESETS
from starris_env.simulation.observation import ObservationLayout

SHIPPED_FILE = Path(__file__).with_name("mobile.safetensors")
_SHIPPED_SLOTS, _SHIPPED_EFFORT = 8192, Effort(width=64, blocks=4, rows_shown=8_000_000)
_ROWS, _EFFORT = 120_000, Effort(width=40, blocks=3, rows_shown=1_000_000)  # a row is one element in one slot
_MIN_SLOTS, _MAX_SLOTS = 64, 16_384
_MAX_SHOWINGS = 12  # of each row, so that a short trace is not learned by heart
_MAX_ELEMENTS = 64  # the built-in elements are all alike, so a larger surface teaches nothing more
_MAX_HISTORY = 15
_HELD_OUT = 0.2
_MIN_HELD_OUT_SLOTS = 8
# These leave the observed channels as they are, since frames are divided by their nominal RMS.
_UNSEEN_SETTINGS = (
    *("snr_db", "snr_range_db", "uplink_power_ratio", "weights", "qos_kappa", "min_rates", "qos_penalty"),
    *("phase_bits", "coupled_phases", "lossy_amplitude", "reconfiguration_cost"),
)


class _Examples(NamedTuple):
    """Frames and true channels over their nominal RMS. The frames are the last axis, newest first."""

    cascade_frames: np.ndarray  # (slots, M, 3, frames)
    direct_frames: np.ndarray  # (slots, frames)
    cascades: np.ndarray
    direct: np.ndarray


class _Fitted(NamedTuple):
    """The cascades' model, and a linear filter for the direct channel, which has no other to learn from."""

    model: Model
    direct_taps: np.ndarray
    direct_variance: np.ndarray


def _units(layout: ObservationLayout, observations: np.ndarray) -> np.ndarray:
    """`(slots, 4)` nominal RMS of the three cascades and the direct channel."""
    config: Any = layout.config
    return np.reshape(layout.gains(observations), (-1, 1)) * config.nominal_rms[:4]


def _relative(channels: Channels, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cascades = np.stack(channels.arrays()[1:4], axis=-1) / units[:, None, :3]
    return cascades.astype(np.complex64), channels.direct / units[:, 3]


def _frames(layout: ObservationLayout, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    units, ages = _units(layout, observations), range(min(layout.num_frames, 1 + _MAX_HISTORY))
    cascades, direct = zip(*(_relative(layout.channels(observations, age), units) for age in ages), strict=True)
    return np.stack(cascades, axis=-1), np.stack(direct, axis=-1)


def _examples(config: Config, observations: np.ndarray, true: Channels) -> _Examples:
    layout = ObservationLayout(config)
    return _Examples(*_frames(layout, observations), *_relative(true, _units(layout, observations)))


def _fit(examples: _Examples, effort: Effort) -> _Fitted:
    taps = np.linalg.lstsq(examples.direct_frames, examples.direct)[0]
    variance = np.mean(np.abs(examples.direct - examples.direct_frames @ taps) ** 2, keepdims=True)
    effort = effort._replace(rows_shown=min(effort.rows_shown, _MAX_SHOWINGS * examples.cascades[..., 0].size))
    return _Fitted(fit(examples.cascade_frames, examples.cascades, effort), taps, variance)


def _slots_wanted(config: Config) -> int:
    return min(max(_ROWS // config.num_elements, _MIN_SLOTS), _MAX_SLOTS)


def _statistics(config: Config) -> Config:
    """The plainest config whose built-in channels look like this one's to the predictor."""
    plain: dict[str, Any] = {name: getattr(Config, name) for name in _UNSEEN_SETTINGS}
    if config.num_elements >= _MAX_ELEMENTS:
        plain |= {"num_elements": _MAX_ELEMENTS, "array_columns": None}
    return dataclasses.replace(config, csi_history=min(config.csi_history, _MAX_HISTORY), **plain)


def _shipped_statistics() -> Config:
    return _statistics(Config(**PRESETS["StarRIS-FD-Mobile-v0"]))


@functools.lru_cache(maxsize=16)
def _for_built_in(statistics: Config) -> _Fitted:
    if statistics != _shipped_statistics():
        return _fit(_examples(statistics, *training_pairs(statistics, None, _slots_wanted(statistics))), _EFFORT)
    arrays = load_file(SHIPPED_FILE)
    weights = [arrays[name] for name in sorted(arrays) if name.startswith("layer")]
    model = Model(arrays["taps"].view(complex), arrays["errors"], np.ones(3), weights)
    return _Fitted(model, arrays["direct_taps"].view(complex), arrays["direct_variance"])


def refit_shipped(path: Path = SHIPPED_FILE) -> None:
    """Fit the Mobile task's model at length, and write it as plain arrays."""
    config = _shipped_statistics()
    examples = _examples(config, *training_pairs(config, None, _SHIPPED_SLOTS))
    # This fading is as likely as its conjugate, which doubles the data.
    model, taps, variance = _fit(_Examples(*(np.concatenate([a, a.conj()]) for a in examples)), _SHIPPED_EFFORT)
    arrays = {f"layer{index:02}": matrix for index, matrix in enumerate(model.weights)}
    arrays |= {"taps": model.taps.astype(complex).view(float), "errors": model.errors}
    save_file(arrays | {"direct_taps": taps.view(float), "direct_variance": variance}, path)


def _mix(first: Belief, second: Belief, share: float) -> Belief:
    """`share` of the way from the first belief's cascades to the second's."""
    pairs = zip(first.mean.arrays()[1:4], second.mean.arrays()[1:4], strict=True)
    h, q, z = (one + share * (other - one) for one, other in pairs)
    mean = Channels(first.mean.direct, h, q, z, first.mean.self_interference)
    return Belief(mean, first.variances + share * (second.variances - first.variances), first.direct_variance)


def _surprise(belief: Belief, true: Channels) -> float:
    """The cascades' mean negative log-likelihood."""
    missed = np.abs(np.array(true.arrays()[1:4]) - belief.mean.arrays()[1:4]) ** 2
    variances = belief.variances + 1e-300
    return float(np.mean(missed / variances + np.log(variances)))


class LearnedPredictor:
    """A network that predicts each element's cascades from all three of their histories.

    Users' own channels may be too few to learn from. Some are then held out, and decide `trust`: how far the belief
    moves from the linear predictor's towards the network's.
    """

    def __init__(self, config: Config, channel_source: Any = None) -> None:
        self._layout, self.trust = ObservationLayout(config), 1.0
        if channel_source is None and config.trace is None:
            self._fitted = _for_built_in(_statistics(config))
            return
        self._linear, self.trust = LinearPredictor(config, channel_source), 0.0
        observations, true = training_pairs(config, channel_source, _slots_wanted(config))
        held_out = int(_HELD_OUT * len(observations))
        if held_out < _MIN_HELD_OUT_SLOTS:
            return
        self._fitted = _fit(_examples(config, observations[:-held_out], true[:-held_out]), _EFFORT)
        checked = np.unique(np.linspace(len(observations) - held_out, len(observations) - 1, 100).astype(int))
        cases = [(self._linear(observations[i]), self._learned(observations[i]), true[i]) for i in checked]
        self.trust = min(
            (0.0, 0.25, 0.5, 0.75, 1.0),
            key=lambda share: sum(_surprise(_mix(linear, learned, share), slot) for linear, learned, slot in cases),
        )

    def _learned(self, observation: np.ndarray) -> Belief:
        batch = self._layout.check(observation)[None]
        (cascades, direct), units = _frames(self._layout, batch), _units(self._layout, batch)[0]
        means, variances = self._fitted.model.predict(cascades)
        h, q, z = (means[0] * units[:3]).T
        residual = self._layout.channels(observation).self_interference
        mean = Channels(direct[0] @ self._fitted.direct_taps * units[3], h, q, z, residual)
        return Belief(mean, (variances[0] * units[:3] ** 2).T, float(self._fitted.direct_variance[0] * units[3] ** 2))

    def __call__(self, observation: np.ndarray) -> Belief:
        if self.trust == 1:
            return self._learned(observation)
        linear = self._linear(observation)
        return _mix(linear, self._learned(observation), self.trust) if self.trust else linear
