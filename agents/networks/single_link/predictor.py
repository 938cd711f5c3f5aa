"""A belief about the channels that will be played, from the stale frames that an observation shows."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.networks.phasors import joined, magnitude, times_conj
from agents.networks.single_link.twin import Frames, LinkTwin, Slot
from starris_env import Config
from starris_env.core.planar import Planar

_MAX_FRAMES = 6  # older frames reach the network only through the linear filter
_INPUT_LIMIT = 12.0  # keeps an outlier near what the network was fitted to
_LOG_VARIANCE_LIMIT = 8.0


class Belief(NamedTuple):
    """The expected `slot`, its cascades' error `variances` `(B, 3, M)`, and the cascades expected one slot later."""

    slot: Slot
    variances: Tensor
    later: Planar


class Features(NamedTuple):
    """Each element's `inputs` `(B, M, inputs)`, and the `linear` prediction of its cascades in their own `units`.

    A unit `(B, 3, M)` has the size of the cascade's RMS over the elements, and the phase of that prediction.
    """

    inputs: Tensor
    linear: Tensor
    units: Planar


class _GatedBlock(nn.Module):
    """A residual layer that can multiply its inputs, as the cascades do links."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.value, self.gate, self.gather = (nn.Linear(width, width, bias=False) for _ in range(3))

    def forward(self, state: Tensor) -> Tensor:
        return state + self.gather(self.value(state) * torch.sigmoid(self.gate(state)))


def frame_scale(cascades: Planar) -> Tensor:
    """`(B, 3, 1)` RMS of observed cascades over their frames and elements, which follows the path loss."""
    return torch.sqrt(cascades[:, :, :_MAX_FRAMES].power().mean(dim=(2, 3)) + 1e-20)[..., None]


class Predictor(nn.Module):
    """A linear filter over each channel's frames, then one network for all elements that corrects the cascades.

    Untrained, it takes the newest frame as true. Turning an element's cascade turns its prediction alike. The reward
    does not train it: `agents.training.prediction` fits it to later observations.
    """

    taps: Tensor  # (4, frames): the three cascades, then the direct channel
    errors: Tensor  # (3, 1): the filter's RMS error on each cascade, in its units

    def __init__(self, config: Config, width: int, layers: int) -> None:
        super().__init__()
        frames = 1 + config.csi_history
        self.register_buffer("taps", torch.eye(frames)[:1].repeat(4, 1))
        self.register_buffer("errors", torch.zeros(3, 1))
        head = nn.Linear(width, 15, bias=False)
        nn.init.zeros_(head.weight)
        self.body = nn.Sequential(
            nn.Linear(15 * min(frames, _MAX_FRAMES) + 12, width, bias=False),
            *(_GatedBlock(width) for _ in range(layers)),
            head,
        )

    @torch.no_grad()
    def set_by_hand(self, *, shrink: float, error: float, slope: float = 0.0, bend: float = 0.0) -> None:
        """Extrapolate by the newest frame and, given three, its first and second difference, with this `error`."""
        self.taps.zero_()[:, 0] = shrink
        if self.taps.shape[1] >= 3:
            self.taps[:, :3] += self.taps.new_tensor([slope + bend, -slope - 2 * bend, bend])
        self.errors[:] = error

    def features(self, twin: LinkTwin, frames: Frames) -> Features:
        scale = frame_scale(frames.cascades)
        history = frames.cascades / scale[..., None]
        predicted = (history * self.taps[:3, :, None]).sum(2)
        linear, headings = magnitude(predicted)[:, :, 0], predicted.unit()
        turned = times_conj(history[:, :, :_MAX_FRAMES], headings)
        downlink, interference, uplink = turned[:, 0], turned[:, 1], turned[:, 2]

        # The interference is the other two cascades' product over the access point's two hops. Those often change
        # slowly, and then give a second view of each cascade.
        product = downlink * uplink
        ratio = times_conj(interference, product).sum(1) / (product.power().sum(dim=1, keepdim=True) + 0.02)
        aligned = times_conj(interference, ratio.unit())
        views = product * ratio, times_conj(aligned, uplink), times_conj(aligned, downlink)
        phasors = joined(downlink, interference, uplink, *views, ratio, ratio * (linear[:, :1] * linear[:, 2:]))
        level = torch.log(scale) / 2 * float(twin.config.csi_nmse_db is not None)  # how much the noise matters
        sizes = [magnitude(turned).flatten(1, 2), linear, magnitude(ratio), level + 0 * linear, 0 * ratio.real + 1]
        inputs = torch.cat([*phasors.parts(), *sizes], dim=1).clamp(-_INPUT_LIMIT, _INPUT_LIMIT)
        return Features(inputs.transpose(1, 2), linear, headings[:, :, 0] * scale)

    def corrections(self, inputs: Tensor) -> tuple[Planar, Tensor]:
        """What the filter misses now and a slot later `(B, 6, M)`, and the variances, all relative to its error."""
        outputs = self.body(inputs).transpose(1, 2).contiguous()
        variances = outputs[:, 12:].clamp(-_LOG_VARIANCE_LIMIT, _LOG_VARIANCE_LIMIT).exp()
        return Planar(outputs[:, :6], outputs[:, 6:12]), variances

    @torch.no_grad()
    def believe(self, twin: LinkTwin, observation: Tensor) -> Belief:
        frames = twin.frames(observation)
        inputs, linear, units = self.features(twin, frames)
        corrections, variances = self.corrections(inputs)
        now, later = (units * (each * self.errors + linear) for each in (corrections[:, :3], corrections[:, 3:]))
        rms = frames.rms[:, :3, None]
        variances = variances * units.power() * (self.errors * rms).square()
        return Belief(frames.slot(now, (frames.direct * self.taps[3]).sum(1)), variances, later * rms)
