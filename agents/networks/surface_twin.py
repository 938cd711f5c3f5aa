"""What the twins of all scenarios share: the surface in torch, and the reward. Tests hold it equal to the simulator.

A surface is a `Planar` `(B, 2, M)`: reflect, then transmit.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from baselines.core.namespace import TorchNamespace
from baselines.core.phasors import as_rows, detached, dot, joined, magnitude, times_conj, where
from starris_env.core.planar import Planar
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Controls, objective_of, receive
from starris_env.problem.reception import Reception
from starris_env.simulation.observation import ObservationLayout
from starris_env.surface import hardware

XP = TorchNamespace()


def normalise(surface: Planar) -> Planar:
    """Scale each element to unit energy."""
    return surface * torch.rsqrt(surface.power().sum(dim=1, keepdim=True) + 1e-12)


def as_complex(values: Planar) -> Tensor:
    return torch.complex(values.real.double(), values.imag.double())


def as_action(surface: Planar) -> Tensor:
    return as_rows(surface).transpose(1, 2).flatten(1)


def offset_sine(real: Tensor, imag: Tensor) -> Tensor:
    """Of a unit phasor: the sine of its phase less the lossy element's offset."""
    return imag * math.cos(hardware.PHASE_OFFSET_RAD) - real * math.sin(hardware.PHASE_OFFSET_RAD)


def lossy_amplitude(sine: Tensor) -> Tensor:
    """The amplitude of a lossy element, from its `offset_sine`."""
    swing = ((sine + 1) / 2).clamp_min(1e-9)
    return (1 - hardware.MIN_AMPLITUDE) * swing**hardware.STEEPNESS + hardware.MIN_AMPLITUDE


def _nearest_phasors(values: Planar, bits: int | None) -> Planar:
    if bits is None:
        return values.unit()
    step = 2 * math.pi / 2**bits
    phases = step * torch.floor(torch.atan2(values.imag, values.real + 1e-18) / step + 0.5)
    return Planar(torch.cos(phases), torch.sin(phases))


def allowed_phasors(surface: Planar, bits: int | None, coupled: bool) -> Planar:
    """The unit phasors that `hardware.snap_phases` gives a legal surface."""
    if not coupled:
        return _nearest_phasors(surface, bits)
    weighted = surface * magnitude(surface)
    reflect, transmit = weighted[:, :1], Planar(weighted.imag[:, 1:], -weighted.real[:, 1:])
    targets = joined(reflect + transmit, reflect - transmit)  # if the transmission leads by a quarter turn, or lags
    phasors = _nearest_phasors(targets, bits)
    closeness = dot(targets, phasors)
    leads = closeness[:, :1] >= closeness[:, 1:]
    chosen = where(leads, phasors[:, :1], phasors[:, 1:])
    return joined(chosen, Planar(-chosen.imag, chosen.real) * (2 * leads.float() - 1))


def link_reward(link: Reception, floors: Tensor) -> Tensor:
    """The env's reward before any cost of reconfiguration."""
    return objective_of(link) - link.config.qos_penalty * (floors - link.rates).relu().sum(dim=-1)


class SurfaceTwin(nn.Module):
    """Actions to surfaces and rates to rewards, for one config. It has no weights."""

    floors: Tensor
    weights: Tensor

    def __init__(self, config: LinkSettings) -> None:
        super().__init__()
        self.config = config
        self.layout = ObservationLayout(config)
        self.coupled = config.coupling_binds
        self.snaps = config.phase_bits is not None or self.coupled
        self.register_buffer("floors", torch.tensor(config.floors), persistent=False)
        self.register_buffer("weights", torch.tensor(config.user_weights), persistent=False)

    def _as_surface(self, values: Tensor) -> Planar:
        count = self.config.num_elements
        parts = values[:, : 4 * count].reshape(-1, count, 2, 2).permute(3, 0, 2, 1).contiguous()
        return Planar(parts[0], parts[1])

    def current_surface(self, observation: Tensor) -> Planar | None:
        """The surface that the last action left, which is observed only if changing it has a cost."""
        if not self.config.reconfiguration_cost:
            return None
        return self._as_surface(observation[:, self.layout.frames_end : self.layout.surface_end])

    def legal(self, asked: Planar) -> Planar:
        """The surface that the protocol and the hardware make of any other.

        Gradients pass straight through the rounding of modes and phases.
        """
        protocol = self.config.protocol
        if protocol == "ms":  # rescaling would hide from the gradient what an element gives up by switching
            energy = asked.power()
            reflects = (energy[:, :1] >= energy[:, 1:]).float()
            surface, exact = asked, detached(asked).unit() * torch.cat([reflects, 1 - reflects], dim=1)
        else:
            surface = asked.unit() if protocol == "ts" else normalise(asked)
            exact = detached(surface)
        if self.snaps:
            phasors = allowed_phasors(exact, self.config.phase_bits, self.coupled)
            surface, exact = surface * times_conj(phasors, detached(surface).unit()), phasors * magnitude(exact)
        return surface + (exact - detached(surface)) if protocol == "ms" else surface

    def command(self, action: Tensor) -> tuple[Planar, Controls]:
        """The legal surface and controls that actions ask for."""
        share = None
        if self.config.protocol == "ts":
            share = ((action[:, 4 * self.config.num_elements] + 1) / 2).double().clamp(1e-9, 1 - 1e-9)
        return self.legal(self._as_surface(action)), Controls(downlink_share=share)

    def observed(self, observation: Tensor) -> Any:
        """The newest slot that observations show."""
        raise NotImplementedError

    def channels(self, slot: Any) -> Any:
        """A slot with the names and shapes of the scenario's channels."""
        raise NotImplementedError

    def attenuated(self, values: Planar, surface: Planar) -> Planar:
        """`values` times the phase-dependent amplitude of each coefficient, which is 0 where there is no surface."""
        if self.config.protocol == "off":
            return values * 0.0
        if not self.config.lossy_amplitude:
            return values
        return values * lossy_amplitude(offset_sine(surface.real, surface.imag) / torch.sqrt(surface.power() + 1e-12))

    def radiated(self, surface: Planar) -> Planar:
        return self.attenuated(surface, surface)

    def reception(self, slot: Any, surface: Planar, controls: Controls, config: Any = None) -> Reception:
        """What a design does, in double precision, which cancelling a strong interferer needs."""
        sides, config = as_complex(self.radiated(surface)), config or self.config
        channels = self.layout.scenario.effective(XP, config, self.channels(slot), sides)
        return receive(XP, config, channels, controls, self.weights.double().expand(len(sides), -1))

    def reward(self, slot: Any, surface: Planar, controls: Controls, previous: Planar | None) -> Tensor:
        reward = link_reward(self.reception(slot, surface, controls), getattr(slot, "floors", self.floors))
        if previous is not None:
            reward = reward - self.config.reconfiguration_cost * (surface - previous).power().mean(dim=(1, 2))
        return reward.float()
