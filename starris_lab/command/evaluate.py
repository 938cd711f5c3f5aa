"""`starris evaluate`."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym

import baselines
from baselines.provenance.assistance import choices_of
from baselines.scoring.report import check_suffix
from baselines.solving.references import default_baselines
from starris_env.core import checks
from starris_env.envs.registration import make_link
from starris_env.scenarios import overridden
from starris_lab.command.flags import settings_from
from starris_lab.command.importing.trace_link import link_for


def _agents(arguments: argparse.Namespace, env: gym.Env) -> dict[str, Any]:
    if not (arguments.agents or arguments.pretrained or arguments.model_free):
        return {}
    import agents
    from agents.storage.sb3_zips import load_trusted_zip

    found: dict[str, Any] = {}
    for path in arguments.agents:
        if arguments.trust_zip and Path(path).suffix == ".zip":
            found[path] = load_trusted_zip(path, arguments.device, arguments.vecnormalize, env)
        else:
            found[path] = agents.load(path, env, device=arguments.device, transfer=arguments.transfer)
            trained_on_own = "--channel-source" in found[path].info["training"].get("command", "")
            if trained_on_own and env.get_wrapper_attr("simulator").channel_source is None:
                warnings.warn(f"{path} was trained on your own channels: pass --channel-source", stacklevel=2)
    if arguments.pretrained:
        found["pretrained"] = agents.pretrained(env, device=arguments.device)
    if arguments.model_free:
        found["pretrained, model-free"] = agents.pretrained(env, model_free=True, device=arguments.device)
    return found


def _held_out(trained: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """An agent's own settings under the given ones. Of the trace that it was trained on, the test part plays."""
    if "trace" not in trained:  # as on a flight
        return overridden(trained, given)
    traces = [Path(path).resolve() if path else None for path in (trained["trace"], (trained | given)["trace"])]
    split = "test" if traces[0] == traces[1] and trained["trace_split"] == "train" else None
    return overridden(trained | {"trace_split": split}, given)


def _usual_baselines(env: Any, agents: dict[str, Any]) -> list[str]:
    """The link's own, and the zero action if the assisted agents have one in common."""
    names = default_baselines(env.get_wrapper_attr("config"))
    choices = {choices_of(agent) for agent in agents.values()} - {None}
    if len(choices) == 1 and "zero-action" not in names:
        return [*names, "zero-action"]
    return names


def command(arguments: argparse.Namespace) -> None:
    env_id, settings = arguments.env, settings_from(arguments)
    for path in arguments.out:
        check_suffix(path)
    folders = [path for path in arguments.agents if Path(path).suffix != ".zip"]
    if arguments.vecnormalize and len(arguments.agents) - len(folders) != 1:
        raise ValueError("--vecnormalize holds the statistics of one model: give exactly one .zip file")
    if folders and env_id is None:
        from agents.storage.saving import read_info

        blueprint = read_info(folders[0])[1]
        env_id, settings = blueprint.env, _held_out(blueprint.config.to_dict(), settings)
    env_id, settings = link_for(env_id, settings)
    slots = checks.optional(checks.whole(1))("--slots", arguments.slots)
    env = make_link(env_id, max_episode_steps=slots or -1, **settings)
    policies = _agents(arguments, env)
    names = _usual_baselines(env, policies) if arguments.baselines is None else arguments.baselines
    policies |= {f"{name} (baseline)" if name in policies else name: name for name in names}
    if not policies:
        raise ValueError("nothing to score: give an agent's folder, --pretrained or --baselines")
    report = baselines.evaluate(
        policies,
        env,
        episodes=arguments.episodes,
        seed=arguments.seed,
        sca_slots=arguments.sca_slots,
        metrics=arguments.metrics,
        score=not arguments.no_score,
    )
    try:
        for path in arguments.out:
            report.save(path)
    finally:  # neither a file that cannot be written nor a console that fails costs the other
        print(json.dumps(report.to_dict(), indent=1) if arguments.json else report)
