"""The few pooled numbers that steer all elements of a network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from agents.networks.single_link.estimator import zero_linear

_CONSTANT_SCALE = 4.0  # lets the constants cover their range in a few hundred steps


class Gains(nn.Module):
    """Named gains, all 0 at first: a constant each, plus a small network of the slot's pooled statistics.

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
