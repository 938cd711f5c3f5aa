"""One slot's channels between an access point with N antennas, a surface of M elements, and K + L users."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from starris_env.core import checks
from starris_env.link.slots import Slots
from starris_env.problem.physics import Effective

# Each hop's own axes: M elements, N antennas, K downlink and L uplink users.
HOPS = {
    "ap_to_surface": "MN",
    "surface_to_ap": "MN",
    "surface_to_users": "KM",
    "users_to_surface": "LM",
    "ap_to_users": "KN",
    "users_to_ap": "LN",
    "user_to_user": "KL",
    "ap_to_ap": "NN",
}
DIRECT_HOPS = ("ap_to_users", "users_to_ap", "user_to_user")
SIDES = ("downlink_sides", "uplink_sides")
AXIS_NAMES = {"M": "elements", "N": "antennas", "K": "downlink users", "L": "uplink users"}


class PerHop(NamedTuple):
    """One number for each hop, such as its RMS."""

    ap_to_surface: float = 0.0
    surface_to_ap: float = 0.0
    surface_to_users: float = 0.0
    users_to_surface: float = 0.0
    ap_to_users: float = 0.0
    users_to_ap: float = 0.0
    user_to_user: float = 0.0
    ap_to_ap: float = 0.0

    def times(self, factors: "PerHop") -> "PerHop":
        return PerHop._make(float(factor * value) for factor, value in zip(factors, self, strict=True))


def _sizes(arrays: dict[str, np.ndarray], sides: dict[str, tuple[int, ...]]) -> tuple[tuple[int, ...], dict[str, int]]:
    """The leading axes, and M, N, K and L, on which everything given must agree."""
    known = {axis: (len(sides[name]), name) for axis, name in zip("KL", SIDES, strict=True)}
    leading: tuple[int, ...] | None = None
    for name, array in arrays.items():
        axes = HOPS[name]
        if array.ndim < 2 or leading not in (None, array.shape[:-2]):
            before = "..." if leading is None else ", ".join(map(str, leading))
            raise ValueError(f"{name} has shape {array.shape}, expected ({', '.join(filter(None, [before, *axes]))})")
        leading = array.shape[:-2]
        for axis, size in zip(axes, array.shape[-2:], strict=True):
            expected, witness = known.setdefault(axis, (size, name))
            if size != expected:
                raise ValueError(
                    f"{name} has shape {array.shape}, expected (..., {axes[0]}, {axes[1]}) with {axis} = {expected} "
                    f"{AXIS_NAMES[axis]}, as in {witness}"
                )
    for axis in "MN":
        if not known.get(axis, (0,))[0]:
            raise ValueError(f"the channels have no {AXIS_NAMES[axis]}: give ap_to_surface or surface_to_ap as (M, N)")
    return leading or (), {axis: size for axis, (size, _) in known.items()}


@dataclass(init=False, eq=False)
class MultiUserChannels(Slots):
    """One slot's hops, or a batch along leading axes. An array that is left out is zero.

    Whatever leaves the access point is scaled by √(P_AP/σ²) and whatever leaves a user by √(P_user/σ²), so noise and
    full power are 1. Nothing is conjugated when the hops are multiplied.

    Attributes:
        ap_to_surface, surface_to_ap: `(..., M, N)` complex, G and G′.
        surface_to_users, users_to_surface: `(..., K, M)` and `(..., L, M)`, v and u.
        ap_to_users, users_to_ap: `(..., K, N)` and `(..., L, N)`, the direct paths f and d.
        user_to_user: `(..., K, L)`, c.
        ap_to_ap: `(..., N, N)`, the residual self-interference S, receive antenna first.
        downlink_sides, uplink_sides: `(K,)` and `(L,)`: 0 for the reflection side, 1 for transmission. With R
            surfaces, which share the elements equally and in order, they are `(K, R)` and `(L, R)`.
    """

    AXES: ClassVar = dict.fromkeys(HOPS, 2)

    ap_to_surface: np.ndarray
    surface_to_ap: np.ndarray
    surface_to_users: np.ndarray
    users_to_surface: np.ndarray
    ap_to_users: np.ndarray
    users_to_ap: np.ndarray
    user_to_user: np.ndarray
    ap_to_ap: np.ndarray
    downlink_sides: np.ndarray
    uplink_sides: np.ndarray

    def __init__(
        self,
        *,
        ap_to_surface: ArrayLike | None = None,
        surface_to_ap: ArrayLike | None = None,
        surface_to_users: ArrayLike | None = None,
        users_to_surface: ArrayLike | None = None,
        ap_to_users: ArrayLike | None = None,
        users_to_ap: ArrayLike | None = None,
        user_to_user: ArrayLike | None = None,
        ap_to_ap: ArrayLike | None = None,
        downlink_sides: ArrayLike | None = None,
        uplink_sides: ArrayLike | None = None,
    ) -> None:
        given = locals()
        arrays = {name: checks.finite_array(name, given[name], complex) for name in HOPS if given[name] is not None}
        sides = {name: checks.sides(name, given[name]) for name in SIDES}
        if not any(sides.values()):
            raise ValueError("there are no users: give downlink_sides or uplink_sides, with a 0 or a 1 for each user")
        leading, sizes = _sizes(arrays, sides)
        count_surfaces(sides["downlink_sides"], sides["uplink_sides"], sizes["M"])
        for name, axes in HOPS.items():
            shape = (*leading, sizes[axes[0]], sizes[axes[1]])
            setattr(self, name, arrays[name] if name in arrays else np.zeros(shape, complex))
        self.downlink_sides, self.uplink_sides = (np.array(sides[name], np.int64) for name in SIDES)

    @classmethod
    def stack(cls, slots: Sequence[Any], axis: int = 0) -> Self:
        if len({(len(s.downlink_sides), s.downlink_sides.tobytes(), s.uplink_sides.tobytes()) for s in slots}) > 1:
            raise ValueError(
                "the slots have users on different sides, and a batch has one downlink_sides and uplink_sides"
            )
        return super().stack(slots, axis)

    @property
    def num_elements(self) -> int:
        return self.ap_to_surface.shape[-2]

    @property
    def num_antennas(self) -> int:
        return self.ap_to_surface.shape[-1]

    @property
    def sizes(self) -> dict[str, Any]:
        sides = {name: _as_tuples(getattr(self, name).tolist()) for name in SIDES}
        return super().sizes | sides | {"num_antennas": self.num_antennas}

    @property
    def num_users(self) -> int:
        return len(self.downlink_sides) + len(self.uplink_sides)

    @property
    def sides(self) -> np.ndarray:
        return np.concatenate([self.downlink_sides, self.uplink_sides], axis=None)

    def with_sides(self, sides: np.ndarray) -> Self:
        made, down, up = object.__new__(type(self)), self.downlink_sides, self.uplink_sides
        parts = sides[: down.size].reshape(down.shape), sides[down.size :].reshape(up.shape)
        made.__dict__ = self.__dict__ | dict(zip(SIDES, parts, strict=True))
        return made

    def _facing(self, sides: np.ndarray, values: Any) -> Any:
        """`values` `(..., 2, M)` on the side of each row of `sides`, as `(..., rows, M)`."""
        if sides.ndim == 1:
            return values.take(sides, -2) if isinstance(values, np.ndarray) else values[..., sides, :]
        surfaces = np.arange(sides.shape[1])
        by_surface = values.reshape((*values.shape[:-1], len(surfaces), self.num_elements // len(surfaces)))
        return by_surface[..., sides, surfaces, :].reshape((*values.shape[:-2], len(sides), self.num_elements))

    def facing_downlink(self, values: Any) -> Any:
        """`(..., K, M)`: what each element has on each downlink user's side, of `values` `(..., 2, M)`."""
        return self._facing(self.downlink_sides, values)

    def crossing(self, values: Any) -> Any:
        """`(..., K, L, M)`: what each element has on the way from each uplink user to each downlink user."""
        down, up = self.downlink_sides, self.uplink_sides
        sides = (down[:, None] ^ up).reshape(-1, *up.shape[1:]) if len(down) and len(up) else np.zeros(0, int)
        return self._facing(sides, values).reshape((*values.shape[:-2], len(down), len(up), self.num_elements))

    def with_blind_backs(self) -> Self:
        """The hops as an ordinary RIS meets them: a user behind it has none to it, not even for a reflection."""
        if not self.sides.any():
            return self
        in_front = np.outer([1, 0], np.ones(self.num_elements))
        hops = dict(zip(HOPS, self.arrays(), strict=True))
        for name, sides in (("surface_to_users", self.downlink_sides), ("users_to_surface", self.uplink_sides)):
            kept = self._facing(sides, in_front) > 0
            hops[name] = hops[name] * self.xp.asarray(kept, device=hops[name].device)
        return self.with_arrays(list(hops.values()), self.xp)

    def effective(self, surface: Any) -> Effective:
        """h, g and i of `multi_user/rates.py`."""
        downlink = self.ap_to_users + (self.facing_downlink(surface) * self.surface_to_users) @ self.ap_to_surface
        if not len(self.uplink_sides):
            return Effective(downlink, downlink[..., :0, :], downlink[..., :0], self.ap_to_ap)
        uplink = (self._facing(self.uplink_sides, surface) * self.users_to_surface) @ self.surface_to_ap
        leaks = (self.crossing(surface) * self.users_to_surface[..., None, :, :]) @ self.surface_to_users[..., None]
        return Effective(downlink, self.users_to_ap + uplink, self.user_to_user + leaks[..., 0], self.ap_to_ap)


def _as_tuples(sides: list[Any]) -> tuple[Any, ...]:
    return tuple(tuple(user) if isinstance(user, list) else user for user in sides)


def count_surfaces(downlink_sides: tuple[Any, ...], uplink_sides: tuple[Any, ...], num_elements: int) -> int:
    """How many surfaces these checked sides are of."""
    counts = {len(sides[0]) if isinstance(sides[0], tuple) else 1 for sides in (downlink_sides, uplink_sides) if sides}
    if len(counts) > 1:
        raise ValueError(
            "downlink_sides and uplink_sides count the surfaces differently: give each user a side of each"
        )
    if num_elements % (count := max(counts, default=1)):
        raise ValueError(f"{count} surfaces cannot share {num_elements} elements equally: use a multiple of {count}")
    return count


def check_half_duplex(downlink_sides: Any, uplink_sides: Any) -> None:
    """Half duplex lets the surface reflect for the downlink, and then transmit for the uplink."""
    if not len(downlink_sides) or not len(uplink_sides):
        raise ValueError(
            "half duplex (hd, protocol='ts') shares the slot between two directions, and this link has one"
        )
    if np.any(downlink_sides) or not np.all(uplink_sides):
        raise ValueError(
            "half duplex (hd, protocol='ts') reflects for the downlink and transmits for the uplink, so it needs "
            "downlink_sides all 0 and uplink_sides all 1"
        )
