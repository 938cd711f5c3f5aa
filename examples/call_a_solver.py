"""Solve one slot with every method, then certify a batch."""

import baselines
import starris_env

config = starris_env.Config()
goal = {"weights": config.weights, "min_rates": config.floors}
trace = starris_env.record_trace(episodes=10, slots=100, seed=0)

for method in baselines.METHODS:
    solution = baselines.solve(trace[0, 0], method, **goal)
    print(f"{method:>12}: {solution.weighted_sum_rate:.3f} bit/s/Hz, feasible: {solution.feasible}")

best = baselines.solve(trace, "oracle-es", certify=True, **goal)
print(f"Widest gap to the proven bound in 1,000 slots: {(best.upper_bound - best.weighted_sum_rate).max():.1e}")
