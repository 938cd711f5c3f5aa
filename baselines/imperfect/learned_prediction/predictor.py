"""From an observation to a belief about the true channels, with a model that is shipped or fitted on the spot."""

import dataclasses
import functools
import math
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file

from baselines.core.threads import one_torch_thread
from baselines.imperfect.expected_reward import ChannelForecast
from baselines.imperfect.learned_prediction.fitting import Examples, Fit
from baselines.imperfect.learned_prediction.network import PredictorNet
from baselines.imperfect.linear_prediction import LinearPredictor
from baselines.imperfect.training_data import training_pairs
from starris_env import Channels, Config
from starris_env.core.planar import Planar
from starris_env.envs.registration import PRESETS
from starris_env.simulation.observation import ObservationLayout


class FitSize(NamedTuple):
    """The size of a fit: the network's, and how many rows it is shown in all. A row is one element in one slot."""

    width: int
    layers: int
    rows_shown: int
    learning_rate: float  # at first; it falls steadily to 0
    weight_decay: float


SHIPPED_FILE = Path(__file__).with_name("mobile.safetensors")  # benchmarks/fit_predictor.py writes it
_MOBILE = Config(**PRESETS["StarRIS-FD-Mobile-v0"])  # the task that the shipped network is for
_SHIPPED_EFFORT = FitSize(width=64, layers=4, rows_shown=7_000_000, learning_rate=0.015, weight_decay=0.04)
_ROWS, _EFFORT = 120_000, FitSize(width=48, layers=3, rows_shown=750_000, learning_rate=0.03, weight_decay=0.08)
_SEEDING = threading.Lock()  # torch's generator belongs to the process
_BATCH_ROWS = 768
_CHUNK_ROWS = 8192  # keeps the features' intermediate arrays in the processor's cache
_TAIL = 100.0  # nearly Gaussian, because the robust solver takes the variances at their word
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


class _Learned(NamedTuple):
    net: PredictorNet
    direct_variance: float


class _Fitted:
    """A `_Learned` in pickles of releases 0.2.0 and 0.3.0. The first has a `model.Model` and the direct taps."""

    def __new__(cls, *parts: Any) -> Any:
        return _Learned(*parts) if len(parts) == 2 else _Learned(parts[0].as_net(parts[1]), float(parts[2][0]))


def _units(layout: ObservationLayout, observations: np.ndarray) -> np.ndarray:
    """`(slots, 4)` nominal RMS of the three cascades and the direct channel."""
    config: Any = layout.config
    return np.reshape(layout.gains(observations), (-1, 1)) * config.nominal_rms[:4]


def _planar(values: np.ndarray) -> Planar:
    return Planar(*(torch.from_numpy(part.astype(np.float32)) for part in (values.real, values.imag)))


def _complex(values: Planar) -> np.ndarray:
    return values.real.double().numpy() + 1j * values.imag.double().numpy()


def _relative(frames: list[Channels], units: np.ndarray) -> tuple[Planar, Planar]:
    """The cascades `(slots, 3, frames, M)` and the direct channel `(slots, frames)`, over their nominal RMS."""
    cascades = np.array([each.arrays()[1:4] for each in frames]).transpose(2, 1, 0, 3) / units[:, :3, None, None]
    return _planar(cascades), _planar(np.stack([each.direct for each in frames], axis=1) / units[:, 3:])


def _history(layout: ObservationLayout, observations: np.ndarray) -> tuple[Planar, Planar]:
    frames = [layout.channels(observations, age) for age in range(min(layout.num_frames, 1 + _MAX_HISTORY))]
    return _relative(frames, _units(layout, observations))


def _examples(config: Config, observations: np.ndarray, true: Channels) -> list[Examples]:
    """In chunks, each of which is spread over all the slots."""
    layout, chunks = ObservationLayout(config), []
    count = min(math.ceil(len(observations) * config.num_elements / _CHUNK_ROWS), len(observations))
    for first in range(count):
        seen = observations[first::count]
        cascades, direct = _relative([true[first::count]], _units(layout, seen))
        wanted = cascades[:, [0, 1, 2] * 2, 0]  # the next slot is not learned, so this one stands in for it
        chunks.append(Examples(*_history(layout, seen), wanted, direct))
    return chunks


def _new_net(frames: int, effort: FitSize, complex_taps: bool) -> PredictorNet:
    """Always the same one, which takes nothing from the user's random numbers."""
    with _SEEDING, torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        return PredictorNet(frames, effort.width, effort.layers, complex_taps).float()


@one_torch_thread()
@torch.inference_mode(False)  # which also turns gradients on, if the caller has them off
def _fit(chunks: list[Examples], effort: FitSize, complex_taps: bool = True) -> _Learned:
    """The same examples give the same network."""
    net = _new_net(chunks[0].direct_history.real.shape[1], effort, complex_taps)
    net.usual_power = torch.cat([each.cascades[:, :3].power().mean(dim=2) for each in chunks]).mean(dim=0)
    fit = Fit(net, _TAIL, resolution=1e-5, weight_decay=effort.weight_decay)
    fit.calibrate(chunks)
    rows, rng = torch.cat([fit.rows(each) for each in chunks]), np.random.default_rng(0)
    steps = math.ceil(min(effort.rows_shown, _MAX_SHOWINGS * len(rows)) / _BATCH_ROWS)
    for step in range(steps):
        fit.step(rows[rng.integers(len(rows), size=_BATCH_ROWS)], effort.learning_rate * (1 - step / steps))
    missed = torch.cat([(net.direct(each.direct_history) - each.direct).power() for each in chunks])
    return _Learned(net, float(missed.mean()))


def _slots_wanted(config: Config) -> int:
    return min(max(_ROWS // config.num_elements, _MIN_SLOTS), _MAX_SLOTS)


def _statistics(config: Config) -> Config:
    """The plainest config whose built-in channels look like this one's to the predictor."""
    plain: dict[str, Any] = {name: getattr(Config, name) for name in _UNSEEN_SETTINGS}
    if config.num_elements >= _MAX_ELEMENTS:
        plain |= {"num_elements": _MAX_ELEMENTS, "array_columns": None}
    return dataclasses.replace(config, csi_history=min(config.csi_history, _MAX_HISTORY), **plain)


@functools.lru_cache(maxsize=16)
def _for_built_in(statistics: Config) -> _Learned:
    if statistics != _statistics(_MOBILE):
        return _fit(_examples(statistics, *training_pairs(statistics, None, _slots_wanted(statistics))), _EFFORT)
    tensors, net = load_file(SHIPPED_FILE), _new_net(1 + statistics.csi_history, _SHIPPED_EFFORT, complex_taps=False)
    direct_variance = float(tensors.pop("direct_variance"))
    net.load_state_dict(tensors)
    return _Learned(net, direct_variance)


def _mix(first: ChannelForecast, second: ChannelForecast, share: float) -> ChannelForecast:
    """`share` of the way from the first belief's cascades to the second's."""
    pairs = zip(first.mean.arrays()[1:4], second.mean.arrays()[1:4], strict=True)
    h, q, z = (one + share * (other - one) for one, other in pairs)
    mean = Channels(first.mean.direct, h, q, z, first.mean.self_interference)
    return ChannelForecast(mean, first.variances + share * (second.variances - first.variances), first.direct_variance)


def _surprise(belief: ChannelForecast, true: Channels) -> float:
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

    @one_torch_thread()
    def _learned(self, observation: np.ndarray) -> ChannelForecast:
        batch, (net, direct_variance) = self._layout.check(observation)[None], self._fitted
        (history, direct_history), units = _history(self._layout, batch), _units(self._layout, batch)[0]
        means, variances, _ = net.cascades(history, torch.from_numpy(units[:3, None]), sees_level=True)
        (h, q, z), direct = _complex(means[0]), _complex(net.direct(direct_history))[0, 0] * units[3]
        mean = Channels(direct, h, q, z, self._layout.channels(observation).self_interference)
        return ChannelForecast(mean, variances[0].numpy(), float(direct_variance * units[3] ** 2))

    def __call__(self, observation: np.ndarray) -> ChannelForecast:
        if self.trust == 1:
            return self._learned(observation)
        linear = self._linear(observation)
        return _mix(linear, self._learned(observation), self.trust) if self.trust else linear
