"""Settings that are a name or a user's function: how one is checked, called, shown and stored."""

import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.core.arrays import Namespace
from starris_env.core.standard_numpy import STANDARD_NUMPY
from starris_env.problem.access import ACCESS
from starris_env.problem.objectives import FAIR_DATA, FAIR_DATA_LABEL, OBJECTIVES, of_one_slot
from starris_env.problem.reception import Reception, lent_controls

# The settings that may be a user's function of a design, in the order in which a slot calls them.
SETTINGS = ("channel_map", "access", "rates", "objective", "constraints")
_EXPECTED = {
    "access": "each downlink user's rate",
    "rates": "one real number for each user, on the last axis",
    "objective": "one real number for each slot",
    "constraints": "one real number for each constraint, on the last axis",
}
_IN_TORCH = "A solver passes it torch tensors, so compute with link.xp and not with NumPy"
_MET = "A constraint is met where its value is at least 0, so write a ≥ b as a - b"
_BATCHED = "Every array had the batch axes {} in front of its own, so index from the end, as in x[..., k] and axis=-1"
_STANDARD = "Keep to the array API standard, which has xp.linalg.diagonal in place of NumPy's xp.diagonal, for example"
_OWN = "own "  # before a function's name in a file, which holds neither its code nor its module
_BUILT_IN: dict[str, Any] = {"access": ACCESS, "objective": {name: each.function for name, each in OBJECTIVES.items()}}


def name_or_function(names: Iterable[str]) -> checks.Check:
    def check(setting: str, value: Any) -> Any:
        try:
            return value if callable(value) or is_stand_in(value) else checks.known(setting, value, names)
        except ValueError as error:
            raise ValueError(f"{error} (or a function, which a sweep or a flag names as MODULE:FUNCTION)") from None

    return check


def optional_function(setting: str, value: Any) -> Any:
    if value is not None and not callable(value) and not is_stand_in(value):
        raise ValueError(
            f"{setting} is {value!r}, expected one function, which a sweep or a flag names MODULE:FUNCTION"
        )
    return value


def is_stand_in(value: Any) -> bool:
    """Whether this is what a file holds in place of a function."""
    return isinstance(value, str) and value.startswith(_OWN)


def stored(value: Any) -> Any:
    """A setting's value for a file."""
    if isinstance(value, dict):  # which may carry the function that made it
        return dict(value)
    named = getattr(value, "func", value)  # of a functools.partial
    return _OWN + getattr(named, "__name__", type(named).__name__) if callable(value) else value


def objective_label(objective: Any, unit: bool = True) -> str:
    """What a table or an axis calls an objective."""
    if objective == FAIR_DATA:
        return FAIR_DATA_LABEL
    if (known := OBJECTIVES.get(stored(objective))) is None:
        return stored(objective).removeprefix(_OWN)
    return f"{known.label} ({known.unit})" if unit else known.label


def describe(config: Any, setting: str) -> str:
    return described(setting, getattr(config, setting))


def described(setting: str, function: Any) -> str:
    name = stored(function).removeprefix(_OWN)
    return f"your {setting} function" if name == setting else f"the {setting} {name}"


def _names_to_look_up(config: Any) -> dict[str, list[str]]:
    """The keys of the dicts that a user's function may read."""
    channels = (getattr(config, "system", None) or {}).get("channels")
    tables = {"channels": channels, "controls": config.controls, "parameters": getattr(config, "parameters", None)}
    return {name: list(table) for name, table in tables.items() if table}


def _batch_of(given: Any) -> tuple[int, ...]:
    """The axes in front of each array's own, if a function was given a link."""
    surface = getattr(given, "surface", None)
    return () if surface is None else tuple(surface.shape[:-2])


def _cause(config: Any, error: Exception, xp: Namespace, given: Any) -> str:
    """What went wrong in a user's function, after the place where it did."""
    if isinstance(error, AttributeError) and error.obj is given and hasattr(given, "names"):
        kind = "a Reception" if isinstance(given, Reception) else "its argument"
        return f": {kind} has no {error.name!r}, only {', '.join(given.names())}"
    if isinstance(error, KeyError):
        known = "; ".join(f"the {table} are {names}" for table, names in _names_to_look_up(config).items())
        return f": KeyError: {error}" + (f" ({known})" if known else "")
    batch = _batch_of(given)
    if isinstance(error, ValueError | IndexError) and xp is np and batch:
        return f": {type(error).__name__}: {str(error).strip()}. {_BATCHED.format(batch)}"
    in_torch = "" if xp is np else f". {_IN_TORCH}. {_STANDARD}. The error was"
    return f"{in_torch}: {type(error).__name__}: {error}"


def failure(config: Any, error: Exception, xp: Namespace, given: Any) -> str:
    """Where and why a user's function failed, to follow its name."""
    _, *frames = traceback.extract_tb(error.__traceback__)  # the first is our own
    where = f" in {Path(frames[0].filename).name}, line {frames[0].lineno}" if frames else ""
    return f"failed{where}{_cause(config, error, xp, given)}"


def run(config: Any, setting: str, xp: Namespace, lend: Callable[[Namespace], tuple[Any, ...]]) -> Any:
    """Call a user's function. `lend` makes its arguments, from the standard namespace that it gets in place of `xp`."""
    function = getattr(config, setting)
    if is_stand_in(function):
        raise ValueError(
            f"{describe(config, setting)} is a function of yours, which no file holds: pass it as {setting}= "
            f"(--{setting.replace('_', '-')} MODULE:FUNCTION)"
        )
    standard = STANDARD_NUMPY if xp is np else xp.for_users
    with standard.like_numpy():
        arguments = lend(standard)
        try:
            return function(*arguments)
        except Exception as error:  # whatever a user's function may do
            raise ValueError(f"{describe(config, setting)} {failure(config, error, xp, arguments[0])}") from error


def checked_result(link: Any, setting: str, values: Any, shape: tuple[int, ...], like: Any) -> Any:
    """A copy of what a user's function returned, in double precision, if it is an array like `like` of this shape."""
    xp, name = link.xp, describe(link.config, setting)
    found = tuple(getattr(values, "shape", ()))
    if not isinstance(values, type(like)) or found != shape:
        advice = "Keep the batch axes, as link.xp.min(link.rates, axis=-1) does"
        if setting == "rates":
            advice = "Count axes from the end, and join the users with xp.stack([...], axis=-1)"
        raise ValueError(
            f"{name} returned a {type(values).__name__} of shape {found}, expected an array of shape {shape}: "
            f"{_EXPECTED[setting]}. {_IN_TORCH if found == shape else advice}"
        )
    if values.dtype != xp.float64:
        if setting == "constraints" and values.dtype == xp.bool:
            raise ValueError(f"{name} returned {values.dtype}, expected {_EXPECTED[setting]}. {_MET}")
        if xp.isdtype(values.dtype, "complex floating"):
            raise ValueError(f"{name} returned {values.dtype}, expected {_EXPECTED[setting]}")
        values = xp.astype(values, xp.float64)
    return 1 * values  # as the function may return a view, or an array that it keeps


def _joined(link: Any, parts: list[Any] | tuple[Any, ...]) -> Any:
    """Constraints that were returned as a list, side by side. Each part has one value for a slot, or several."""
    batch, columns = tuple(link.rates.shape[:-1]), []
    for index, part in enumerate(parts):
        shape = tuple(getattr(part, "shape", ()))
        column = part[..., None] if isinstance(part, type(link.rates)) and shape == batch else part
        is_shaped = isinstance(column, type(link.rates)) and column.ndim > 0 and tuple(column.shape[:-1]) == batch
        if not is_shaped or not link.xp.isdtype(column.dtype, ("real floating", "integral")):
            raise ValueError(
                f"{describe(link.config, 'constraints')} returned a list whose item {index} is a "
                f"{getattr(part, 'dtype', type(part).__name__)} of shape {shape}, expected real numbers of shape "
                f"{batch}, or with one more axis. {_MET}"
            )
        columns.append(column)
    return link.xp.concat([link.rates[..., :0], *columns], axis=-1)


def call(setting: str, link: Any) -> Any:
    """What the link's "objective", "access" or "constraints" gives. A user's function gets copies of the arrays."""
    function = getattr(link.config, setting)
    if isinstance(function, str) and not is_stand_in(function):
        return _BUILT_IN[setting][of_one_slot(function)](link)
    values = run(link.config, setting, link.xp, lambda standard: (link.lent(standard),))
    if setting == "access":
        return checked_result(link, setting, values, tuple(link.noise.shape), like=link.noise)
    batch = tuple(link.rates.shape[:-1])
    if setting == "objective":
        return checked_result(link, setting, values, batch, like=link.rates)
    if isinstance(values, list | tuple):
        values = _joined(link, values)
    count = tuple(getattr(values, "shape", ()))[len(batch) :][:1]  # none for a single constraint
    values = checked_result(link, setting, values, (*batch, *count), like=link.rates)
    return values if count else values[..., None]


def mapped(config: Any, hops: Any, controls: dict[str, Any], batch: tuple[int, ...]) -> Any:
    """The hops that the user's `channel_map` makes of these."""
    xp, name = hops.xp, describe(config, "channel_map")

    def lend(standard: Namespace) -> tuple[Any, ...]:
        return hops.lent(batch, standard), lent_controls(standard, controls, batch)

    found = run(config, "channel_map", xp, lend)
    if type(found) is not type(hops):
        raise ValueError(f"{name} returned a {type(found).__name__}, expected hops: return hops.replace(...)")
    if not np.array_equal(found.sides, hops.sides):
        raise ValueError(
            f"{name} changed the users' sides, and can change only the hops: set downlink_sides and uplink_sides in "
            "the env's settings, or let a channel_source change them"
        )
    arrays = []
    for (hop, axes), old, new in zip(hops.AXES.items(), hops.arrays(), found.arrays(), strict=True):
        own = tuple(old.shape[old.ndim - axes :])
        if tuple(new.shape) not in (own, (*batch, *own)):
            raise ValueError(f"{name} gave {hop} the shape {tuple(new.shape)}, expected {(*batch, *own)} as before")
        arrays.append(new if new.dtype == old.dtype else xp.astype(new, old.dtype))
    return hops.with_arrays(arrays, xp)


def check_finite(config: Any, setting: str, xp: Any, values: Any) -> None:
    if not xp.isfinite(values).all():
        raise ValueError(
            f"{describe(config, setting)} returned NaN or infinity. A rate or a power can be 0, so add a little "
            "to it before a logarithm or a division"
        )
