"""The landscape of the built-in scene. The physics is the env's own `play`."""

import dataclasses
import functools
from typing import Any

import numpy as np
from torch import Tensor

from baselines.core.namespace import TorchNamespace
from baselines.core.problem import Problem
from baselines.multi_user.any_objective.landscape import Earned, Landscape, for_all_starts
from baselines.multi_user.any_objective.scene import transmitters
from baselines.multi_user.any_objective.scene.cascades import Cascades
from baselines.multi_user.any_objective.scene.doubts import Doubts
from baselines.multi_user.any_objective.variables import Variables
from starris_env.link.slots import Slots
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design, Effective, judge, play
from starris_env.problem.reception import Reception, power
from starris_env.problem.reward import slot_reward
from starris_env.problem.trial import ensure_tried

_TRIFLING_LEAK = 0.3  # amplitude, over the noise's


def _in_torch(slots: Slots) -> Any:
    return slots.with_arrays([for_all_starts(array) for array in slots.arrays()], TorchNamespace())


def _trifling_share(channels: Slots) -> Tensor:
    """`(slots, 1)`: the factor that makes a trifle of the strongest leak under random surfaces."""
    turns = np.random.default_rng(0).random((4, 1, 2, channels.num_elements))
    leaks = channels.effective(np.exp(2j * np.pi * turns) / 2**0.5).leaks
    strongest = power(leaks).mean(axis=0).max(axis=(1, 2)) ** 0.5
    return for_all_starts(_TRIFLING_LEAK / np.maximum(strongest, _TRIFLING_LEAK))


class SceneLandscape(Landscape):
    """An exposure below 1 scales the leaks between users down, to a trifle at 0.

    At full strength, a leak often makes a start give up a user.
    """

    def __init__(self, problem: Problem, variables: Variables, surface: np.ndarray | None) -> None:
        super().__init__(problem, variables, surface)
        config = self.config
        self._hops = _in_torch(problem.channels)
        self._effective = type(self._hops).effective if config.channel_map else Cascades(self._hops)
        self._has_leaks = bool(config.downlink_sides and config.uplink_sides) and config.protocol != "ts"
        self._trifle = _trifling_share(problem.channels) if self._has_leaks else None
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
        judge(play(self.config, self._hops, design, self._weights_for(design)))

    def earned(self, design: Design, softness: float = 0.0, exposure: Tensor | None = None) -> Earned:
        earned = super().earned(design, softness, exposure)
        if self._doubts and self.problem.floors.any():
            missing = self._doubts.expected_shortfall(earned.rates)
            earned = earned._replace(values=slot_reward(self.config, earned.values, missing))
        return earned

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
