"""The public way to an `AssistedVecEnv`, which loads torch only when it is called."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from starris_env.envs.registration import DEFAULT_ID, known_id

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_assisted_vec_env(
    env: str = DEFAULT_ID, num_envs: int = 64, *, seed: int | None = None, chooses: Any = None, **settings: Any
) -> "VecEnv":
    """A monitored SB3 `VecEnv` of `Assisted` envs, which solves all its slots in one batch.

    `settings` are the keywords of `gym.make`, and `chooses` is that of `Assisted`.
    """
    from baselines.assisted.vec_env import AssistedVecEnv
    from starris_env.envs.sb3 import VecMonitor

    name = known_id(env)
    if gym.spec(name).vector_entry_point is None:
        raise ValueError(f"Assisted needs the link's own observation, which {name} does not show: use StarRIS-FD-v0")
    modes = settings.keys() & {"autoreset_mode", "vectorization_mode"}
    if modes:
        raise ValueError(f"these envs are one batch, which resets within its last step: leave out {min(modes)}")
    links: Any = gym.make_vec(name, num_envs, **settings)
    batch = AssistedVecEnv(links, chooses)
    if seed is not None:
        batch.seed(seed)
    return VecMonitor(batch)
