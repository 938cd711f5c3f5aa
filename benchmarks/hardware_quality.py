"""`oracle-hardware` against `search` and its own proven bound, on the Hardware task and on other hardware."""

import time
from typing import Any

import numpy as np

import baselines
from baselines.core.seeds import episode_seeds
from starris_env import StarRISVectorEnv

TASK = {"protocol": "es", "phase_bits": 2, "coupled_phases": True, "lossy_amplitude": True}
TASK_SLOTS, OTHER_SLOTS = 500, 10
OTHERS = [
    {"protocol": protocol, "phase_bits": bits, "coupled_phases": coupled, "lossy_amplitude": lossy}
    for protocol, coupled in (("es", False), ("es", True), ("ms", False))
    for bits in (1, 2, 4, None)
    for lossy in (False, True)
    if not (coupled and bits == 1)
]


def measure(hardware: dict[str, Any], slots: int) -> str:
    """One line of figures, from the first slot of this many test episodes."""
    env, seed = StarRISVectorEnv(slots, **hardware), episode_seeds("test", 0, 1)[0]
    policies = [baselines.solver_policy(name, env.config) for name in ("oracle-hardware", "search")]
    observations, _ = env.reset(seed=seed)
    for policy in policies:
        policy(observations[0])  # compile before the clock counts
    actions, times = np.empty((2, *env.action_space.shape), np.float32), np.zeros(2)
    for slot, observation in enumerate(observations):
        for index, policy in enumerate(policies):  # in turns, so that both meet the same load on the machine
            started = time.process_time()
            actions[index, slot] = policy(observation)
            times[index] += (time.process_time() - started) / slots
    rewards = []
    for played in actions:
        env.reset(seed=seed)
        rewards.append(env.step(played)[1])
    env.reset(seed=seed)
    found = baselines.solve(env.channels, "oracle-hardware", min_rates=env.config.floors, certify=True, **hardware)
    gaps, gains = 1 - found.weighted_sum_rate / found.upper_bound, rewards[0] - rewards[1]
    spread = 1.96 * gains.std(ddof=1) / slots**0.5
    return (
        f"reward {rewards[0].mean():.3f}, {gains.mean():+.3f} ± {spread:.3f} over search, "
        f"in {1e3 * times[0]:.1f} ms, {times[0] / times[1]:.2f} of its time; "
        f"below the bound by {gaps.mean():.2%} on average and {gaps.max():.2%} at worst"
    )


if __name__ == "__main__":
    print(f"the Hardware task, {TASK_SLOTS} slots: {measure(TASK, TASK_SLOTS)}")
    for hardware in OTHERS:
        effects = [name for name in ("coupled_phases", "lossy_amplitude") if hardware[name]]
        label = ", ".join([hardware["protocol"], f"phase_bits={hardware['phase_bits']}", *effects])
        print(f"{label}: {measure(hardware, OTHER_SLOTS)}", flush=True)
