"""What the agent chooses: the action of `Assisted`, and what it asks of the solver."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.problem.controls import Beams, Control, Discrete, Phases
from starris_env.problem.declarations import own_controls

PRIORITIES, POWER = "priorities", "power"
_MOST_COMBINATIONS = 1024  # of a `Discrete` space
_POWER_SPAN = 100.0  # from the least share of the power, at an entry of -1, to all of it at 0


class Chosen(NamedTuple):
    """What the actions for a batch of slots ask for. The solver is free in whatever is `None` or absent."""

    priorities: np.ndarray | None  # (slots, users); 0 for an eavesdropper
    power_share: np.ndarray | None  # (slots,)
    controls: dict[str, np.ndarray]

    def select(self, slots: Any) -> "Chosen":
        return Chosen(
            priorities=None if self.priorities is None else self.priorities[slots],
            power_share=None if self.power_share is None else self.power_share[slots],
            controls={name: values[slots] for name, values in self.controls.items()},
        )


def usual_choices(config: LinkSettings) -> tuple[str, ...]:
    """All that can be chosen but beams and phases, which a stock network does not learn."""
    power = [POWER] if config.joint else []
    controls = [each.name for each in own_controls(config) if not isinstance(each, Beams | Phases)]
    return PRIORITIES, *power, *[name for name in controls if name not in (PRIORITIES, POWER)]


def discrete_choices(config: LinkSettings) -> tuple[str, ...]:
    return tuple(each.name for each in own_controls(config) if isinstance(each, Discrete))


def _checked_names(config: LinkSettings, chooses: Any) -> tuple[str, ...]:
    if chooses is None:
        chooses = usual_choices(config)
    names = [chooses] if isinstance(chooses, str) else chooses
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"chooses is {chooses!r}, expected a list of names, as in ['priorities', 'power']")
    if len(set(names)) < len(names):
        raise ValueError(f"chooses is {chooses!r}, expected each name once")
    declared = list(config.controls or ())
    if POWER in names and POWER not in declared and not config.joint:
        raise ValueError(
            "chooses has 'power', which needs a multi-user id with joint=True: elsewhere the transmitters always use "
            "all their power. On an own system, declare a control for it"
        )
    for name in names:
        checks.known("name in chooses", name, dict.fromkeys([PRIORITIES, POWER, *declared]))
    return tuple(names)


class Choices:
    """The entries of the action, in the order of `names`. A control hides the built-in choice that has its name."""

    def __init__(self, config: LinkSettings, chooses: Any = None) -> None:
        self.names = _checked_names(config, chooses)
        declared = {each.name: each for each in own_controls(config)}
        self.controls = [declared[name] for name in self.names if name in declared]
        self.has_priorities = PRIORITIES in self.names and PRIORITIES not in declared
        self._has_power = POWER in self.names and POWER not in declared
        self._is_served = ~np.isin(np.arange(len(config.user_weights)), config.eavesdroppers)

        sizes = {PRIORITIES: len(self._is_served), POWER: 1} | {name: each.size for name, each in declared.items()}
        ends = np.cumsum([0, *(sizes[name] for name in self.names)]).tolist()
        self._entries = dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))
        self._discrete = [each for each in self.controls if isinstance(each, Discrete)]
        self._options = [each.options for each in self._discrete for _ in range(each.count)]  # of each decision
        self.space = self._space(ends[-1])

    def _space(self, entries: int) -> spaces.Space:
        if len(self._discrete) < len(self.names):
            return spaces.Box(-1.0, 1.0, (entries,), np.float32)
        combinations = math.prod(self._options)
        if combinations <= _MOST_COMBINATIONS:
            return spaces.Discrete(combinations)
        return spaces.MultiDiscrete(self._options)

    def zero(self, *leading: int) -> np.ndarray:
        """Equal priorities, full power, the middle of every range, and the first of every set of options."""
        return np.zeros((*leading, *(self.space.shape or ())))

    def checked(self, actions: Any, leading: tuple[int, ...]) -> np.ndarray:
        """Actions with these leading axes, as a flat batch."""
        array = checks.finite_array("action", actions, float)
        own_shape = self.space.shape or ()
        if array.shape != (*leading, *own_shape):
            raise ValueError(
                f"action has shape {array.shape}, expected {(*leading, *own_shape)}: it chooses {', '.join(self.names)}"
            )
        if not isinstance(self.space, spaces.Box):
            counts = self.space.n if isinstance(self.space, spaces.Discrete) else self._options
            if ((array < 0) | (array >= counts) | (array % 1 != 0)).any():
                raise ValueError(f"action is {actions}, expected whole numbers in {self.space}")
        return array.reshape(math.prod(leading), *own_shape)

    def _decided(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        """A `Discrete` action counts through the combinations with the last decision fastest."""
        decisions = actions.astype(int)
        if isinstance(self.space, spaces.Discrete):
            decisions = np.stack(np.unravel_index(decisions, self._options), axis=-1)
        values, first = {}, 0
        for each in self._discrete:
            values[each.name] = each.of_options(decisions[:, first : first + each.count])
            first += each.count
        return values

    def _decoded(self, control: Control, actions: np.ndarray) -> np.ndarray:
        return control.decode(np, actions[:, self._entries[control.name]].clip(-1e100, 1e100))

    def read(self, actions: np.ndarray) -> Chosen:
        """What a flat batch of `checked` actions asks for."""
        if not isinstance(self.space, spaces.Box):
            return Chosen(None, None, self._decided(actions))
        priorities, power_share = None, None
        if self.has_priorities:
            priorities = np.exp(actions[:, self._entries[PRIORITIES]].clip(-1, 1)) * self._is_served
        if self._has_power:
            power_share = _POWER_SPAN ** actions[:, self._entries[POWER].start].clip(-1, 0)
        return Chosen(priorities, power_share, {each.name: self._decoded(each, actions) for each in self.controls})
