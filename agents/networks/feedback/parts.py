"""What the recurrent networks share. A complex vector is a real `(..., 2, M)` tensor, as ONNX has no complex type."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

State = dict[str, Tensor]  # all zero when an episode begins
Values = dict[str, list[float]]  # the constant part of each named gain
_CONSTANT_SPEED = 4.0  # of a gain's constant part in training, over that of a weight


class Measurement(NamedTuple):
    """What a batch of receivers reported. The three cascades are the downlink, the leak and the uplink.

    Attributes:
        surface: `(B, 3, 2, M)` the coefficients that each cascade met: reflect, transmit and transmit.
        measured: `(B, 3, 2, 1)` each sum over its cascade's RMS. Of a power, the root and a zero.
        self_interference: `(B, 1, 1)` |g_AP| over its RMS.
    """

    surface: Tensor
    measured: Tensor
    self_interference: Tensor


def conjugate(z: Tensor) -> Tensor:
    return z * z.new_tensor([[1.0], [-1.0]])


def quarter_turn(z: Tensor) -> Tensor:
    """j z."""
    return conjugate(z).flip(-2)


def from_real(x: Tensor) -> Tensor:
    return pad(x, (0, 0, 0, 1))


def times(a: Tensor, b: Tensor) -> Tensor:
    real, imaginary = a.split(1, -2)
    return real * b + imaginary * quarter_turn(b)


def total(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re(a* b)."""
    return (a * b).sum(-2, keepdim=True)


def power(z: Tensor) -> Tensor:
    return dot(z, z)


def size(z: Tensor) -> Tensor:
    return (power(z) + 1e-9).sqrt()


def heading(z: Tensor, softness: float = 1e-9) -> Tensor:
    """z / |z|, which fades to zero where |z|² is below `softness`."""
    return z * (power(z) + softness).rsqrt()


def phasor(angle: Tensor) -> Tensor:
    return torch.cat([angle.cos(), angle.sin()], -2)


def lossless(reflect_phasor: Tensor, transmit: Tensor) -> Tensor:
    """The surface `(B, 2, 2, M)` that reflects whatever energy it does not transmit."""
    transmit = transmit * (power(transmit) / 0.98).clamp(min=1).rsqrt()
    return torch.stack([reflect_phasor * (1 - power(transmit)).sqrt(), transmit], 1)


class SharedLinear(nn.Module):
    """A linear map of features `(B, inputs, n)`, the same for each of the n."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) * inputs**-0.5 * 0.7)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, features: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, self.weight.expand(features.shape[0], -1, -1), features)


class GainHead(SharedLinear):
    """The last layer of a network, which gives named gains. Until it has learned, each is a constant."""

    def __init__(self, inputs: int, start: Values) -> None:
        self.sizes = {name: len(values) for name, values in start.items()}
        super().__init__(inputs, sum(self.sizes.values()))
        nn.init.zeros_(self.weight)
        self.set(start)

    def set(self, values: Values) -> None:
        """Take those of these constants that are its own."""
        for name, bias in zip(self.sizes, self.bias.data.split(list(self.sizes.values())), strict=True):
            if name in values:
                bias[:, 0] = torch.tensor(values[name]) / _CONSTANT_SPEED

    def forward(self, features: Tensor) -> dict[str, Tensor]:  # type: ignore[override]
        """Each gain as `(B, size, 1, n)`."""
        values = super().forward(features) + (_CONSTANT_SPEED - 1) * self.bias
        return dict(zip(self.sizes, values.unsqueeze(2).split(list(self.sizes.values()), 1), strict=True))


Layer, Gains = SharedLinear, GainHead  # their names in pickles of earlier releases
