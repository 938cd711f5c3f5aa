"""What the twins of all scenarios share: the surface in torch, and the reward. Tests hold it equal to the simulator."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from starris_env.link.settings import LinkSettings
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout
from starris_env.surface import hardware


def power(amplitude: Tensor) -> Tensor:
    return amplitude.real.square() + amplitude.imag.square()


def unit(value: Tensor) -> Tensor:
    """The unit phasor of each value; 1 for 0."""
    return torch.sgn(value) + (value == 0)


def normalise(surface: Tensor) -> Tensor:
    """Scale each element of `(B, M, 2)` to unit energy."""
    energy = power(surface)
    return surface * torch.rsqrt(energy[..., :1] + energy[..., 1:] + 1e-12)


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    """In single precision."""
    return torch.from_numpy(array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)).to(device)


def as_action(surface: Tensor) -> Tensor:
    return torch.view_as_real(surface).flatten(1)


def lossy_amplitude(sine: Tensor) -> Tensor:
    """The amplitude of a lossy element, from the sine of its phase less `hardware.PHASE_OFFSET_RAD`."""
    swing = ((sine + 1) / 2).clamp_min(1e-9)
    return (1 - hardware.MIN_AMPLITUDE) * swing**hardware.STEEPNESS + hardware.MIN_AMPLITUDE


class SurfaceTwin(nn.Module):
    """Actions to surfaces and rates to rewards, for one config. It has no weights."""

    floors: Tensor
    weights: Tensor

    def __init__(self, config: LinkSettings) -> None:
        super().__init__()
        self.config = config
        self.layout = ObservationLayout(config)
        self._actions = ActionLayout(config)
        self.snaps = config.phase_bits is not None or (config.coupled_phases and config.protocol == "es")
        self.register_buffer("floors", torch.tensor(config.floors), persistent=False)
        self.register_buffer("weights", torch.tensor(config.user_weights), persistent=False)

    def _as_surface(self, values: Tensor) -> Tensor:
        parts = values[:, : 4 * self.config.num_elements].reshape(len(values), -1, 2, 2)
        return torch.complex(parts[..., 0], parts[..., 1])

    def current_surface(self, observation: Tensor) -> Tensor | None:
        """The surface `(B, M, 2)` that the last action left, which is observed only if changing it has a cost."""
        if not self.config.reconfiguration_cost:
            return None
        return self._as_surface(observation[:, self.layout.frames_end : self.layout.surface_end])

    def command_surface(self, action: Tensor) -> tuple[Tensor, Tensor | None]:
        """The legal surface `(B, M, 2)` that actions ask for, and the time share under TS.

        Modes and phases are rounded by the simulator's own kernels, and gradients pass straight through the rounding.
        """
        surface, share = self._as_surface(action), None
        if self.config.protocol == "ts":
            surface, share = unit(surface), ((action[:, 4 * self.config.num_elements] + 1) / 2).clamp(0, 1)
        elif self.config.protocol == "es":  # under MS, rescaling would hide what an element gives up by switching
            surface = normalise(surface)
        if self.config.protocol in ("ms", "off") or self.snaps:
            exact = np.empty((len(action), self.config.num_elements, 2), complex)
            self._actions.command(action.detach().cpu().contiguous().numpy(), exact, np.empty(len(action)))
            target = torch.from_numpy(exact.astype(np.complex64)).to(surface.device)
            surface = surface * (unit(target) * unit(surface).conj()).detach() if self.snaps else surface
            surface = surface + (target - surface).detach()
        return surface, share

    def loss_factors(self, surface: Tensor) -> Tensor | float:
        """The phase-dependent amplitude of each coefficient; 0 where there is no surface."""
        if self.config.protocol == "off":
            return 0.0
        if not self.config.lossy_amplitude:
            return 1.0
        turn = complex(math.cos(hardware.PHASE_OFFSET_RAD), -math.sin(hardware.PHASE_OFFSET_RAD))
        return lossy_amplitude((surface * turn).imag * torch.rsqrt(power(surface) + 1e-12))

    def _reward(self, rates: Tensor, floors: Tensor, surface: Tensor, previous: Tensor | None) -> Tensor:
        reward = rates @ self.weights - self.config.qos_penalty * (floors - rates).relu().sum(dim=1)
        if previous is not None:
            reward = reward - self.config.reconfiguration_cost * power(surface - previous).mean(dim=(1, 2))
        return reward
