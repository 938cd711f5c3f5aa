"""What the single link's networks and critics are built from."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from agents.networks.single_link.twin import LinkTwin, TwinSlot
from baselines.core.phasors import detached, from_rows, magnitude, times_conj
from starris_env.core.planar import Planar

_CONSTANT_SCALE = 4.0  # lets the constants cover their range in a few hundred steps
SUMMARY_SIZE = 10


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Estimator(nn.Module):
    """`ElementNet`'s first stage where channel knowledge is stale or noisy: a learned guess at the true channels.

    It filters the frames of each cascade linearly, then corrects that by all that the element has shown.
    Untrained, it returns the newest frame. Turning an element's cascade turns its estimate alike.
    """

    def __init__(self, num_frames: int, width: int) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.zeros(3, num_frames))
        self.body = nn.Sequential(nn.Linear(6 * num_frames + 3, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.head = zero_linear(width, 6)

    def forward(self, history: Planar) -> tuple[Planar, Tensor]:
        """From `(B, 3, frames, M)` cascades, their estimate `(B, 3, M)` and features `(B, M, width)`."""
        rms = torch.sqrt(history[:, :, 0].power().mean(dim=2, keepdim=True) + 1e-30)
        history = history / rms[..., None]
        linear = history[:, :, 0] + (history * self.taps[..., None]).sum(2)[:, :, 0]
        heading = detached(linear).unit()
        turned = torch.stack(times_conj(history, heading[:, :, None]).parts(), dim=3).flatten(1, 3)
        features = self.body(torch.cat([turned, magnitude(detached(linear))], dim=1).transpose(1, 2))
        correction = from_rows(self.head(features).transpose(1, 2))
        return (linear + correction * heading) * rms, features


def summarise(twin: LinkTwin, slot: TwinSlot, rms: Tensor, headings: Planar) -> Tensor:
    """A slot's pooled statistics `(B, SUMMARY_SIZE)`, given its cascades' RMS `(B, 3, 1)` and unit phasors."""
    count, rms = twin.config.num_elements, rms[:, :, 0]
    gains = rms.square() * rms.new_tensor([count**2, count, count**2])
    direct = magnitude(slot.direct)
    collinearity = times_conj(headings[:, 1], headings[:, 2]).sum(1).power() / count
    columns = [
        torch.log1p(gains) / 3 - 2,
        slot.floors / 3,
        torch.log1p(slot.self_interference),
        direct / (direct + count * rms[:, :1]),
        0 * direct + rms.new_tensor([math.log(count / 64), twin.config.weights[0] - 0.5]),
        torch.log1p(collinearity),
    ]
    return torch.cat(columns, dim=1)


class PooledGains(nn.Module):
    """Named gains that steer all elements, 0 at first: a constant each, plus a small network of pooled statistics.

    Attributes:
        noise: the standard deviation of a random change of each gain, for exploration. Noise on the action itself
            averages out over the elements, so it hardly varies the sums that the reward depends on.
    """

    def __init__(self, names: Sequence[str], inputs: int, width: int) -> None:
        super().__init__()
        self.names, self.noise = tuple(names), 0.0
        self.constants = nn.Parameter(torch.zeros(len(names)))
        self.body = nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), zero_linear(width, len(names)))

    @torch.no_grad()
    def set(self, **constants: float) -> None:
        for name, value in constants.items():
            self.constants[self.names.index(name)] = value / _CONSTANT_SCALE

    def forward(self, pooled: Tensor) -> dict[str, Tensor]:
        """Each gain as `(B, 1, 1)`."""
        values = _CONSTANT_SCALE * self.constants + self.body(pooled)
        if self.noise:
            values = values + self.noise * torch.randn_like(values)
        return dict(zip(self.names, values[..., None].split([1] * len(self.names), dim=1), strict=True))


Gains = PooledGains  # its name in pickles of earlier releases
