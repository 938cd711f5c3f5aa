"""Each scenario's twin, network and critics, from which the policy classes are built."""

from typing import Any, NamedTuple

from agents.networks.critics import LinkCritic, LinkValue
from agents.networks.element_net import ElementNet
from agents.networks.multi_user.critics import UsersCritic, UsersValue
from agents.networks.multi_user.net import DEFAULT_LAYERS, MultiUserNet
from agents.networks.multi_user.twin import MultiUserTwin
from agents.networks.twin import LinkTwin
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


_PARTS = {
    SINGLE_LINK: Parts(LinkTwin, ElementNet, LinkValue, LinkCritic, {"width": 32, "trims": 3}),
    MULTI_USER: Parts(MultiUserTwin, MultiUserNet, UsersValue, UsersCritic, {"width": 32, "layers": DEFAULT_LAYERS}),
}


def parts_for(config: LinkSettings) -> Parts:
    return _PARTS[scenario_name(config)]


def network_sizes(config: LinkSettings, **given: int | None) -> dict[str, int]:
    """The keywords of the scenario's network: those given, checked, and the defaults of the rest."""
    sizes = dict(parts_for(config).sizes)
    for name, value in given.items():
        if value is not None and name not in sizes:
            raise ValueError(
                f"the {scenario_name(config)} network has no {name}: its size is set by {' and '.join(sizes)}"
            )
        if value is not None:
            sizes[name] = _SIZE_CHECKS[name](name, value)
    return sizes
