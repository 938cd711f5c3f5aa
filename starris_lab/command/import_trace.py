"""`starris import`: its arguments. What it needs is imported only when it runs."""

import argparse
from pathlib import Path

from starris_lab.command.flags import refuse_existing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a .mat or .npz file; alone, its arrays are listed")
    parser.add_argument("out", metavar="OUT", nargs="?", help="the trace to write: .npz or .mat; none only reports")
    for flag, metavar, meaning in (
        (
            "--map",
            "NAME=ARRAY[:AXES]",
            "the array that holds a hop or a cascade, with a letter for each axis: E episodes, S slots, M elements, "
            "N antennas, K downlink users, L uplink users, C Re and Im. REAL,IMAG joins two arrays",
        ),
        ("--conjugate", "NAME", "conjugate these hops or cascades"),
        ("--scale", "NAME=FACTOR", "multiply its amplitude by a number, or by the file's ARRAY[:AXES]"),
        ("--path-loss-db", "NAME=LOSS", "weaken it by so many dB: a number, or the file's ARRAY[:AXES]"),
    ):
        parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=meaning)
    parser.add_argument(
        "--convention",
        choices=("plain", "hermitian"),
        default="plain",
        help="plain is f + v Theta G, and hermitian the papers' f^H + v^H Theta G (default: %(default)s)",
    )
    for flag, meaning in (("ap-power", "access point's power"), ("user-power", "users' power"), ("noise", "noise")):
        parser.add_argument(
            f"--{flag}-dbm", type=float, metavar="DBM", help=f"the {meaning}, if the hops are raw gains"
        )
    for direction in ("downlink", "uplink"):
        parser.add_argument(
            f"--{direction}-sides",
            nargs="+",
            metavar="SIDE",
            help=f"for each {direction} user, 0 on the reflection side or 1 on the transmission side",
        )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT")


def _check_out(source: Path, out: Path, overwrite: bool) -> None:
    if out.exists() and out.samefile(source):
        raise ValueError(f"{out} is the file that is read, expected another name for the trace")
    refuse_existing(out, overwrite)


def command(arguments: argparse.Namespace) -> None:
    from starris_env.core import checks
    from starris_env.files.traces import binary, save_trace
    from starris_lab.command.importing import conversion, listing, summary

    source = Path(arguments.file)
    if not source.is_file():
        raise FileNotFoundError(f"{source} is not a file")
    checks.one_of(*binary.FORMATS)(f"the suffix of {source}", source.suffix.lower())
    if arguments.out:
        checks.one_of(*binary.FORMATS, ".csv")(f"the suffix of {arguments.out}", Path(arguments.out).suffix.lower())
        _check_out(source, Path(arguments.out), arguments.overwrite)
    try:
        with binary.open_arrays(source) as arrays:
            if not arguments.map and not (arguments.out and conversion.has_our_names(arrays)):
                print(listing.describe(arguments.file, arrays))
                if arguments.out:
                    raise ValueError("no array has the name of a hop or a cascade: say which is which with --map")
                return
            converted = conversion.convert(arrays, arguments)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if arguments.out:
        _check_out(source, Path(arguments.out), arguments.overwrite)
        save_trace(arguments.out, converted.channels)
    for paragraph in summary.paragraphs(converted, arguments.out):
        print(paragraph, end="\n\n", flush=True)
