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
from starris_env.problem import functions
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.reception import Reception
from starris_env.problem.reward import shortfall, slot_reward, surface_change
from starris_env.problem.trial import ensure_tried
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout
from starris_env.surface.coefficients import PHASE_OFFSET_RAD, lossy_amplitude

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
    return imag * math.cos(PHASE_OFFSET_RAD) - real * math.sin(PHASE_OFFSET_RAD)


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


def link_reward(link: Reception, floors: Tensor, change: Tensor | float = 0.0) -> Tensor:
    """The env's reward for what a design does, and for the `surface_change` that led to it."""
    objective, constraints = judge(link)
    return slot_reward(link.config, objective, shortfall(link.rates, floors, constraints), change)


class SurfaceTwin(nn.Module):
    """Actions to surfaces and rates to rewards, for one config. It has no weights."""

    floors: Tensor
    weights: Tensor

    def __init__(self, config: LinkSettings) -> None:
        super().__init__()
        self.config = config
        self.layout, self.actions = ObservationLayout(config), ActionLayout(config)
        self.coupled = config.coupling_binds
        self.snaps = config.phase_bits is not None or self.coupled
        self.register_buffer("floors", torch.tensor(config.floors), persistent=False)
        self.register_buffer("weights", torch.tensor(config.user_weights), persistent=False)

    def _as_surface(self, values: Tensor) -> Planar:
        config = self.config
        by_element = values[:, : config.surface_entries]
        if config.only_reflects:
            reflect = by_element.reshape(-1, config.num_elements, 2)
            by_element = torch.cat([reflect, torch.zeros_like(reflect)], dim=2)
        parts = by_element.reshape(-1, config.num_elements, 2, 2).permute(3, 0, 2, 1).contiguous()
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
        elif protocol == "reflect":
            reflect = asked[:, :1].unit()
            surface = joined(reflect, reflect * 0.0)
            exact = detached(surface)
        else:
            surface = asked.unit() if protocol == "ts" else normalise(asked)
            exact = detached(surface)
        if self.snaps:
            phasors = allowed_phasors(exact, self.config.phase_bits, self.coupled)
            surface, exact = surface * times_conj(phasors, detached(surface).unit()), phasors * magnitude(exact)
        return surface + (exact - detached(surface)) if protocol == "ms" else surface

    def _check_gradient(self, gradient: Tensor) -> None:
        if not gradient.isfinite().all():
            names = " or ".join(functions.describe(self.config, each) for each in self.config.own_functions)
            raise ValueError(
                f"the gradient through {names} holds NaN or infinity. A root or a logarithm must stay off 0, even in "
                "the branch of a where that is not taken"
            )

    def command(self, action: Tensor) -> tuple[Planar, dict[str, Tensor]]:
        """The legal surface and controls that actions ask for."""
        if self.config.own_functions and action.requires_grad and torch.is_grad_enabled():
            action = action.clone()
            action.register_hook(self._check_gradient)
        asked = self._as_surface(action)
        peak = torch.maximum(asked.real.abs(), asked.imag.abs()).amax(dim=1, keepdim=True).detach()
        # As in the env, only an element's direction counts, and four zeros ask for an even split.
        scale = torch.where((peak > 0) & ((peak < 1e-2) | (peak > 1e6)), 1 / peak.clamp_min(1e-38), 1.0)
        surface = self.legal(asked * scale + (peak == 0).float())
        if self.config.amplifier is not None:
            energy = asked.power().amax(1, True) if self.config.protocol == "ms" else asked.power().sum(1, True)
            surface = surface * energy.clamp(1e-30, 1).sqrt()
        controls = self.actions.read_controls(XP, action.double())
        if "downlink_share" in controls:  # at its ends it has no gradient
            controls["downlink_share"] = controls["downlink_share"].clamp(1e-9, 1 - 1e-9)
        return surface, controls

    def observed(self, observation: Tensor) -> Any:
        """The newest slot that observations show."""
        raise NotImplementedError

    def channels(self, slot: Any) -> Any:
        """A slot as the scenario's channels, in double precision."""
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

    def reception(self, slot: Any, surface: Planar, controls: dict[str, Tensor], config: Any = None) -> Reception:
        """What a design does, in double precision, which cancelling a strong interferer needs."""
        hops, design = self.channels(slot), Design(as_complex(surface), controls)
        if config is None:
            ensure_tried(self.config, hops, design)
        return play(config or self.config, hops, design, self.weights.double().expand(len(design.surface), -1))

    def reward(self, slot: Any, surface: Planar, controls: dict[str, Tensor], previous: Planar | None) -> Tensor:
        link = self.reception(slot, surface, controls)
        floors = getattr(slot, "floors", self.floors)
        change = 0.0 if previous is None else surface_change(as_complex(surface), as_complex(previous))
        return link_reward(link, floors, change).float()
