"""What the functions of an own system are given."""

import dataclasses
from typing import Any

from starris_env.core.arrays import Array, Namespace
from starris_env.problem import functions
from starris_env.problem.reception import lent_controls


@dataclasses.dataclass
class OwnLink:
    """A design on the channels of an own system, in a batch of slots.

    The arrays are NumPy's in an env and torch's in a solver, and may have any batch axes `(...)`. So compute with `xp`,
    and count axes from the end.

    Attributes:
        xp: the arrays' namespace, as the array API standard defines it.
        config: the env's settings, with your `parameters`.
        channels: your arrays by name, each with the batch axes before its own.
        surface: `(..., 2, M)` complex, what the elements radiate. `reflect` and `transmit` are its two rows.
        controls: the values of your `controls`, by name.
        rates, weights: `(..., users)`, for an objective and for constraints.
    """

    xp: Namespace
    config: Any
    channels: Any
    surface: Array
    controls: dict[str, Array]
    rates: Array = None
    weights: Array = None

    @property
    def reflect(self) -> Array:
        """`(..., M)` complex."""
        return self.surface[..., 0, :]

    @property
    def transmit(self) -> Array:
        """`(..., M)` complex."""
        return self.surface[..., 1, :]

    @classmethod
    def names(cls) -> list[str]:
        """All that a function can read."""
        return [*cls.__dataclass_fields__, "reflect", "transmit"]

    def lent(self, xp: Namespace) -> "OwnLink":
        """The same for a user's function, which can change nothing here through it. It gets the namespace `xp`."""
        batch = tuple(self.surface.shape[:-2])
        return OwnLink(
            xp=xp,
            config=self.config,
            channels=dict(self.channels.lent(batch, xp).items()),
            surface=xp.astype(self.surface, xp.complex128),  # which a solver may hold in single precision
            controls=lent_controls(xp, self.controls, batch),
            rates=None if self.rates is None else 1 * self.rates,
            weights=None if self.weights is None else 1 * self.weights,
        )


def rates_of(link: OwnLink, users: int | None) -> Array:
    """`(..., users)` from the user's function. With `None`, it may return any number of users."""
    rates = functions.run(link.config, "rates", link.xp, lambda standard: (link.lent(standard),))
    batch = tuple(link.surface.shape[:-2])
    found = tuple(getattr(rates, "shape", ()))
    if users is None:
        users = found[-1] if len(found) == len(batch) + 1 and found[-1] else 1
    return functions.checked_result(link, "rates", rates, (*batch, users), like=link.surface)
