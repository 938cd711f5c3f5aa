"""`starris sweep`: run the cells that a folder does not hold yet."""

import argparse
import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from baselines.core.threads import core_count
from starris_env.core import checks
from starris_env.files import storage
from starris_env.files.config_file import read_toml
from starris_lab.sweeps import store
from starris_lab.sweeps.grid import Cell, Sweep, read_sweep
from starris_lab.sweeps.policies import TRAINED
from starris_lab.sweeps.workers import run_locally, run_on_ray
from starris_lab.user_code import checksum, find_source

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


class _Wanted(NamedTuple):
    folder: Path
    cell: Cell


Missing = dict[str, list[_Wanted]]  # by the cell's key, as several sweeps may want the same


def shipped_experiment(name: str) -> tuple[dict[str, Any], Path]:
    """One of the package's own sweep files, parsed, and its path."""
    return read_toml(EXPERIMENTS / f"{name}.toml"), EXPERIMENTS / f"{name}.toml"


def _is_finished(folder: Path, cell: Cell, now: Callable[..., str | None]) -> bool:
    try:
        stored = store.read_cell(folder, cell.key)
    except storage.NewerFormatError:
        raise
    except ValueError as error:
        print(f"{error}; running that cell again", file=sys.stderr)
        return False
    if stored is None or stored["task"] != cell.task:
        return False
    if all(now(name, cell.luggage.folder) == then for name, then in stored.get("sources", {}).items()):
        return True
    store.set_aside(folder, cell.key)  # if the new code fails, the old result must not stand in for it
    return False


def _list_cells(sweep: Sweep, folder: Path) -> None:
    if (folder / store.MANIFEST).exists():
        store.read_manifest(folder)  # refuse to replace a newer or a foreign file
    cells = [{"key": c.key, "label": c.label, "point": c.point, "plot": c.plot} for c in sweep.cells]
    shown = {"title": sweep.title, "axes": sweep.axes, "qos_line": sweep.qos_line} | sweep.figure
    store.write_manifest(folder, shown | {"cells": cells})


def _missing_cells(sweeps: dict[Path, Sweep]) -> Missing:
    now = functools.cache(lambda name, folder: checksum(find_source(name, folder)))
    missing: Missing = {}
    for folder, sweep in sweeps.items():
        for cell in sweep.cells:
            if not _is_finished(folder, cell, now):
                missing.setdefault(cell.key, []).append(_Wanted(folder, cell))
    return missing


def _run_cells(missing: Missing, workers: int, ray: str | None) -> int:
    """Run each cell once, and store it in every folder that wants it. Returns the number that failed."""
    cells = [wanted[0].cell for wanted in missing.values()]
    cells.sort(key=lambda cell: not cell.task.keys() & set(TRAINED))  # the long ones first, to end together
    jobs = {cell.key: (cell.task, cell.luggage) for cell in cells}
    results = run_on_ray(jobs, ray) if ray and jobs else run_locally(jobs, workers)
    failed = 0
    with contextlib.closing(results):
        for key, result in tqdm(results, total=len(jobs), unit="cell", smoothing=0, disable=not jobs):
            if "error" in result:
                failed += 1
                tqdm.write(f"failed: {missing[key][0].cell}: {result['error']}", file=sys.stderr)
                continue
            for folder, cell in missing[key]:
                store.write_cell(folder, key, cell.task, dict(result))
    return failed


def _sum_up(sweep: Sweep, folder: Path) -> None:
    """Print each note of the finished cells once, and write their rows."""
    stored = [store.read_cell(folder, cell.key) for cell in sweep.cells]
    finished = [cell for cell in stored if cell]
    for note in dict.fromkeys(note for cell in finished for note in cell["warnings"]):
        print(f"note: {note}", file=sys.stderr)
    if finished:
        store.write_csv(folder / "results.csv", store.load_results(folder))


def run_sweeps(sweeps: dict[Path, Sweep], workers: int | None = None, ray: str | None = None) -> None:
    """Finish each folder's sweep. Failed cells are reported as they end, and raise an error after the last cell."""
    workers = core_count() if workers is None else checks.whole(1)("--workers", workers)
    with contextlib.ExitStack() as locks:
        for folder, sweep in sweeps.items():
            locks.enter_context(storage.sole_use(folder))
            _list_cells(sweep, folder)
        missing = _missing_cells(sweeps)
        total = len({cell.key for sweep in sweeps.values() for cell in sweep.cells})
        print(f"{total} cells: {total - len(missing)} finished, {len(missing)} to run", file=sys.stderr)
        if len(missing) == total:
            print("On first use the code is compiled, so the first cells may take a minute longer.", file=sys.stderr)
        failed = _run_cells(missing, workers, ray)
        for folder, sweep in sweeps.items():
            _sum_up(sweep, folder)
    if failed:
        raise RuntimeError(
            f"{failed} of {total} cells failed; the rest are stored, and a second run retries only these"
        )


def command(arguments: argparse.Namespace) -> None:
    folder = Path(arguments.out or Path("runs") / Path(arguments.file).stem)
    run_sweeps({folder: read_sweep(arguments.file)}, arguments.workers, arguments.ray)
    print(f"The rows are in {folder / 'results.csv'}. Draw them with: starris plot {folder}")
