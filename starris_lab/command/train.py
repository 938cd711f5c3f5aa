"""`starris train`."""

import argparse
import json
from pathlib import Path

from starris_lab.command.flags import settings_from
from starris_lab.command.importing.trace_link import link_for


def command(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)  # before torch loads, so that a typo is refused at once
    from agents.training import loop
    from agents.training.runs import Run

    names = ("env", "algo", "policy", "seed", "steps", "elements_range", "init", "chooses")
    choices = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    if arguments.resume and (Path(arguments.out) / loop.RUN_FILE).exists():
        stored = loop.read_run(arguments.out)
        choices, settings = {name: getattr(stored, name) for name in names} | choices, stored.settings | settings
    elif arguments.resume and not choices and not settings:
        loop.read_run(arguments.out)
    choices["env"], settings = link_for(choices.get("env"), settings)
    run = Run.plan(settings=settings, **choices)
    agent = loop.execute(arguments.out, run, arguments.device, arguments.resume, arguments.overwrite, progress=True)
    curve = agent.info["training"]["curve"]
    best = max(curve, key=lambda point: point["reward"])
    if arguments.json:
        result = {"folder": arguments.out, "env": run.env, "algo": run.algo, "policy": run.policy, "seed": run.seed}
        result |= {"steps": curve[-1]["steps"], "seconds": curve[-1]["seconds"], "validation": best}
        print(json.dumps(result, indent=1))
    else:
        if not run.settings.get("trace"):
            where = "on test seeds with: starris evaluate"
        elif run.settings.get("trace_split") == "train":
            where = "on the trace's test part with: starris evaluate"
        else:
            where = "on other channels with: starris evaluate --trace FILE"
        code = [name for name, value in run.settings.items() if callable(value) or name == "channel_source"]
        own = "".join(f" --{name.replace('_', '-')} MODULE:NAME" for name in code)
        metric, form = ("score", ".1%") if best["score"] else ("reward", ".4g")
        print(
            f"Trained {curve[-1]['steps']:,} steps in {curve[-1]['seconds']:.0f} s. Validation {metric}: "
            f"{curve[0][metric]:{form}} at the start, {best[metric]:{form}} at best (step {best['steps']:,}), which is "
            f"saved.\nScore it {where} {arguments.out}{own}"
        )
