"""The few numbers that each layer steps by, and values for them that were set by hand."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class LayerGains(NamedTuple):
    """One layer's scalars. Untrained, the last two are 0 and the others 1; some scale a constant of their own."""

    step: Tensor  # along the pull, in units of the mean pull that holds the elements where they are
    caution: Tensor  # shortens the step of an element that is pulled hard
    downlink_noise: Tensor  # that the filters assume, over the true one
    uplink_noise: Tensor
    leak_tolerance: Tensor  # the leak's power that the layer leaves alone, over the noise
    drift_tolerance: Tensor  # how far a user's channel may move along its main beam in one layer
    floor_step: Tensor  # priority that a user gains for each bit/s/Hz below its floor
    floor_margin: Tensor  # how far above its floor a user is aimed
    staying: Tensor  # pull towards the current surface, where leaving it has a cost
    momentum: Tensor
    echo: Tensor  # weight of steering the downlink's echo away from the uplink


_POSITIVE = LayerGains._fields.index("momentum")  # the gains before this one are learned as logarithms


class GainTable(nn.Module):
    """Untrained, each layer takes a plain unit step with no momentum."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.zeros(layers, len(LayerGains._fields)))

    def forward(self) -> list[LayerGains]:
        table = torch.cat([self.values[:, :_POSITIVE].exp(), self.values[:, _POSITIVE:]], dim=1)
        return [LayerGains(*row.unbind()) for row in table.unbind()]

    def set(self, **gains: float) -> None:
        """Give every layer these values."""
        with torch.no_grad():
            for name, value in gains.items():
                column = LayerGains._fields.index(name)
                self.values[:, column] = torch.tensor(value).log() if column < _POSITIVE else value


# The first three are the best of a grid on validation seeds of the two default ids together.
HAND_SET_GAINS = {"step": 1.2, "momentum": 0.65, "drift_tolerance": 3.0, "echo": 1.0}
