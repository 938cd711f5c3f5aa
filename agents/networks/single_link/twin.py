"""The single link in torch, for gradients. Tests hold it equal to the simulator."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.networks.surface_twin import XP, SurfaceTwin, as_complex
from baselines.core.phasors import as_tensor, joined
from starris_env import Channels, Config
from starris_env.core.planar import Planar


class TwinSlot(NamedTuple):
    """A batch of slots: `direct` `(B, 1)`, `cascades` `(B, 3, M)`, `self_interference` `(B, 1)` and `floors` `(B, 2)`.

    The cascades are downlink, interference and uplink.
    """

    direct: Planar
    cascades: Planar
    self_interference: Tensor
    floors: Tensor


class ObservedFrames(NamedTuple):
    """The observed `cascades` `(B, 3, frames, M)` and `direct` channel `(B, frames)`, newest first.

    They are over their nominal `rms`, whose columns are the three cascades, the direct channel and |g_AP|.
    """

    cascades: Planar
    direct: Planar
    rms: Tensor
    self_interference: Tensor
    floors: Tensor

    def slot(self, cascades: Planar, direct: Planar) -> TwinSlot:
        """The slot with these channels, which are scaled like the frames."""
        cascades, direct = cascades * self.rms[:, :3, None], direct * self.rms[:, 3:4]
        return TwinSlot(direct, cascades, self.self_interference, self.floors)

    def newest(self) -> TwinSlot:
        return self.slot(self.cascades[:, :, 0], self.direct[:, :1])


class LinkTwin(SurfaceTwin):
    """Observations to channels, actions to surfaces, and both to rates, for one config. It has no weights."""

    config: Config
    nominal_rms: Tensor
    snr_shares: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        constants = {"nominal_rms": [config.nominal_rms], "snr_shares": (1.0, config.uplink_power_ratio)}
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

    def slot(self, channels: Channels, floors: np.ndarray) -> TwinSlot:
        """A simulator's flat channels and floors as tensors."""
        (direct, *cascades, residual), device = channels.arrays(), self.weights.device
        paths = (direct[:, None], np.stack(cascades, axis=1))
        first, second = (Planar(as_tensor(each.real, device), as_tensor(each.imag, device)) for each in paths)
        return TwinSlot(first, second, as_tensor(residual[:, None], device), as_tensor(floors, device))

    def frames(self, observation: Tensor) -> ObservedFrames:
        config, layout = self.config, self.layout
        frames = observation[:, : layout.frames_end].reshape(-1, layout.num_frames, layout.frame_size)
        residual = frames[:, 0, -1:]
        rms, floors = self.nominal_rms, self.floors + 0 * residual
        if config.snr_range_db is not None:
            snr = 10 ** observation[:, -1:]
            rms = rms * torch.sqrt(snr / 10 ** (config.snr_db / 10))
            if config.min_rates is None:
                floors = torch.log2(1 + config.qos_kappa * snr * self.snr_shares)
        parts = frames[..., :-3].reshape(-1, layout.num_frames, config.num_elements, 3, 2)
        parts = parts.permute(4, 0, 3, 1, 2).contiguous()
        direct = Planar(frames[..., -3], frames[..., -2])
        return ObservedFrames(Planar(parts[0], parts[1]), direct, rms, (residual * rms[:, 4:]).square(), floors)

    def estimation_error(self, estimate: TwinSlot, true: TwinSlot) -> Tensor:
        """The mean squared error of each cascade over its power."""
        error = (estimate.cascades - true.cascades).power().mean(dim=2)
        return (error / (true.cascades.power().mean(dim=2) + 1e-30)).mean()

    def observed(self, observation: Tensor) -> TwinSlot:
        return self.frames(observation).newest()

    def channels(self, slot: TwinSlot) -> Any:
        direct, cascades = as_complex(slot.direct), as_complex(slot.cascades)
        arrays = direct[:, 0], *cascades.unbind(1), slot.self_interference[:, 0].double()
        return self.layout.scenario.blank.with_arrays(arrays, XP)

    def powers(self, slot: TwinSlot, surface: Planar) -> Tensor:
        """`(B, 3)` received downlink, leak and uplink power over the noise, in real operations alone."""
        radiated = self.radiated(surface)
        sums = (joined(radiated, radiated[:, 1:]) * slot.cascades).sum(2)[:, :, 0]
        return joined(sums[:, :1] + slot.direct, sums[:, 1:]).power()
