"""What the network knows of each user under a given surface, and the small network that all users share."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.networks.multi_user.algebra import Separation, energy, separate
from agents.networks.multi_user.gains import LayerGains
from agents.networks.multi_user.sums import Sums
from agents.networks.multi_user.twin import MultiUserTwin

_FLOOR_MARGIN = 0.25  # bit/s/Hz, untrained
_OUTPUT_SCALE = 0.3  # lets the small networks share one step size with the gains


def bounded(outputs: Tensor) -> Tensor:
    """A small network's outputs, in a range whose exponential is safe."""
    return (_OUTPUT_SCALE * outputs).clamp(-6.0, 6.0)


class UserNet(nn.Module):
    """From each user's features and the mean over all users, a few outputs for that user. They start at zero.

    Each of `heads` uses of the network has its own bias and output weights.
    """

    def __init__(self, features: int, width: int, outputs: int, heads: int = 1) -> None:
        super().__init__()
        self.embed, self.embed_mean = nn.Linear(features + 3, width), nn.Linear(width, width)
        self.biases = nn.Parameter(torch.zeros(heads, width))
        self.heads = nn.Parameter(torch.zeros(heads, width, outputs))

    def forward(self, twin: MultiUserTwin, features: list[Tensor], head: int = 0) -> Tensor:
        """`(B, users, outputs)` from features `(B, users)`, and each user's direction, weight and floor."""
        settings = torch.stack([twin.is_uplink, twin.weights * len(twin.weights) - 1, torch.log1p(twin.floors)], dim=1)
        inputs = torch.cat([torch.stack(features, dim=2), settings.expand(features[0].shape[0], -1, -1)], dim=2)
        hidden = silu(self.embed(inputs) + self.biases[head])
        return bounded(silu(hidden + self.embed_mean(hidden.mean(dim=1, keepdim=True))) @ self.heads[head])


class UserState:
    """The effective channels under one radiated surface, and how well linear filters tell the users apart in them."""

    FEATURES = 3

    def __init__(self, twin: MultiUserTwin, sums: Sums, surface: Tensor, gains: LayerGains) -> None:
        self._sums, self._users = sums, twin.num_downlink
        self._downlink: Separation | None = None
        self._uplink: Separation | None = None
        snrs, errors = [], []
        if sums.downlink is not None:
            self.downlink_rows = sums.downlink.pool(surface)
            self._downlink = separate(self.downlink_rows, self._users * gains.downlink_noise)
            errors.append(self._downlink.errors)
            snrs.append(1 / (self._users * self._downlink.errors) - gains.downlink_noise)
        if sums.uplink is not None:
            rows = sums.uplink.pool(surface)
            if self._downlink is not None and sums.echo is not None:
                beams = self._downlink.beams[:, : self._users]
                scale = torch.rsqrt(self._users * energy(beams) + 1e-18)
                self._sent = beams * scale  # (B, K, 2N), each at power 1/K; the access point hears their echoes
                self._sensitivities = scale * self._downlink.errors[..., None]  # how far a beam turns with its channel
                rows = torch.cat([rows, self._sent @ sums.echo], dim=1)
            self._uplink = separate(rows, gains.uplink_noise)
            errors.append(self._uplink.errors[:, : twin.num_uplink])
            snrs.append(1 / errors[-1] - gains.uplink_noise)
        self.errors, snr = torch.cat(errors, dim=1), torch.cat(snrs, dim=1).relu()
        self.leak_powers = torch.zeros_like(snr)
        if sums.leaks is not None:
            leaks = energy(sums.leaks.pool(surface).reshape(-1, self._users, 2 * twin.num_uplink))[..., 0]
            self.leak_powers = torch.cat([leaks, self.leak_powers[:, self._users :]], dim=1)
        aims = twin.floors + _FLOOR_MARGIN * gains.floor_margin * twin.floors.clamp_max(1.0)
        self.rates = torch.log1p(snr / (1 + self.leak_powers)) / math.log(2)
        self.shortfalls = (aims - self.rates).clamp(-2.0, 1.0)
        self.features = [torch.log1p(snr) / 2 - 1.5, torch.log1p(self.leak_powers) / 2, self.shortfalls / 2 + 1]

    def pull(self, priorities: Tensor, echo_gain: Tensor) -> Tensor:
        """The change of the radiated surface that lowers the users' errors, by their priorities `(B, users)`."""
        wishes, downlink, uplink = [], priorities[:, : self._users], priorities[:, self._users :]
        if self._downlink is not None:
            wishes.append(self._downlink.wishes(downlink))
        if self._uplink is not None and self._sums.echo is None:
            wishes.append(self._uplink.wishes(uplink))
        elif self._uplink is not None and self._sums.echo is not None:
            both = self._uplink.wishes(torch.cat([uplink, torch.zeros_like(downlink)], dim=1))
            of_users, of_echoes = both[:, : uplink.shape[1]], both[:, uplink.shape[1] :]
            wishes = [wishes[0] + echo_gain * self._as_channel_wishes(of_echoes, self._sums.echo), of_users]
        return self._sums.spread(wishes)

    def _as_channel_wishes(self, of_echoes: Tensor, echo: Tensor) -> Tensor:
        """A wish for each echo, as a wish for its downlink user's channel."""
        turns = of_echoes @ echo.transpose(1, 2)
        along = (turns * self._sent).sum(dim=-1, keepdim=True) * self._sent.shape[1]
        return (turns - along * self._sent) * self._sensitivities
