"""Three ranges of env seeds that never meet: training, validation and test.

SB3 seeds envs below 2³², so users' own training stays clear of the upper two. Every seed is below 10¹⁵, which a
spreadsheet holds exactly.
"""

import numpy as np

from starris_env.core import checks

MAX_EPISODES = 100_000
_FIRST = {"validation": 10**14, "test": 2 * 10**14}


def training_seed(seed: int, round_index: int) -> int:
    """The first env seed of one round of a training run; its envs take the seeds that follow."""
    return int(np.random.SeedSequence([seed, round_index]).generate_state(1, np.uint64)[0]) % 10**13


def episode_seeds(split: str, seed: int, episodes: int) -> list[int]:
    """The env seeds of set number `seed` in the "test" or "validation" range."""
    first = _FIRST[checks.one_of(*_FIRST)("split", split)] + checks.whole(0, 10**9 - 1)("seed", seed) * MAX_EPISODES
    return list(range(first, first + checks.whole(1, MAX_EPISODES)("episodes", episodes)))
