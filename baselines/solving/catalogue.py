"""All that this package knows of each scenario: its methods, and which of them scores are measured against."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from baselines.core.problem import Answer, Problem
from baselines.feedback.table import feedback_names
from baselines.imperfect.policies import TASK_BASELINES
from baselines.multi_user import methods as several
from baselines.oracle.hardware.method import oracle_hardware
from baselines.oracle.methods import oracle_es, oracle_ms
from baselines.paper import closed_form, sca
from baselines.random_surface import random_surface
from starris_env import Config, MultiUserConfig
from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.multi_user.from_single_link import as_multi_user
from starris_env.multi_user.rates import transmit
from starris_env.single_link.rates import rates

Method = Callable[..., Answer]  # takes a `Problem`, then its own options by keyword

# These are no surface of the link's own protocol, so they play the same slots under another.
PLAYED_WITH = {"hd": "ts", "no-surface": "off"}
NO_OBJECTIVE = ("random", "cophase")  # they maximise nothing
# The options that a method takes from the env that it plays.
_LINK_OPTIONS = ("protocol", "joint", "phase_bits", "coupled_phases", "lossy_amplitude", "qos_penalty")


@functools.cache
def keywords(function: Callable[..., Any]) -> list[str]:
    """The options of a method or of a policy's class."""
    return list(inspect.signature(function).parameters)[1:]


class Catalogue(NamedTuple):
    """One scenario's baselines."""

    methods: dict[str, Method]  # for `solve`
    any_objective: dict[str, Method]  # those that follow the objective; the rest maximise the sum rate
    policies: dict[str, tuple[Callable[..., Any], dict[str, Any]]]  # they need the whole observation; with their tuning
    references: dict[str, str]  # for each protocol, the score's denominator
    sca: dict[str, str]  # for each protocol that has one, the paper's solver
    companions: Callable[[Any], list[str]]  # for a config, what the command shows beside the reference unless told
    weights: Callable[[int], tuple[float, ...]]  # the default for this many users
    play: Callable[..., Any]  # from channels, coefficients and controls: the rates, then the controls that gave them

    def method(self, name: str, is_sum_rate: bool) -> Method:
        usual = self.methods[checks.known("method", name, self.methods)]
        return usual if is_sum_rate else self.any_objective.get(name, usual)

    def check_options(self, name: str, is_sum_rate: bool, options: dict[str, Any]) -> None:
        """Refuse an unknown method, or an option that it does not take."""
        allowed = [option for option in keywords(self.method(name, is_sum_rate)) if option != "certify"]
        for option in options:
            checks.known(f"{name} option", option, allowed)


def _on_hops(method: Method) -> Method:
    """A multi-user method on the single link, which is the case N = K = L = 1."""

    @functools.wraps(method)
    def solver(problem: Problem, **options: Any) -> Answer:
        if options.get("joint"):
            raise ValueError("the single link has no precoder to choose: joint=True goes with MultiUserChannels")
        return method(problem._replace(channels=as_multi_user(problem.channels).flat()), **options)

    return solver


def _single_link_companions(config: Config) -> list[str]:
    """On an imperfect link the reference is no rival, so the strongest baseline joins the two plain ones."""
    stale = config.stale_or_noisy and config.protocol == "es"
    return ["cophase", "hd", *["oracle-hardware"] * config.real_hardware, *["robust-learned"] * stale]


_SEVERAL: dict[str, Method] = {
    "multistart": several.multistart,
    "conventional": several.conventional,
    "hd": several.half_duplex,
    "no-surface": several.no_surface,
}
CATALOGUES = {
    Config.SCENARIO: Catalogue(
        methods={
            "sca-es": sca.sca_es,
            "sca-ms": sca.sca_ms,
            "conventional": sca.conventional,
            "hd": closed_form.half_duplex,
            "cophase": closed_form.cophase,
            "random": random_surface,
            "oracle-es": oracle_es,
            "oracle-ms": oracle_ms,
            "oracle-hardware": oracle_hardware,
            "multistart": _on_hops(several.multistart),
            "wmmse": _on_hops(several.wmmse),
        },
        any_objective={name: _on_hops(_SEVERAL[name]) for name in ("multistart", "conventional", "hd")},
        policies=TASK_BASELINES,
        references={"es": "oracle-es", "ms": "oracle-ms", "ts": "hd"},
        sca={"es": "sca-es", "ms": "sca-ms"},
        companions=_single_link_companions,
        weights=lambda users: Config.weights,
        play=lambda channels, coefficients, *_: (rates(channels, coefficients),),
    ),
    MultiUserConfig.SCENARIO: Catalogue(
        methods=_SEVERAL | {"wmmse": several.wmmse, "random": random_surface},
        any_objective=_SEVERAL,
        policies={},
        references={"es": "multistart", "ms": "multistart", "ts": "hd", "off": "no-surface"},
        sca={},
        companions=lambda config: ["wmmse", "random"],
        weights=lambda users: (1 / users,) * users,
        play=transmit,
    ),
}
METHODS = tuple(CATALOGUES[Config.SCENARIO].methods)


def catalogue_for(config: LinkSettings) -> Catalogue:
    return CATALOGUES[config.SCENARIO]


def reference_method(config: LinkSettings) -> str:
    """The solver that scores on this link are a share of."""
    catalogue = catalogue_for(config)
    method = catalogue.references[config.protocol]
    return method if config.is_sum_rate or method in catalogue.any_objective else "multistart"


def default_baselines(config: LinkSettings) -> list[str]:
    """The reference and its rivals, where the protocol has any. Where no channels are shown, all that can play."""
    if not config.shows_channels:
        return feedback_names(config)
    rivals = catalogue_for(config).companions(config) if config.protocol in ("es", "ms") else []
    if not config.is_sum_rate and rivals:
        rivals = [
            "conventional",
            catalogue_for(config).references[config.protocol].replace("multistart", "wmmse"),
            "random",
        ]
    return [reference_method(config), *rivals]


def link_options(method: str, config: LinkSettings) -> dict[str, Any]:
    """The options of a method that a link's settings decide."""
    return {
        name: getattr(config, name)
        for name in keywords(catalogue_for(config).method(method, config.is_sum_rate))
        if name in _LINK_OPTIONS
    }
