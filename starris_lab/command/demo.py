"""`starris demo`: train PPO briefly, and score it beside the paper's solvers."""

import argparse
from pathlib import Path

import agents
import baselines
from starris_env.envs.registration import DEFAULT_ID
from starris_lab.figures import style

_SOLVERS = {
    "SCA-ES": "sca-es",
    "SCA-MS": "sca-ms",
    "conventional RIS": "conventional",
    "half duplex": "hd",
    "certified optimum": "oracle-es",
}


def command(arguments: argparse.Namespace) -> None:
    steps, elements, episodes, slots = (8192, 16, 3, 2) if arguments.quick else (98_304, 64, 12, 8)
    out = Path(arguments.out)
    folder = out / f"ppo-{elements}-elements"
    print(f"1/2 Training PPO on {DEFAULT_ID} in {folder}; a run that is already there is continued.")
    print("    The first run on a machine also compiles the simulator and the solvers.", flush=True)
    trained = agents.train(folder, steps=steps, num_elements=elements, resume=True, progress=True)
    untrained = agents.train(out / f"untrained-{elements}-elements", steps=0, num_elements=elements, resume=True)

    print("2/2 Scoring it beside the solvers, on test slots that training never met.", flush=True)
    report = baselines.evaluate(
        {"PPO": trained, "PPO, untrained": untrained, **_SOLVERS},
        episodes=episodes,
        sca_slots=episodes * slots,
        progress=True,
        max_episode_steps=slots,
        num_elements=elements,
    )
    for name in ("report.json", "report.csv"):
        report.save(out / name)
    print(f"\n{report}")

    with style.figure([out / "demo.png"], 8, 2.8) as figure:
        scores, learning = figure.subplots(1, 2)
        colours = {"PPO": style.AGENT, "PPO, untrained": style.FLOOR}
        bars = [(name, report.estimate(name), colours.get(name, style.SOLVER)) for name in report.policies]
        style.draw_bars(scores, sorted(bars, key=lambda bar: -(bar[1].mean or 0)), 100)
        scores.set(xlabel="score (% of the optimum)", title=f"{DEFAULT_ID}, M = {elements}, test slots")
        curve = trained.info["training"]["curve"]
        learning.plot([p["steps"] for p in curve], [100 * p["score"] for p in curve], "o-", color=style.AGENT, ms=3)
        learning.set(xlabel="env steps", ylabel="score (%)", ylim=(0, 103), title="PPO on validation slots")
    print(f"\nThe plot is {out / 'demo.png'}, and the rows are {out / 'report.csv'}.")
