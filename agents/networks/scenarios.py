"""Each scenario's twin, network and critics, from which the policy classes are built."""

from typing import Any, NamedTuple

from agents.networks.multi_user.critics import UsersCritic, UsersValue
from agents.networks.multi_user.net import DEFAULT_LAYERS, MultiUserNet
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.single_link.belief_critic import BeliefCritic
from agents.networks.single_link.critics import LinkCritic, LinkValue
from agents.networks.single_link.element_net import ElementNet
from agents.networks.single_link.predictive_net import PredictiveNet
from agents.networks.single_link.predictor import Predictor
from agents.networks.single_link.quantised_net import MAX_BITS, QuantisedNet
from agents.networks.single_link.twin import LinkTwin
from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.multi_user.config import MULTI_USER
from starris_env.scenarios import SINGLE_LINK, scenario_name

_SIZE_CHECKS = {"width": checks.whole(1, 1024), "trims": checks.whole(0, 64), "layers": checks.whole(1, 64)}


class Parts(NamedTuple):
    """The classes for one scenario."""

    twin: Any
    net: Any
    value: Any  # for PPO
    critic: Any  # for SAC and TD3
    sizes: dict[str, int]  # the network's keywords, with their defaults
    predictor: Any = None  # shared by the network and the critics


_PARTS = {
    SINGLE_LINK: Parts(LinkTwin, ElementNet, LinkValue, LinkCritic, {"width": 32, "trims": 3}),
    MULTI_USER: Parts(MultiUserTwin, MultiUserNet, UsersValue, UsersCritic, {"width": 32, "layers": DEFAULT_LAYERS}),
}
# The single link's networks for energy splitting with imperfections, by their name in `policy_kwargs`.
_SPECIALISED = {
    "predictive": Parts(
        LinkTwin, PredictiveNet, LinkValue, BeliefCritic, {"width": 32, "layers": 2, "trims": 3}, Predictor
    ),
    "quantised": Parts(LinkTwin, QuantisedNet, LinkValue, LinkCritic, {"width": 32, "trims": 5}),
}


def suited_network(config: LinkSettings) -> str | None:
    """The specialised network that was made for these settings, if there is one."""
    if scenario_name(config) != SINGLE_LINK or config.protocol != "es":
        return None
    if config.csi_delay and not config.real_hardware:
        return "predictive"
    knows_all = not (config.stale_or_noisy or config.reconfiguration_cost)
    return "quantised" if knows_all and 0 < (config.phase_bits or 0) <= MAX_BITS else None


def parts_for(config: LinkSettings, network: str | None = None) -> Parts:
    if network is None:
        return _PARTS[scenario_name(config)]
    checks.one_of(*_SPECIALISED)("network", network)
    if scenario_name(config) != SINGLE_LINK or config.protocol != "es":
        raise ValueError(f"the network {network!r} is for the single link with protocol 'es': leave out network")
    return _SPECIALISED[network]


def network_sizes(config: LinkSettings, network: str | None, **given: int | None) -> dict[str, int]:
    """The keywords of the scenario's network: those given, checked, and the defaults of the rest."""
    sizes = dict(parts_for(config, network).sizes)
    for name, value in given.items():
        if value is not None and name not in sizes:
            kind = network or scenario_name(config)
            raise ValueError(f"the {kind} network has no {name}: its size is set by {' and '.join(sizes)}")
        if value is not None:
            sizes[name] = _SIZE_CHECKS[name](name, value)
    return sizes
