"""Five systems that the built-in scene cannot pose, and their stored slots. Noise and full power are 1."""

import math

import gymnasium as gym
import numpy as np
from gymnasium.spaces import MultiDiscrete
from support import DATA

from starris_env import Beams, Phases, Shares

ID = "StarRIS-Own-v0"


def power(amplitudes):
    return amplitudes.real**2 + amplitudes.imag**2


def own_stream_rates(xp, heard):
    """`heard[..., k, j]` is the power of stream j at user k."""
    wanted = xp.linalg.diagonal(heard)
    return xp.log2(1 + wanted / (1 + xp.sum(heard, axis=-1) - wanted))


def log2_det(xp, streams):
    return xp.linalg.slogdet(xp.eye(2) + streams @ xp.conj(streams).mT)[1] / math.log(2)


def mimo(link):
    """One user on each side, with two antennas and two streams."""
    xp, channels = link.xp, link.channels
    sent = channels["ap"] @ link.controls["beams"]
    front = (channels["users"][..., 0, :, :] * link.reflect[..., None, :]) @ sent
    back = (channels["users"][..., 1, :, :] * link.transmit[..., None, :]) @ sent
    rates = [log2_det(xp, front) - log2_det(xp, front[..., 2:]), log2_det(xp, back) - log2_det(xp, back[..., :2])]
    return xp.stack(rates, axis=-1)


def ofdm(link):
    """Each subcarrier goes to one user, and all share one surface."""
    xp, channels = link.xp, link.channels
    gains = power(channels["direct"] + xp.sum(channels["cascade"] * link.reflect[..., None, None, :], axis=-1))
    return xp.mean(link.controls["owner"] * xp.log2(1 + gains * link.controls["power"][..., None]), axis=-2)


def cells(link):
    """Two access points, of which one serves each user."""
    channels, serves = link.channels, link.controls["serves"]
    through = (channels["users"] * link.reflect[..., None, :])[..., None, :, :] @ channels["aps"]
    effective = channels["direct"] + through
    first = power(effective[..., 0, :, :] @ link.controls["first"]) * serves[..., None, :, 0]
    second = power(effective[..., 1, :, :] @ link.controls["second"]) * serves[..., None, :, 1]
    return own_stream_rates(link.xp, first + second)


def bounces(link):
    """The first half of the elements is one surface, and the wave that it reflects also meets the second."""
    channels, half = link.channels, link.config.num_elements // 2
    arriving = channels["ap"] @ link.controls["beams"]
    from_near = link.reflect[..., :half, None] * arriving[..., :half, :]
    from_far = link.reflect[..., half:, None] * (arriving[..., half:, :] + channels["between"] @ from_near)
    return own_stream_rates(link.xp, power(channels["users"] @ link.xp.concat([from_near, from_far], axis=-2)))


def switching(link):
    """The surface reflects for a share of the slot, and transmits with other phases for the rest."""
    xp, channels, controls = link.xp, link.channels, link.controls
    front = (channels["users"][..., 0, :, :] * link.reflect[..., None, :]) @ channels["ap"] @ controls["first"]
    back = (channels["users"][..., 1, :, :] * controls["phases"][..., None, :]) @ channels["ap"] @ controls["second"]
    times = controls["time"]
    rates = [times[..., :1] * own_stream_rates(xp, power(front)), times[..., 1:] * own_stream_rates(xp, power(back))]
    return xp.concat(rates, axis=-1)


def two_cells(draw):
    count = draw.config.num_elements
    gains = 10 ** draw.rng.uniform(0, 0.5, (2, 4, 1))
    return {
        "aps": draw.fading(2, count, 2),
        "users": 0.25 * draw.fading(4, count),
        "direct": gains * draw.fading(2, 4, 2),
    }


_FAIR = {"protocol": "reflect", "objective": "proportional-fair"}
SYSTEMS = {
    "mimo": {"rates": mimo, "controls": {"beams": Beams((4, 4))}},
    "ofdm": {"rates": ofdm, "controls": {"owner": MultiDiscrete([3] * 6), "power": Shares(6)}, **_FAIR},
    "cells": {
        "rates": cells,
        "controls": {"first": Beams((2, 4)), "second": Beams((2, 4)), "serves": MultiDiscrete([2] * 4)},
        **_FAIR,
    },
    "bounces": {"rates": bounces, "controls": {"beams": Beams((2, 2))}, "protocol": "reflect"},
    "switching": {
        "rates": switching,
        "controls": {"phases": Phases(32), "first": Beams((2, 2)), "second": Beams((2, 2)), "time": Shares(2)},
        **_FAIR,
    },
}
CELLS = SYSTEMS["cells"] | {"channel_model": two_cells, "num_elements": 32}


def stored_system(name):
    """A vector env whose envs each play one stored slot, after its reset; and the best value known for each."""
    with np.load(DATA / "own_systems" / f"{name}.npz") as file:
        arrays = {key: file[key][:, None] for key in file if key != "best_value"}
        best = file["best_value"]
    envs = gym.make_vec(ID, len(best), num_elements=32, channel_source=arrays, **SYSTEMS[name])
    envs.reset(seed=0)
    return envs, best


def settings_of(env_id):
    """What an id cannot be made without."""
    return CELLS if env_id == ID else {}
