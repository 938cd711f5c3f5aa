"""The network's first stage where channel knowledge is stale or noisy: a learned guess at the true channels."""

import torch
from torch import Tensor, nn

from agents.networks.surface_twin import power, unit


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Estimator(nn.Module):
    """A linear filter over the frames of each cascade, then a correction from all that the element has shown.

    Untrained, it returns the newest frame. Turning an element's cascade turns its estimate alike.
    """

    def __init__(self, num_frames: int, width: int) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.zeros(3, num_frames))
        self.body = nn.Sequential(nn.Linear(6 * num_frames + 3, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.head = zero_linear(width, 6)

    def forward(self, history: Tensor) -> tuple[Tensor, Tensor]:
        """From `(B, M, 3, frames)` cascades, their estimate `(B, M, 3)` and features `(B, M, width)`."""
        rms = torch.sqrt(power(history[..., 0]).mean(dim=1, keepdim=True) + 1e-30)
        history = history / rms[..., None]
        linear = history[..., 0] + (history * self.taps).sum(dim=-1)
        heading = unit(linear.detach())
        turned = torch.view_as_real(history * heading.conj()[..., None]).flatten(2)
        features = self.body(torch.cat([turned, linear.detach().abs()], dim=-1))
        correction = torch.view_as_complex(self.head(features).unflatten(-1, (3, 2)))
        return (linear + correction * heading) * rms, features
