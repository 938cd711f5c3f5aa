"""Several users in each element's frame.

No one phase serves all the users of a side. The frame co-phases the sum of their cascades, each taken in a DFT beam of
its own so that their effective channels differ.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from starris_env.core.planar import Planar, library_of
from starris_env.link.element_frames import Frames, leak_pull, level, relative, strength, transmitted


def _hops(layout: Any, observations: Any, age: int) -> dict[str, Planar]:
    scenario = layout.scenario
    hops, first = {}, age * layout.frame_size
    for (name, shape), rms in zip(scenario.hop_shapes.items(), layout.config.nominal_rms, strict=True):
        size = 2 * math.prod(shape)
        if size:
            hops[name] = Planar.from_pairs(observations[:, first : first + size].reshape(-1, *shape, 2)) * rms
        first += size
    return hops


class _UserPaths(NamedTuple):
    """One user's ways to or from the access point's antennas."""

    side: int
    cascade: Planar  # (B, M, N)
    direct: Planar  # (B, 1, N)


def _directions(config: Any, hops: dict[str, Planar]) -> list[list[_UserPaths]]:
    """The downlink users, and then the uplink users."""
    names = (
        (config.downlink_sides, "surface_to_users", "ap_to_surface", "ap_to_users"),
        (config.uplink_sides, "users_to_surface", "surface_to_ap", "users_to_ap"),
    )
    directions = []
    for sides, near, far, direct in names:
        users = []
        for user, side in enumerate(sides):
            cascade = hops[near][:, user, :, None] * hops[far]
            direct_path = hops[direct][:, user, None] if direct in hops else cascade[:, :1] * 0.0
            users.append(_UserPaths(side, cascade, direct_path))
        directions.append(users)
    return directions


def _wanted(directions: list[list[_UserPaths]], antennas: int, zero: Any) -> list[Planar]:
    """For each side, the coefficients that would co-phase the sum of its users' cascades."""
    xp = library_of(zero)
    wanted = [Planar(zero, zero), Planar(zero, zero)]
    for users in directions:
        for index, user in enumerate(users):
            turns = xp.asarray(2 * np.pi * index * np.arange(antennas, dtype=np.float32) / antennas)
            beam = Planar(xp.cos(turns), xp.sin(turns))
            wanted[user.side] = wanted[user.side] + relative((user.cascade * beam).sum(2)[:, :, 0]).conj()
    return wanted


def _channel_inputs(users: list[_UserPaths], frames: list[Planar], shares: list[Any]) -> list[Any]:
    """Each element's part in the effective channel of each user of one direction, and that channel's power."""
    turned = [user.cascade * frames[user.side][:, :, None] for user in users]
    pooled = [
        user.direct + (cascade * shares[user.side][:, :, None]).sum(1)
        for user, cascade in zip(users, turned, strict=True)
    ]
    headings = [each / (each.power().sum(axis=2, keepdims=True) + 1e-30) ** 0.5 for each in pooled]
    inputs: list[Any] = []
    for index, (cascade, own) in enumerate(zip(turned, pooled, strict=True)):
        apart = own  # what is left of the user's effective channel beside the others'
        for other in headings[:index] + headings[index + 1 :]:
            apart = apart - other * (apart * other.conj()).sum(2)
        for channel in (own, apart):
            inputs += relative((cascade * channel.conj()).sum(2)[:, :, 0]).conj().parts()
            inputs.append(level(channel.power().sum(axis=2)))
    return inputs


def _leak_inputs(config: Any, hops: dict[str, Planar], frames: list[Planar], shares: list[Any], zero: Any) -> list[Any]:
    """On each side, the direction in which an element reduces the leaks; and their power."""
    pulls = [Planar(zero, zero), Planar(zero, zero)]
    leak = zero[:, :1]
    for k, receiving in enumerate(config.downlink_sides):
        for j, sending in enumerate(config.uplink_sides):
            side = receiving ^ sending
            through = hops["surface_to_users"][:, k] * hops["users_to_surface"][:, j] * frames[side]
            pull, power = leak_pull(through * shares[side])
            pulls[side] = pulls[side] + pull / 2
            leak = leak + power
    return [*pulls[0].parts(), *pulls[1].parts(), level(leak)]


def _history_inputs(hops: dict[str, Planar], older: dict[str, Planar]) -> list[Any]:
    """Each user's older hop at the surface, in the phase of its newest."""
    inputs = []
    for name in ("surface_to_users", "users_to_surface"):
        if name in hops:
            then = relative(older[name], 2) * hops[name].unit().conj()
            inputs += [part[:, user] for user in range(then.real.shape[1]) for part in then.parts()]
    return inputs


def element_frames(layout: Any, observations: Any, previous: list[Planar] | None) -> Frames:
    config = layout.config
    hops = _hops(layout, observations, 0)
    directions = _directions(config, hops)
    zero = 0 * observations[:, : config.num_elements]
    wanted = _wanted(directions, config.num_antennas, zero)
    lean = (strength(relative(wanted[1])) - strength(relative(wanted[0]))) * float(config.protocol == "ms")
    if previous is not None:  # each side's common phase is nearly free, so keep it where the surface has it
        wanted = [each * (was * each.conj()).sum(1).unit() for each, was in zip(wanted, previous, strict=True)]
    frames = [each.unit() for each in wanted]
    shares = [transmitted(-lean, config.protocol), transmitted(lean, config.protocol)]

    inputs = [2 * (strength(relative(each)) - 0.9) for each in wanted]
    for users in directions:
        inputs += _channel_inputs(users, frames, shares)
    if config.downlink_sides and config.uplink_sides:
        inputs += _leak_inputs(config, hops, frames, shares, zero)
    for age in range(1, layout.num_frames):
        inputs += _history_inputs(hops, _hops(layout, observations, age))
    return Frames(frames[0], frames[1], lean, inputs)
