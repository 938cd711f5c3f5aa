"""The single link in torch, for gradients. Tests hold it equal to the simulator."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.networks.surface_twin import SurfaceTwin, as_tensor, power
from starris_env import Channels, Config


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


class LinkTwin(SurfaceTwin):
    """Observations to channels, actions to surfaces, and both to rates, for one config. It has no weights."""

    config: Config
    nominal_rms: Tensor
    snr_shares: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        constants = {"nominal_rms": config.nominal_rms, "snr_shares": (1.0, config.uplink_power_ratio)}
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
        surface = self.current_surface(observation)
        return View(Slot(direct, history[..., 0], (frames[:, 0, -1] * rms[:, 4]).square(), floors), history, surface)

    def estimation_error(self, estimate: Slot, true: Slot) -> Tensor:
        """The mean squared error of each cascade over its power."""
        error = power(estimate.cascades - true.cascades).mean(dim=1)
        return (error / (power(true.cascades).mean(dim=1) + 1e-30)).mean()

    def command(self, action: Tensor) -> tuple[Tensor, Tensor | None]:
        """The action holds nothing but the surface and, under TS, the time share."""
        return self.command_surface(action)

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
        return self._reward(self.rates(slot, surface, share), slot.floors, surface, previous)
