"""How close the oracles come to their proven bounds, on default slots and on seeded hard ones."""

import sys
from pathlib import Path

import numpy as np

from baselines import solve
from starris_env import Config, record_trace

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from slots import KINDS, random_goal, random_slot

HARD_SLOTS = 30_000
SIZES = (1, 2, 3, 4, 8, 16, 64, 200)

if __name__ == "__main__":
    for count in (32, 64, 128):
        channels = record_trace(episodes=1000, slots=1, num_elements=count)
        found = solve(channels, "oracle-ms", min_rates=Config().floors, certify=True)
        shares = found.weighted_sum_rate / found.upper_bound
        print(f"oracle-ms over its bound, M = {count}: mean {shares.mean():.2%}, worst {shares.min():.2%}")

    rng, gaps, shares = np.random.default_rng(0), [], []
    for index in range(HARD_SLOTS):
        slot = random_slot(rng, KINDS[index % len(KINDS)], rng.choice(SIZES), rng.uniform(-20, 50))
        goal = random_goal(rng, slot)
        es, ms = (solve(slot, method, certify=True, **goal) for method in ("oracle-es", "oracle-ms"))
        gaps.append(es.upper_bound - es.weighted_sum_rate)
        if ms.upper_bound > 0:
            shares.append(ms.weighted_sum_rate / ms.upper_bound)
    shares = np.array(shares)
    print(f"oracle-es, {HARD_SLOTS:,} hard slots: widest gap {max(gaps):.1e} bit/s/Hz")
    print(
        f"oracle-ms, those with a positive bound: {np.mean(shares >= 0.99):.1%} within 1 % of it, "
        f"{np.mean(shares == 0):.1%} with no surface found above the floors"
    )
