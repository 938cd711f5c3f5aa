"""A user's channel model that can also be steered, pay a reward, or add to the observation."""

import copy
import math
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.link.scenario import Scenario
from starris_env.link.slots import Slots, by_sides
from starris_env.multi_user.channels import MultiUserChannels, check_half_duplex
from starris_env.simulation.adoption import played_scales
from starris_env.simulation.model_player import ModelPlayer

_HOOKS = ("steer", "reward", "observe")


def has_hooks(model: Any) -> bool:
    return any(hasattr(model, name) for name in _HOOKS)


def _observed(model: Any) -> np.ndarray:
    values = model.observe() if hasattr(model, "observe") else ()
    return checks.finite_array("channel_source.observe()", values, float).ravel()


def observed_size(model: Any) -> int | None:
    """How many numbers a `channel_source` adds to the observation after the sides; `None` if it has no hooks."""
    if not has_hooks(model):
        return None
    spare = copy.deepcopy(model)
    spare.reset(np.random.default_rng(0))
    return len(_observed(spare))


def _shapes(slot: Any) -> list[tuple[int, ...]] | None:
    """Those of a multi-user slot's hops and sides; `None` for anything else."""
    if type(slot) is not MultiUserChannels:
        return None
    return [each.shape for each in (*slot.arrays(), slot.downlink_sides, slot.uplink_sides)]


class HookedPlayer(ModelPlayer):
    """Plays a model that has any of the hooks. `slot` has the config's sides, and `sides` each env's true ones."""

    def __init__(self, model: Any, scenario: Scenario, num_envs: int, check_scale: bool = True) -> None:
        super().__init__(model, scenario, num_envs, check_scale)
        config = scenario.config
        self.is_steered = hasattr(model, "steer")
        self.pays = hasattr(model, "reward")
        if self.is_steered and not config.controls:
            raise ValueError("channel_source has steer(), and the action nothing to steer with: declare controls=")
        self.observed_size = observed_size(model)
        self._infos: list[dict[str, Any]] = [{}]
        self._blank = scenario.blank
        self._usual_shapes = _shapes(self._blank)
        self._scales = played_scales(config, self._blank)

    def _fit(self, slots: list[Any]) -> bool:
        """Whether these are multi-user slots of the link's sizes, on whichever sides."""
        return self._usual_shapes is not None and all(_shapes(slot) == self._usual_shapes for slot in slots)

    def _take(self, slots: list[Any]) -> None:
        self.slot = self._stacked(slots)
        self.sides = np.array([slot.sides if self._usual_shapes else () for slot in slots], np.int64)
        if not set(self.sides.ravel().tolist()) <= {0, 1}:
            raise ValueError(f"channel_source gave the sides {self.sides.tolist()}, expected 0 or 1 for each user")
        if self._usual_shapes and self._scenario.config.protocol == "ts":
            for slot in slots:
                check_half_duplex(slot.downlink_sides, slot.uplink_sides)

    def _stacked(self, slots: list[Any]) -> Slots:
        """One pass over all hops, as a step has little else to do. What does not fit gets the usual checks."""
        if not self._fit(slots):
            return super()._stacked(slots)
        by_hop = zip(*[slot.arrays() for slot in slots], strict=True)
        hops = [np.array(hop, complex, order="C") for hop in by_hop]
        for hop, scale in zip(hops, self._scales, strict=True):
            if not hop.size:
                continue
            if not np.vdot(hop, hop).real < math.inf:
                checks.finite_array("a hop of channel_source", hop, complex)
            if scale != 1:
                hop *= scale
        return self._blank.with_arrays(hops)

    def slot_of(self, env: int) -> Any:
        return self.slot[env].with_sides(self.sides[env].copy())

    def batches(self) -> list[tuple[Any, Slots]]:
        """The envs whose users have the same sides, as an index, with their slots."""
        return by_sides(self.slot, self.sides)

    def steer(self, controls: dict[str, np.ndarray]) -> None:
        """Give each model its env's controls."""
        for env, model in enumerate(self.models):
            model.steer({name: values[env] for name, values in controls.items()})

    def pay(self, rates: np.ndarray) -> np.ndarray:
        """Each model's reward for the slot that had these rates `(envs, users)`."""
        paid = [model.reward(row.copy()) for model, row in zip(self.models, rates, strict=True)]
        for each in paid:
            if not isinstance(each, tuple) or len(each) != 2 or not isinstance(each[1], dict):
                raise ValueError(f"channel_source.reward returned {each!r}, expected a number and a dict for info")
        self._infos = [info for _, info in paid]
        rewards = checks.finite_array("the reward of channel_source", [reward for reward, _ in paid], float)
        return rewards.reshape(len(paid))

    def info(self, batched: bool) -> dict[str, Any]:
        """What the models gave with their last rewards: that of the one env, or an array for each key."""
        first = self._infos[0]
        if not batched:
            return first
        if any(each.keys() != first.keys() for each in self._infos):
            raise ValueError("channel_source.reward gave the envs of a batch different keys for info: keep to one set")
        return {key: np.array([each[key] for each in self._infos]) for key in first}

    def observe(self) -> np.ndarray:
        """`(envs, ·)`: the users' sides, and then what each model observes."""
        rows = [_observed(model) for model in self.models]
        for row in rows:
            if len(row) != self.observed_size:
                raise ValueError(f"channel_source.observe() gave {len(row)} numbers, and {self.observed_size} at first")
        return np.concatenate([self.sides, rows], axis=1)
