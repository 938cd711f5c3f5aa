"""The link in torch, for gradients. Tests hold it equal to the simulator."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from starris_env import Channels, Config
from starris_env.simulation.actions import ActionLayout
from starris_env.simulation.observation import ObservationLayout
from starris_env.surface import hardware


class Slot(NamedTuple):
    """A batch of slots: `direct` `(B,)`, `cascades` `(B, M, 3)`, `self_interference` `(B,)` and `floors` `(B, 2)`.

    The cascades are downlink, interference and uplink.
    """

    direct: Tensor
    cascades: Tensor
    self_interference: Tensor
    floors: Tensor


class View(NamedTuple):
    """What observations show: the newest slot, all frames' cascades `(B, M, 3, frames)`, and the current surface."""

    slot: Slot
    history: Tensor
    surface: Tensor | None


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


class LinkTwin(nn.Module):
    """Observations to channels, actions to surfaces, and both to rates, for one config. It has no weights."""

    nominal_rms: Tensor
    floors: Tensor
    snr_shares: Tensor
    weights: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.layout = ObservationLayout(config)
        self._actions = ActionLayout(config)
        self.snaps = config.phase_bits is not None or (config.coupled_phases and config.protocol == "es")
        constants = {
            "nominal_rms": config.nominal_rms,
            "floors": config.floors,
            "snr_shares": (1.0, config.uplink_power_ratio),
            "weights": config.weights,
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

    def slot(self, channels: Channels, floors: np.ndarray) -> Slot:
        """A simulator's flat channels and floors as tensors."""
        direct, *cascades, residual = channels.arrays()
        arrays = direct, np.stack(cascades, axis=-1), residual, floors
        return Slot(*(as_tensor(array, self.weights.device) for array in arrays))

    def view(self, observation: Tensor) -> View:
        config, layout, batch = self.config, self.layout, len(observation)
        rms, floors = self.nominal_rms.expand(batch, 5), self.floors.expand(batch, 2)
        if config.snr_range_db is not None:
            snr = 10 ** observation[:, -1:]
            rms = rms * torch.sqrt(snr / 10 ** (config.snr_db / 10))
            if config.min_rates is None:
                floors = torch.log2(1 + config.qos_kappa * snr * self.snr_shares)
        frames = observation[:, : layout.frames_end].reshape(batch, layout.num_frames, -1)
        parts = frames[..., :-3].reshape(batch, layout.num_frames, -1, 3, 2) * rms[:, None, None, :3, None]
        history = torch.view_as_complex(parts).permute(0, 2, 3, 1)
        direct = torch.complex(frames[:, 0, -3], frames[:, 0, -2]) * rms[:, 3]
        surface = None
        if config.reconfiguration_cost:
            surface = self._as_surface(observation[:, layout.frames_end : layout.surface_end])
        return View(Slot(direct, history[..., 0], (frames[:, 0, -1] * rms[:, 4]).square(), floors), history, surface)

    def _as_surface(self, values: Tensor) -> Tensor:
        parts = values[:, : 4 * self.config.num_elements].reshape(len(values), -1, 2, 2)
        return torch.complex(parts[..., 0], parts[..., 1])

    def command(self, action: Tensor) -> tuple[Tensor, Tensor | None]:
        """The legal surface `(B, M, 2)` that actions ask for, and the time share under TS.

        Modes and phases are rounded by the simulator's own kernels, and gradients pass straight through the rounding.
        """
        surface, share = self._as_surface(action), None
        if self.config.protocol == "ts":
            surface, share = unit(surface), ((action[:, -1] + 1) / 2).clamp(0, 1)
        elif self.config.protocol == "es":  # under MS, rescaling would hide what an element gives up by switching
            surface = normalise(surface)
        if self.config.protocol == "ms" or self.snaps:
            exact = np.empty((len(action), self.config.num_elements, 2), complex)
            self._actions.command(action.detach().cpu().contiguous().numpy(), exact, np.empty(len(action)))
            target = torch.from_numpy(exact.astype(np.complex64)).to(surface.device)
            surface = surface * (unit(target) * unit(surface).conj()).detach() if self.snaps else surface
            surface = surface + (target - surface).detach()
        return surface, share

    def loss_factors(self, surface: Tensor) -> Tensor | float:
        """The phase-dependent amplitude of each coefficient."""
        if not self.config.lossy_amplitude:
            return 1.0
        turn = complex(math.cos(hardware.PHASE_OFFSET_RAD), -math.sin(hardware.PHASE_OFFSET_RAD))
        swing = (((surface * turn).imag * torch.rsqrt(power(surface) + 1e-12) + 1) / 2).clamp_min(1e-9)
        return (1 - hardware.MIN_AMPLITUDE) * swing**hardware.STEEPNESS + hardware.MIN_AMPLITUDE

    def powers(self, slot: Slot, surface: Tensor) -> Tensor:
        """`(B, 3)` received downlink, leak and uplink power over the noise."""
        sums = ((surface * self.loss_factors(surface))[..., [0, 1, 1]] * slot.cascades).sum(dim=1)
        return power(torch.stack([sums[:, 0] + slot.direct, sums[:, 1], sums[:, 2]], dim=1))

    def rates(self, slot: Slot, surface: Tensor, share: Tensor | None) -> Tensor:
        """`(B, 2)` downlink and uplink rate in bit/s/Hz."""
        powers = self.powers(slot, surface)
        if share is None:
            noise = 1 + torch.stack([powers[:, 1], slot.self_interference], dim=1)
            return torch.log1p(powers[:, ::2] / noise) / math.log(2)
        shares = torch.stack([share, 1 - share], dim=1).clamp_min(1e-9)
        return shares * torch.log1p(powers[:, ::2] / shares) / math.log(2)

    def reward(self, slot: Slot, surface: Tensor, share: Tensor | None, previous: Tensor | None) -> Tensor:
        rates = self.rates(slot, surface, share)
        reward = rates @ self.weights - self.config.qos_penalty * (slot.floors - rates).relu().sum(dim=1)
        if previous is not None:
            reward = reward - self.config.reconfiguration_cost * power(surface - previous).mean(dim=(1, 2))
        return reward
