"""`robust` with several users: `multistart` on predicted hops, with their errors and the cost of change counted."""

from typing import Any

import numpy as np
from scipy.fft import fft2
from scipy.optimize import nnls

from baselines.core.problem import Problem
from baselines.imperfect.training_data import training_pairs, training_slots
from baselines.multi_user.engines import Engine, general
from baselines.multi_user.methods import multistart
from baselines.solving.policy import SlotPolicy
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design
from starris_env.propagation.geometry import array_columns

_FINER = 8  # times as many directions are tried along each axis as it has elements
_VALUES = 2_000_000  # observed ones that the fit sees


def _plane_wave(hop: np.ndarray, config: Any) -> np.ndarray:
    """The strongest plane wave at each surface in a hop `(..., M)`: its line of sight, if it has one."""
    count = config.num_elements // config.num_surfaces
    columns = array_columns(count, config.array_columns)
    grid, fine = hop.reshape(-1, count // columns, columns), (_FINER * count // columns, _FINER * columns)
    parts = np.array_split(grid.astype(np.complex64), 1 + grid.size // 2**16)
    peak = np.concatenate([np.abs(fft2(part, fine)).reshape(len(part), -1).argmax(axis=1) for part in parts])
    steps = [index[:, None, None] / size for index, size in zip(np.unravel_index(peak, fine), fine, strict=True)]
    waves = np.exp(2j * np.pi * (steps[0] * np.arange(grid.shape[1])[:, None] + steps[1] * np.arange(columns)))
    return (waves * (grid * waves.conj()).mean(axis=(1, 2), keepdims=True)).reshape(hop.shape)


class _HopFit:
    """Least squares from one hop's frames to its true value, and from a row's power to the variance that is left.

    An estimate's error does not grow with the user's strength, and a delay's does. So each has a term for both.
    """

    def __init__(self, frames: np.ndarray, true: np.ndarray) -> None:
        self._mean, self._usual = true.mean(axis=0), np.mean(np.abs(frames) ** 2) + 1e-300
        inputs, strength = self._inputs(frames)
        exists = np.broadcast_to(strength > 0, true.shape)
        strength = np.broadcast_to(strength, true.shape)[exists]
        inputs, true, weights = inputs[exists], true[exists], (strength + 0.1) ** -0.5
        self._taps = np.linalg.lstsq(inputs * weights[:, None], true * weights)[0]
        errors = np.abs(true - inputs @ self._taps) ** 2 / self._usual
        terms = np.stack([1 + 0 * strength, strength], axis=1) * weights[:, None] ** 2
        self._spread = nnls(terms, errors * weights**2)[0] if errors.size else np.zeros(2)

    def _inputs(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        strength = np.mean(np.abs(frames[..., 0]) ** 2, axis=-1, keepdims=True) / self._usual
        mean = np.broadcast_to(self._mean, frames.shape[:-1])[..., None]
        return np.concatenate([frames, frames / (strength[..., None] + 0.1), mean], axis=-1), strength

    def __call__(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs, strength = self._inputs(frames)
        exists = np.broadcast_to(strength > 0, frames.shape[:-1])
        return exists * (inputs @ self._taps), exists * self._usual * (self._spread[0] + self._spread[1] * strength)


class RobustPolicy(SlotPolicy):
    """It knows the channels' statistics from training seeds, or from a trace's training part, as an agent does."""

    def __init__(
        self, engine: Engine, config: LinkSettings, effort: str = "default", seed: int = 0, channel_source: Any = None
    ) -> None:
        if config.protocol not in ("es", "ms", "reflect"):
            raise ValueError(f"robust solves for protocol 'es', 'ms' or 'reflect', and the env has {config.protocol!r}")
        super().__init__(config)
        self._engine, self._effort, self._seed = engine, effort, seed
        # With a cost of change a slot's problem depends on the action before it, so it cannot be solved ahead.
        self.is_slow = engine is general and not config.reconfiguration_cost
        self._fits: list[_HopFit | None] = []
        if config.stale_or_noisy:
            self._fit(channel_source)

    def _fit(self, channel_source: Any) -> None:
        config = self.config
        self.fitted_to_built_in = config.trace is None and channel_source is None
        self.fitted_slots = None if self.fitted_to_built_in else training_slots(config, channel_source)
        count = min(max(_VALUES // self.actor.layout.size, 32), 2048)
        seen, true = training_pairs(config, channel_source, count)
        pairs = zip(self._frames(seen), true.arrays(), strict=True)
        self._fits = [_HopFit(frames, hop) if frames.any() else None for frames, hop in pairs]

    def _frames(self, observations: np.ndarray) -> list[np.ndarray]:
        """Each hop's frames along a last axis, and for the users' hops their line of sight."""
        layout = self.actor.layout
        by_age = [layout.channels(observations, age) for age in range(layout.num_frames)]
        stacked = []
        for name in by_age[0].AXES:
            frames = [getattr(channels, name) for channels in by_age]
            if name in ("surface_to_users", "users_to_surface") and frames[0].size:
                frames.append(_plane_wave(frames[0], self.config))
            stacked.append(np.stack(frames, axis=-1))
        return stacked

    def _predicted(self, problem: Problem, observations: np.ndarray) -> Problem:
        means, variances = [], []
        for fit, frames in zip(self._fits, self._frames(observations), strict=True):
            newest = frames[..., 0]
            mean, variance = fit(frames) if fit else (newest, 0 * newest.real)
            means.append(mean)
            variances.append(variance)
        channels = problem.channels
        return problem._replace(channels=channels.with_arrays(means).flat(), variances=channels.with_arrays(variances))

    def _design(self, problem: Problem, observations: np.ndarray) -> Design:
        config = self.config
        if config.reconfiguration_cost:
            problem = problem._replace(previous=self.actor.layout.surface(observations).mT)
        if self._fits:
            problem = self._predicted(problem, observations)
        return multistart(self._engine, problem, config.protocol, config.joint, self._effort, self._seed)
