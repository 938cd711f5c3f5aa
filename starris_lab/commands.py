"""`starris train`, `evaluate` and `export`."""

import argparse
import json
from pathlib import Path
from typing import Any

import gymnasium as gym

import baselines
import starris_env
from baselines.methods import ORACLES
from baselines.report import check_suffix
from baselines.seeds import episode_seeds
from starris_env import checks
from starris_env.registration import DEFAULT_ID, make_link
from starris_lab.flags import settings_from


def train(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)  # before torch loads, so that a typo is refused at once
    from agents import training
    from agents.runs import Run

    names = ("env", "algo", "policy", "seed", "steps", "elements_range")
    choices = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    if arguments.resume and (Path(arguments.out) / training.RUN_FILE).exists():
        stored = training.read_run(arguments.out)
        choices, settings = {name: getattr(stored, name) for name in names} | choices, stored.settings | settings
    elif arguments.resume and not choices and not settings:
        training.read_run(arguments.out)
    run = Run.plan(settings=settings, **choices)
    agent = training.execute(arguments.out, run, arguments.device, arguments.resume, arguments.overwrite, progress=True)
    curve = agent.info["training"]["curve"]
    best = max(curve, key=lambda point: point["reward"])
    if arguments.json:
        result = {"folder": arguments.out, "env": run.env, "algo": run.algo, "policy": run.policy, "seed": run.seed}
        result |= {"steps": curve[-1]["steps"], "seconds": curve[-1]["seconds"], "validation": best}
        print(json.dumps(result, indent=1))
    else:
        print(
            f"Trained {curve[-1]['steps']:,} steps in {curve[-1]['seconds']:.0f} s. Validation score: "
            f"{curve[0]['score']:.1%} untrained, {best['score']:.1%} at best (step {best['steps']:,}), which is saved."
            f"\nScore it on test seeds with: starris evaluate {arguments.out}"
        )


def _agents(arguments: argparse.Namespace, env: gym.Env) -> dict[str, Any]:
    if not arguments.agents and not arguments.pretrained:
        return {}
    import agents
    from agents.trusted import load_trusted_zip

    found: dict[str, Any] = {}
    for path in arguments.agents:
        if arguments.trust_zip and Path(path).suffix == ".zip":
            found[path] = load_trusted_zip(path, arguments.device)
        else:
            found[path] = agents.load(path, env, device=arguments.device, transfer=arguments.transfer)
    if arguments.pretrained:
        found["pretrained"] = agents.pretrained(env, device=arguments.device)
    return found


def evaluate(arguments: argparse.Namespace) -> None:
    env_id, settings = arguments.env, settings_from(arguments)
    for path in arguments.out:
        check_suffix(path)
    folders = [path for path in arguments.agents if Path(path).suffix != ".zip"]
    if folders and env_id is None:
        from agents.saving import read_info

        design = read_info(folders[0])[1]
        env_id, settings = design.env, design.config.to_dict() | settings
    env = make_link(env_id or DEFAULT_ID, max_episode_steps=checks.whole(1)("--slots", arguments.slots), **settings)
    protocol = env.get_wrapper_attr("config").protocol
    names = arguments.baselines
    if names is None:
        names = ["hd"] if protocol == "ts" else [ORACLES[protocol], "cophase", "hd"]
    policies = _agents(arguments, env)
    policies |= {f"{name} (baseline)" if name in policies else name: name for name in names}
    if not policies:
        raise ValueError("nothing to score: give an agent's folder, --pretrained or --baselines")
    report = baselines.evaluate(
        policies, env, episodes=arguments.episodes, seed=arguments.seed, sca_slots=arguments.sca_slots, progress=True
    )
    print(json.dumps(report.to_dict(), indent=1) if arguments.json else report)
    for path in arguments.out:
        report.save(path)


def export(arguments: argparse.Namespace) -> None:
    if Path(arguments.out).exists() and not arguments.overwrite:
        raise ValueError(f"{arguments.out} exists: pass --overwrite to replace it")
    seed = episode_seeds("test", arguments.seed, arguments.episodes)[0] if arguments.test_set else arguments.seed
    trace = starris_env.record_trace(
        arguments.env or DEFAULT_ID,
        episodes=arguments.episodes,
        slots=arguments.slots,
        seed=seed,
        **settings_from(arguments),
    )
    starris_env.save_trace(arguments.out, trace)
    print(f"Wrote {arguments.out}: channels of shape {trace.downlink.shape}, that is (episodes, slots, elements).")
