"""The speed and memory targets, each as a ratio of two measurements from one run. Use an idle machine."""

import subprocess
import sys
import time
import tracemalloc

import gymnasium as gym
import numpy as np
import psutil

import baselines
from starris_env import Config, record_trace
from starris_lab.figures.results_page import machine_text, markdown_table

ENV = "starris_env:StarRIS-FD-v0"
REPEATS = 7
STEPS = 3000


def stepper(env_id, steps=STEPS, **settings):
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(10)]

    def work():
        for step in range(steps):
            if env.step(actions[step % 10])[3]:
                env.reset()

    return work, steps


def vector_stepper():
    env = gym.make_vec(ENV, 256)
    env.reset(seed=0)
    actions = env.action_space.sample()

    def work():
        for _ in range(101):  # an episode and its reset
            env.step(actions)

    return work, 256 * 100


def drawer():
    rng, out = np.random.default_rng(0), np.empty((256, 514), np.float32)
    return lambda: [rng.standard_normal(dtype=np.float32, out=out) for _ in range(20)], 256 * 20


def solver(method, slots, num_elements=64):
    channels = record_trace(episodes=slots, slots=1, num_elements=num_elements)
    return lambda: baselines.solve(channels, method, min_rates=Config().floors), slots


def starter(env_id):
    code = f"import gymnasium as g; e = g.make({env_id!r}); e.reset(seed=0); e.step(e.action_space.sample())"
    return lambda: subprocess.run([sys.executable, "-c", code], check=True), 1


def median_times(jobs):
    """Seconds for each unit of each job. The jobs take turns, so that a slow spell hits all alike."""
    times = {name: [] for name in jobs}
    for _ in range(REPEATS + 1):
        for name, (work, units) in jobs.items():
            started = time.perf_counter()
            work()
            times[name].append((time.perf_counter() - started) / units)
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def peak_bytes(work):
    """Peak of Python's, NumPy's and Numba's allocations."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident_growth():
    work, process = stepper(ENV, 100_000)[0], psutil.Process()
    work()
    before = process.memory_info().rss
    for _ in range(5):
        work()
    return process.memory_info().rss, before


def main():
    jobs = {
        "pendulum": stepper("Pendulum-v1"),
        "step": stepper(ENV),
        "step 640": stepper(ENV, num_elements=640),
        "vector": vector_stepper(),
        "draw": drawer(),
        "sca-es": solver("sca-es", 30),
        "sca-ms": solver("sca-ms", 8),
        "start": starter(ENV),
        "start pendulum": starter("Pendulum-v1"),
    }
    memory = {
        "step": peak_bytes(lambda: stepper(ENV, 200)[0]()),
        "step 640": peak_bytes(lambda: stepper(ENV, 200, num_elements=640)[0]()),
    }
    for oracle in ("oracle-es", "oracle-ms"):
        jobs |= {oracle: solver(oracle, 2048), f"{oracle} 640": solver(oracle, 2048, 640)}
    t = median_times(jobs)
    memory |= {name: peak_bytes(work) for name, (work, _) in jobs.items() if name.startswith("oracle")}

    def timed(what, top, bottom, relation, target):
        shown = (f"{t[name] * 1e6:,.1f} µs" if t[name] < 1e-3 else f"{t[name] * 1e3:,.0f} ms" for name in (top, bottom))
        return what, " / ".join(shown), t[top] / t[bottom], relation, target

    def sized(what, top, bottom, target):
        return what, f"{top / 1024:,.0f} KiB / {bottom / 1024:,.0f} KiB", top / bottom, "≤", target

    scaling = ("step", "oracle-es", "oracle-ms")
    rows = [
        timed("`step` / `Pendulum-v1` step", "step", "pendulum", "≤", 2),
        timed("slot of 256 native envs / drawing 514 normals", "vector", "draw", "≤", 2),
        timed("`sca-es` / `oracle-es`, a slot", "sca-es", "oracle-es", "≥", 200),
        timed("`oracle-es`, a slot / `Pendulum-v1` step", "oracle-es", "pendulum", "≤", 5),
        timed("`sca-ms` / `oracle-ms`, a slot", "sca-ms", "oracle-ms", "≥", 200),
        *(timed(f"`{name}` time, M = 640 / 64", f"{name} 640", name, "≤", 12) for name in scaling),
        *(sized(f"`{name}` memory, M = 640 / 64", memory[f"{name} 640"], memory[name], 12) for name in scaling),
        timed("import, make and first step / the same for `Pendulum-v1`", "start", "start pendulum", "≤", 6),
        sized("resident memory after 600,000 / 100,000 steps", *resident_growth(), 1.01),
    ]
    table, missed = [["ratio", "measured", "value", "target", "met"]], 0
    for what, measured, ratio, relation, target in rows:
        met = ratio <= target if relation == "≤" else ratio >= target
        missed += not met
        table.append(
            [
                what,
                measured,
                f"{ratio:,.2f}" if ratio < 100 else f"{ratio:,.0f}",
                f"{relation} {target}",
                "yes" if met else "NO",
            ]
        )
    print(f"On {machine_text()}:\n\n{markdown_table(table)}")
    return missed


if __name__ == "__main__":
    sys.exit(main())
