"""The paper's link as the multi-user link with N = K = L = 1."""

import numpy as np

from starris_env.multi_user.channels import MultiUserChannels
from starris_env.single_link.channels import Channels


def as_multi_user(channels: Channels) -> MultiUserChannels:
    """Hops whose products are these cascades. A leak of exactly 0 has no such hops, so it becomes a negligible one."""
    leak = np.where(np.abs(channels.interference) > 1e-12, channels.interference, 1e-12)
    return MultiUserChannels(
        ap_to_surface=channels.downlink[..., None],
        surface_to_users=np.ones_like(leak)[..., None, :],
        users_to_surface=leak[..., None, :],
        surface_to_ap=(channels.uplink / leak)[..., None],
        ap_to_users=channels.direct[..., None, None],
        ap_to_ap=np.sqrt(channels.self_interference)[..., None, None],
        downlink_sides=[0],
        uplink_sides=[1],
    )
