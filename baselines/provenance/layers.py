"""A wrapper that changes what a policy sees or does, and how two stacks of them line up."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from starris_env.core import checks

OBSERVATION, ACTION = "observation", "action"
UNDECLARED = (
    "was trained behind {}, which this env lacks. That is harmless only if it changes nothing but the reward: "
    "a gym.RewardWrapper declares so."
)
COMPACT_NAMES = {OBSERVATION: "CompactObservation", ACTION: "CompactAction"}


@dataclasses.dataclass(frozen=True)
class Layer:
    """What one wrapper does to the observation or to the action.

    Attributes:
        recodes: it is known only to change coordinates, so it belongs to a policy and not to the task.
        rule: how to do the same without the wrapper, if that is known: `scale`, `shift` and any `limit` of
            clip(scale · x + shift), with an action's own `low` and `high`; or the number of stacked `frames`.
        certain: false for a wrapper that declares no change, and may yet make one.
    """

    name: str
    changes: str
    recodes: bool = False
    rule: dict[str, Any] | None = None
    certain: bool = True
    wrapper: Any = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def is_affine(self) -> bool:
        return self.rule is not None and "scale" in self.rule

    @property
    def changes_the_task(self) -> bool:
        """Whether it is known to do more than change coordinates."""
        return self.certain and not self.recodes

    def function(self) -> Callable[[np.ndarray], np.ndarray]:
        """The rule as a function, for one episode."""
        rule = self.rule or {}
        if self.is_affine:
            scale = np.array(rule["scale"])
            shift = np.array(rule["shift"])
            limit = rule.get("limit", np.inf)
            return lambda values: np.clip(scale * values + shift, -limit, limit).astype(np.float32)
        frames: deque[np.ndarray] = deque(maxlen=rule["frames"])

        def stacked(frame: np.ndarray) -> np.ndarray:
            if not frames:
                frames.extend([np.zeros_like(frame)] * rule["frames"])
            frames.append(frame)
            return np.concatenate(frames, axis=-1)

        return stacked

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.compare}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Layer":
        layer = cls(**values)
        checks.one_of(OBSERVATION, ACTION)("what a wrapper changes", layer.changes)
        for name, value in (layer.rule or {}).items():
            checks.finite_array(f"the {name} of {layer.name}", value, float)
        return layer


def names(layers: Sequence[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def changing(part: str, layers: Sequence[Layer]) -> list[Layer]:
    """Those of the layers that change the `OBSERVATION`, or the `ACTION`."""
    return [layer for layer in layers if layer.changes == part]


class SharedLayer(NamedTuple):
    """A policy's own layer, and the env's of the same kind."""

    own: Layer
    given: Layer


class Alignment(NamedTuple):
    """A policy's own layers against an env's, each list from the inside out."""

    shared: list[SharedLayer]
    missing: list[Layer]  # the policy's alone
    extra: list[Layer]  # the env's alone


def align(own: Sequence[Layer], given: Sequence[Layer]) -> Alignment:
    found = Alignment([], [], [])
    given_names = {layer.name for layer in given}
    for part in (OBSERVATION, ACTION):
        wanted = deque(changing(part, own))
        for layer in changing(part, given):
            while wanted and not wanted[0].certain and wanted[0].name not in given_names:
                found.missing.append(wanted.popleft())
            if wanted and wanted[0].name == layer.name:
                found.shared.append(SharedLayer(wanted.popleft(), layer))
            else:
                found.extra.append(layer)
        found.missing.extend(wanted)
    return found


def carry(layers: Sequence[Layer], act: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """`act` behind the rules of these layers, for one episode."""
    inward = [layer.function() for layer in reversed(changing(ACTION, layers))]
    outward = [layer.function() for layer in changing(OBSERVATION, layers)]

    def wrapped(values: np.ndarray) -> Any:
        for function in (*outward, act, *inward):
            values = function(values)
        return values

    return wrapped if layers else act
