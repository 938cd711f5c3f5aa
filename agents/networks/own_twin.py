"""An own system in torch, for `DifferentiableLink`."""

from torch import Tensor

from agents.networks.surface_twin import XP, SurfaceTwin
from starris_env import OwnChannels
from starris_env.own.scenario import OwnSystem


class OwnTwin(SurfaceTwin):
    """A slot is one frame of an observation."""

    def observed(self, observation: Tensor) -> Tensor:
        return observation[:, : self.layout.frame_size]

    def channels(self, slot: Tensor) -> OwnChannels:
        assert isinstance(self.layout.scenario, OwnSystem)
        return self.layout.scenario.shown_channels(XP, slot.double())
