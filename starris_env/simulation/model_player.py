"""A user's channel model as a `Source`."""

import copy
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.link.scenario import Episodes, Scenario, Source
from starris_env.link.slots import Slots
from starris_env.scenarios import KINDS
from starris_env.simulation import trace_checks
from starris_env.simulation.adoption import adopted, powered

SAMPLED_EPISODES = 64  # which give even a single fading path's power to about half a dB


class ModelPlayer(Source):
    """Asks a copy of a `ChannelSource` for each env. With `check_scale` it warns of channels that are off scale."""

    def __init__(self, model: Any, scenario: Scenario, num_envs: int, check_scale: bool = True) -> None:
        self._scenario = scenario
        self._check_scale = check_scale
        self.models = [copy.deepcopy(model) for _ in range(num_envs)]
        slots = getattr(model, "episode_slots", None)
        if slots is not None:
            self.episode_slots = checks.whole(1)("channel_source.episode_slots", slots)
            self.terminates = True

    def sample(self) -> Slots:
        """Flat slots by which to measure the channels: the first of some episodes of a spare copy."""
        model = copy.deepcopy(self.models[0])
        slots = [copy.deepcopy(model.reset(np.random.default_rng(seed))) for seed in range(SAMPLED_EPISODES)]
        return self._stacked(slots)

    def start(self, episodes: Episodes, past: int) -> list[Any]:
        pairs = zip(self.models, episodes.keys, strict=True)
        self._take([model.reset(np.random.default_rng(key)) for model, key in pairs])
        if self._check_scale:
            self._check_scale = False
            self._warn_of_scale(self.slot[:1])
        return [self.slot] * past

    def _warn_of_scale(self, first: Slots) -> None:
        """A model may be slow, so it is sampled only if its first slot gives cause."""
        trace_checks.warn_of_scale(self._scenario, first, "channel_source")
        if trace_checks.is_observed_off_scale(self._scenario, first):
            trace_checks.warn_of_observed_scale(self._scenario, self.sample(), "channel_source")

    def advance(self, slot: int) -> None:
        self._take([model.step() for model in self.models])

    def _take(self, slots: list[Any]) -> None:
        """Make these the envs' current slots."""
        self.slot = self._stacked(slots)

    def _stacked(self, slots: list[Any]) -> Slots:
        config = self._scenario.config
        slots = [self._scenario.as_slots(slot) for slot in slots]
        for slot in slots:
            if not isinstance(slot, Slots) or slot.shape:
                given = f"a batch of shape {slot.shape}" if isinstance(slot, Slots) else f"a {type(slot).__name__}"
                expected = KINDS[config.SCENARIO].channels_type.__name__
                raise ValueError(f"channel_source returned {given}, expected the {expected} of one slot")
        slots = [adopted(self._scenario, slot, "channel_source") for slot in slots]
        return powered(config, slots[0].stack(slots).checked().flat())
