"""An own system as a `Scenario`."""

import functools
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.core.arrays import Array, Namespace
from starris_env.link.scenario import Scenario, Source
from starris_env.own.channels import OwnChannels, in_forms
from starris_env.own.config import OwnConfig
from starris_env.own.model import OwnFading


class OwnSystem(Scenario):
    """A frame holds each array over its RMS, row by row: the complex ones as pairs of Re and Im, and then the real."""

    model_settings = ("fading", "channel_model")
    config: OwnConfig
    power_is_nominal = False

    def __init__(self, config: OwnConfig) -> None:
        super().__init__(config)
        forms = config.forms
        self._parts: dict[str, slice] = {}  # of each array in a frame
        self.frame_size = 0
        for name in sorted(forms, key=lambda name: not forms[name].is_complex):
            self._parts[name] = slice(self.frame_size, self.frame_size + forms[name].entries)
            self.frame_size += forms[name].entries
        self.estimated_values = sum(form.entries for form in forms.values() if form.is_complex) // 2
        self.frame_layout = [(name, form.shape, form.is_complex) for name, form in forms.items()], self.num_users

    @staticmethod
    def rates(channels: OwnChannels, coefficients: Any, **controls: Any) -> np.ndarray:
        raise ValueError("only your own function knows the rates of these channels: play an action in the env")

    @functools.cached_property
    def blank(self) -> OwnChannels:
        forms = self.config.forms
        return OwnChannels({name: np.zeros(f.shape, complex if f.is_complex else float) for name, f in forms.items()})

    def fading(self, num_envs: int) -> Source:
        return OwnFading(self.config, self.blank, num_envs)

    def as_slots(self, given: Any) -> OwnChannels:
        with checks.blamed_on("channel_source"):
            arrays = in_forms(given, self.config.forms)
        pairs = zip(arrays, self.blank.arrays(), strict=True)
        return self.blank.with_arrays([array.astype(like.dtype) for array, like in pairs])

    def write_frames(self, channels: OwnChannels, gains: np.ndarray, frames: np.ndarray) -> None:
        for (name, form), array in zip(self.config.forms.items(), channels.arrays(), strict=True):
            rows = np.ascontiguousarray(array).reshape(len(frames), -1)
            np.divide(rows.view(float), form.rms, out=frames[:, self._parts[name]])

    def shown_channels(self, xp: Namespace, frames: Array) -> OwnChannels:
        """What frames `(..., frame_size)` in double precision show, on NumPy and torch alike."""
        arrays = []
        for name, form in self.config.forms.items():
            values = form.rms * frames[..., self._parts[name]]
            if form.is_complex:
                values = values[..., 0::2] + 1j * values[..., 1::2]
            arrays.append(values.reshape((*frames.shape[:-1], *form.shape)))
        return self.blank.with_arrays(arrays, xp)

    def read_frames(self, frames: np.ndarray, gains: np.ndarray) -> OwnChannels:
        return self.shown_channels(np, frames)

    def rate_info(self, columns: Any) -> dict[str, Any]:
        rates = columns[: self.num_users]
        return {"rates": np.array(rates).T, "sum_rate": sum(rates)}
