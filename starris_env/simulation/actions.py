"""Between actions and the surfaces that they ask for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from starris_env.core.checks import finite_array
from starris_env.link.settings import LinkSettings
from starris_env.problem.declarations import completed, controls_of, own_controls
from starris_env.problem.physics import Design
from starris_env.surface import hardware
from starris_env.surface.coefficients import Coefficients, refuse_transmission
from starris_env.surface.protocols import PROTOCOLS, project

_FLOAT32 = np.dtype(np.float32)


class ActionLayout:
    """`[Re reflect, Im reflect, Re transmit, Im transmit]` for each element; then the link's controls.

    A surface that only reflects has the first two numbers alone.
    """

    _sides = 2  # that an element has numbers for. Older pickles lack it

    def __init__(self, config: LinkSettings) -> None:
        self._count = config.num_elements
        self._sides = 1 if config.only_reflects else 2
        self._protocol = PROTOCOLS[config.protocol]
        self._timed = config.protocol == "ts"
        self._active = config.amplifier is not None
        self._own = list(config.controls or ())
        self._gain = config.amplifier.gain**0.5 if config.amplifier else 1.0
        self.controls = controls_of(config)
        self._bits = config.phase_bits or 0
        self._coupled = config.coupling_binds
        self._absent = config.protocol == "off"
        self._lossy = config.lossy_amplitude
        ends = np.cumsum([config.surface_entries, *(control.size for control in self.controls)]).tolist()
        self.size = ends[-1]
        self._parts = list(map(slice, ends, ends[1:]))  # of each control
        self.own_controls = own_controls(config)
        self.link_entries = self.size - sum(each.size for each in self.own_controls)  # that come before theirs
        self._shape = (self.size,)

    def space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (self.size,), np.float32)

    def check(self, action: Any, leading: tuple[int, ...]) -> np.ndarray:
        """`action` as a `(slots, size)` array that `command` takes."""
        if type(action) is np.ndarray and action.dtype is _FLOAT32 and not leading and action.shape == self._shape:
            return (action if action.flags.carray else action.copy())[None]  # the single env's usual case
        if type(action) is not np.ndarray or action.dtype != np.float32:
            action = finite_array("action", action, float)
        if action.shape != (*leading, self.size):
            values = "two" if self._sides == 1 else "four"
            raise ValueError(
                f"action has shape {action.shape}, expected {(*leading, self.size)}: {values} values for each of "
                f"{self._count} elements" + "".join(f", then the {c.name} ({c.size})" for c in self.controls if c.size)
            )
        return (action if action.flags.carray else action.copy()).reshape(-1, self.size)

    def command(self, actions: np.ndarray, surface: np.ndarray, share: np.ndarray) -> None:
        """Fill `surface` `(slots, M, 2)` and `share` with the legal setting that each action asks for."""
        if not project(actions, self._protocol, surface, share):
            finite_array("action", actions[0] if len(actions) == 1 else actions, float)
        if self._bits or self._coupled:
            hardware.snap_phases(surface, self._bits, self._coupled)
        if self._active:  # an element keeps a length below 1; under MS that is the length of its larger pair
            asked = actions[:, : 2 * self._sides * self._count].clip(-1, 1).astype(float)
            pairs = (asked.reshape(len(actions), self._count, self._sides, 2) ** 2).sum(axis=3)
            energy = pairs.max(axis=2) if self._protocol == PROTOCOLS["ms"] else pairs.sum(axis=2)
            surface *= np.sqrt(np.minimum(energy, 1))[..., None]

    def read_controls(self, xp: Any, actions: Any) -> dict[str, Any]:
        """The legal controls that finite float64 actions `(..., size)` ask for, on NumPy and torch alike."""
        return {
            each.name: each.decode(xp, actions[..., part])
            for each, part in zip(self.controls, self._parts, strict=True)
        }

    def read_own_controls(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the user's own controls, from the finite entries `(..., ·)` that end the actions."""
        entries = entries.astype(float)
        values = {}
        first = 0
        for each in self.own_controls:
            values[each.name] = each.decode(np, entries[..., first : first + each.size])
            first += each.size
        return values

    def radiated(self, surface: np.ndarray) -> np.ndarray:
        """The coefficients that the waves meet when `surface` is commanded, before any amplifier."""
        if self._absent:
            return np.zeros_like(surface)
        return hardware.attenuate(surface) if self._lossy else surface

    def decode(self, action: Any, radiated: bool = True) -> Coefficients:
        """The coefficients that actions `(..., size)` give; with `radiated=False`, before amplitude loss.

        An active surface's are amplified, and not yet held to its budget, which depends on the channels.
        """
        leading = np.shape(action)[:-1]
        actions = self.check(action, leading)
        surface, share = np.empty((len(actions), self._count, 2), complex), np.empty(len(actions))
        self.command(actions, surface, share)
        surface = self._gain * (self.radiated(surface) if radiated else surface).reshape(*leading, self._count, 2)
        return Coefficients(surface[..., 0], surface[..., 1], share.reshape(leading) if self._timed else None)

    def decode_controls(self, action: Any) -> dict[str, Any]:
        """What actions `(..., size)` set beside the `Coefficients`, as the keywords of `encode`."""
        action = finite_array("action", action, float)
        self.check(action, action.shape[:-1])
        found = self.read_controls(np, action.clip(-1e100, 1e100))
        own = {"controls": {name: found.pop(name) for name in self._own}} if self._own else {}
        return {name: values for name, values in found.items() if name != "downlink_share"} | own

    def encode(self, coefficients: Coefficients, controls: Any = None, **built_in: Any) -> np.ndarray:
        """The float32 action `(..., size)` that asks for these coefficients and controls, which are checked."""
        count = coefficients.reflect.shape[-1]
        if count != self._count:
            raise ValueError(f"coefficients have {count} elements, expected {self._count}")
        share = coefficients.downlink_share
        if share is not None and not self._timed:
            raise ValueError("coefficients with a downlink_share are half duplex: play them with protocol='ts'")
        if share is None and self._timed:
            raise ValueError("coefficients have no downlink_share, which protocol='ts' needs")
        if not isinstance(controls, Mapping | None):
            raise ValueError(f"controls is a {type(controls).__name__}, expected a dict with the keys {self._own}")
        design = Design.of(coefficients, **built_in | dict(controls or {}))
        values = completed(self.controls, design.controls)
        missing = [each.name for each in self.controls if each.name not in values]
        if missing:
            name = missing[0]
            keyword = f"controls={{{name!r}: ...}}" if name in self._own else f"{name}=, as joint=True"
            raise ValueError(f"the action also sets the {name}: pass {keyword}")
        return self.action_for(Design(design.surface / self._gain, values))

    def action_for(self, design: Design) -> np.ndarray:
        """The float32 action for a design that has all the link's controls."""
        if self._sides == 1:
            refuse_transmission(design.surface[..., 1, :])
        leading = design.surface.shape[:-2]
        parts = np.array(design.surface[..., : self._sides, :].mT, order="C").view(float)
        if np.abs(parts).max(initial=0) > 1:
            parts /= np.maximum(np.abs(parts).max(axis=-1, keepdims=True), 1)
        entries = [parts.reshape(*leading, 2 * self._sides * self._count)]
        for each in self.controls:
            values = np.broadcast_to(design.controls[each.name], (*leading, *each.shape))
            entries.append(np.clip(each.encode(values), -1, 1).reshape(*leading, each.size))
        return np.concatenate(entries, axis=-1, dtype=np.float32)
