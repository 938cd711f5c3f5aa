"""What a solver is given, and what it gives back."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from starris_env import Coefficients
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design


def meets_floors(rates: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Whether rates `(..., users)` meet all floors. Far tighter than the env, which leaves room for float32 actions."""
    return (rates >= floors - 1e-6 * np.minimum(floors, 1)).all(axis=-1)


def at_power_share(controls: Mapping[str, Any], share: Any) -> dict[str, Any]:
    """The controls with every transmitter's power multiplied by the `share`, which has their batch axes."""
    scaled = dict(controls)
    if "precoder" in scaled:
        scaled["precoder"] = scaled["precoder"] * share[..., None, None] ** 0.5
    if "uplink_powers" in scaled:
        scaled["uplink_powers"] = scaled["uplink_powers"] * share[..., None]
    return scaled


class SolverError(RuntimeError):
    """A solver failed numerically. This says nothing about whether the floors can be met."""


class Problem(NamedTuple):
    """A flat batch of slots with each one's weights and floors `(slots, users)`."""

    channels: Any
    weights: np.ndarray
    floors: np.ndarray
    config: LinkSettings  # all else that states the problem
    variances: Any = None  # of the channels' errors, laid out like them
    previous: np.ndarray | None = None  # (slots, 2, M): the surface in place, if changing it has a cost
    fixed: Mapping[str, np.ndarray] = {}  # the controls that are given, by name, each `(slots, ...)`
    start: Design | None = None  # a design from which a local search also climbs
    priorities: np.ndarray | None = None  # (slots, users): `priorities.py` says what then replaces the objective
    rate_unit: float = 1.0  # what counts as 1 bit/s/Hz among the priorities, as a user's rates may be in any unit
    power_share: np.ndarray | None = None  # (slots,): what every transmitter may use of its power, if not all

    def select(self, slots: np.ndarray | slice) -> "Problem":
        """The problem of some of the slots."""
        return Problem(
            self.channels[slots],
            self.weights[slots],
            self.floors[slots],
            self.config,
            variances=None if self.variances is None else self.variances[slots],
            previous=None if self.previous is None else self.previous[slots],
            fixed={name: values[slots] for name, values in self.fixed.items()},
            start=None if self.start is None else self.start.select(slots),
            priorities=None if self.priorities is None else self.priorities[slots],
            rate_unit=self.rate_unit,
            power_share=None if self.power_share is None else self.power_share[slots],
        )


@dataclasses.dataclass(frozen=True)
class Solution:
    """A solver's result, with the channels' leading axes `(...)`. For one slot the scalars are Python's own.

    Attributes:
        coefficients: a legal surface; a best effort where `feasible` is false. With lossy elements it
            is the one to command, and the rates are those of what it radiates.
        rates: `(..., users)` in bit/s/Hz, downlink users first; zero where not feasible.
        weighted_sum_rate: `(...)`; zero where not feasible.
        feasible: `(...)`, whether the design meets all floors and constraints.
        upper_bound: with `certify=True`, `(...)` proven bound on the weighted sum rate of every surface of the
            protocol that meets the floors; zero if none can.
        history: for SCA, the weighted sum rate at the feasible start and after each iteration. For a batch, one such
            list for each slot in C order.
        precoder, uplink_powers: on `MultiUserChannels`, the `(..., N, K)` and `(..., L)` that go with the surface.
        common_shares: `(..., K)` of the band under OMA, or of the common rate under RSMA, which has one more stream.
        objective: `(...)` the value of the problem's objective; zero where not feasible.
        controls: the values of your own `controls`, by name.
        constraints: `(..., C)` the values of your `constraints`, feasible or not.
    """

    coefficients: Coefficients
    rates: np.ndarray
    weighted_sum_rate: np.ndarray | float
    feasible: np.ndarray | bool
    upper_bound: np.ndarray | float | None = None
    history: list[float] | list[list[float]] | None = None
    precoder: np.ndarray | None = None
    uplink_powers: np.ndarray | None = None
    common_shares: np.ndarray | None = None
    objective: Any = None
    controls: dict[str, np.ndarray] | None = None
    constraints: np.ndarray | None = None
