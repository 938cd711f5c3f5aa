"""What a design does in a slot, as an objective or an access scheme sees it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from starris_env.core.arrays import Array, Namespace


@dataclasses.dataclass
class Reception:
    """What a design does in a batch of slots, with N antennas, K downlink users, L uplink users and S streams.

    The arrays are NumPy's in an env and torch's in a solver, and may have any batch axes `(...)`. So compute with `xp`,
    and count axes from the end. Powers are over the noise. In half duplex they hold while a direction is on the air.

    Attributes:
        xp: the arrays' namespace, as the array API standard defines it.
        config: the link's settings.
        downlink_channels, uplink_channels: `(..., K, N)` and `(..., L, N)` complex, the effective channels h and g.
        leaks: `(..., K, L)` complex, from each uplink user at full power to each downlink user.
        precoder: `(..., N, S)` complex, W. S is K, and under RSMA K + 1 with the common stream last.
        uplink_powers: `(..., L)` shares of full power.
        common_shares: `(..., K)` each user's share of RSMA's common rate, or of the band under OMA.
        heard: `(..., K, S)`, |h_k w_j|²: what user k hears of stream j.
        noise: `(..., K)` each downlink user's noise, which is 1, plus what uplink users and amplifiers add to it.
        rates: `(..., K + L)` in bit/s/Hz, downlink users first. An `access` function sees those of SDMA.
        weights: `(..., K + L)` each user's weight.
        hops: the slots' channels after any `channel_map`, with the fields of `MultiUserChannels` or of `Channels`.
        surface: `(..., 2, M)` complex, what the elements radiate. `reflect` and `transmit` are its two rows.
        controls: the values of your own `controls`, by name.
        surface_watts: `(...)` what an active surface radiates.
    """

    xp: Any
    config: Any
    downlink_channels: Any
    uplink_channels: Any
    leaks: Any
    precoder: Any
    uplink_powers: Any
    common_shares: Any
    heard: Any
    noise: Any
    rates: Any
    weights: Any
    # Factories, as a plain default would be a class attribute that hides `_Lent.__getattr__`.
    hops: Any = dataclasses.field(default_factory=lambda: None)
    surface: Any = dataclasses.field(default_factory=lambda: None)
    controls: dict[str, Any] = dataclasses.field(default_factory=dict)
    surface_watts: Any = dataclasses.field(default_factory=float)

    @property
    def reflect(self) -> Any:
        """`(..., M)` complex."""
        return self.surface[..., 0, :]

    @property
    def transmit(self) -> Any:
        """`(..., M)` complex."""
        return self.surface[..., 1, :]

    @property
    def radiated_watts(self) -> Any:
        """`(...)` what the access point, the uplink users and an active surface radiate together."""
        ap, user = self.config.full_watts
        return (
            ap * power(self.precoder).sum(axis=(-2, -1)) + user * self.uplink_powers.sum(axis=-1) + self.surface_watts
        )

    @classmethod
    def names(cls) -> list[str]:
        """All that a function can read."""
        return [*cls.__dataclass_fields__, "reflect", "transmit", "radiated_watts"]

    def lent(self, xp: Namespace | None = None) -> "Reception":
        """The same for a user's function, which can change nothing here through it. It gets the namespace `xp`."""
        copy = object.__new__(_Lent)
        vars(copy).update(xp=xp or self.xp, config=self.config, _owner=self, _batch=tuple(self.noise.shape[:-1]))
        return copy


# How many axes each array has after those of the batch.
_OWN_AXES = {
    **dict.fromkeys(("downlink_channels", "uplink_channels", "leaks", "precoder", "heard", "surface"), 2),
    **dict.fromkeys(("uplink_powers", "common_shares", "noise", "rates", "weights"), 1),
    "surface_watts": 0,
}


def _copy_in_batch(xp: Namespace, array: Array, batch: tuple[int, ...], own_axes: int) -> Array:
    """A copy with all the axes of the `batch`. A solver holds only once what all its starts share."""
    shape = array.shape
    full = (*batch, *shape[len(shape) - own_axes :])
    return 1 * (array if shape == full else xp.broadcast_to(array, full))


def lent_controls(xp: Namespace, controls: dict[str, Array], batch: tuple[int, ...]) -> dict[str, Array]:
    """Copies for a user's function."""
    return {name: _copy_in_batch(xp, values, batch, values.ndim - len(batch)) for name, values in controls.items()}


class _Lent(Reception):
    """Copies each field when it is first read."""

    _owner: Reception
    _batch: tuple[int, ...]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise AttributeError(name, name=name, obj=self)
        xp, owner, batch = self.xp, self._owner, self._batch
        value = getattr(owner, name)
        if name == "hops":
            value = value.lent(batch, xp)
        elif name == "controls":
            value = lent_controls(xp, value, batch)
        elif value is not None:
            if name == "surface":  # which a solver may hold in single precision
                value = xp.astype(value, owner.precoder.dtype, copy=False)
            elif isinstance(value, float):  # the watts of a passive surface
                value = xp.asarray(value, device=owner.noise.device)
            value = _copy_in_batch(xp, value, batch, _OWN_AXES[name])
        vars(self)[name] = value
        return value


def power(amplitudes: Any) -> Any:
    return (amplitudes * amplitudes.conj()).real


def bits(xp: Any, sinr: Any) -> Any:
    """The rate in bit/s/Hz."""
    return xp.log1p(sinr) * 1.4426950408889634


_eye = functools.lru_cache(np.eye)


def identity(xp: Any, size: int, like: Any) -> Any:
    return _eye(size) if xp is np else xp.eye(size, dtype=like.dtype, device=like.device)
