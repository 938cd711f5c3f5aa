"""What release 0.2.0 learned from the call stack, kept so that its programs go on working. Do not extend it.

The supported ways need none of this: `configure` and `reset(options=...)` change a setting, and `agents.move` gives a
model another env.
"""

import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from starris_env.envs.link_view import is_setting
from starris_env.envs.registration import warn_of_time_limit
from starris_env.envs.wrappers import library_name, time_limit


def callers(kind: type, *methods: str) -> list[Any]:
    """The objects of this class that are running one of these methods, the nearest first."""
    found: list[Any] = []
    frame: Any = sys._getframe(1)
    while frame := frame.f_back:
        caller = frame.f_locals.get("self") if frame.f_code.co_name in methods else None
        if isinstance(caller, kind) and caller not in found:
            found.append(caller)
    return found


def heed_wrappers(link: Any, options: dict[str, Any]) -> None:
    """At a reset: take up settings that were assigned to a library's wrapper, where they would do nothing."""
    wrappers = [each for each in callers(gym.Wrapper, "reset") if each.unwrapped is link]
    warn_of_time_limit(time_limit(wrappers), link.simulator)
    for wrapper in wrappers:
        for name in [name for name in vars(wrapper) if is_setting(name, config=link.config)]:
            if library_name(wrapper):
                link.configure(**{name: vars(wrapper).pop(name)})
                outcome = "the link takes it from there"
            elif name.endswith(("_db", "_dbm", "_hz")) and hasattr(link, name):
                if np.array_equal(getattr(wrapper, name), options.get(name, getattr(link, name))):
                    continue
                outcome = "does not reach the link"
            else:
                continue
            warnings.warn(
                f"{name} is set on the wrapper {type(wrapper).__name__}, and {outcome}: the way to change a setting is "
                f"env.unwrapped.configure({name}=...), or a VecEnv's env_method('configure', {name}=...)",
                stacklevel=3,
            )
