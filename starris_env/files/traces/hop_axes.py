"""Which axis of each stored hop is which, when axes of length one and a static hop's slot axes may be left out.

Every way to read the shapes is listed. One must remain once the sizes that are known have been applied.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from starris_env.files.traces.parts import PLANES_WAY_OUT
from starris_env.files.traces.stored import Shape, squeezed
from starris_env.multi_user.channels import AXIS_NAMES, HOPS

# Orders of a hop's axes, with E for episodes, S for slots, and 0 and 1 for its own two.
SLOTS_FIRST, SLOTS_LAST = "ES01", "01S"
_RIVAL_ORDERS = (SLOTS_LAST, "01SE", "10SE")


class Reading(NamedTuple):
    sizes: dict[str, int]  # M, N, K and L, as far as the hops have them
    leadings: dict[str, Shape]  # each hop's own episode and slot axes
    roles: tuple[str, ...]  # for each hop, the order's letters of its axes that are longer than one
    order: str

    @property
    def leading(self) -> Shape:
        return max(self.leadings.values(), key=lambda shape: (math.prod(shape), len(shape)), default=())

    @property
    def static_hops(self) -> int:
        return sum(math.prod(shape) < math.prod(self.leading) for shape in self.leadings.values())

    def __str__(self) -> str:
        sizes = [f"{size} {AXIS_NAMES[axis]}" for axis, size in sorted(self.sizes.items())]
        slots = " x ".join(map(str, self.leading or (1,)))
        return f"{slots} slots{'' if self.order == SLOTS_FIRST else ' last'} with {', '.join(sizes)}"


def _hop_readings(name: str, shape: Shape, order: str) -> Iterator[tuple[list[tuple[str, int]], Shape, str]]:
    shape = squeezed(shape) if len(shape) <= 2 else shape  # MATLAB makes a vector a row or a column
    for letters in itertools.combinations(order, len(shape)):
        size = dict(zip(letters, shape, strict=True))
        if "S" in size or "E" not in size:
            own = [(axis, size.get(letter, 1)) for axis, letter in zip(HOPS[name], "01", strict=True)]
            roles = "".join(letter for letter in letters if size[letter] > 1)
            roles = roles if "S" in roles else roles.replace("E", "S")
            yield own, tuple(size[letter] for letter in "ES" if letter in size), roles


def _slots_agree(reading: Reading, shapes: dict[str, Shape]) -> bool:
    """Each hop has all the slots or is static. One with all four axes may also be static along just one."""
    full = reading.leading
    for name, own in reading.leadings.items():
        if len(own) == len(full) == 2 and len(shapes[name]) == 4:
            if any(size not in (1, whole) for size, whole in zip(own, full, strict=True)):
                return False
        elif squeezed(own) not in ((), squeezed(full)):
            return False
    return True


def _readings(shapes: dict[str, Shape], stated: dict[str, int], order: str) -> list[Reading]:
    found = [Reading(stated, {}, (), order)]
    for name, shape in shapes.items():
        grown: dict[object, Reading] = {}
        for before, (own, leading, roles) in itertools.product(found, _hop_readings(name, shape, order)):
            sizes = dict(before.sizes)
            if all(sizes.setdefault(axis, size) == size for axis, size in own):
                reading = Reading(sizes, before.leadings | {name: leading}, (*before.roles, roles), order)
                # Readings that differ only in where the ones stand give the same values: keep the plainest.
                rival = grown.setdefault(reading.roles, reading)
                if len(leading) < len(rival.leadings[name]):
                    grown[reading.roles] = reading
        found = list(grown.values())
    return [reading for reading in found if _slots_agree(reading, shapes)]


def _prefer(readings: list[Reading], test: Callable[[Reading], bool]) -> list[Reading]:
    return [reading for reading in readings if test(reading)] or readings


def _listed(shapes: dict[str, Shape]) -> str:
    return ", ".join(f"{name} {shape}" for name, shape in shapes.items())


def _disagreement(shapes: dict[str, Shape], stated: dict[str, int]) -> ValueError:
    expected = ", ".join(f"{name} (slots, {', '.join(HOPS[name])})" for name in shapes)
    known = "".join(f", {axis} = {size} {AXIS_NAMES[axis]}" for axis, size in stated.items())
    message = f"the shapes do not agree: {_listed(shapes)}. Expected {expected}{known}. "
    if stated.keys() & {"K", "L"}:
        message += "The sides must list every user. "
    message += "`starris import` takes any other order of axes"
    if all(2 in shape for shape in shapes.values()):
        message += f". If an axis of length 2 holds Re and Im, {PLANES_WAY_OUT}"
    return ValueError(message)


def _possible(shapes: dict[str, Shape], stated: dict[str, int], is_declared: bool) -> list[Reading]:
    """The readings with the slots first, and those with the slots last where they may be meant."""
    slots_first = _readings(shapes, stated, SLOTS_FIRST)
    if is_declared:
        return slots_first
    slots_last = [reading for reading in _readings(shapes, stated, SLOTS_LAST) if reading.sizes["M"] > 1]
    if all(reading.sizes["M"] == 1 for reading in slots_first):
        return slots_first + slots_last
    if all(len(squeezed(shape)) <= 2 for shape in shapes.values()):  # matrices alone fit either way: slots go first
        return slots_first
    return slots_first + [reading for reading in slots_last if not reading.static_hops]


def _likeliest(readings: list[Reading], stated: dict[str, int], expected: dict[str, int]) -> list[Reading]:
    def is_as_expected(reading: Reading, axes: str) -> bool:
        return all(reading.sizes[axis] == expected[axis] for axis in reading.sizes.keys() & expected.keys() & set(axes))

    readings = _prefer(readings, lambda reading: reading.sizes["M"] > 1 or expected.get("M") == 1)
    readings = _prefer(readings, lambda reading: is_as_expected(reading, "MNKL"))
    readings = _prefer(readings, lambda reading: is_as_expected(reading, "M"))
    # Where nothing counts the users, any hop's slots could be the users of a static hop. That is not a rival reading.
    fewest_static = min(reading.static_hops for reading in readings)
    uncounted = set("KL") - stated.keys()

    def has_lone_users(reading: Reading) -> bool:
        return all(reading.sizes.get(axis, 1) == 1 for axis in uncounted)

    return _prefer(readings, lambda reading: reading.static_hops == fewest_static or has_lone_users(reading))


def _rivals(shapes: dict[str, Shape], chosen: Reading) -> list[Reading]:
    """The readings in other orders that have the same sizes, but give other values."""
    return [
        rival
        for order in _RIVAL_ORDERS
        for rival in _readings(shapes, chosen.sizes, order)
        if rival.roles != chosen.roles and sorted(rival.leading) == sorted(squeezed(chosen.leading))
    ]


def settle(shapes: dict[str, Shape], stated: dict[str, int], expected: dict[str, int], is_declared: bool) -> Reading:
    """The one way to read these hops.

    Args:
        stated: the sizes that the file itself gives, which must hold.
        expected: the caller's sizes, which only choose among readings.
        is_declared: whether the file has a `format_version`, which says that the slots come first.
    """
    readings = _possible(shapes, stated, is_declared)
    if not readings:
        raise _disagreement(shapes, stated)
    chosen, *others = _likeliest(readings, stated, expected)
    if not is_declared:
        others += _rivals(shapes, chosen)
    if others:
        raise ValueError(
            f"the axes are ambiguous: {_listed(shapes)} could be {chosen}, or {others[0]}. Put the slots first and "
            "add format_version = 2, num_elements, num_antennas and the users' sides, or name the axes to "
            "`starris import`"
        )
    return chosen
