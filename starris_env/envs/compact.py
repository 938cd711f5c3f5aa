"""Wrappers that shrink the task to a few pooled statistics and three numbers, for any M.

Every best trade-off between the two rates has the form

    (reflect, transmit) ∝ (λ conj(downlink) e^{j arg direct}, conj(uplink + μ interference)),  λ ≥ 0, μ complex,

so an agent only has to choose λ and μ. Both are given in units that the slot's own channels set.
"""

import math
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from starris_env.core.checks import finite_array
from starris_env.core.jit import kernel
from starris_env.core.phasors import power
from starris_env.envs.single import StarRISEnv
from starris_env.link.features import ANOTHER_LINK, refuse
from starris_env.simulation.observation import SHOWN_ATTRIBUTE
from starris_env.single_link.config import Config

_BALANCE_SPAN = 1.5  # λ reaches e^±1.5 times its unit
_NULLING_SPAN = 3.0  # |Re μ| and |Im μ| reach this many times RMS(uplink) / (√M RMS(interference))
_NUM_STATISTICS = 9
_STATISTICS_BOUND = 10.0
_TINY = 1e-100
# gym.make refuses a saved EnvSpec unless the wrappers that it names by path still say that they live there.
_RELEASED_PATH = "starris_env.compact"
sys.modules.setdefault(_RELEASED_PATH, sys.modules[__name__])


@kernel
def _split(observation: np.ndarray, rms: np.ndarray, count: int) -> tuple[complex, np.ndarray]:
    """The newest frame's direct channel and its `(3, M)` downlink, interference and uplink."""
    cascades = np.empty((3, count), np.complex128)
    for m in range(count):
        for k in range(3):
            cascades[k, m] = complex(observation[6 * m + 2 * k], observation[6 * m + 2 * k + 1]) * rms[k]
    return complex(observation[6 * count], observation[6 * count + 1]) * rms[3], cascades


@kernel
def _nulling_estimate(cascades: np.ndarray, balance: float) -> complex:
    """The μ that cancels the leak to first order, at λ = `balance`."""
    leak, stiffness = 0j, _TINY
    for m in range(cascades.shape[1]):
        h, q, z = cascades[0, m], cascades[1, m], cascades[2, m]
        energy = balance**2 * power(h) + power(z) + _TINY
        leak += z * q.conjugate() / math.sqrt(energy)
        stiffness += power(q) * (1 - power(z) / (2 * energy)) / math.sqrt(energy)
    return -leak / stiffness


@kernel
def _units(cascades: np.ndarray, weight_ratio: float) -> tuple[np.ndarray, float, complex]:
    """The cascades' root energies, and the units of λ and μ. The unit of μ points against the leak at μ = 0."""
    norms = np.full(3, _TINY)
    for k in range(3):
        for value in cascades[k]:
            norms[k] += power(value)
    norms = np.sqrt(norms)
    balance = math.sqrt(weight_ratio) * norms[2] / norms[0]
    estimate = _nulling_estimate(cascades, balance)
    heading = estimate / abs(estimate) if abs(estimate) > _TINY else 1 + 0j
    return norms, balance, heading * _NULLING_SPAN * norms[2] / (norms[1] * math.sqrt(cascades.shape[1]))


@kernel
def _statistics(observation: np.ndarray, rms: np.ndarray, count: int, weight_ratio: float) -> np.ndarray:
    direct, cascades = _split(observation, rms, count)
    norms, balance, nulling = _units(cascades, weight_ratio)
    out = np.empty(_NUM_STATISTICS, np.float32)
    out[0] = math.log1p(count * norms[0] ** 2) / 10
    out[1] = math.log1p(norms[1] ** 2) / 10
    out[2] = math.log1p(count * norms[2] ** 2 / (1 + (observation[6 * count + 2] * rms[4]) ** 2)) / 10
    out[3] = abs(direct) / (abs(direct) + math.sqrt(count) * norms[0])
    out[4] = (_nulling_estimate(cascades, balance) / nulling).real
    for k, factor in ((5, 0.5), (7, 2.0)):
        estimate = _nulling_estimate(cascades, factor * balance) / nulling
        out[k], out[k + 1] = estimate.real, estimate.imag
    for k in range(_NUM_STATISTICS):
        out[k] = min(max(out[k], -_STATISTICS_BOUND), _STATISTICS_BOUND)
    return out


@kernel
def _expand(
    action: np.ndarray, observation: np.ndarray, rms: np.ndarray, count: int, weight_ratio: float
) -> np.ndarray:
    direct, cascades = _split(observation, rms, count)
    _, balance, nulling = _units(cascades, weight_ratio)
    lam = balance * math.exp(_BALANCE_SPAN * min(max(action[0], -1.0), 1.0))
    mu = nulling * complex(min(max(action[1], -1.0), 1.0), min(max(action[2], -1.0), 1.0))
    heading = direct / abs(direct) if abs(direct) > 0 else 1 + 0j
    out = np.empty(4 * count, np.float32)
    for m in range(count):
        reflect = lam * cascades[0, m].conjugate() * heading
        transmit = (cascades[2, m] + mu * cascades[1, m]).conjugate()
        norm = math.sqrt(power(reflect) + power(transmit))
        reflect, transmit = (reflect / norm, transmit / norm) if norm > 0 else (1 + 0j, 0j)
        out[4 * m], out[4 * m + 1] = reflect.real, reflect.imag
        out[4 * m + 2], out[4 * m + 3] = transmit.real, transmit.imag
    return out


class _FrameReader:
    """The kernels' arguments for an observation of the full env."""

    def __init__(self, env: gym.Env, wrapper: str) -> None:
        base = env.unwrapped
        if not isinstance(base, StarRISEnv) or env.observation_space != base.observation_space:
            raise ValueError(f"{wrapper} needs a starris env's own observation: apply CompactObservation last")
        if not isinstance(base.config, Config):
            raise ValueError(f"{wrapper} describes the single link's optimum, and several users have no such form")
        base.config.require_channels(wrapper)
        refuse(base.config.features & ANOTHER_LINK, wrapper, "use the full env")
        base.simulator.refuse_hooks(wrapper, "use the full env")
        self._base, self._config = base, None

    def arguments(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, float]:
        config = self._base.config
        if config is not self._config:  # the settings may change between episodes
            downlink, uplink = (max(weight, 1e-3) for weight in config.weights)
            self._config, self._rms, self._weight_ratio = config, np.array(config.nominal_rms), downlink / uplink
        rms = self._rms
        if config.snr_range_db is not None:
            rms = rms * self._base.simulator.observer.layout.gains(observation)
        return observation, rms, config.num_elements, self._weight_ratio


class CompactAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Three numbers in [-1, 1] as the action: ln λ, Re μ and Im μ, applied to the channels last observed."""

    __module__ = _RELEASED_PATH

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._reader = _FrameReader(env, "CompactAction")
        if env.get_wrapper_attr("config").protocol == "ts":
            raise ValueError("protocol is 'ts', but (λ, μ) describes a full-duplex surface: use 'es' or 'ms'")
        self.action_space = spaces.Box(-1.0, 1.0, (3,), np.float32)
        self._observation: np.ndarray | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = observation.copy()
        return observation, info

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        action = finite_array("action", action, float)
        if action.shape != (3,):
            raise ValueError(f"action has shape {action.shape}, expected (3,): ln λ, Re μ and Im μ")
        if self._observation is None:
            raise RuntimeError("the env has no slot yet: call reset() first")
        result = self.env.step(_expand(action.copy(), *self._reader.arguments(self._observation)))
        self._observation = result[0].copy()
        return result


class CompactObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Nine statistics of the newest observed channels as the observation.

    - 0, 1, 2: the strengths of the downlink, the interference and the uplink, on a log scale.
    - 3: the direct path's share of the downlink amplitude.
    - 4: an estimate of the μ that cancels the leak, which is a strong hint for action 1.
    - 5 to 8: the same estimate, as Re and Im, for half and for twice the usual λ.
    """

    __module__ = _RELEASED_PATH
    observation_kind = "compact"

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._reader = _FrameReader(env, "CompactObservation")
        self.observation_space = spaces.Box(-_STATISTICS_BOUND, _STATISTICS_BOUND, (_NUM_STATISTICS,), np.float32)
        self._shown: list[Any] = [None]
        setattr(self.observation_space, SHOWN_ATTRIBUTE, self._shown)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        self._shown[0] = statistics = _statistics(*self._reader.arguments(observation))
        return statistics


def make_compact_env(**settings: Any) -> gym.Env:
    """The entry point of `StarRIS-FD-Compact-v0`."""
    return CompactObservation(CompactAction(StarRISEnv(**settings)))


make_compact_env.metadata = StarRISEnv.metadata  # type: ignore[attr-defined]  # gym.make reads the render modes here
