"""The `starris` command: its arguments and its errors. What a command needs is imported only when it runs."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import gymnasium as gym

from starris_env import __version__
from starris_env.envs.registration import DEFAULT_ID
from starris_env.files.console import use_stand_ins
from starris_lab.command.flags import Parser, add_env_flags
from starris_lab.user_code import explained


def _add_agent_commands(command: Any) -> None:
    demo = command("demo", "command.demo", "train PPO briefly, and score it beside the paper's solvers")
    demo.add_argument("--out", default="runs/demo", metavar="FOLDER", help="(default: %(default)s)")
    demo.add_argument("--quick", action="store_true", help="a small surface and few slots, to check an install")

    train = command("train", "command.train", "train an agent with tuned settings")
    train.add_argument("--out", required=True, metavar="FOLDER", help="for the agent, its checkpoint and its logs")
    train.add_argument(
        "--algo", help="ppo (default), sac, td3, ddpg, gradient (model-based, not RL); for each element also dqn, trpo"
    )
    train.add_argument(
        "--policy",
        help="elementwise (default), per-element, mlp, assisted (for any problem), or recurrent (for gradient, with no "
        "channel knowledge)",
    )
    train.add_argument(
        "--chooses", nargs="+", metavar="NAME", help="of an assisted agent: priorities, power, or names of controls"
    )
    train.add_argument("--seed", type=int, help="(default: 0)")
    train.add_argument("--steps", type=int, help="env steps (default: the tuned number)")
    train.add_argument("--elements-range", type=int, nargs=2, metavar=("LOW", "HIGH"), help="sizes, for gradient")
    train.add_argument("--init", metavar="FOLDER", help="fine-tune this agent, or with `pretrained` the shipped one")
    train.add_argument("--resume", action="store_true", help="go on with the folder's run from its last checkpoint")
    train.add_argument("--overwrite", action="store_true", help="replace the folder's run")

    evaluate = command("evaluate", "command.evaluate", "score agents and baselines on test seeds")
    evaluate.add_argument("agents", nargs="*", metavar="FOLDER", help="saved agents, or SB3 .zip files")
    evaluate.add_argument("--pretrained", action="store_true", help="add the shipped agent for the env")
    evaluate.add_argument("--model-free", action="store_true", help="add the shipped agent that learned by RL")
    evaluate.add_argument(
        "--baselines", nargs="*", metavar="NAME", help="(default: the reference solver, two more, and a task's best)"
    )
    evaluate.add_argument("--episodes", type=int, default=20, help="(default: %(default)s)")
    evaluate.add_argument("--slots", type=int, help="slots in an episode (default: the id's, or a trace's own)")
    evaluate.add_argument("--seed", type=int, default=0, help="which set of test episodes (default: %(default)s)")
    evaluate.add_argument("--sca-slots", type=int, help="slots on which SCA runs for the ratio to it (default: 40)")
    evaluate.add_argument(
        "--out", action="append", default=[], metavar="FILE", help="save as .json, .csv or .tex; repeatable"
    )
    evaluate.add_argument("--metrics", nargs="+", default=[], metavar="KEY", help="entries of info to add as columns")
    evaluate.add_argument("--no-score", action="store_true", help="do not solve the reference")
    evaluate.add_argument("--trust-zip", action="store_true", help="load .zip files, which runs any code in them")
    evaluate.add_argument("--vecnormalize", metavar="FILE.pkl", help="the statistics that the .zip was trained behind")

    export = command(
        "export-agent", "command.export:agent_command", "write an agent as an ONNX file that needs no torch"
    )
    export.add_argument("agent", nargs="?", metavar="FOLDER", help="a saved agent")
    export.add_argument("--out", required=True, metavar="FILE.onnx")
    export.add_argument("--pretrained", action="store_true", help="the shipped agent for the env instead")
    export.add_argument("--model-free", action="store_true", help="the shipped agent that learned by RL instead")
    export.add_argument("--overwrite", action="store_true", help="replace the file")
    add_env_flags(export, f"the agent's own, else {DEFAULT_ID}")

    for parser in (evaluate, export):
        parser.add_argument("--transfer", action="store_true", help="use an agent on another number of elements")
    for parser, default in ((train, DEFAULT_ID), (evaluate, f"the agent's own, else {DEFAULT_ID}")):
        parser.add_argument("--device", default="cpu", help="a torch device (default: %(default)s)")
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
        add_env_flags(parser, default)


def _dbm(text: str) -> float:
    try:
        return float(text.lower().removesuffix("dbm"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one number in dBm, which is 10 lg W + 30. If the users' powers differ, give the highest, "
            "and weaken the others' hops with --path-loss-db NAME=0,3,6"
        ) from None


def _subcarrier(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one index from 0. To play each subcarrier as an episode, give that axis the letter E"
        ) from None


def _add_import_arguments(parser: argparse.ArgumentParser) -> None:
    files_help = ".mat, .npz, .npy, .h5 or .hdf5, which are listed without --map. Of several, the last is the trace"
    parser.add_argument("files", metavar="FILE", nargs="+", help=files_help)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("-o", "--out", metavar="OUT", help="the trace to write, in place of a last name: .npz or .mat")
    output.add_argument("--no-out", action="store_true", help="the last name is read too, and nothing is written")
    for flag, metavar, meaning in (
        (
            "--map",
            "NAME=ARRAY[:AXES]",
            "the array that holds a hop or a cascade, with a letter for each axis: E episodes, S slots, M elements, "
            "N antennas, K downlink users, L uplink users, F subcarriers, C Re and Im. REAL,IMAG joins two arrays",
        ),
        ("--conjugate", "NAME", "conjugate these hops or cascades"),
        (
            "--scale",
            "NAME=FACTOR",
            "multiply its amplitude by a number, one for each user, the file's ARRAY[:AXES], or sqrt() of any of these",
        ),
        (
            "--path-loss-db",
            "NAME=LOSS",
            "weaken it by so many dB: a number, one for each user as in 70,75,80, or the file's ARRAY[:AXES]",
        ),
    ):
        parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=meaning)
    parser.add_argument(
        "--convention",
        choices=("plain", "hermitian"),
        default="plain",
        help="plain is f + v Theta G, and hermitian the papers' f^H + v^H Theta G (default: %(default)s)",
    )
    for flag, meaning in (("ap-power", "access point's power"), ("user-power", "users' power"), ("noise", "noise")):
        parser.add_argument(f"--{flag}-dbm", type=_dbm, metavar="DBM", help=f"the {meaning}, if the hops are raw gains")
    for direction in ("downlink", "uplink"):
        parser.add_argument(
            f"--{direction}-sides",
            nargs="+",
            metavar="SIDE",
            help=f"for each {direction} user, 0 on the reflection side or 1 on the transmission side; "
            'with several surfaces a list for each, as in "[[0, 1], [1, 1]]"',
        )
    parser.add_argument(
        "--subcarrier", type=_subcarrier, metavar="INDEX", help="which one to take of an axis F, from 0"
    )
    parser.add_argument(
        "--join",
        choices=("episodes", "slots"),
        help="put several draws one after another: the files that hold the same names, or the arrays of a name with *",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the trace")


def _add_experiment_commands(command: Any) -> None:
    export = command("export", "command.export", "write seeded channels to a trace file")
    export.add_argument("out", metavar="FILE", help=".npz, .mat or .csv")
    export.add_argument("--episodes", type=int, default=1, help="(default: %(default)s)")
    export.add_argument("--slots", type=int, help="slots in an episode (default: the id's, or a trace's own)")
    export.add_argument("--seed", type=int, default=0, help="episode i is reset(seed=SEED + i) (default: %(default)s)")
    export.add_argument("--test-set", action="store_true", help="export the episodes of evaluate --seed SEED instead")
    export.add_argument("--overwrite", action="store_true", help="replace the file")
    add_env_flags(export, DEFAULT_ID)

    _add_import_arguments(command("import", "command.import_trace", "turn your own channel files into a trace"))

    sweep = command("sweep", "sweeps.runner", "run a grid of settings, policies and seeds; run it again to resume")
    sweep.add_argument("file", metavar="FILE.toml")
    sweep.add_argument("--out", metavar="FOLDER", help="(default: runs/FILE)")

    plot = command("plot", "figures.sweep_plot", "draw a sweep's results and learning curves, and write a LaTeX table")
    plot.add_argument("folder", metavar="FOLDER")
    plot.add_argument("--x", metavar="FIELD", help="the grid axis to run along (default: the first)")
    plot.add_argument("--metric", help="served_rate (default), objective, score, reward, sum_rate, qos_met, ...")

    reproduce = command("reproduce", "figures.paper_figures", "draw the paper's two figures and check its claims")
    reproduce.add_argument("--out", metavar="FOLDER", help="(default: runs/reproduce, or runs/reproduce-quick)")
    reproduce.add_argument("--quick", action="store_true", help="few points and slots, in under a minute")

    results = command("results", "figures.results.page", "train and score everything on the results page")
    results.add_argument("--out", default="runs/results", metavar="FOLDER", help="(default: %(default)s)")

    benchmark = command(
        "benchmark", "benchmark.suite", "train your method on a fixed suite of ids, and rank it beside ours"
    )
    benchmark.add_argument("method", metavar="MODULE:FUNCTION", help="train(env, seed, steps), which returns a policy")
    benchmark.add_argument("--quick", action="store_true", help="fewer ids and slots, on validation seeds")
    benchmark.add_argument("--label", help="the method's name in the table (default: yours)")
    benchmark.add_argument("--out", metavar="FOLDER", help="(default: runs/benchmark, or runs/benchmark-quick)")
    for parser in (sweep, reproduce, results, benchmark):
        parser.add_argument("--workers", type=int, help="local processes (default: one for each core)")
        parser.add_argument("--ray", metavar="ADDRESS", help="run on the Ray cluster at this address")


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="starris", description="Reinforcement learning on a full-duplex STAR-RIS link.")
    parser.add_argument("--version", action="version", version=f"starris {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, meaning: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=meaning, description=meaning, usage=f"starris {name} [arguments]")
        added.set_defaults(module=module)
        return added

    _add_agent_commands(command)
    _add_experiment_commands(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns the exit status."""
    use_stand_ins()
    arguments = build_parser().parse_args(sys.argv[1:] if argv is None else argv)
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"starris: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as arguments.until_the_end:
            warnings.showwarning = show_once
            module, _, function = arguments.module.partition(":")
            getattr(import_module(f"starris_lab.{module}"), function or "command")(arguments)
    except (ValueError, OSError, RuntimeError, MemoryError, gym.error.Error) as error:
        print(f"starris: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except SystemExit as error:
        print(f"starris: error: {explained(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        way_on = "add --resume" if arguments.module == "command.train" else "run it again"
        print(f"starris: interrupted; {way_on} to go on from what was saved", file=sys.stderr)
        return 130
    return 0
