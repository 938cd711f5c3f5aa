"""The network for stale channels, which acts on a `Predictor`'s belief.

Each element has a wish for each side: to co-phase that link, to stay near its present setting, and to be ready for the
next slot. It transmits less the less sure it is of its interference, since only the predicted part of the leak can be
cancelled. A few trims then cancel that part. Learned gains weigh all this, and a small network corrects each element.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.networks.proposal import Proposal
from agents.networks.single_link.parts import SUMMARY_SIZE, PooledGains, summarise, zero_linear
from agents.networks.single_link.twin import LinkTwin, TwinSlot
from agents.networks.surface_twin import as_action, normalise
from baselines.core.phasors import from_rows, joined, magnitude, times_conj
from baselines.imperfect.learned_prediction.network import GatedBlock, PredictorNet
from starris_env import Config
from starris_env.core.planar import Planar

_GatedBlock = GatedBlock  # the name in policies that 0.2.0 pickled
_GAINS = ("uplink", "caution", "trim", "stay_reflect", "stay_transmit", "lead_reflect", "lead_transmit")
_POOLED_SIZE = SUMMARY_SIZE + 2
_WIDTH = 32
_CORRECTION_SCALE = 0.3
_DIRECT_WEIGHT = 2.0  # how hard the direct path pulls the reflection's common phase, against a unit cost of change


class ExpectedSlot(NamedTuple):
    """The expected `slot`, its cascades' error `variances` `(B, 3, M)`, and the cascades expected one slot later."""

    slot: TwinSlot
    variances: Tensor
    later: Planar


class Predictor(PredictorNet):
    """The network of `robust-learned` inside a policy: from stale frames to a belief about the channels to be played.

    The reward does not train it: `agents.training.prediction` fits it to later observations.
    """

    def __init__(self, config: Config, width: int, layers: int) -> None:
        super().__init__(1 + config.csi_history, width, layers)

    @torch.no_grad()
    def set_by_hand(self, *, shrink: float, error: float, slope: float = 0.0, bend: float = 0.0) -> None:
        """Extrapolate by the newest frame and, given three, its first and second difference, with this `error`."""
        self.taps.zero_()[:, 0] = shrink
        if self.taps.shape[1] >= 3:
            self.taps[:, :3] += self.taps.new_tensor([slope + bend, -slope - 2 * bend, bend])
        self.errors[:] = error

    @torch.no_grad()
    def believe(self, twin: LinkTwin, observation: Tensor) -> ExpectedSlot:
        frames, noisy = twin.frames(observation), twin.config.csi_nmse_db is not None
        now, variances, later = self.cascades(frames.cascades, frames.rms[:, :3, None], sees_level=noisy)
        direct = self.direct(frames.direct) * frames.rms[:, 3:4]
        return ExpectedSlot(TwinSlot(direct, now, frames.self_interference, frames.floors), variances, later)


class PredictiveNet(nn.Module):
    """For energy splitting with `csi_delay`. Untrained, it co-phases the newest frame.

    The policy owns the `predictor`, which its actors and critics share.
    """

    estimator = None

    def __init__(self, config: Config, predictor: Predictor, trims: int = 3) -> None:
        super().__init__()
        self.believe, self._trims = predictor.believe, trims
        self.gains = PooledGains(_GAINS, _POOLED_SIZE, _WIDTH)
        self.embed = nn.Linear(8 + 10 * bool(config.reconfiguration_cost), _WIDTH)
        self.embed_pooled = nn.Linear(_POOLED_SIZE, _WIDTH)
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), zero_linear(_WIDTH, 9))

    def forward(
        self, twin: LinkTwin, observation: Tensor, modes: Tensor | None = None, sample: bool = False
    ) -> Proposal:
        """Propose an action. `modes` and `sample` are for MS, which this network does not play."""
        belief: ExpectedSlot = self.believe(twin, observation)
        slot, previous = belief.slot, twin.current_surface(observation)
        count, cost = twin.config.num_elements, twin.config.reconfiguration_cost
        rms = torch.sqrt((slot.cascades.power() + belief.variances).mean(dim=2, keepdim=True) + 1e-30)
        scaled = slot.cascades / rms
        sizes, headings = magnitude(scaled), scaled.unit()
        reference = slot.direct[:, None] * rms.new_tensor([[_DIRECT_WEIGHT], [0.0]])
        if previous is not None:
            reference = reference + (previous * slot.cascades[:, ::2]).sum(2) * cost
        frame = times_conj(reference.unit(), headings[:, ::2])
        interference = scaled[:, 1:2] * frame[:, 1:]

        risk = (count / 2 * belief.variances[:, 1:2]).clamp_max(1e8)  # the leak that cannot be cancelled
        reach = (sizes[:, 2:].square() / (1 + risk)).mean(dim=2, keepdim=True) + 1e-12
        summary = summarise(twin, slot, rms, headings)
        uplink_snr = (count * rms[:, 2]).square() * reach[:, 0] / (1 + slot.self_interference)
        pooled = torch.cat([summary, torch.log(reach[:, 0]) / 2 + 2, torch.log1p(uplink_snr) - 3], dim=1)
        gains = self.gains(pooled)

        rows = [3 * (sizes - 0.8), torch.log(belief.variances / rms.square() + 1e-3) + 2, *interference.parts()]
        if previous is not None:
            was, later = times_conj(previous, frame), belief.later / rms * joined(frame, frame[:, 1:])
            rows += [*was.parts(), *later.parts()]
        hidden = self.embed(torch.cat(rows, dim=1).transpose(1, 2)) + self.embed_pooled(pooled)[:, None]
        output = _CORRECTION_SCALE * self.head(hidden).transpose(1, 2).contiguous()

        wishes = from_rows(output[:, :4]) + sizes[:, ::2]
        worth = torch.cat([torch.ones_like(reach), gains["uplink"].exp() * torch.rsqrt(reach)], dim=1)
        if previous is not None:
            lead = torch.cat([gains["lead_reflect"], gains["lead_transmit"]], dim=1) + output[:, 4:6]
            stay = torch.cat([gains["stay_reflect"], gains["stay_transmit"]], dim=1) + output[:, 6:8]
            wishes = (wishes + (later[:, ::2].conj() + -sizes[:, ::2]) * lead) * worth + was * (stay * cost)
        else:
            wishes = wishes * worth
        caution = risk * torch.exp(gains["caution"] + 3 * output[:, 8:])
        slack = 2 / (count * rms[:, 1:2].square()).clamp(1e-6, 1e6)
        surface = self._trimmed(wishes, caution, interference, torch.tanh(2 * gains["trim"]), slack)
        if previous is not None:  # the rates ignore the transmission's common phase
            turn = times_conj(was[:, 1:], surface[:, 1:]).sum(2).unit()
            surface = joined(surface[:, :1], surface[:, 1:] * turn)
        return Proposal(as_action(surface * frame), slot, summary)

    def _trimmed(self, wishes: Planar, caution: Tensor, interference: Planar, step: Tensor, slack: Tensor) -> Planar:
        """The surface that follows the wishes at unit energy, with the leak's multiplier moved a step in each trim."""
        reflect_power, transmit = wishes[:, :1].power() + 1e-6, wishes[:, 1:]
        strength, held_back = interference.power(), 1 / (1 + caution)
        multiplier = Planar(0 * step, 0 * step)
        for _ in range(self._trims):
            norm = torch.sqrt(reflect_power + transmit.power() * held_back.square())
            mobility = 1 / (norm + caution)
            held_back = norm * mobility
            excess = (interference * transmit * mobility).sum(2) - multiplier * slack
            change = excess * (step / ((strength * mobility).sum(dim=2, keepdim=True) + slack))
            transmit, multiplier = transmit - times_conj(change, interference), multiplier + change
        return normalise(joined(wishes[:, :1], transmit * held_back))
