"""Which controls a link has: the built-in ones, and those that the setting `controls` declares.

That setting is kept in a form that a file can hold. A count stands for numbers from 0 to 1, a table of `low` and `high`
for a `Box`, and a table of `kind` and `shape` for the rest.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

from starris_env.core import checks
from starris_env.problem import functions
from starris_env.problem.controls import MAX_NUMBERS, Beams, Choice, Control, Phases, Shares, Switches

BUILT_IN = ("downlink_share", "precoder", "uplink_powers", "common_shares")
_KINDS: dict[str, type[Control]] = {
    "beams": Beams,
    "phases": Phases,
    "shares": Shares,
    "choice": Choice,
    "binary": Switches,
}
_SIZE = checks.whole(1, MAX_NUMBERS)


def transmitter_controls(link: Any, access: Any) -> list[Control]:
    """What `joint=True` adds, for a config or for channels."""
    users = len(link.downlink_sides)
    if access == "rsma":
        precoder = Beams((link.num_antennas, users + 1), name="precoder", meaning="(N, K + 1), the common stream last")
    else:
        precoder = Beams((link.num_antennas, users), name="precoder", meaning="(N, K)")
    powers = Control((len(link.uplink_sides),), name="uplink_powers", meaning="one for each uplink user", default=1.0)
    if access not in ("rsma", "oma"):
        return [precoder, powers]
    shares = Shares((users,), name="common_shares", meaning="one for each downlink user", default=1 / users)
    return [precoder, powers, shares]


def _control(name: str, declared: Any) -> Control:
    if isinstance(declared, int):
        return Control((declared,), name=name)
    if "kind" in declared:
        return _KINDS[declared["kind"]](declared["shape"], name=name)
    low, high = np.array(declared["low"]), np.array(declared["high"])
    return Control(low.shape, name=name, low=low, high=high)


def own_controls(config: Any) -> list[Control]:
    """Those that the setting `controls` declares."""
    return [_control(name, declared) for name, declared in (config.controls or {}).items()]


def controls_of(config: Any) -> list[Control]:
    """A link's controls, in the order of the action."""
    controls = []
    if config.protocol == "ts":
        controls.append(Control((), name="downlink_share"))
    if config.joint:
        controls += transmitter_controls(config, config.access)
    return controls + own_controls(config)


def completed(controls: list[Control], given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A user's values by name, checked, with the defaults of those that are left out."""
    declared = {control.name: control for control in controls}
    values = {}
    for name, value in given.items():
        if value is None:
            continue
        if name in BUILT_IN and name not in declared:
            needs = "access='rsma' or 'oma'" if name == "common_shares" else "a multi-user id and joint=True"
            raise ValueError(f"this link's action has no {name}: it goes with {needs}")
        values[name] = declared[checks.known("control", name, declared)].checked(value)
    for control in controls:
        if control.name not in values and (control.default is not None or not control.size):
            values[control.name] = np.full(control.shape, control.default or 0.0)
    return values


def _choice_shape(name: str, space: spaces.Discrete | spaces.MultiDiscrete) -> tuple[int, ...]:
    if np.any(space.start):
        raise ValueError(f"{name} starts at {space.start}, expected 0: your function gets one-hot rows, not numbers")
    if isinstance(space, spaces.Discrete):
        return (int(space.n),)
    counts = set(space.nvec.ravel().tolist())
    if len(counts) != 1:
        raise ValueError(
            f"{name} has {space.nvec.tolist()} options, expected the same number for each choice: declare one control "
            "for each number"
        )
    return *space.nvec.shape, counts.pop()


def _as_table(name: str, declared: Any) -> Any:
    """A space or a kind of ours as a table. Anything else is left as it is."""
    if isinstance(declared, spaces.Box):
        if declared.dtype is None or declared.dtype.kind != "f":
            raise ValueError(
                f"{name} is a Box of {declared.dtype}, expected one of floats: for whole numbers, declare "
                "gymnasium.spaces.MultiDiscrete, which gives your function one-hot rows"
            )
        return {"low": declared.low, "high": declared.high}
    if isinstance(declared, spaces.Discrete | spaces.MultiDiscrete):
        return {"kind": "choice", "shape": _choice_shape(name, declared)}
    if isinstance(declared, spaces.MultiBinary):
        return {"kind": "binary", "shape": declared.shape}
    for word, kind in _KINDS.items():
        if type(declared) is kind:
            return {"kind": word, "shape": declared.shape}
    return declared


def _checked_kind(name: str, table: Mapping[str, Any]) -> dict[str, Any]:
    if table.keys() != {"kind", "shape"}:
        raise ValueError(f"{name} has the keys {list(table)}, expected kind and shape")
    kind = checks.known(f"kind of {name}", table["kind"], _KINDS)
    shape = [_SIZE(f"a size of {name}", size) for size in np.atleast_1d(np.array(table["shape"], object))]
    if not shape:
        raise ValueError(f"{name} has no shape, expected at least one size")
    _SIZE(f"the count of numbers in {name}", math.prod(shape))
    return {"kind": kind, "shape": shape}


def _checked_range(name: str, table: Mapping[str, Any]) -> dict[str, Any]:
    if table.keys() - {"size"} != {"low", "high"}:
        raise ValueError(f"{name} has the keys {list(table)}, expected low, high and perhaps size; or kind and shape")
    low, high = (checks.finite_array(f"{end} of {name}", table[end], float) for end in ("low", "high"))
    size = _SIZE(f"size of {name}", table.get("size", 1))
    try:
        low, high, _ = np.broadcast_arrays(low, high, np.empty(size))
    except ValueError:
        raise ValueError(
            f"{name} has bounds of the shapes {low.shape} and {high.shape}, for a size of {size}"
        ) from None
    if not low.size or (low > high).any():
        raise ValueError(f"{name} runs from {low} to {high}, expected at least one number, with the lower end first")
    return {"low": low.tolist(), "high": high.tolist()}


def _declaration(name: str, declared: Any) -> Any:
    table = _as_table(name, declared)
    if isinstance(table, Mapping):
        return _checked_kind(name, table) if "kind" in table else _checked_range(name, table)
    try:
        return _SIZE(name, table)
    except ValueError as error:
        raise ValueError(
            f"{error}; or starris_env's Beams, Phases or Shares; or a gymnasium.spaces.Box, Discrete, MultiDiscrete or "
            "MultiBinary"
        ) from None


class FromConfig(dict[str, Any]):
    """The declarations that a user's function gave for a config. It is asked again for each new config."""

    def __init__(self, function: Callable[[Any], Any], declared: Mapping[str, Any]) -> None:
        super().__init__(declared)
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self.function), dict(self))


def _unpickled(function: bytes, declared: dict[str, Any]) -> FromConfig:
    return FromConfig(cloudpickle.loads(function), declared)


def declarations(setting: str, value: Any) -> dict[str, Any] | None:
    """The check of the setting `controls`. A function waits for `resolved`."""
    if isinstance(value, FromConfig):
        return value
    if callable(value):
        return FromConfig(value, {})
    if not isinstance(value, Mapping | None):
        raise ValueError(f"{setting} is {value!r}, expected names with a count or a Box each, as in {{'split': 4}}")
    for name in value or ():
        if not isinstance(name, str) or not name or name in BUILT_IN:
            raise ValueError(f"{setting} has the name {name!r}, expected a word other than {', '.join(BUILT_IN)}")
    return {name: _declaration(f"{setting}[{name!r}]", each) for name, each in (value or {}).items()} or None


def resolved(given: FromConfig, config: Any) -> FromConfig:
    """What the user's function declares for this config."""
    what = functions.described("controls", given.function)
    try:
        returned = given.function(config)
    except Exception as error:  # whatever a user's function may do
        raise ValueError(f"{what} {functions.failure(config, error, np, config)}") from error
    with checks.blamed_on(what):
        if callable(returned):
            raise ValueError("it returned a function, expected names with a kind each")
        return FromConfig(given.function, declarations("controls", returned) or {})
