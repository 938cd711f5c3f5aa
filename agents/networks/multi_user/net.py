"""The multi-user network: a first surface, a fixed number of layers that improve it, and any further controls.

Its weights depend on none of M, N, K and L, nor on the order of the users or the elements. It uses real operations
alone, so that it can be exported to ONNX. Untrained, every layer takes a plain unit step.
"""

import torch
from torch import Tensor, nn

from agents.networks.multi_user.algebra import separate, unit_length
from agents.networks.multi_user.elements import Elements, from_action, to_action
from agents.networks.multi_user.gains import GainTable
from agents.networks.multi_user.layers import Layers
from agents.networks.multi_user.steering import Steering
from agents.networks.multi_user.sums import Sums
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.multi_user.users import UserNet, UserState
from agents.networks.proposal import Proposal
from starris_env import MultiUserConfig
from starris_env.multi_user.channels import HOPS

DEFAULT_LAYERS = 16
_IDLE_SHARE = 0.02  # of the idle surface in the channels that fix each user's first phase; the direct path has the rest
_FULL_POWER_LOGIT = 5.0


class FrameFilter(nn.Module):
    """A learned guess at the true hops: for each, a weighted sum of its frames. Untrained, it is the newest frame."""

    def __init__(self, num_frames: int) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.zeros(num_frames, len(HOPS)))

    @classmethod
    def if_needed(cls, config: MultiUserConfig) -> "FrameFilter | None":
        return cls(1 + config.csi_history) if config.stale_or_noisy or config.csi_history else None

    def forward(self, twin: MultiUserTwin, frames: Tensor) -> Tensor:
        return frames[:, 0] + (frames * self.taps[:, twin.hop_index]).sum(dim=1)


class MultiUserNet(nn.Module):
    """The config decides whether it has a filter and a `Steering`; the twin brings the rest to each call."""

    def __init__(self, config: MultiUserConfig, width: int = 32, layers: int = DEFAULT_LAYERS) -> None:
        super().__init__()
        self.estimator = FrameFilter.if_needed(config)
        self.first_shares, self.first_staying = UserNet(3, width, 1), nn.Parameter(torch.zeros(()))
        self.layers = Layers(width, layers)
        self.controls, self.control_gains = UserNet(UserState.FEATURES, width, 3), GainTable(1)
        self.steering = None if config.is_sum_rate else Steering(width, layers)

    def forward(
        self, twin: MultiUserTwin, observation: Tensor, modes: Tensor | None = None, sample: bool = False
    ) -> Proposal:
        """Propose an action. `modes` and `sample` are for networks that draw their modes, which this one does not."""
        frames, layout = twin.frames(observation), twin.layout
        slot = frames[:, 0] if self.estimator is None else self.estimator(twin, frames)
        idle = from_action(twin.weights.new_tensor([_IDLE_SHARE, 0]).repeat(1, 2 * twin.config.num_elements))
        current = None
        if twin.config.reconfiguration_cost:
            current = from_action(observation[:, layout.frames_end : layout.surface_end])
        sums, elements = Sums(twin, slot, idle if current is None else idle + current.detach()), Elements(twin)
        surface = elements.normalise(self._first_pull(twin, sums) + 1e-3 * idle)
        if current is not None:
            staying = self.first_staying.exp() * twin.config.reconfiguration_cost
            surface = elements.normalise(surface + staying * current)
        surface = self.layers(twin, sums, elements, surface, current, self.steering)
        if elements.must_round:
            surface = elements.commit(surface)
        parts = [to_action(surface)]
        if twin.config.joint or twin.config.protocol == "ts":
            parts += self._controls(twin, sums, elements.radiated(surface) * float(twin.config.protocol != "off"))
        return Proposal(torch.cat(parts, dim=1), slot)

    def _first_pull(self, twin: MultiUserTwin, sums: Sums) -> Tensor:
        """A learned mix of the surfaces that would serve each user alone."""
        beams = torch.cat(sums.main_beams, dim=1)
        direct = torch.cat([each.direct for each in sums.directions], dim=1)
        strengths = torch.cat([each.strengths for each in sums.directions], dim=1)[..., 0]
        levels, scales = torch.log(strengths), torch.rsqrt(strengths)
        help_of_direct = torch.tanh(3 * (beams * direct).sum(dim=-1) * scales)
        features = [levels - levels.mean(dim=1, keepdim=True), levels / 3 - 1.5, help_of_direct]
        wishes = beams * scales[..., None] * self.first_shares(twin, features).exp()
        counts = [each.direct.shape[1] for each in sums.directions]
        return sums.spread(list(wishes.split(counts, dim=1)))

    def _controls(self, twin: MultiUserTwin, sums: Sums, surface: Tensor) -> list[Tensor]:
        """The time share under TS, then the precoder and the uplink powers if the action sets them."""
        state = UserState(twin, sums, surface, self.control_gains()[0])
        outputs = self.controls(twin, state.features)
        parts = self._joint_controls(twin, sums, state, outputs) if twin.config.joint else []
        if twin.config.protocol == "ts":
            time_share = torch.tanh(outputs[..., 2].mean(dim=1, keepdim=True))
            return [time_share, *parts]
        return parts

    def _joint_controls(self, twin: MultiUserTwin, sums: Sums, state: UserState, outputs: Tensor) -> list[Tensor]:
        """Regularised zero-forcing, with a learned power for each user and a learned care to spare it."""
        users = twin.num_downlink
        care, amplitudes = outputs[:, :users, :2].exp().chunk(2, dim=2)
        beams = None
        if sums.downlink is not None:
            beams = unit_length(separate(state.downlink_rows * care, float(users)).beams[:, :users])
        if self.steering is not None:
            parts = self.steering.controls(twin, state, beams, amplitudes)
        else:
            parts = [] if beams is None else [beams * unit_length(amplitudes, 1)]
            if twin.num_uplink:
                parts.append(2 * torch.sigmoid(_FULL_POWER_LOGIT + 2 * outputs[:, users:, 0]) - 1)
        if beams is not None:  # the precoder comes first, and is laid out as the action has it
            real, imag = parts[0].transpose(1, 2).chunk(2, dim=1)
            parts[0] = torch.stack([real, -imag], dim=3).flatten(1)
        return parts
