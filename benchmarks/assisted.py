"""Stock RL behind `Assisted` on many problems, beside the zero action and the same algorithm on the raw action.

Each run takes one core, with the recipe of `starris train`. It is kept in build/assisted/, and a run that is there is
not trained again. The recipes were chosen on validation seeds, which `--split validation` scores on.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import agents
import baselines
from starris_env.files import storage
from starris_lab.figures.results.tables import markdown_table
from starris_lab.figures.style import figure

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from own_systems import CELLS
from problems import SYSTEMS, split_rates

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "build" / "assisted"
DOWN, BOTH = "StarRIS-Downlink-v0", "StarRIS-FD-MultiUser-v0"
JOINT = {"num_elements": 32, "joint": True}
EPISODES = 128  # of one slot each


def rounds_a_second(link):
    """The offloading recipe of docs/recipes.md, in megabits."""
    sent = link.controls["offloaded"]
    at_home = (1 - sent) / 2
    away = sent / (link.rates + 1e-6) + sent / 20
    return link.xp.min(1 / link.xp.maximum(at_home, away), axis=-1)


def a_microwatt(link):
    """The power transfer recipe of that page."""
    heard_w = link.xp.sum(link.heard, axis=-1) * 10 ** (link.config.noise_dbm / 10 - 3)
    return 0.7 * (1 - link.controls["split"]) * heard_w / 1e-6 - 1


def least_dbm(link):
    return -10 * link.xp.log10(1000 * link.radiated_watts + 1e-12)


class Case(NamedTuple):
    env_id: str
    settings: dict
    algorithms: tuple = ("ppo",)


ALL = ("ppo", "sac", "ddpg")
UPLINK = {"downlink_sides": (), "uplink_sides": (0, 1, 1), "min_rates": 0}
NEAR = {"ap_surface_m": 4, "user_range_m": (1, 2), "ap_power_dbm": 40, "noise_dbm": -50, "downlink_sides": (0, 1)}
HARVESTING = {"controls": {"split": 2}, "access": split_rates, "constraints": a_microwatt}
CASES = {
    "max-min": Case(DOWN, JOINT | {"objective": "max-min"}, ALL),
    "max-min-fd": Case(BOTH, JOINT | {"objective": "max-min"}, ALL),
    "efficiency": Case(DOWN, JOINT | {"objective": "energy-efficiency"}, ALL),
    "efficiency-fd": Case(BOTH, JOINT | {"objective": "energy-efficiency"}, ALL),
    "offloading": Case(BOTH, JOINT | UPLINK | {"controls": {"offloaded": 3}, "objective": rounds_a_second}, ALL),
    "least-power": Case(DOWN, JOINT | {"objective": least_dbm, "min_rates": 2, "qos_penalty": 50}, ALL),
    "power-transfer": Case(DOWN, JOINT | NEAR | HARVESTING),
    "secrecy": Case(DOWN, JOINT | {"objective": "secrecy", "eavesdroppers": (3,), "min_rates": 0}),
    "noma": Case(DOWN, JOINT | {"access": "noma"}),
    "rsma": Case(DOWN, JOINT | {"access": "rsma"}),
    "two-bits": Case(DOWN, JOINT | {"phase_bits": 2}),
    "sensing": Case(DOWN, JOINT | SYSTEMS["sensing"]),
    "cells": Case("StarRIS-Own-v0", CELLS, ("dqn",)),
}


def scored(name, policy, case, split):
    """A policy's means, which are kept under this name."""
    path = FOLDER / f"{name}-{split}.json"
    if not path.exists():
        env = gym.make(case.env_id, max_episode_steps=1, **case.settings)
        report = baselines.evaluate({"": policy}, env, episodes=EPISODES, split=split, score=False)
        served = [row.get("objective", row["weighted_sum_rate"]) * row["qos_met"] for row in report.rows]
        means = {column: report.estimate("", column).mean for column in ("reward", "qos_met", "decision_s")}
        storage.write_json(path, means | {"served": float(np.mean(served))})
    return json.loads(path.read_text("utf-8"))


def trained(name, algorithm, policy, seed):
    case = CASES[name]
    folder = FOLDER / f"{name}-{algorithm}-{policy}-{seed}"
    return agents.train(folder, case.env_id, algo=algorithm, policy=policy, seed=seed, resume=True, **case.settings)


def against(found, reference):
    """The score; or where the objective is minus a power in dBm, the extra power and the share of slots served."""
    if reference["served"] > 0:
        return f"{100 * found['served'] / reference['served']:.1f}"
    extra_db = reference["served"] / reference["qos_met"] - found["served"] / max(found["qos_met"], 1e-9)
    return f"{extra_db:+.1f} dB in {found['qos_met'] / reference['qos_met']:.0%}" if found["qos_met"] else "never met"


def mean_over_seeds(name, algorithm, policy, flags):
    """The runs, and the means of their figures."""
    runs = [trained(name, algorithm, policy, seed) for seed in flags.seeds]
    labels = [f"{name}-{algorithm}-{policy}-{seed}" for seed in flags.seeds]
    found = [scored(label, run, CASES[name], flags.split) for label, run in zip(labels, runs, strict=True)]
    return runs, {key: np.mean([each[key] for each in found]) for key in found[0]}


def row(name, algorithm, flags):
    """The cells of the table, and each run's learning curve."""
    case = CASES[name]
    reference = scored(f"{name}-multistart", "multistart", case, flags.split)
    runs, learned = mean_over_seeds(name, algorithm, "assisted", flags)
    zero = scored(f"{name}-zero", ("zero-action", {"chooses": runs[0].info["chooses"]}), case, flags.split)
    raw = ""
    if algorithm != "dqn" and not flags.no_raw:  # the raw action is continuous
        raw = against(mean_over_seeds(name, algorithm, "mlp", flags)[1], reference)
    curves = [run.info["training"]["curve"] for run in runs]
    minutes = max(curve[-1]["seconds"] for curve in curves) / 60
    decisions = f"{1000 * learned['decision_s']:.1f} and {1000 * reference['decision_s']:.0f}"
    cells = [name, algorithm.upper(), against(learned, reference), against(zero, reference), raw]
    return [*cells, f"{minutes:.1f}", decisions], curves


def draw(curves):
    """A panel for each problem, with each algorithm's mean reward on validation seeds."""
    names = list(dict.fromkeys(name for name, _ in curves))
    with figure([ROOT / "docs" / "assisted.png"], 7.2, 6.4) as made:
        panels = dict(zip(names, made.subplots(4, 4).flat, strict=False))
        for (name, algorithm), runs in curves.items():
            thousands = [point["steps"] / 1000 for point in runs[0]]
            rewards = np.mean([[point["reward"] for point in run] for run in runs], axis=0)
            panels[name].plot(thousands, rewards, label=algorithm.upper())
        for axes in made.axes[len(names) :]:
            axes.remove()
        for name, axes in panels.items():
            axes.set(title=name, xlabel="thousand steps")
            axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="these problems, and no figure")
    parser.add_argument("--algorithms", nargs="+", default=[*ALL, "dqn"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", default="test")
    parser.add_argument("--no-raw", action="store_true", help="leave out the runs on the raw action")
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", ".*qos_penalty")
    FOLDER.mkdir(parents=True, exist_ok=True)

    heads = ["problem", "algorithm", "assisted", "zero action", "raw action", "minutes", "ms, and `multistart`'s"]
    rows, curves = [], {}
    for name in flags.only:
        for algorithm in [each for each in CASES[name].algorithms if each in flags.algorithms]:
            cells, curves[name, algorithm] = row(name, algorithm, flags)
            rows.append(cells)
            print(*cells, sep=" | ", file=sys.stderr, flush=True)
    print(markdown_table([heads, *rows]))
    if len(curves) == sum(len(case.algorithms) for case in CASES.values()):
        draw(curves)


if __name__ == "__main__":
    main()
