"""The settings of an own system."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from starris_env.core import checks
from starris_env.core.checks import each_or_all, one_of, optional, real
from starris_env.link.settings import LinkSettings, setting, with_constants
from starris_env.own.channels import ArrayForm
from starris_env.own.parameters import parameters
from starris_env.problem.functions import optional_function

_NEED_THE_SCENE = ("energy-efficiency", "secrecy")  # of the built-in objectives


def _system(name: str, value: Any) -> dict[str, Any] | None:
    """The check of what an env has found out, as it is read from a file."""
    if value is None:
        return None
    if not isinstance(value, Mapping) or value.keys() != {"users", "sides", "channels"}:
        raise ValueError(f"{name} is what an env finds out about your functions, and no setting: leave it out")
    channels = {}
    for array, (shape, is_complex, rms) in value["channels"].items():
        channels[array] = (
            checks.several(checks.whole(0))(f"the shape of {array}", shape),
            checks.switch(f"the type of {array}", is_complex),
            real(1e-300, 1e300)(f"the RMS of {array}", rms),
        )
    users = checks.whole(1)("the number of users", value["users"])
    sides = checks.several(checks.switch)("the sides in use", value["sides"])
    return {"users": users, "sides": sides, "channels": channels}


@dataclasses.dataclass(frozen=True, kw_only=True)
@with_constants
class OwnConfig(LinkSettings):
    """The settings of `StarRIS-Own-v0`. Each field is a keyword of `gym.make`, but for `system`.

    An env fills that in from the user's functions. It holds the number of `users`, which `sides` of the surface they
    depend on, and the shape, type and RMS of each of the `channels`.
    """

    SCENARIO = "own"
    CHANNEL_SETTINGS = ("doppler_hz", "slot_s")
    CONSTANTS = ("channel_map", "array_columns", "channel_rms")
    # These are settings of the multi-user link. Here the user's functions hold all that.
    num_antennas = 1
    downlink_sides = ()
    uplink_sides = ()
    joint = False
    access = "sdma"
    eavesdroppers = ()
    raw_gains = False
    rician_k_db = None
    roam_m = None

    scenario: str = setting(SCENARIO, one_of(SCENARIO), "")
    protocol: str = setting("es", one_of("es", "ms", "reflect", "off"), "es, ms, an ordinary RIS (reflect), or off")
    channel_model: Any = setting(None, optional_function, "your MODULE:FUNCTION, from a draw to one slot's channels")
    rates: Any = setting(None, optional_function, "your MODULE:FUNCTION, from the link to each user's rate")
    parameters: dict[str, Any] = setting(None, parameters, "your own numbers, for config.parameters", is_table=True)
    weights: tuple[float, ...] | None = setting(
        None, optional(checks.user_weights), "weight of each user's rate; they sum to 1, and none makes them equal"
    )
    min_rates: float | tuple[float, ...] | None = setting(
        None, optional(each_or_all(real(0, 1e30))), "QoS floor, for all users or for each"
    )
    system: dict[str, Any] | None = setting(None, _system, "", is_table=True)

    def __new__(cls, **settings: Any) -> "OwnConfig":
        refused = sorted(settings.keys() & set(cls.CONSTANTS))
        if refused:
            raise ValueError(f"{refused[0]} does not apply to an own system: write it into channel_model or rates")
        return super().__new__(cls, **settings)

    def _refuse_conflicts(self) -> None:
        super()._refuse_conflicts()
        if self.rates is None:
            raise ValueError(
                "an own system needs rates=, a function from the link to each user's rate, and its channels from "
                "channel_model=, channel_source= or trace= (docs/your_own_system.md)"
            )
        if self.objective in _NEED_THE_SCENE:
            raise ValueError(
                f"the objective {self.objective!r} reads the built-in scene: on an own system, write it as a function "
                "of link.rates and link.controls"
            )

    def idle_settings(self) -> dict[str, str]:
        idle = super().idle_settings()
        if self.fading == "independent" and self.changed(["slot_s"]):
            idle["slot_s"] = "with fading='independent'"
        return idle

    def _found(self, key: str) -> Any:
        if self.system is None:
            raise ValueError("this config has not been tried on its channels yet: take env.unwrapped.config")
        return self.system[key]

    @functools.cached_property
    def forms(self) -> dict[str, ArrayForm]:
        """Of each array of the channels."""
        return {name: ArrayForm(*form) for name, form in self._found("channels").items()}

    @property
    def num_users(self) -> int:
        return self._found("users")

    @property
    def sides_in_use(self) -> tuple[bool, bool]:
        """Whether any of the user's functions depends on what the surface reflects, and on what it transmits."""
        return self._found("sides")

    @property
    def users_move(self) -> bool:
        return False

    @property
    def model_rms(self) -> tuple[float, ...]:
        return tuple(form.rms for form in self.forms.values())

    @property
    def floors(self) -> tuple[float, ...]:
        return self.min_rates if isinstance(self.min_rates, tuple) else (self.min_rates or 0.0,) * self.num_users

    @property
    def user_weights(self) -> tuple[float, ...]:
        return self.weights or (1 / self.num_users,) * self.num_users
