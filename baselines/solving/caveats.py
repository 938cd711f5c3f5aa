"""What a report must say of a baseline beside the features that it does not plan for."""

import numpy as np

from starris_env import MultiUserConfig
from starris_env.link.settings import LinkSettings


def left_by_the_surface(config: LinkSettings) -> list[str]:
    """How the built-in scene's direct paths depend on a surface that is off. Each continues "The baseline X"."""
    if not isinstance(config, MultiUserConfig) or config.protocol != "off":
        return []
    if not config.direct_paths:
        return ["has no path to any user, as direct_paths is false."]
    caveats = []
    is_behind = np.reshape(config.downlink_sides + config.uplink_sides, (config.num_users, -1)).any(axis=1)
    if is_behind.any() and config.far_side_blockage_db != config.blockage_db:
        effect = "cuts off" if config.far_side_blockage_db is None else "changes the loss of"
        caveats.append(
            f"keeps a surface's plane as a wall, which {effect} the users behind it. For a scene without that wall, "
            "set far_side_blockage_db equal to blockage_db."
        )
    if config.is_placed and config.direct_rician_k_db is not None and config.num_antennas > 1:
        caveats.append("keeps the antennas facing the first surface's place, which shapes the direct lines of sight.")
    return caveats
