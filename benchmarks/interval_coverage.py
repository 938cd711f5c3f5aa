"""How often the score's 95 % interval holds the true score, for each shipped agent of the single link.

The true score is that of a pool of 2,000 episodes. Each trial draws its episodes from the pool with replacement.
"""

import numpy as np

import agents
import baselines
from baselines.scoring.report import estimate

POOL, SLOTS, TRIALS = 2000, 10, 4000
SIZES = (5, 20, 100)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print(f"| agent | {' | '.join(f'{size} episodes' for size in SIZES)} |\n|---|{'---:|' * len(SIZES)}")
    for name in ("FD", "FD-MS", "FD-Compact", "FD-Delayed", "FD-Hardware", "FD-Mobile"):
        env_id = f"StarRIS-{name}-v0"
        keywords = {"episodes": POOL, "max_episode_steps": SLOTS, "sca_slots": 0, "split": "validation"}
        rows = baselines.evaluate({"agent": agents.pretrained(env_id)}, env_id, **keywords).rows
        pool = np.array([(row["served_rate"], row["reference_rate"]) for row in rows])
        true, shares = np.divide(*pool.mean(axis=0)), []
        for size in SIZES:
            trials = [estimate(*rng.choice(pool, size).T) for _ in range(TRIALS)]
            shares.append(np.mean([abs(mean - true) <= margin for mean, margin in trials]))
        print(f"| `{env_id}` | {' | '.join(f'{share:.1%}' for share in shares)} |")
