"""What the multi-user solvers earn and cost. Times are of one core.

An optional argument is an npz file of `MultiUserChannels` fields and `weights`, solved jointly and without floors.
"""

import math
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

from baselines import solve
from baselines.multi_user.multistart.tournament import EFFORTS
from starris_env import Config, MultiUserChannels, record_trace

CASES = Path(__file__).parent.parent / "tests" / "data" / "multiuser"
FULL_DUPLEX, DOWNLINK = "StarRIS-FD-MultiUser-v0", "StarRIS-Downlink-v0"
KINDS = {  # the settings that draw new slots of each kind of reference case
    "full_duplex": (FULL_DUPLEX, {}),
    "downlink": (DOWNLINK, {}),
    "binding_floors": (FULL_DUPLEX, {}),
    "both_sides": (FULL_DUPLEX, {"downlink_sides": (0, 1), "uplink_sides": (0, 1)}),
    "low_power": (FULL_DUPLEX, {"ap_power_dbm": 6, "user_power_dbm": 3}),
    "more_users_than_antennas": (DOWNLINK, {"downlink_sides": (0, 0, 0, 1, 1, 1)}),
    "small_surface": (FULL_DUPLEX, {"num_elements": 8, "num_antennas": 2}),
    "strong_self_interference": (FULL_DUPLEX, {"self_interference_db": -80}),
}
DEFAULT_KINDS = ("full_duplex", "downlink")
BUDGETS = [("multistart", {"effort": effort}) for effort in EFFORTS] + [
    ("wmmse", {"iterations": iterations}) for iterations in (3, 5, 10, 15, 30, 100, 300)
]


def new_slots(kind, slots, **settings):
    env, own = KINDS[kind]
    return record_trace(env, episodes=slots, slots=1, seed=1000, **own, **settings).flat()


def load(path):
    """The channels in an npz file, and its other arrays."""
    arrays = dict(np.load(path))
    fields = [name for name in arrays if name in MultiUserChannels.AXES or name.endswith("_sides")]
    return MultiUserChannels(**{name: arrays.pop(name) for name in fields}), arrays


def earned(channels, method="multistart", **options):
    return solve(channels, method, **options).weighted_sum_rate


def best_known(channels, **goal):
    """The best of two thorough runs, whose starts are not the default's."""
    return np.maximum(*(earned(channels, effort="thorough", seed=seed, **goal) for seed in (1, 2)))


def on_one_core(work):
    with (
        mock.patch("baselines.core.threads.core_count", lambda: 1),
        mock.patch("baselines.multi_user.engines.core_count", lambda: 1),
    ):
        start = time.process_time()
        result = work()
        return result, time.process_time() - start


def timed(channels, method, **options):
    """What the slots earn, and the seconds that one takes."""
    runs = [on_one_core(lambda: earned(channels, method, **options)) for _ in range(2)]
    return runs[0][0], min(seconds for _, seconds in runs) / channels.shape[0]


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def quality():
    row("kind", "reference cases", "joint", "new slots", "joint")
    for kind in KINDS:
        (channels, case), fresh = load(CASES / f"{kind}.npz"), new_slots(kind, 100 if kind in DEFAULT_KINDS else 30)
        goal = {"weights": case["weights"], "min_rates": case["min_rates"]}
        shares = [
            earned(channels, joint=joint, **goal).mean() / case[best].mean()
            for joint, best in ((False, "best_surface_only"), (True, "best_joint"))
        ]
        for joint in (False, True):
            found = earned(fresh, joint=joint, **goal)
            shares.append(found.mean() / np.maximum(found, best_known(fresh, joint=joint, **goal)).mean())
        row(f"`{kind}`", *(f"{100 * share:.2f}" for share in shares))


def budgets():
    slots = [new_slots(kind, 64) for kind in DEFAULT_KINDS]
    best = [best_known(channels, min_rates=1).mean() for channels in slots]
    row("method", "full duplex", "ms", "downlink", "ms")
    for method, options in BUDGETS:
        cells = []
        for channels, reference in zip(slots, best, strict=True):
            found, seconds = timed(channels, method, min_rates=1, **options)
            cells += [f"{100 * found.mean() / reference:.2f}", f"{1e3 * seconds:.2f}"]
        row(f"`{method}`, {next(iter(options.values()))}", *cells)
    env = gym.make("Pendulum-v1")
    env.reset(seed=0)
    action = np.zeros(1, np.float32)
    seconds = on_one_core(lambda: [env.step(action) for _ in range(10_000)])[1]
    print(f"a Pendulum-v1 step: {100 * seconds:.1f} µs")


def scaling():
    for kind in DEFAULT_KINDS:
        for method, options in (("multistart", {}), ("multistart", {"effort": "quick"}), ("wmmse", {})):
            costs = []
            for count in (64, 640):
                channels = new_slots(kind, 16, num_elements=count)
                seconds = timed(channels, method, min_rates=1, **options)[1]
                tracemalloc.start()
                earned(channels[0], method, min_rates=1, **options)
                costs.append((seconds, tracemalloc.get_traced_memory()[1]))
                tracemalloc.stop()
            slower, larger = np.divide(costs[1], costs[0])
            print(f"{kind}, {method} {options}, M = 640 over 64: time {slower:.1f}, a slot's memory {larger:.1f}")


def single_link():
    channels, floors = record_trace(episodes=1000, slots=1), Config().floors
    for protocol in ("es", "ms"):
        gaps = earned(channels, f"oracle-{protocol}", min_rates=floors)
        gaps -= earned(channels, min_rates=floors, protocol=protocol)
        print(
            f"below oracle-{protocol} on 1,000 default slots: mean {gaps.mean():.1e}, worst {gaps.max():.1e} bit/s/Hz"
        )


def own_data(path):
    channels, case = load(path)
    for method in ("multistart", "wmmse"):
        found = earned(channels, method, weights=case["weights"], joint=True)
        print(f"{Path(path).name}, {method}: {found.mean() * math.log(2):.4f} nats")


if __name__ == "__main__":
    quality()
    budgets()
    scaling()
    single_link()
    for path in sys.argv[1:]:
        own_data(path)
