"""Spot a config whose QoS floors are out of reach in practically every slot."""

import dataclasses
import math
import warnings

import numpy as np

from starris_env.single_link.config import Config
from starris_env.single_link.rates import rate_pair


def warn_if_unreachable(config: Config) -> None:
    """Warn if even a lucky slot without interference cannot meet both floors."""
    if config.snr_range_db is not None:
        config = dataclasses.replace(config, snr_db=config.snr_range_db[1], snr_range_db=None)
    downlink_rms, _, uplink_rms, direct_rms, _ = config.model_rms
    count, floors = config.num_elements, config.floors
    # By Cauchy-Schwarz a side that gets the share e of the energy sums to at most M √e times its channels' RMS.
    lucky_count = count + 2 * math.sqrt(count)
    downlink, uplink, direct = lucky_count * downlink_rms, lucky_count * uplink_rms, 3 * direct_rms
    if config.protocol == "ts":
        pairs = (rate_pair((direct + downlink) ** 2, 0.0, uplink**2, 0.0, s) for s in np.linspace(0, 1, 201))
        reachable = any(first >= floors[0] and second >= floors[1] for first, second in pairs)
    else:
        needed = [math.sqrt(2**floor - 1) for floor in floors]
        reachable = math.hypot(max(needed[0] - direct, 0) / downlink, needed[1] / uplink) <= 1
    if not reachable:
        warnings.warn(
            f"the QoS floors ({floors[0]:.3g}, {floors[1]:.3g}) bit/s/Hz are practically never reachable: with "
            f"link_gain_db={config.link_gain_db:g}, snr_db={config.snr_db:g} and num_elements={count}, a good slot "
            f"gives at most {math.log2(1 + (direct + downlink) ** 2):.3g} to the downlink alone or "
            f"{math.log2(1 + uplink**2):.3g} to the uplink alone. Raise link_gain_db or num_elements, or lower "
            "qos_kappa or min_rates",
            stacklevel=2,
        )
