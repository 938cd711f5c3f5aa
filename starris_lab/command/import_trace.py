"""`starris import`: which of the names are read and which is written, and the way from the ones to the other."""

import argparse
import contextlib
import glob
from collections.abc import Iterator
from pathlib import Path

from starris_env.core import checks
from starris_env.files.traces import binary, names, save_trace
from starris_env.files.traces.stored import Stored
from starris_lab.command.importing import conversion, draws, sources, summary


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


def _expanded(words: list[str]) -> list[str]:
    """With the files that a pattern stands for, where the shell has left it as it is."""
    files = []
    for word in words:
        matches = [] if Path(word).exists() else glob.glob(word)
        files += sources.in_numerical_order(matches) or [word]
    return files


def _check_input(path: Path) -> None:
    if path.is_dir():
        raise ValueError(f'{path} is a folder, expected files: name them with a pattern, such as "{path / "*.mat"}"')
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    suffixes = (*binary.FORMATS, *binary.IMPORT_ONLY)
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"the suffix of {path} is {path.suffix.lower()!r}, expected one of {', '.join(suffixes)}. A CSV table of "
            "cascades plays as it is, with --trace. Load anything else yourself, and store its arrays with numpy.savez"
        )


def _listed(files: list[str]) -> str:
    return ", ".join(files) if len(files) <= 4 else f"{files[0]} and {len(files) - 1} more files"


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
            _check_input(path)
            file = "" if len(paths) == 1 else path.name if are_distinct else path.as_posix()
            with checks.blamed_on(path):
                found = [array._replace(file=file) for array in stack.enter_context(binary.open_arrays(path))]
                arrays += found
                members += _within(found)
        yield arrays, members


def _files_and_trace(arguments: argparse.Namespace) -> tuple[list[str], str | None]:
    """The files to read, and the trace to write if there is one."""
    files = _expanded(arguments.files)
    if arguments.out:
        checks.one_of(*binary.FORMATS, ".csv")(f"the suffix of {arguments.out}", Path(arguments.out).suffix.lower())
        return _split_names([*files, arguments.out], arguments.overwrite)
    return (files, None) if arguments.no_out else _split_names(files, arguments.overwrite)


def command(arguments: argparse.Namespace) -> None:
    files, out = _files_and_trace(arguments)
    with _open_files(files) as (arrays, members), checks.blamed_on(_listed(files)):
        if not arguments.map and not (out and conversion.has_our_names(arrays)):
            print(summary.describe(files, arrays, members))
            if out:
                raise ValueError("no array has the name of a hop or a cascade: say which is which with --map")
            return
        convert = draws.convert_draws if arguments.join else conversion.convert
        converted = convert(arrays, members, arguments)
    if out:
        _split_names([*files, out], arguments.overwrite)  # the file may have appeared meanwhile
        save_trace(out, converted.channels)
    for paragraph in summary.paragraphs(converted, out):
        print(paragraph, end="\n\n", flush=True)
