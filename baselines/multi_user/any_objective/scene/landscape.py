"""The landscape of the built-in scene. The physics is the env's own `play`."""

import dataclasses
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from baselines.core.namespace import TorchNamespace
from baselines.core.problem import Problem
from baselines.multi_user.any_objective.landscape import Earned, Landscape, for_all_starts
from baselines.multi_user.any_objective.scene import transmitters
from baselines.multi_user.any_objective.scene.cascades import Through, stand_in_for_effective
from baselines.multi_user.any_objective.scene.doubts import Doubts
from baselines.multi_user.any_objective.variables import Variables
from starris_env.link.slots import Slots
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design, Effective, judge, play
from starris_env.problem.reception import Reception, power
from starris_env.problem.reward import slot_reward
from starris_env.problem.trial import ensure_tried
from starris_env.surface.coefficients import attenuated

_TRIFLING_LEAK = 0.3  # amplitude, over the noise's
_BELOW_BUDGET = 0.05  # nepers of an amplifier's gain


def _in_torch(slots: Slots) -> Any:
    return slots.with_arrays([for_all_starts(array) for array in slots.arrays()], TorchNamespace())


def _trifling_share(hops: Slots, effective: Through) -> Tensor:
    """`(slots, 1)`: the factor that makes a trifle of the strongest leak under random surfaces."""
    turns = np.random.default_rng(0).random((4, 2, hops.num_elements))
    surfaces = torch.tensor(np.exp(2j * np.pi * turns) / 2**0.5).repeat(hops.shape[0], 1, 1, 1)
    strongest = power(effective(hops, surfaces).leaks).mean(1, keepdim=True).amax((2, 3)) ** 0.5
    return _TRIFLING_LEAK / strongest.clamp(min=_TRIFLING_LEAK)


class SceneLandscape(Landscape):
    """An exposure below 1 scales the leaks between users down, to a trifle at 0.

    At full strength, a leak often makes a start give up a user.
    """

    def __init__(self, problem: Problem, variables: Variables, surface: np.ndarray | None) -> None:
        super().__init__(problem, variables, surface)
        config = self.config
        self._hops = _in_torch(problem.channels)
        self._effective = stand_in_for_effective(self._hops, is_mapped=config.channel_map is not None)
        self._has_leaks = bool(config.downlink_sides and config.uplink_sides) and config.protocol != "ts"
        self.is_rugged = self._has_leaks
        self._trifle = _trifling_share(self._hops, self._effective) if self._has_leaks else None
        self._doubts = None
        if problem.variances is not None:
            self._doubts = Doubts(problem, _in_torch(problem.variances))
            self.floors = np.zeros_like(problem.floors)  # `earned` prices them instead

    def _through(self, hops: Any, surface: Tensor, precoder: Tensor | None, exposure: Tensor | None) -> Effective:
        channels = self._effective(hops, surface)
        if self._doubts and self._has_leaks:
            channels = self._doubts.in_leaks(hops, surface, channels)
        if self._doubts and precoder is not None and self.config.access not in ("noma", "oma"):
            channels = self._doubts.in_beams(hops, surface, channels, precoder)
        if exposure is not None and self._trifle is not None:
            shares = self._trifle ** (1 - exposure)
            channels = channels._replace(leaks=channels.leaks * shares[..., None, None])
        return channels

    def _weights_for(self, design: Design) -> Tensor:
        return self.weights.expand(*design.surface.shape[:2], -1)

    def play(self, design: Design, softness: float, exposure: Tensor | None) -> Reception:
        hops = self._hops.with_arrays(self._hops.arrays(), TorchNamespace(softness))
        through = functools.partial(self._through, precoder=design.controls.get("precoder"), exposure=exposure)
        return play(self.config, hops, design, self._weights_for(design), through)

    def try_functions(self, design: Design) -> None:
        ensure_tried(self.config, self._hops, design)
        judge(play(self.config, self._hops, design, self._weights_for(design), self._effective))

    def earned(self, design: Design, softness: float = 0.0, exposure: Tensor | None = None) -> Earned:
        earned = super().earned(design, softness, exposure)
        if self._doubts and self.problem.floors.any():
            missing = self._doubts.expected_shortfall(earned.rates)
            earned = earned._replace(values=slot_reward(self.config, earned.values, missing))
        return earned

    def off_plateau(self, points: np.ndarray) -> np.ndarray | None:
        """Beyond its budget an amplifier is turned down, so that asking for less gain changes nothing at first.

        These points ask for a little less than the budget allows.
        """
        variables, amplifier = self.variables, self.config.amplifier
        if amplifier is None or not variables.amplified:
            return None
        design = self.design(torch.tensor(points))
        asked = attenuated(design.surface) if self.config.lossy_amplitude else design.surface
        radiated = self.play(design, 0.0, None).surface
        excess = amplifier.gain * power(asked).sum((-2, -1)) / power(radiated).sum((-2, -1))
        nepers = excess.log().nan_to_num(0, 0, 0).numpy()[..., None] / 2
        moved = points.copy()
        moved[..., variables.back_off] += variables.stretch * np.where(nepers > 1e-9, nepers + _BELOW_BUDGET, 0)
        return moved

    def opening_values(
        self, control: Control, design: Design, drawn: np.ndarray, boldness: float, rng: np.random.Generator
    ) -> np.ndarray:
        if control.name == "precoder":
            return transmitters.precoder(self.problem, design, drawn, boldness, rng)
        if control.name == "uplink_powers":
            drawn = transmitters.uplink_powers(control.size, boldness, rng)
        elif control.name == "common_shares" and self.config.access == "rsma" and boldness:
            drawn = transmitters.common_shares(self.problem, drawn)
        return super().opening_values(control, design, drawn, boldness, rng)

    def simpler(self) -> Problem | None:
        """SDMA is RSMA with a silent common stream."""
        if self.config.access != "rsma" or "precoder" in self.problem.fixed:
            return None
        fixed = {name: values for name, values in self.problem.fixed.items() if name != "common_shares"}
        return self.problem._replace(config=dataclasses.replace(self.config, access="sdma"), fixed=fixed, start=None)

    def from_simpler(self, design: Design) -> Design:
        return design.under("rsma")
