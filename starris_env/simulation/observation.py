"""What an agent sees: the layout of an observation, and the delay and error of its channel estimates."""

from collections import deque
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env.core.checks import finite_array
from starris_env.core.jit import kernel
from starris_env.link.scenario import Episodes
from starris_env.link.settings import LinkSettings
from starris_env.propagation import draws
from starris_env.scenarios import scenario_for

FADING_BOUND = 100.0  # in nominal RMS; the fading of the heaviest-tailed shapes stays below it
OPEN_BOUND = 1e9  # for users' own channels and moving users, whose power is not the nominal one
CONFIG_ATTRIBUTE = "starris_config"
SHOWN_ATTRIBUTE = "starris_shown"  # of a space: a list that holds the env's last observation, and so goes into SB3 zips
_FLOAT32 = np.dtype(np.float32)


@kernel
def _add_errors(frames: np.ndarray, keys: np.ndarray, slot: int, scales: np.ndarray) -> None:
    errors = draws.normals(keys, slot, scales.size)
    for i in range(len(frames)):
        for j in range(scales.size):
            if frames[i, 2 * j] != 0 or frames[i, 2 * j + 1] != 0:  # a path that does not exist is not estimated
                frames[i, 2 * j] += scales[j] * errors[i, 0, j]
                frames[i, 2 * j + 1] += scales[j] * errors[i, 1, j]


@kernel
def _clip(frames: np.ndarray, bound: np.float32) -> None:
    """Several times quicker than NumPy's on one env's frame."""
    values = frames.reshape(-1)
    for j in range(values.size):
        values[j] = min(max(values[j], -bound), bound)


class ObservationLayout:
    """The scenario's frames, newest first; then the surface, if changing it has a cost; then the episode's context.

    A source with hooks adds the users' sides, and then the numbers that it observes: `observed` says how many.
    """

    num_sides = 0  # that are shown. Older pickles lack it

    def __init__(self, config: LinkSettings, observed: int | None = None) -> None:
        self.config, self.scenario = config, scenario_for(config)
        self.frame_size = self.scenario.frame_size
        self.num_frames = 1 + config.csi_history
        self.frames_end = self.num_frames * self.frame_size
        self.surface_end = self.frames_end + (config.surface_entries if config.reconfiguration_cost else 0)
        if observed is not None:
            self.num_sides = len(self.scenario.blank.sides)
        self.size = self.context_end + self.num_sides + (observed or 0)

    @property
    def context_end(self) -> int:
        return self.surface_end + self.scenario.context_size

    def space(self, bound: float) -> spaces.Box:
        space = spaces.Box(-bound, bound, (self.size,), np.float32)
        # SB3 hands a policy nothing but the spaces, so this is how a policy class learns what the numbers mean.
        setattr(space, CONFIG_ATTRIBUTE, self.config.stored())
        return space

    def check(self, observation: Any) -> np.ndarray:
        array = finite_array("observation", observation, float)
        if array.shape[-1:] != (self.size,):
            raise ValueError(f"observation has shape {array.shape}, expected (..., {self.size}) for this env")
        return array

    def gains(self, observation: np.ndarray) -> np.ndarray:
        """`(...)` amplitude of the observed episodes' channels, over the nominal one."""
        return self.scenario.read_context(observation[..., self.surface_end : self.context_end])[0]

    def floors(self, observation: np.ndarray) -> np.ndarray:
        """`(..., users)` QoS floors of the observed episodes."""
        return self.scenario.read_context(observation[..., self.surface_end : self.context_end])[1]

    def surface(self, observation: np.ndarray) -> np.ndarray:
        """`(..., M, 2)` complex: the surface that the last action left."""
        parts = np.array(observation[..., self.frames_end : self.surface_end], float, order="C")
        values = parts.view(complex)
        if self.config.only_reflects:
            return np.stack([values, np.zeros_like(values)], axis=-1)
        return values.reshape(*observation.shape[:-1], -1, 2)

    def sides(self, observations: np.ndarray) -> np.ndarray:
        """`(..., num_sides)`: the users' sides, where they are shown."""
        shown = observations[..., self.context_end : self.context_end + self.num_sides]
        return (shown > 0.5).astype(np.int64)

    def channels(self, observation: Any, age: int = 0) -> Any:
        """The channels that one frame shows: the newest, or the one `age` slots older."""
        array = self.check(observation)
        frames = array[..., age * self.frame_size : (age + 1) * self.frame_size]
        channels = self.scenario.read_frames(frames, self.gains(array))
        if not self.num_sides:
            return channels
        sides = self.sides(array.reshape(-1, self.size))
        if (sides != sides[0]).any():
            raise ValueError("the observations have users on different sides: decode them one at a time")
        return channels.with_sides(sides[0])


class Observer:
    """Estimates each slot once, and shows the estimates `csi_delay` slots late."""

    def __init__(self, layout: ObservationLayout, own_channels: bool) -> None:
        self.layout, config = layout, layout.config
        self.bound = (
            OPEN_BOUND if own_channels or config.users_move or not layout.scenario.power_is_nominal else FADING_BOUND
        )
        self.past = config.csi_delay + config.csi_history
        self._error_rms = 0.0 if config.csi_nmse_db is None else 10 ** (config.csi_nmse_db / 20)
        self._error_scales = np.full(layout.frame_size // 2, self._error_rms, np.float32)
        self._error_scales[layout.scenario.estimated_values :] = 0
        self._may_overflow = self.bound == OPEN_BOUND or self._error_rms > 0
        self._is_one_frame = layout.size == layout.frame_size
        self._estimates: deque[np.ndarray] = deque(maxlen=self.past + 1)

    def start(self, episodes: Episodes, earlier: list[Any]) -> None:
        """Begin an episode that the slots `earlier` led up to."""
        keys, self._episodes = episodes.keys, episodes
        self._frames_shape = len(keys), self.layout.frame_size
        self._keys = draws.subkeys(keys, draws.Purpose.ESTIMATION.value) if self._error_rms else keys
        for slot, channels in enumerate(earlier, -len(earlier)):
            self._estimates.append(self._estimate(channels, slot))

    def witness(self, channels: Any, slot: int, radiated: np.ndarray) -> None:
        """Be told of the surface that the waves met in `slot`, before its channels move on."""

    def observe(self, channels: Any, slot: int, surface: np.ndarray) -> np.ndarray:
        """A fresh `(envs, size)` observation, given the true channels of `slot` and the current surface."""
        frame = self._estimate(channels, slot)
        if self._is_one_frame and not self.past:
            return frame
        self._estimates.append(frame)
        layout = self.layout
        parts = [self._estimates[k] for k in reversed(range(layout.num_frames))]
        if layout.config.reconfiguration_cost:
            shown = surface[..., :1] if layout.config.only_reflects else surface
            parts.append(shown.view(float).reshape(len(frame), -1))
        return np.concatenate([*parts, self._episodes.context], axis=1, dtype=np.float32)

    def _estimate(self, channels: Any, slot: int) -> np.ndarray:
        frame = np.empty(self._frames_shape, _FLOAT32)
        self.layout.scenario.write_frames(channels, self._episodes.gains, frame)
        if self._error_rms:
            _add_errors(frame, self._keys, slot, self._error_scales)
        if self._may_overflow:
            _clip(frame, np.float32(self.bound))
        return frame


class FeedbackObserver(Observer):
    """Shows each slot's report `csi_delay` slots after the slot has ended. Until one arrives, a frame is zero."""

    def start(self, episodes: Episodes, earlier: list[Any]) -> None:
        self._report = np.zeros((len(episodes.keys), self.layout.frame_size), _FLOAT32)
        super().start(episodes, earlier)
        self._keys = draws.subkeys(episodes.keys, draws.Purpose.PILOTS.value)

    def witness(self, channels: Any, slot: int, radiated: np.ndarray) -> None:
        scenario: Any = self.layout.scenario
        self._report = np.empty(self._frames_shape, _FLOAT32)
        scenario.write_reports(channels, radiated, self._keys, slot, self._report)
        _clip(self._report, np.float32(self.bound))

    def _estimate(self, channels: Any, slot: int) -> np.ndarray:
        return self._report
