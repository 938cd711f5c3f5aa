"""Between actions and legal surfaces."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env import hardware
from starris_env.channels import Coefficients
from starris_env.checks import finite_array
from starris_env.config import Config
from starris_env.jit import kernel
from starris_env.link import FULL_DUPLEX, heading

_ES, _MS, _TS = range(3)
_ONE = np.float64(1)
_PROTOCOLS = {"es": _ES, "ms": _MS, "ts": _TS}


@kernel
def _project(actions: np.ndarray, protocol: int, surface: np.ndarray, share: np.ndarray) -> bool:
    """Fill `surface` and `share` from the actions; false if one is not finite."""
    for i in range(actions.shape[0]):
        action = actions[i]
        for m in range(surface.shape[1]):
            a, b = np.float64(action[4 * m]), np.float64(action[4 * m + 1])
            c, d = np.float64(action[4 * m + 2]), np.float64(action[4 * m + 3])
            energy = a * a + b * b + c * c + d * d
            if not 1e-200 < energy < 1e200:
                if not (math.isfinite(a) and math.isfinite(b) and math.isfinite(c) and math.isfinite(d)):
                    return False
                peak = max(abs(a), abs(b), abs(c), abs(d))
                a, b, c, d = (a / peak, b / peak, c / peak, d / peak) if peak else (_ONE, peak, _ONE, peak)
                energy = a * a + b * b + c * c + d * d
            if protocol == _ES:
                scale = 1 / math.sqrt(energy)
                reflect, transmit = complex(a * scale, b * scale), complex(c * scale, d * scale)
            elif protocol == _TS:
                reflect, transmit = heading(complex(a, b)), heading(complex(c, d))
            elif a * a + b * b >= c * c + d * d:
                reflect, transmit = heading(complex(a, b)), 0j
            else:
                reflect, transmit = 0j, heading(complex(c, d))
            surface[i, m, 0], surface[i, m, 1] = reflect, transmit
        share[i] = FULL_DUPLEX
        if protocol == _TS:
            if not math.isfinite(action[-1]):
                return False
            share[i] = min(max((np.float64(action[-1]) + 1) / 2, 0.0), 1.0)
    return True


class ActionLayout:
    """`[Re reflect, Im reflect, Re transmit, Im transmit]` for each element; under TS, then the time share."""

    def __init__(self, config: Config) -> None:
        self._count = config.num_elements
        self._protocol = _PROTOCOLS[config.protocol]
        self._bits = config.phase_bits or 0
        self._coupled = config.coupled_phases and config.protocol == "es"  # elsewhere no element does both at once
        self._lossy = config.lossy_amplitude
        self.size = 4 * self._count + (self._protocol == _TS)

    def space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.size,), np.float32)

    def check(self, action: Any, leading: tuple[int, ...]) -> np.ndarray:
        """`action` as a `(slots, size)` array that `command` takes."""
        if type(action) is not np.ndarray or action.dtype != np.float32:
            action = finite_array("action", action, float)
        if action.shape != (*leading, self.size):
            raise ValueError(
                f"action has shape {action.shape}, expected {(*leading, self.size)}: four values for each of "
                f"{self._count} elements{', then the time share' if self._protocol == _TS else ''}"
            )
        return (action if action.flags.carray else action.copy()).reshape(-1, self.size)

    def command(self, actions: np.ndarray, surface: np.ndarray, share: np.ndarray) -> None:
        """Fill `surface` `(slots, M, 2)` and `share` with the legal setting that each action asks for."""
        if not _project(actions, self._protocol, surface, share):
            finite_array("action", actions[0] if len(actions) == 1 else actions, float)
        if self._bits or self._coupled:
            hardware.snap_phases(surface, self._bits, self._coupled)

    def radiated(self, surface: np.ndarray) -> np.ndarray:
        """The coefficients that the waves meet when `surface` is commanded."""
        return hardware.attenuate(surface) if self._lossy else surface

    def decode(self, action: Any, radiated: bool = True) -> Coefficients:
        """The coefficients that actions `(..., size)` give; with `radiated=False`, before amplitude loss."""
        leading = np.shape(action)[:-1]
        actions = self.check(action, leading)
        surface, share = np.empty((len(actions), self._count, 2), complex), np.empty(len(actions))
        self.command(actions, surface, share)
        surface = (self.radiated(surface) if radiated else surface).reshape(*leading, self._count, 2)
        return Coefficients(surface[..., 0], surface[..., 1], share.reshape(leading) if self._protocol == _TS else None)

    def encode(self, coefficients: Coefficients) -> np.ndarray:
        """The float32 action `(..., size)` that asks for these coefficients."""
        *leading, count = coefficients.reflect.shape
        if count != self._count:
            raise ValueError(f"coefficients have {count} elements, expected {self._count}")
        share = coefficients.downlink_share
        if share is not None and self._protocol != _TS:
            raise ValueError("coefficients with a downlink_share are half duplex: play them with protocol='ts'")
        if share is None and self._protocol == _TS:
            raise ValueError("coefficients have no downlink_share, which protocol='ts' needs")
        parts = np.stack([coefficients.reflect, coefficients.transmit], axis=-1).copy().view(float)
        parts /= np.maximum(np.abs(parts).max(axis=-1, keepdims=True), 1)
        action = parts.reshape(*leading, 4 * count)
        if share is not None:
            action = np.concatenate([action, 2 * share[..., None] - 1], axis=-1)
        return action.astype(np.float32)
