"""All that this package knows of each scenario: its twin, and its networks with their critics and hand-set gains."""

from collections.abc import Callable
from typing import Any, NamedTuple

from agents.networks.multi_user import steering
from agents.networks.multi_user.critics import PooledValue, UsersCritic, UsersValue
from agents.networks.multi_user.gains import HAND_SET_GAINS
from agents.networks.multi_user.net import DEFAULT_LAYERS, MultiUserNet
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.own_twin import OwnTwin
from agents.networks.single_link.critics import BeliefCritic, LinkCritic, LinkValue
from agents.networks.single_link.element_net import ElementNet
from agents.networks.single_link.predictive_net import PredictiveNet, Predictor
from agents.networks.single_link.quantised_net import MAX_BITS, QuantisedNet
from agents.networks.single_link.twin import LinkTwin
from starris_env import Config, FlightConfig, MultiUserConfig, OwnConfig
from starris_env.core import checks
from starris_env.link.features import ANOTHER_LINK, refuse
from starris_env.link.settings import LinkSettings

_SIZE_CHECKS = {"width": checks.whole(1, 1024), "trims": checks.whole(0, 64), "layers": checks.whole(1, 64)}
_KNOWLEDGE = ("csi_delay", "csi_nmse_db")
# benchmarks/tune_hand_set.py is the search for the single link's gains, on validation seeds.
_HAND_SET: dict[str, dict[str, dict[str, float]]] = {
    "es": {"net": {"trim": 1.3, "lean": -0.15, "contrast": 0.1}},
    "ms": {"net": {"trim": 1.75, "lean": -0.02, "contrast": 0.03}},
    "quantised": {"gains": {"uplink": -0.48, "trim": 1.0}},
    "predictive": {"gains": {"uplink": -0.5, "trim": 0.8}, "predictor": {"shrink": 0.8, "error": 0.6}},
    "predictive_with_history": {
        "gains": {"uplink": -0.63, "trim": 0.8, "stay_reflect": 0.15},
        "predictor": {"shrink": 0.58, "slope": 0.55, "bend": 0.22, "error": 0.58},
    },
}


class Parts(NamedTuple):
    """The classes of one network."""

    net: Any
    critic: Any  # for SAC and TD3
    sizes: dict[str, int]  # the network's keywords, with their defaults
    predictor: Any = None  # shared by the network and the critics


class Family(NamedTuple):
    """One scenario's networks."""

    twin: Any
    value: Callable[[Any], Any]  # for a config, PPO's critic
    networks: dict[str | None, Parts]  # by their name in `policy_kwargs`; the named ones are for energy splitting
    suited: Callable[[Any], str | None]  # the network that was made for a config
    hand_set: Callable[[Any], dict[str, dict[str, float]]]  # for a config, gains by the part that takes them
    structural: tuple[str, ...]  # settings that choose a network's inputs without changing the spaces
    draws_modes: bool  # under MS, which SAC and TD3 cannot learn through


def _suited_network(config: Config) -> str | None:
    """The specialised network that was made for these settings, if there is one."""
    if config.protocol != "es":
        return None
    if config.csi_delay and not config.real_hardware:
        return "predictive"
    knows_all = not (config.stale_or_noisy or config.reconfiguration_cost)
    return "quantised" if knows_all and 0 < (config.phase_bits or 0) <= MAX_BITS else None


def _single_link_gains(config: Config) -> dict[str, dict[str, float]]:
    name = _suited_network(config) or ("ms" if config.protocol == "ms" else "es")
    return _HAND_SET["predictive_with_history" if name == "predictive" and config.csi_history >= 2 else name]


_FAMILIES = {
    Config.SCENARIO: Family(
        LinkTwin,
        lambda config: LinkValue(),
        {
            None: Parts(ElementNet, LinkCritic, {"width": 32, "trims": 3}),
            "predictive": Parts(PredictiveNet, BeliefCritic, {"width": 32, "layers": 2, "trims": 3}, Predictor),
            "quantised": Parts(QuantisedNet, LinkCritic, {"width": 32, "trims": 5}),
        },
        _suited_network,
        _single_link_gains,
        structural=(*_KNOWLEDGE, "phase_bits", "coupled_phases", "lossy_amplitude"),
        draws_modes=True,
    ),
    MultiUserConfig.SCENARIO: Family(
        MultiUserTwin,
        lambda config: (UsersValue if config.is_sum_rate else PooledValue)(),
        {None: Parts(MultiUserNet, UsersCritic, {"width": 32, "layers": DEFAULT_LAYERS})},
        suited=lambda config: None,
        hand_set=lambda config: (
            {"layers": dict(HAND_SET_GAINS)}
            | ({} if config.is_sum_rate else {"steering": steering.hand_set(config.objective)})
        ),
        structural=(*_KNOWLEDGE, "objective", "access", "constraints", "eavesdroppers"),  # it rounds for any hardware
        draws_modes=False,
    ),
}
# These two have a twin, and `check_served` refuses our networks.
_FAMILIES[FlightConfig.SCENARIO] = _FAMILIES[MultiUserConfig.SCENARIO]
_FAMILIES[OwnConfig.SCENARIO] = _FAMILIES[MultiUserConfig.SCENARIO]._replace(twin=OwnTwin)


def family_of(config: LinkSettings) -> Family:
    return _FAMILIES[config.SCENARIO]


def check_served(config: LinkSettings) -> None:
    """Refuse a link that our networks were not made for."""
    way_out = "train a stock network behind baselines.Assisted (--policy assisted)"
    refuse(config.features & ANOTHER_LINK, "our network", way_out)
    if config.only_reflects:
        raise ValueError(f"our network sets both sides of an element, and protocol is 'reflect': {way_out}")
    if config.access == "oma":
        raise ValueError(f"our network cannot share out the band of access='oma': {way_out}")


def parts_for(config: LinkSettings, network: str | None) -> Parts:
    check_served(config)
    networks = family_of(config).networks
    if network is not None and (len(networks) == 1 or config.protocol != "es"):
        raise ValueError(f"the network {network!r} is for the single link with protocol 'es': leave out network")
    return networks[checks.optional(checks.one_of(*filter(None, networks)))("network", network)]


def network_sizes(config: LinkSettings, network: str | None, **given: int | None) -> dict[str, int]:
    """The keywords of the scenario's network: those given, checked, and the defaults of the rest."""
    sizes = dict(parts_for(config, network).sizes)
    for name, value in given.items():
        if value is not None and name not in sizes:
            kind = network or config.SCENARIO
            raise ValueError(f"the {kind} network has no {name}: its size is set by {' and '.join(sizes)}")
        if value is not None:
            sizes[name] = _SIZE_CHECKS[name](name, value)
    return sizes


def adapted(own: LinkSettings, other: LinkSettings) -> LinkSettings:
    """`other`, as a network that was built for `own` can follow it."""
    check_served(other)
    return type(other)(**other.to_dict() | {name: getattr(own, name) for name in family_of(own).structural})
