"""The speed and memory targets, each as a ratio of two measurements from one run. Use an idle machine."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import psutil
import torch

import agents
import baselines
from starris_env import Config, record_trace
from starris_env.problem.objectives import FAIR_OBJECTIVES
from starris_lab.figures.results.tables import machine_text, markdown_table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from own_systems import CELLS
from problems import SYSTEMS, slowest_user

ENV = "starris_env:StarRIS-FD-v0"
MULTI_USER = {"full duplex": "StarRIS-FD-MultiUser-v0", "downlink": "StarRIS-Downlink-v0"}
FEEDBACK = {"Pilots": 2, "Blind": 2, "Tracking": 5}  # and the target for a step
FLIGHT = "StarRIS-Flight-v0"
OWN = "StarRIS-Own-v0"
REPEATS = 7
STEPS = 3000
SOLVERS = ("oracle-es", "oracle-ms", "multistart")


def turned(hops, controls):
    return hops.replace(ap_to_surface=hops.ap_to_surface * hops.xp.cos(controls["turn"])[..., None])


PROBLEMS = {
    "max-min with zero-forcing": {"objective": "max-min"},
    "energy efficiency with RSMA": {"objective": "energy-efficiency", "access": "rsma", "joint": True},
    "a user's function with NOMA": {"objective": slowest_user, "access": "noma", "joint": True},
}


PLACED = {"ap_at_m": (40, 25, 3), "surfaces_at_m": [(0, 0, 3)], "surfaces_facing_deg": [0]}
PLACED["downlink_at_m"] = [(8, 3, 1.5), (9, -4, 1.5), (-7, 5, 1.5), (-10, -2, 1.5)]
TWO = PLACED | {"surfaces_at_m": [(0, 0, 3), (2, 12, 3)], "surfaces_facing_deg": [0, 0], "joint": True}
# Downlinks with the targets for a step and for `multistart`.
KINDS_OF_LINK = {
    "one placed surface": (PLACED, 3, 1000),
    "two surfaces": (TWO, 15, 5000),
    "an active surface": (SYSTEMS["active"] | {"joint": True}, 15, 5000),
    "controls and constraints": (SYSTEMS["harvesting"] | {"controls": {"split": 4}, "joint": True}, 20, 5000),
    "a channel map": ({"controls": {"turn": 1}, "channel_map": turned, "joint": True}, 20, 15000),
}
ASSISTED = {"num_elements": 32, "joint": True, "objective": "energy-efficiency"}
GROWING = ("two surfaces", "an active surface")
HARDWARE = {"phase_bits": 2, "coupled_phases": True, "lossy_amplitude": True}


def link_solver(settings, env_id=MULTI_USER["downlink"], slots=64):
    envs = gym.make_vec(env_id, slots, **settings)
    envs.reset(seed=0)
    return lambda: baselines.solve(envs.channels, "multistart", config=envs.config), slots


def cells_of(num_elements):
    return CELLS | {"num_elements": num_elements}


def stepper(env_id, steps=STEPS, wrapper=lambda env: env, **settings):
    env = wrapper(gym.make(env_id, **settings))
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(10)]

    def work():
        for step in range(steps):
            if any(env.step(actions[step % 10])[2:4]):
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


def multi_user_solver(env_id, method, slots=64, num_elements=64, **options):
    channels = record_trace(env_id, episodes=slots, slots=1, num_elements=num_elements)
    return lambda: baselines.solve(channels, method, min_rates=1, **options), slots


def share_of_quick(env_id):
    """What the quick effort earns of the default one."""
    quick, best = (multi_user_solver(env_id, "multistart", 256, effort=each)[0]() for each in ("quick", "default"))
    return quick.weighted_sum_rate.mean() / best.weighted_sum_rate.mean()


def decider(decide, env_id=ENV):
    env = gym.make(env_id)
    observations = [env.reset(seed=seed)[0] for seed in range(300)]
    return lambda: [decide(observation) for observation in observations], len(observations)


def exported(agent):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        agents.export_onnx(agent, Path(folder) / "agent.onnx")
        session = onnxruntime.InferenceSession(Path(folder) / "agent.onnx", options)
    name = session.get_inputs()[0].name
    return lambda observation: session.run(None, {name: observation[None]})


def assisted_stepper(settings, steps):
    """In a batch of 64, under small random actions."""
    envs = baselines.make_assisted_vec_env(MULTI_USER["full duplex"], 64, seed=0, **ASSISTED | settings)
    envs.reset()
    actions = np.random.default_rng(0).normal(0, 0.2, (64, *envs.action_space.shape))
    return lambda: [envs.step(actions) for _ in range(steps)], 64 * steps


def starter(env_id):
    code = f"import gymnasium as g; e = g.make({env_id!r}); e.reset(seed=0); e.step(e.action_space.sample())"
    return lambda: subprocess.run([sys.executable, "-c", code], check=True), 1


def replayer(name, env_id):
    """A baseline through one episode. It is shown the observations of its own first play."""
    env = gym.make(env_id)
    policy, seen = baselines.solver_policy(name, env.unwrapped.config), [env.reset(seed=0)[0]]
    while len(seen) < env.unwrapped.simulator.whole_episode_slots:
        seen.append(env.step(policy(seen[-1]))[0])
    return lambda: (policy.reset(), [policy(observation) for observation in seen]), len(seen)


def seconds(work, units):
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) / units


def paired_times(top, bottom):
    """Seconds for each unit of two jobs, in the turn whose ratio is the median.

    A machine's speed can change by half within seconds, so `bottom` is timed just before and just after `top`.
    """
    turns, before = [], seconds(*bottom)
    while len(turns) < (3 if turns and turns[0][0] * top[1] > 1.5 else REPEATS):  # a long job evens itself out
        own, after = seconds(*top), seconds(*bottom)
        turns.append((own, (before + after) / 2))
        before = after
    return sorted(turns, key=lambda turn: turn[0] / turn[1])[len(turns) // 2]


def peak_bytes(work):
    """Peak of Python's, NumPy's and Numba's allocations."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def torch_peak_bytes(work):
    """Peak of torch's allocations, which `tracemalloc` does not see."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        work()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return np.cumsum([event.nbytes() for event in events]).max()


def resident_growth():
    work, process = stepper(ENV, 100_000)[0], psutil.Process()
    work()
    before = process.memory_info().rss
    for _ in range(5):
        work()
    return process.memory_info().rss / before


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
    for oracle in ("oracle-es", "oracle-ms"):
        jobs |= {oracle: solver(oracle, 2048), f"{oracle} 640": solver(oracle, 2048, 640)}
    torch.set_num_threads(1)
    agent, full_duplex = agents.pretrained(ENV), MULTI_USER["full duplex"]
    jobs |= {
        "mobile": stepper("StarRIS-FD-Mobile-v0"),
        "oracle policy": decider(baselines.solver_policy("oracle-es", Config())),
        "oracle info": stepper(ENV, wrapper=baselines.OracleInfo),
        "onnx": decider(exported(agent)),
        "evaluate": (lambda: baselines.evaluate({"agent": agent}, sca_slots=0), 2000),
        "multi-user step 640": stepper(full_duplex, 500, num_elements=640),
        "multistart 640": multi_user_solver(full_duplex, "multistart", num_elements=640),
    }
    for kind, env_id in MULTI_USER.items():
        quick = baselines.solver_policy("multistart", gym.make(env_id).unwrapped.config, effort="quick")
        jobs |= {
            f"step, {kind}": stepper(env_id),
            f"multistart, {kind}": multi_user_solver(env_id, "multistart"),
            f"quick, {kind}": multi_user_solver(env_id, "multistart", 512, effort="quick"),
            f"quick policy, {kind}": decider(quick, env_id),
        }
    jobs |= {name: stepper(full_duplex, 500, **settings) for name, settings in PROBLEMS.items()}
    for name in FEEDBACK:
        env_id = f"StarRIS-FD-{name}-v0"
        jobs |= {name: stepper(env_id), f"dither, {name}": replayer("dither", env_id)}
    jobs |= {"flight": stepper(FLIGHT, 600), "solved link": stepper(FLIGHT, 240, baselines.SolvedLink)}
    jobs["planner"] = replayer("planner", FLIGHT)[0], 1
    jobs["own multistart"] = multi_user_solver(full_duplex, "multistart", objective=slowest_user, joint=True)
    for objective in FAIR_OBJECTIVES:
        jobs[objective] = multi_user_solver(full_duplex, "multistart", objective=objective, joint=True)
    jobs["hardware multistart"] = multi_user_solver(full_duplex, "multistart", **HARDWARE)
    for name, (settings, *_) in KINDS_OF_LINK.items():
        jobs |= {name: stepper(MULTI_USER["downlink"], 500, **settings), f"multistart, {name}": link_solver(settings)}
    for name in GROWING:
        jobs[f"{name} 640"] = stepper(MULTI_USER["downlink"], 500, num_elements=640, **KINDS_OF_LINK[name][0])
    for suffix, count in (("", 64), (" 640", 640)):
        jobs[f"cells{suffix}"] = stepper(OWN, 500, **cells_of(count))
        jobs[f"multistart on cells{suffix}"] = link_solver(cells_of(count), OWN, slots=8)
    jobs["assisted"] = stepper(full_duplex, 100, baselines.Assisted, **ASSISTED)
    jobs["assisted, compiled"] = assisted_stepper({}, 5)
    jobs["assisted, general"] = assisted_stepper({"access": "noma"}, 1)
    jobs["multistart, cells"] = link_solver(CELLS, OWN)
    jobs |= {"multi-user step": jobs["step, full duplex"], "multistart": jobs["multistart, full duplex"]}
    for work, _ in jobs.values():  # to compile it
        work()
    memory = {name: peak_bytes(work) for name, (work, _) in jobs.items() if name.removesuffix(" 640") in SOLVERS}
    links = {"step": (ENV, {}), "multi-user step": (full_duplex, {})}
    for name, (env_id, more) in (links | {n: (MULTI_USER["downlink"], KINDS_OF_LINK[n][0]) for n in GROWING}).items():
        for suffix, count in (("", 64), (" 640", 640)):
            memory[name + suffix] = peak_bytes(
                lambda e=env_id, m=count, s=more: stepper(e, 200, num_elements=m, **s)[0]()
            )

    for suffix, count in (("", 64), (" 640", 640)):
        memory[f"cells{suffix}"] = peak_bytes(lambda m=count: stepper(OWN, 200, **cells_of(m))[0]())
        solve, _ = link_solver(cells_of(count), OWN, slots=1)
        memory[f"multistart on cells{suffix}"] = peak_bytes(solve) + torch_peak_bytes(solve)

    missed = []

    def row(what, ratio, target, least=False):
        met = ratio >= target if least else ratio <= target
        missed.extend([what] * (not met))
        value = f"{ratio:,.2f}" if ratio < 10 else f"{ratio:,.1f}" if ratio < 100 else f"{ratio:,.0f}"
        return [what, value + ", **missed**" * (not met), "at least " * least + f"{target:,}"]

    def timed(what, top, bottom, target, least=False):
        above, below = paired_times(jobs[top], jobs[bottom])
        return row(what, above / below, target, least)

    def in_steps(what, job, target):
        return timed(what, job, "pendulum", target)

    steps = [
        in_steps("the single link", "step", 2),
        in_steps("with `OracleInfo`", "oracle info", 6),
        in_steps("Mobile", "mobile", 4),
        *(in_steps(name, name, most) for name, most in FEEDBACK.items()),
        *(in_steps(f"several users, {kind}", f"step, {kind}", 3) for kind in MULTI_USER),
        *(in_steps(name, name, 15) for name in PROBLEMS),
        *(in_steps(name, name, most) for name, (_, most, _) in KINDS_OF_LINK.items()),
        in_steps("an own system, `cells`", "cells", 30),
        in_steps("Flight", "flight", 20),
        in_steps("Flight behind `SolvedLink`", "solved link", 100),
    ]
    batches = [
        in_steps("`oracle-es`", "oracle-es", 5),
        in_steps("`evaluate` of the shipped ES agent", "evaluate", 20),
        *(in_steps(f"`multistart`, {kind}", f"multistart, {kind}", 1000) for kind in MULTI_USER),
        *(
            in_steps(f"quick `multistart`, {kind}, at {share_of_quick(env_id):.1%}", f"quick, {kind}", 100)
            for kind, env_id in MULTI_USER.items()
        ),
        *(in_steps(f"`multistart`, {objective}", objective, 500) for objective in FAIR_OBJECTIVES),
        in_steps("`multistart`, a user's function", "own multistart", 5000),
        in_steps("`multistart`, real hardware", "hardware multistart", 5000),
        *(in_steps(f"`multistart`, {name}", f"multistart, {name}", most) for name, (*_, most) in KINDS_OF_LINK.items()),
        in_steps("`multistart`, an own system, `cells`, at M = 32", "multistart, cells", 5000),
        in_steps("a step behind `Assisted` at M = 32, with the compiled solver", "assisted, compiled", 100),
        in_steps("the same with the general solver, under NOMA", "assisted, general", 1200),
    ]
    decisions = [
        in_steps("`oracle-es`", "oracle policy", 6),
        in_steps("the shipped ES agent on ONNX Runtime", "onnx", 20),
        *(in_steps(f"quick `multistart`, {kind}", f"quick policy, {kind}", 35) for kind in MULTI_USER),
        *(in_steps(f"`dither`, {name}", f"dither, {name}", 20) for name in FEEDBACK),
        in_steps("a step behind `Assisted` at M = 32, with the compiled solver", "assisted", 300),
        in_steps("`planner`, a whole flight", "planner", 300_000),
    ]
    scaling = ("step", "multi-user step", *GROWING, "cells", *SOLVERS, "multistart on cells")
    growth = [
        [*timed(name, f"{name} 640", name, 12)[:2], *row(name, memory[f"{name} 640"] / memory[name], 12)[1:]]
        for name in scaling
    ]
    others = [
        timed("a slot of 256 native envs, over drawing 514 normals", "vector", "draw", 2),
        timed("`sca-es` over `oracle-es`", "sca-es", "oracle-es", 200, least=True),
        timed("`sca-ms` over `oracle-ms`", "sca-ms", "oracle-ms", 200, least=True),
        timed("import, make and first step, over Pendulum's", "start", "start pendulum", 8),
        row("resident memory after 600,000 steps, over 100,000", resident_growth(), 1.01),
    ]
    pendulum_us = 1e6 * np.median([seconds(*jobs["pendulum"]) for _ in range(REPEATS)])
    print(f"On {machine_text()}, where a Pendulum step takes {pendulum_us:.0f} µs:")
    for title, heads, rows in (
        ("A step", ["env", "Pendulum steps"], steps),
        ("A slot in a batch", ["method", "Pendulum steps"], batches),
        ("One observation", ["policy", "Pendulum steps"], decisions),
        ("Ten times the elements", ["job", "time", "memory"], growth),
        ("Other ratios", ["job", "ratio"], others),
    ):
        print(f"\n## {title}\n\n{markdown_table([[*heads, 'limit'], *rows])}")
    return len(missed)


if __name__ == "__main__":
    sys.exit(main())
