"""What stands on the wrappers around a link, which the link can see only while their `reset` calls its own.

`env.snr_db = 20`, and `set_attr` in SB3's own vector envs, leave the value on the outermost wrapper. There it would do
nothing, and a curriculum would stand still without a sign.
"""

import math
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from starris_env.envs.link_view import is_setting

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "starris_env.", "baselines.")
_UNITS = ("_db", "_dbm", "_hz")  # a name like this is no wrapper's own by chance
_MAX_DEPTH = 64


def is_a_librarys(wrapper: Any) -> bool:
    """Whether a wrapper's class is Gymnasium's, SB3's or ours, and not a user's own or a subclass."""
    return type(wrapper).__module__.startswith(_LIBRARIES)


def resetting_wrappers(link: gym.Env) -> list[gym.Wrapper]:
    """The wrappers whose `reset` has led to the link's, from the inside out."""
    found: list[gym.Wrapper] = []
    frame: Any = sys._getframe(1)
    for _ in range(_MAX_DEPTH):
        if frame is None:
            break
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        if isinstance(caller, gym.Wrapper) and caller.unwrapped is link and caller not in found:
            found.append(caller)
        frame = frame.f_back
    return found


def pass_settings_on(wrappers: list[gym.Wrapper], link: Any, options: dict[str, Any]) -> None:
    """Move settings from the libraries' wrappers to the link. A user's own wrapper may use such a name itself."""
    for wrapper in wrappers:
        for name in [name for name in vars(wrapper) if is_setting(name)]:
            if is_a_librarys(wrapper):
                link.configure(**{name: vars(wrapper).pop(name)})
            elif name.endswith(_UNITS) and not np.array_equal(
                getattr(wrapper, name), options.get(name, getattr(link, name, math.nan))
            ):
                warnings.warn(
                    f"{name} is set on the wrapper {type(wrapper).__name__}, and does not reach the link: "
                    f"call env.unwrapped.configure({name}=...), or a VecEnv's env_method('configure', ...)",
                    stacklevel=2,
                )


def time_limit(wrappers: list[gym.Wrapper]) -> float:
    return min(
        (each._max_episode_steps for each in wrappers if isinstance(each, gym.wrappers.TimeLimit)), default=math.inf
    )
