"""`starris import`: which of the names are read and which is written, and the way from the ones to the other."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

from starris_env.core import checks
from starris_env.files.traces import binary, names, save_trace
from starris_env.files.traces.stored import Stored
from starris_lab.command.importing import conversion, summary


def _is_trace(path: Path) -> bool:
    """Whether `save_trace` could have written this file."""
    with contextlib.suppress(ValueError, KeyError), binary.open_arrays(path) as arrays:
        held = {array.name for array in arrays}
        return {"format_version", "num_elements"} <= held <= {*names.CHANNELS, *names.SETTINGS}
    return path.suffix.lower() == ".csv"  # which is never an input


def _split_names(words: list[str], overwrite: bool) -> tuple[list[str], str | None]:
    """The files to read, and the trace to write: the last of several names, if a trace can have its format."""
    files, out = words[:-1], Path(words[-1])
    if not files or (out.suffix.lower() in binary.IMPORT_ONLY and out.exists()):
        return words, None
    checks.one_of(*binary.FORMATS, ".csv")(f"the suffix of {out}", out.suffix.lower())
    if out.exists():
        as_input = "If it is an input, add the trace's name after it, or --no-out"
        if any(Path(file).exists() and out.samefile(file) for file in files):
            raise ValueError(f"{out} is the file that is read, expected another name for the trace")
        if not _is_trace(out):
            raise ValueError(
                f"the last name is the trace to write, but {out} exists and is no trace. {as_input}. "
                "--overwrite replaces only a trace"
            )
        if not overwrite:
            raise ValueError(
                f"the last name is the trace to write, and {out} exists. {as_input}. To replace it, pass --overwrite"
            )
    return files, words[-1]


def _within(arrays: list[Stored]) -> Iterator[Stored]:
    for array in arrays:
        members = [member._replace(file=array.file) for member in array.members()]
        yield from (*members, *_within(members))


@contextlib.contextmanager
def _open_files(files: list[str]) -> Iterator[tuple[list[Stored], list[Stored]]]:
    """The files' variables, and what their structs and groups hold, which is only read where a flag names it."""
    arrays: list[Stored] = []
    members: list[Stored] = []
    paths = list(map(Path, files))
    are_distinct = len({path.name for path in paths}) == len(paths)
    with contextlib.ExitStack() as stack:
        for path in paths:
            if not path.is_file():
                raise FileNotFoundError(f"{path} is not a file")
            checks.one_of(*binary.FORMATS, *binary.IMPORT_ONLY)(f"the suffix of {path}", path.suffix.lower())
            file = "" if len(paths) == 1 else path.name if are_distinct else path.as_posix()
            with checks.blamed_on(path):
                found = [array._replace(file=file) for array in stack.enter_context(binary.open_arrays(path))]
                arrays += found
                members += _within(found)
        yield arrays, members


def command(arguments: argparse.Namespace) -> None:
    words = [*arguments.files, arguments.out] if arguments.out else arguments.files
    files, out = (words, None) if arguments.no_out else _split_names(words, arguments.overwrite)
    with _open_files(files) as (arrays, members), checks.blamed_on(", ".join(files)):
        if not arguments.map and not (out and conversion.has_our_names(arrays)):
            print(summary.describe(files, arrays, members))
            if out:
                raise ValueError("no array has the name of a hop or a cascade: say which is which with --map")
            return
        converted = conversion.convert(arrays, members, arguments)
    if out:
        _split_names(words, arguments.overwrite)  # the file may have appeared meanwhile
        save_trace(out, converted.channels)
    for paragraph in summary.paragraphs(converted, out):
        print(paragraph, end="\n\n", flush=True)
