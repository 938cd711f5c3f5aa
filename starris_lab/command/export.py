"""`starris export`."""

import argparse
from pathlib import Path

import starris_env
from baselines.core.seeds import episode_seeds
from starris_env.envs.registration import DEFAULT_ID
from starris_lab.command.flags import refuse_existing, settings_from


def command(arguments: argparse.Namespace) -> None:
    if Path(arguments.out).suffix.lower() == ".onnx":
        raise ValueError("export writes channels: for an agent, use starris export-agent")
    refuse_existing(arguments.out, arguments.overwrite)
    seed = episode_seeds("test", arguments.seed, arguments.episodes)[0] if arguments.test_set else arguments.seed
    trace = starris_env.record_trace(
        arguments.env or DEFAULT_ID,
        episodes=arguments.episodes,
        slots=arguments.slots,
        seed=seed,
        **settings_from(arguments),
    )
    starris_env.save_trace(arguments.out, trace)
    shape = (*trace.shape, trace.num_elements)
    print(f"Wrote {arguments.out}: channels of shape {shape}, that is (episodes, slots, elements).")
