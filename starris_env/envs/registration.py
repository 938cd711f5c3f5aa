"""The environment ids and the settings that define them."""

import math
import warnings
from typing import Any

import gymnasium as gym

from starris_env.core import checks
from starris_env.flight.config import LONGEST_FLIGHT
from starris_env.link.settings import EPISODE_SLOTS, FEEDBACK_SLOTS, LinkSettings
from starris_env.scenarios import config_type

DEFAULT_ID = "StarRIS-FD-v0"
MULTI_USER_ID = "StarRIS-FD-MultiUser-v0"
COMPACT_ID = "StarRIS-FD-Compact-v0"
FLIGHT_ID = "StarRIS-Flight-v0"
OWN_ID = "StarRIS-Own-v0"

# docs/tasks.md gives the physical grounds for each setting.
PRESETS: dict[str, dict[str, Any]] = {
    DEFAULT_ID: {},
    "StarRIS-FD-MS-v0": {"protocol": "ms"},
    "StarRIS-FD-Delayed-v0": {"csi_delay": 1},
    "StarRIS-FD-Hardware-v0": {"phase_bits": 2, "coupled_phases": True, "lossy_amplitude": True},
    "StarRIS-FD-Mobile-v0": {
        "user_speeds_mps": (1.4, 1.4),
        "doppler_hz": 1.0,
        "fading": "jakes",
        "csi_delay": 1,
        "csi_nmse_db": -20.0,
        "csi_history": 3,
        "reconfiguration_cost": 1.0,
    },
    "StarRIS-FD-Pilots-v0": {"feedback": "pilots", "slot_s": 0.001},
    "StarRIS-FD-Blind-v0": {"feedback": "powers", "slot_s": 0.001},
    "StarRIS-FD-Tracking-v0": {
        "feedback": "pilots",
        "slot_s": 0.001,
        "rician_k_db": 10.0,
        "user_speeds_mps": (1.4, 1.4),
        "fading": "jakes",
        "doppler_hz": 1.0,
    },
    MULTI_USER_ID: {"scenario": "multi-user"},
    "StarRIS-Downlink-v0": {"scenario": "multi-user", "downlink_sides": (0, 0, 1, 1), "uplink_sides": ()},
    FLIGHT_ID: {"scenario": "flight"},
    OWN_ID: {"scenario": "own"},
}
IDS = (*PRESETS, COMPACT_ID)


def id_text(env: Any) -> str:
    """An env id without our module before it. An env that is already made is refused."""
    if not isinstance(env, str):
        raise ValueError(
            f"env is a {type(env).__name__}, expected an id such as {DEFAULT_ID!r}, with its settings as keywords: "
            "this call makes its own envs. To train behind your own wrappers, give them to an SB3 algorithm"
        )
    return env.removeprefix("starris_env:")


def known_id(env_id: str) -> str:
    """One of our ids, without any module before it; any other is refused with the nearest."""
    return checks.known("env", id_text(env_id), IDS)


def full_id(env_id: str) -> str:
    """One of our ids whose observation shows every element."""
    if known_id(env_id) == COMPACT_ID:
        raise ValueError(f"{COMPACT_ID} shows no elements: use {DEFAULT_ID}")
    return known_id(env_id)


def settings_type(env_id: str) -> type[LinkSettings]:
    """The config class of an id's scenario."""
    return config_type(PRESETS.get(known_id(env_id), {}))


def plain_id(config: LinkSettings) -> str:
    """The id that agrees with most of a config's settings. With all of them it makes that link."""
    values = config.to_dict()
    fitting = [name for name, preset in PRESETS.items() if config_type(preset) is type(config)]
    return max(fitting, key=lambda name: len(PRESETS[name]) * all(values[k] == v for k, v in PRESETS[name].items()))


def make_link(env_id: str, **settings: Any) -> gym.Env:
    """`gym.make` for one of our ids."""
    return gym.make(known_id(env_id), **settings)


def warn_of_time_limit(limit: float, simulator: Any) -> None:
    """Warn if the ids' own time limit, which nobody chose, hides part of each of a source's episodes."""
    episode_slots = simulator.source.episode_slots
    whose = "source" if simulator.source.terminates else "trace"
    if limit in (EPISODE_SLOTS, FEEDBACK_SLOTS) and limit < episode_slots < math.inf:
        warnings.warn(
            f"the {whose}'s episodes have {episode_slots} slots, and only the first {limit} of each are played: "
            f"pass max_episode_steps={episode_slots} (--slots)",
            stacklevel=3,
        )


def register_all() -> None:
    """Add every id to Gymnasium's registry."""
    for env_id, settings in PRESETS.items():
        slots = FEEDBACK_SLOTS if "feedback" in settings else EPISODE_SLOTS
        gym.register(
            env_id,
            entry_point="starris_env:StarRISEnv",
            vector_entry_point="starris_env:StarRISVectorEnv",
            max_episode_steps=LONGEST_FLIGHT if env_id == FLIGHT_ID else slots,  # a flight ends by itself
            kwargs=settings,
        )
    gym.register(COMPACT_ID, entry_point="starris_env.compact:make_compact_env", max_episode_steps=EPISODE_SLOTS)
