"""Which baseline a score is a share of, and which others a table shows unless it is told."""

from baselines.solving.catalogue import follows, names_in, scenario_name
from starris_env.link.features import ANOTHER_LINK
from starris_env.link.settings import LinkSettings

# For the plain sum rate on the single link. Elsewhere full duplex is scored against `multistart`.
_ORACLES = {"es": "oracle-es", "ms": "oracle-ms"}
_OTHER_PROTOCOLS = {"ts": "hd", "off": "no-surface"}
_SCA = {"es": "sca-es", "ms": "sca-ms"}


def reference_method(config: LinkSettings) -> str:
    """The solver that scores on this link are a share of."""
    if config.protocol in _OTHER_PROTOCOLS:
        return _OTHER_PROTOCOLS[config.protocol]
    oracle = _ORACLES.get(config.protocol)
    return oracle if oracle and follows(oracle, config.SCENARIO, config.features) else "multistart"


def sca_method(config: LinkSettings) -> str | None:
    """The paper's solver, if it has one for this link's problem."""
    name = _SCA.get(config.protocol)
    return name if name and follows(name, config.SCENARIO, config.features) else None


def _rivals(config: LinkSettings) -> list[str]:
    """On an imperfect link the reference is no rival, so the strongest baseline joins the plain ones."""
    is_single = config.SCENARIO == "single-link"
    if not config.features.isdisjoint(ANOTHER_LINK):
        rivals = ["conventional", "random-phases", "random"]
    elif not config.is_sum_rate:
        rivals = ["conventional", _ORACLES[config.protocol] if is_single else "wmmse", "random"]
    elif is_single:
        rivals = ["cophase", "hd"]
        if config.real_hardware:
            rivals.append("oracle-hardware")
        if config.stale_or_noisy and config.protocol == "es":
            rivals.append("robust-learned")
    else:
        rivals = ["wmmse", "random"]
    if config.only_reflects and "conventional" in rivals:  # which is the reference there
        rivals = list(dict.fromkeys(["random-phases", *rivals[1:]]))
    if not is_single and config.stale_or_noisy:
        rivals.append("robust")
    return rivals


def default_baselines(config: LinkSettings) -> list[str]:
    """The reference and its rivals, where the protocol has any. Where the reference cannot play, all that can."""
    offered = names_in(scenario_name(config))
    reference = reference_method(config)
    if reference not in offered:
        return offered
    return [reference] if config.protocol in _OTHER_PROTOCOLS else [reference, *_rivals(config)]
