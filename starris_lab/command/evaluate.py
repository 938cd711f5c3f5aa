"""`starris evaluate`."""

import argparse
import json
from pathlib import Path
from typing import Any

import gymnasium as gym

import baselines
from baselines.scoring.report import check_suffix
from baselines.solving.catalogue import catalogue_for, reference_method
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, make_link
from starris_lab.command.flags import settings_from


def _agents(arguments: argparse.Namespace, env: gym.Env) -> dict[str, Any]:
    if not arguments.agents and not arguments.pretrained:
        return {}
    import agents
    from agents.storage.sb3_zips import load_trusted_zip

    found: dict[str, Any] = {}
    for path in arguments.agents:
        if arguments.trust_zip and Path(path).suffix == ".zip":
            found[path] = load_trusted_zip(path, arguments.device)
        else:
            found[path] = agents.load(path, env, device=arguments.device, transfer=arguments.transfer)
    if arguments.pretrained:
        found["pretrained"] = agents.pretrained(env, device=arguments.device)
    return found


def command(arguments: argparse.Namespace) -> None:
    env_id, settings = arguments.env, settings_from(arguments)
    for path in arguments.out:
        check_suffix(path)
    folders = [path for path in arguments.agents if Path(path).suffix != ".zip"]
    if folders and env_id is None:
        from agents.storage.saving import read_info

        blueprint = read_info(folders[0])[1]
        env_id, settings = blueprint.env, blueprint.config.to_dict() | settings
    env = make_link(env_id or DEFAULT_ID, max_episode_steps=checks.whole(1)("--slots", arguments.slots), **settings)
    config = env.get_wrapper_attr("config")
    names = arguments.baselines
    if names is None:
        names = [reference_method(config), *(() if config.protocol == "ts" else catalogue_for(config).companions)]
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
