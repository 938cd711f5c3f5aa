"""One small network shared by all elements.

Each element works in its co-phased frame, where reflect = transmit = 1 adds up in phase on both links. The network
drafts a surface, revises it on seeing the draft's pooled sums, and then trims it a few times along the direction in
which each element affects the leak, by learned gains. Every output layer starts at zero, so untrained it co-phases.
The weights do not depend on M.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.networks.estimator import Estimator, zero_linear
from agents.networks.proposal import Proposal
from agents.networks.surface_twin import as_action, normalise, power, unit
from agents.networks.twin import LinkTwin, Slot
from starris_env import Config

SUMMARY_SIZE = 10
_LOGIT_SCALE = 8.0


def _pair(values: Tensor) -> Tensor:
    """`(B, M, 4)` real as `(B, M, 2)` complex."""
    return torch.complex(values[..., 0:4:2], values[..., 1:4:2])


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(2)


def _summarise(twin: LinkTwin, slot: Slot, rms: Tensor) -> Tensor:
    count = slot.cascades.shape[1]
    gains = rms.square() * rms.new_tensor([count**2, count, count**2])
    direct = slot.direct.abs()
    columns = [
        torch.log1p(slot.self_interference),
        direct / (direct + count * rms[:, 0]),
        torch.full_like(direct, math.log(count / 64)),
        twin.weights[0].expand_as(direct) - 0.5,
        (power(unit(slot.cascades[..., 1] * slot.cascades[..., 2].conj()).mean(dim=1)) * count).log1p(),
    ]
    return torch.cat([torch.log1p(gains) / 3 - 2, slot.floors / 3, torch.stack(columns, dim=1)], dim=1)


class _Draft:
    """A surface in the co-phased frame, with the rules that keep it legal."""

    def __init__(self, twin: LinkTwin, frame: Tensor, interference: Tensor, modes: Tensor | None) -> None:
        self._twin, self._frame = twin, frame
        self._mask = None if modes is None else torch.stack([1 - modes, modes], dim=-1)
        self._phases: Tensor | None = None
        self._interference = interference * frame[..., 1]

    def set(self, raw: Tensor) -> None:
        twin = self._twin
        if self._phases is not None:
            amplitudes = (raw * self._phases.conj().detach()).real.clamp_min(1e-3)
            self.free = self.value = amplitudes / amplitudes.norm(dim=-1, keepdim=True) * self._phases
        else:
            self.free = normalise(raw) if twin.config.protocol == "es" else raw * torch.rsqrt(power(raw) + 1e-6)
            self.value = self.free if self._mask is None else self.free * self._mask
            if twin.snaps:
                self.value = twin.command(self.action(raw.new_zeros(len(raw), 1).real))[0] * self._frame.conj()
        self.losses = twin.loss_factors(self.surface())

    def fix_phases(self) -> None:
        """From here on only the energy split moves, as a trim would otherwise tip phases over a rounding step."""
        self._phases = self.value * torch.rsqrt(power(self.value).detach() + 1e-12)
        self.free = self.value

    def surface(self) -> Tensor:
        return self.value * self._frame

    def action(self, share: Tensor) -> Tensor:
        action = as_action(self.surface())
        return torch.cat([action, share], dim=1) if self._twin.config.protocol == "ts" else action

    def pull(self) -> Tensor:
        """`(B, M)` the least change of the transmit coefficients that would cancel the leak if they were free."""
        reach = self._interference * (self.losses[..., 1] if isinstance(self.losses, Tensor) else 1)
        leak = (self.value[..., 1] * reach).sum(dim=1, keepdim=True)
        energy = power(reach) if self._mask is None else power(reach) * self._mask[..., 1].detach()
        return reach.conj() * (-leak / (energy.sum(dim=1, keepdim=True) + 0.01))


class ElementNet(nn.Module):
    """The shared network. The config decides which inputs it has: stale channels, hardware, the current surface."""

    def __init__(self, config: Config, width: int = 32, trims: int = 3) -> None:
        super().__init__()
        imperfect = config.stale_or_noisy or config.csi_history
        self.estimator = Estimator(1 + config.csi_history, width) if imperfect else None
        self._sees_phases = config.real_hardware
        inputs = 5 + 10 * self._sees_phases + 4 * bool(config.reconfiguration_cost)
        self.embed, self.embed_summary = nn.Linear(inputs, width), nn.Linear(SUMMARY_SIZE, width)
        self.deepen = nn.Linear(width, width)
        self.draft_head, self.draft_skip = zero_linear(width, 5), zero_linear(inputs, 5)
        self.revise, self.revise_draft = nn.Linear(width, width), nn.Linear(6, width)
        self.revise_pooled = nn.Linear(3 + width, width)
        self.revise_head = zero_linear(width, 5 + trims)
        self.share_head = zero_linear(width, 1)

    def forward(
        self, twin: LinkTwin, observation: Tensor, modes: Tensor | None = None, sample: bool = False
    ) -> Proposal:
        """Propose an action. Under MS the modes are the likelier ones, unless given or `sample`d."""
        slot, history, previous = twin.view(observation)
        memory: Tensor | float = 0.0
        if self.estimator is not None:
            cascades, memory = self.estimator(history)
            slot = slot._replace(cascades=cascades)
        frame, features, summary = self._inputs(twin, slot, previous)

        hidden = silu(self.deepen(silu(self.embed(features) + self.embed_summary(summary)[:, None] + memory)))
        output = self.draft_head(hidden) + self.draft_skip(features)
        logits = None
        if twin.config.protocol == "ms":
            # The second term is a fair coin that says nothing of the gains. It sets half the untrained elements to
            # transmit, since with none the uplink has no gradient.
            logits = _LOGIT_SCALE * output[..., 4] + 0.01 * features[..., 3] * features[..., 4]
            if modes is None:
                chance = torch.sigmoid(logits)
                modes = (torch.bernoulli(chance.detach()) if sample else logits > 0) + (chance - chance.detach())
        draft = _Draft(twin, frame, slot.cascades[..., 1], modes)
        draft.set(_pair(output) + math.sqrt(0.5))

        pull, count = draft.pull(), hidden.shape[1]
        seen = _parts(torch.cat([draft.value, pull[..., None] * math.sqrt(count)], dim=-1))
        pooled = torch.cat([torch.log1p(twin.powers(slot, draft.surface())) / 3 - 1, hidden.mean(dim=1)], dim=1)
        context = self.revise_pooled(pooled)
        output = self.revise_head(silu(self.revise(hidden) + self.revise_draft(seen) + context[:, None]))
        transmit_side = frame.new_tensor([0, 1])
        gains = 2 * output[..., 4:]
        draft.set(draft.free + _pair(output) / 2 + (gains[..., 0] * pull)[..., None] * transmit_side)

        if twin.config.phase_bits is not None and twin.config.protocol == "es":
            draft.fix_phases()
        for gain in gains[..., 1:].unbind(dim=-1):
            draft.set(draft.free + (gain * draft.pull())[..., None] * transmit_side)
        return Proposal(draft.action(torch.tanh(self.share_head(context))), slot, summary, logits, modes)

    def _inputs(self, twin: LinkTwin, slot: Slot, previous: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The co-phased frame `(B, M, 2)`, each element's features in it, and the pooled summary."""
        links = slot.cascades[..., ::2]
        reference = torch.stack([slot.direct, torch.zeros_like(slot.direct)], dim=1)
        if previous is not None:  # each link's common phase is nearly free, so keep it where the surface has it
            reference = reference + (previous * links).sum(dim=1)
        frame = unit(reference.detach())[:, None] * unit(links).conj()
        rms = torch.sqrt(power(slot.cascades).mean(dim=1) + 1e-30)
        scaled = slot.cascades / rms[:, None]
        features = [3 * (scaled.abs() - 0.9), _parts((scaled[..., 1] * frame[..., 1])[..., None])]
        if self._sees_phases:
            offset = (frame[..., :1] * frame[..., 1:].conj()).square()
            features.append(_parts(torch.cat([frame, frame ** (2 ** min(twin.config.phase_bits or 1, 4)), offset], -1)))
        if previous is not None:
            features.append(_parts(previous * frame.conj()))
        return frame, torch.cat(features, dim=-1), _summarise(twin, slot, rms)
