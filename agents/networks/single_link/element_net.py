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

from agents.networks.proposal import Proposal
from agents.networks.single_link.parts import SUMMARY_SIZE, Estimator, summarise, zero_linear
from agents.networks.single_link.twin import LinkTwin, TwinSlot
from agents.networks.surface_twin import as_action, normalise
from baselines.core.phasors import as_rows, detached, dot, from_rows, joined, magnitude, times_conj
from starris_env import Config
from starris_env.core.planar import Planar

_LOGIT_SCALE = 8.0


class _Draft:
    """A surface in the co-phased frame, with the rules that keep it legal."""

    def __init__(self, twin: LinkTwin, frame: Planar, interference: Planar, modes: Tensor | None) -> None:
        self._twin, self._frame = twin, frame
        self._mask = None if modes is None else torch.stack([1 - modes, modes], dim=1)
        self._phases: Planar | None = None
        self._interference = interference * frame[:, 1:]
        self._reach: tuple[Planar, Tensor] | None = None
        self._transmit_side = frame.real.new_tensor([[0.0], [1.0]])

    def set(self, raw: Planar) -> None:
        twin = self._twin
        if self._phases is not None:
            amplitudes = dot(raw, detached(self._phases)).clamp_min(1e-3)
            self.free = self.value = self._phases * (amplitudes / amplitudes.square().sum(dim=1, keepdim=True).sqrt())
            return
        self.free = normalise(raw) if twin.config.protocol == "es" else raw / torch.sqrt(raw.power() + 1e-6)
        self.value = self.free if self._mask is None else self.free * self._mask
        if twin.snaps:
            self.value = times_conj(twin.legal(self.surface()), self._frame)

    def fix_phases(self) -> None:
        """From here on only the energy split moves, as a trim would otherwise tip phases over a rounding step."""
        self._phases = self.value / torch.sqrt(self.value.power().detach() + 1e-12)
        self.free = self.value

    def surface(self) -> Planar:
        return self.value * self._frame

    def pull(self) -> Planar:
        """`(B, 1, M)` the least change of the transmit coefficients that would cancel the leak if they were free."""
        is_lossy = self._twin.config.lossy_amplitude
        if self._reach is None or is_lossy:
            reach = self._twin.attenuated(self._interference, self.surface()[:, 1:]) if is_lossy else self._interference
            energy = reach.power() if self._mask is None else reach.power() * self._mask[:, 1:].detach()
            self._reach = reach, -0.01 - energy.sum(dim=2, keepdim=True)
        reach, divisor = self._reach
        return times_conj((self.value[:, 1:] * reach).sum(2) / divisor, reach)

    def trimmed(self, pull: Planar, gain: Tensor) -> Planar:
        return self.free + pull * (gain * self._transmit_side)


class ElementNet(nn.Module):
    """The shared network. The config decides which inputs it has: stale channels, hardware, the current surface."""

    def __init__(self, config: Config, width: int = 32, trims: int = 3) -> None:
        super().__init__()
        imperfect = config.stale_or_noisy or config.csi_history
        self.estimator = Estimator(1 + config.csi_history, width) if imperfect else None
        self._sees_phases, self._trims = config.real_hardware, trims
        inputs = 5 + 10 * self._sees_phases + 4 * bool(config.reconfiguration_cost)
        self.embed, self.embed_summary = nn.Linear(inputs, width), nn.Linear(SUMMARY_SIZE, width)
        self.deepen = nn.Linear(width, width)
        self.draft_head, self.draft_skip = zero_linear(width, 5), zero_linear(inputs, 5)
        self.revise, self.revise_draft = nn.Linear(width, width), nn.Linear(6, width)
        self.revise_pooled = nn.Linear(3 + width, width)
        self.revise_head = zero_linear(width, 5 + trims)
        self.share_head = zero_linear(width, 1)

    @torch.no_grad()
    def set_by_hand(self, *, trim: float, lean: float, contrast: float) -> None:
        """Give an untrained network a few constant gains.

        Args:
            trim: how much of the leak each trim takes out.
            lean: how far every element leans towards transmitting.
            contrast: how far it leans towards the link on which it is stronger.
        """
        self.revise_head.bias[4:] = trim / 2
        for row, sign in ((0, -1), (2, 1), (4, 1)):  # reflect, transmit, and the mode
            self.draft_skip.bias[row] = sign * lean
            self.draft_skip.weight[row, 0], self.draft_skip.weight[row, 2] = -sign * contrast, sign * contrast

    def forward(
        self, twin: LinkTwin, observation: Tensor, modes: Tensor | None = None, sample: bool = False
    ) -> Proposal:
        """Propose an action. Under MS the modes are the likelier ones, unless given or `sample`d."""
        frames, config = twin.frames(observation), twin.config
        if self.estimator is None:
            slot, memory = frames.newest(), None
        else:
            cascades, memory = self.estimator(frames.cascades)
            slot = frames.slot(cascades, frames.direct[:, :1])
        frame, features, summary = self._inputs(twin, slot, twin.current_surface(observation))

        hidden = self.embed(features) + self.embed_summary(summary)[:, None]
        hidden = silu(self.deepen(silu(hidden if memory is None else hidden + memory)))
        output = (self.draft_head(hidden) + self.draft_skip(features)).transpose(1, 2).contiguous()
        logits = None
        if config.protocol == "ms":
            # The second term is a fair coin that says nothing of the gains. It sets half the untrained elements to
            # transmit, since with none the uplink has no gradient.
            logits = _LOGIT_SCALE * output[:, 4] + 0.01 * features[..., 3] * features[..., 4]
            if modes is None:
                chance = torch.sigmoid(logits)
                modes = torch.bernoulli(chance.detach()) if sample else (logits > 0).float()
                modes = modes + (chance - chance.detach())
        draft = _Draft(twin, frame, slot.cascades[:, 1:2], modes)
        draft.set(from_rows(output[:, :4]) + math.sqrt(0.5))

        pull = draft.pull()
        seen = as_rows(joined(draft.value, pull * math.sqrt(config.num_elements))).transpose(1, 2)
        pooled = torch.cat([torch.log1p(twin.powers(slot, draft.surface())) / 3 - 1, hidden.mean(dim=1)], dim=1)
        context = self.revise_pooled(pooled)
        hidden = silu(self.revise(hidden) + self.revise_draft(seen) + context[:, None])
        output = self.revise_head(hidden).transpose(1, 2).contiguous()
        gains = (2 * output[:, 4:]).split([1] * (1 + self._trims), dim=1)
        draft.set(draft.trimmed(pull, gains[0]) + from_rows(output[:, :4] / 2))

        if config.phase_bits is not None and config.protocol == "es":
            draft.fix_phases()
        for gain in gains[1:]:
            draft.set(draft.trimmed(draft.pull(), gain))
        action = as_action(draft.surface())
        if config.protocol == "ts":
            action = torch.cat([action, torch.tanh(self.share_head(context))], dim=1)
        return Proposal(action, slot, summary, logits, modes)

    def _inputs(self, twin: LinkTwin, slot: TwinSlot, previous: Planar | None) -> tuple[Planar, Tensor, Tensor]:
        """The co-phased frame `(B, 2, M)`, each element's features in it, and the pooled summary."""
        rms = torch.sqrt(slot.cascades.power().mean(dim=2, keepdim=True) + 1e-30)
        scaled = slot.cascades / rms
        headings = scaled.unit()
        reference = slot.direct[:, None] * rms.new_tensor([[1.0], [0.0]])
        if previous is not None:  # each link's common phase is nearly free, so keep it where the surface has it
            reference = reference + (previous * slot.cascades[:, ::2]).sum(2)
        frame = times_conj(detached(reference).unit(), headings[:, ::2])
        rows = [3 * (magnitude(scaled) - 0.9), *(scaled[:, 1:2] * frame[:, 1:]).parts()]
        if self._sees_phases:
            offset, on_grid = times_conj(frame[:, :1], frame[:, 1:]), frame
            for _ in range(min(twin.config.phase_bits or 1, 4)):
                on_grid = on_grid * on_grid
            rows.append(as_rows(joined(frame, on_grid, offset * offset)))
        if previous is not None:
            rows.append(as_rows(times_conj(previous, frame)))
        return frame, torch.cat(rows, dim=1).transpose(1, 2), summarise(twin, slot, rms, headings)
