"""Nodes at coordinates: their checks, their sides, and the mean gains between them.

Node 0 is the access point. The downlink users follow, and then the uplink users.
"""

from typing import Any

import numpy as np

from starris_env.core import checks
from starris_env.multi_user.channels import PerHop

USERS = {"downlink_at_m": "downlink_sides", "uplink_at_m": "uplink_sides"}
NEAREST_M = 1.0  # at which the laws of path loss start


def seen_from_surface(offsets_m: np.ndarray, facing_deg: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far nodes at `offsets_m` `(..., 3)` are along an upright surface's normal, along its rows, and in all."""
    turn, x, y = np.radians(facing_deg), offsets_m[..., 0], offsets_m[..., 1]
    return x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn), distance_m(offsets_m)


def distance_m(offsets_m: np.ndarray) -> np.ndarray:
    return np.maximum(np.hypot(np.linalg.norm(offsets_m[..., :2], axis=-1), offsets_m[..., 2]), 1e-9)


def surface_gains(config: Any, ahead: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """`(..., nodes)` plain RMS gains of the hops between a surface and all nodes."""
    gains = config.surface_gain(distance)
    if config.ap_surface_loss_db:
        gains[..., 0] = config.surface_gain(distance[..., 0], config.ap_surface_loss_db)
    return gains * np.sqrt(np.pi * np.abs(ahead) / distance) if config.element_pattern else gains


def direct_offsets(config: Any, nodes: np.ndarray) -> list[np.ndarray]:
    """For nodes `(..., nodes, 3)`, the vectors along `ap_to_users`, `users_to_ap` and `user_to_user`."""
    end = 1 + len(config.downlink_sides)
    ap, downlink, uplink = nodes[..., :1, None, :], nodes[..., 1:end, None, :], nodes[..., end:, None, :]
    return [downlink - ap, uplink - ap, downlink - uplink.swapaxes(-2, -3)]


def direct_shares(config: Any) -> list[np.ndarray]:
    """What the surfaces' planes leave of those paths' amplitudes: 1 unless one lies between the ends, or none exist."""
    blockage_db = np.inf if config.far_side_blockage_db is None else config.far_side_blockage_db
    sides = np.reshape(config.downlink_sides + config.uplink_sides, (config.num_users, 1, -1))
    downlink, uplink = np.split(sides, [len(config.downlink_sides)])
    across = downlink, uplink, downlink ^ uplink.swapaxes(0, 1)
    if not config.direct_paths:
        return [np.zeros(each.shape[:-1]) for each in across]
    return [np.where(each.any(axis=-1), 10 ** ((config.blockage_db - blockage_db) / 20), 1.0) for each in across]


def nominal_nodes(config: Any) -> np.ndarray:
    """`(nodes, 3)`, with each placed user at the centre of its drop."""
    return np.array([config.ap_place_m, *(config.downlink_at_m or ()), *(config.uplink_at_m or ())])


def nominal_view(config: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`seen_from_surface` of those nodes, each `(surfaces, nodes)`."""
    offsets = nominal_nodes(config) - np.array(config.surfaces_at_m)[:, None]
    return seen_from_surface(offsets, np.reshape(config.surfaces_facing_deg, (-1, 1)))


def _rms(gains: np.ndarray, usual: float) -> float:
    """Over the paths that exist, or `usual` if none does."""
    return float(np.sqrt(np.mean(gains[gains > 0] ** 2)) if gains.any() else usual)


def nominal_gains(config: Any) -> PerHop:
    """The plain RMS gain of each hop but the self-interference, over its paths between those nodes."""
    ahead, _, distance = nominal_view(config)
    gains = surface_gains(config, ahead, distance)
    at_ap, at_downlink, at_uplink = np.split(gains, [1, 1 + len(config.downlink_sides)], axis=1)
    at_any_user = gains[:, 1:].mean()

    nodes = nominal_nodes(config)
    unblocked = config.direct_gain(distance_m(nodes[1:] - nodes[0])).mean()
    paths = zip(direct_offsets(config, nodes), direct_shares(config), strict=True)
    to_users, to_ap, between = (config.direct_gain(distance_m(offsets)) * share for offsets, share in paths)
    return PerHop(
        ap_to_surface=_rms(at_ap, at_any_user),
        surface_to_ap=_rms(at_ap, at_any_user),
        surface_to_users=_rms(at_downlink, at_any_user),
        users_to_surface=_rms(at_uplink, at_any_user),
        ap_to_users=_rms(to_users, unblocked),
        users_to_ap=_rms(to_ap, unblocked),
        user_to_user=_rms(between, unblocked),
    )


def _node_names(config: Any) -> list[str]:
    """What a message calls each node."""
    users = [f"{name}[{index}]" for name in USERS for index in range(len(getattr(config, name) or ()))]
    return ["ap_at_m", *users]


def _for_each_node(config: Any, of_users: Any) -> np.ndarray:
    """A setting of the users, with a 0 for the access point before it."""
    count = len(_node_names(config)) - 1
    return np.append(0, np.broadcast_to(of_users, count))


def _refuse_incomplete(config: Any) -> None:
    for name, sides in USERS.items():
        if getattr(config, name) is None and getattr(config, sides):
            raise ValueError(f"this scene has places, and {name} is not set: give those users' places, or [] for none")
    if config.ap_at_m is None and config.changed(["surfaces_at_m", "surfaces_facing_deg"]):
        raise ValueError("the surfaces are placed and the access point is not: set ap_at_m")
    surfaces = config.surfaces_at_m
    if not surfaces or len(set(surfaces)) < len(surfaces):
        raise ValueError(f"surfaces_at_m is {surfaces}, expected at least one place and none twice")
    users = len(_node_names(config)) - 1
    counts = {"surfaces_facing_deg": len(surfaces), "user_spread_m": users, "user_speeds_mps": users}
    for name, count in counts.items():
        value = getattr(config, name)
        if isinstance(value, tuple) and len(value) != count:
            raise ValueError(f"{name} has {len(value)} values, expected one number or one for each of {count} places")


def _refuse_crossing(config: Any, ahead: np.ndarray) -> None:
    """Refuse a node that stands in a surface's plane, or may be dropped or walk across it."""
    turn = np.radians(np.reshape(config.surfaces_facing_deg, (-1, 1)))
    walks = _for_each_node(config, config.user_speeds_mps) > 0
    walk_m = config.roam_m * walks * (abs(np.cos(turn)) + abs(np.sin(turn)))
    reach_m = np.broadcast_to(_for_each_node(config, config.user_spread_m) + walk_m, ahead.shape)
    crossing = np.argwhere(abs(ahead) < reach_m + 1e-6)
    if crossing.size:
        surface, node = crossing[0]
        reach = reach_m[surface, node]
        moves = f", and user_spread_m and roam_m take it {reach:.3g} m" if reach else ""
        raise ValueError(
            f"{_node_names(config)[node]} is {abs(ahead[surface, node]):.2f} m from the plane of "
            f"surfaces_at_m[{surface}]{moves}, so it has no fixed side: move it, or turn the surface with "
            "surfaces_facing_deg"
        )


def _refuse_touching(config: Any, from_surfaces_m: np.ndarray) -> None:
    """Refuse a node that is nearer to a surface or to the access point than the laws of path loss allow."""
    nodes = nominal_nodes(config)
    from_ap_m = np.append(np.inf, distance_m(nodes[1:] - nodes[0]))
    apart_m = np.vstack([from_surfaces_m, from_ap_m])
    touching = np.argwhere(apart_m + _for_each_node(config, config.user_spread_m) < NEAREST_M)
    if touching.size:
        other, node = touching[0]
        other_name = f"surfaces_at_m[{other}]" if other < len(from_surfaces_m) else "ap_at_m"
        raise ValueError(
            f"{_node_names(config)[node]} is {apart_m[other, node]:.2f} m from {other_name}, expected at least "
            f"{NEAREST_M:g} m"
        )


def sides_of(config: Any) -> dict[str, tuple[Any, ...]]:
    """The sides that follow from a config's places. An impossible scene is refused."""
    _refuse_incomplete(config)
    ahead, _, distance = nominal_view(config)
    _refuse_crossing(config, ahead)
    _refuse_touching(config, distance)
    behind = (ahead[:, 1:] * ahead[:, :1] < 0).T.astype(int)  # (users, surfaces), as seen from the access point
    found = np.split(behind, [len(config.downlink_at_m or ())])
    return {name: checks.sides(name, each) for name, each in zip(USERS.values(), found, strict=True)}
