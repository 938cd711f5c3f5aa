"""A row of the table of baselines. The table itself is `solving/catalogue.py`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from starris_env.link.features import Features
from starris_env.link.settings import LinkSettings
from starris_env.problem.physics import Design

Method = Callable[..., Design]  # takes a `Problem`, and then its options by keyword


@dataclasses.dataclass(frozen=True)
class Baseline:
    """What a name runs in some scenarios. It refuses a link with a feature that it neither plans for nor tolerates."""

    name: str
    scenarios: tuple[str, ...]
    function: Callable[..., Any]  # a `Method`; or, if it `is_policy`, makes a policy from a config and its options
    plans_for: Features
    tolerates: Features  # it plays such a link as if the feature were not there, and a report says so
    how: str  # in a few words, for the manual

    is_policy: bool = False  # it needs more than one slot's channels, so `solve` cannot run it
    maximises: bool = True  # else it follows a fixed rule, and no note says what it leaves out
    proves: bool = False  # an upper bound, with `certify=True`
    proves_on_request: bool = False  # the proof costs more than the design, so the function takes `certify`
    is_random: bool = False  # as a policy it draws afresh in each slot
    is_fitted: bool = False  # to training channels, so it takes the env's `channel_source`
    serves_hooks: bool = False  # of a source, though it is a policy. Its function then takes `observed`
    is_slow: bool = False  # unless it solves a batch, so scoring lets it solve ahead
    takes_batches: bool = True  # of episodes; else its draws follow the order of play, or a batch gains nothing
    own_protocol: str | None = None  # under which it plays the same slots, whichever the link has
    plays_half_duplex: bool = False  # beside the full-duplex protocols
    switches: bool = False  # each element serves one side at a time, so coupled phases cannot bind
    listed_options: tuple[str, ...] | None = None  # where they are not the function's own keywords

    @functools.cached_property
    def options(self) -> list[str]:
        """The keywords that a user may give it."""
        if self.listed_options is not None:
            return list(self.listed_options)
        _, *keywords = inspect.signature(self.function).parameters
        return [keyword for keyword in keywords if keyword not in ("certify", "observed")]

    def refused(self, features: Features) -> Features:
        return features - self.plans_for - self.tolerates

    def check_protocol(self, config: LinkSettings) -> None:
        """Refuse to stand in for an ordinary RIS with a surface that transmits."""
        if config.only_reflects and self.own_protocol == "ts":
            raise ValueError(
                f"{self.name} transmits for the uplink, and a surface under protocol='reflect' cannot: use multistart"
            )

    def link_options(self, config: LinkSettings) -> dict[str, Any]:
        """An option that is named like a setting has the link's value, unless the user gives another."""
        return {name: getattr(config, name) for name in self.options if hasattr(config, name)}
