"""The work of one cell. All that goes in and comes out is plain data."""

import os
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import baselines
from starris_env import __version__
from starris_env.envs.registration import make_link
from starris_lab.sweeps.meter import SLACK
from starris_lab.sweeps.policies import KINDS, Place, behind_solver
from starris_lab.user_code import UserCode, explained


class Luggage(NamedTuple):
    """What a cell needs beside its task. It is never stored: the task holds only a checksum of the first two."""

    files: dict[str, bytes]  # by their paths: a trace, a saved agent, and for Ray a copy of the user's code
    names: dict[str, str]  # MODULE:NAME for each setting that names code, and for the policy's kind if it does
    folder: Path | None  # where the user's code lies; `None` if among the files
    imported: list[str]  # the user's files that planning ran


def _score(task: dict[str, Any], luggage: Luggage, scratch: Path, code: UserCode) -> dict[str, Any]:
    if task["starris"] != __version__:
        raise ValueError(f"the worker has starris {__version__} and the driver {task['starris']}: install the same")
    for name, data in luggage.files.items():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).write_bytes(data)
    kind = next(kind for kind in KINDS if kind in task)
    names = dict(luggage.names)
    function = code.load(names.pop(kind)) if kind in names else None
    settings = code.settings(task["config"] | names | {"trace": task["trace"] and str(scratch / task["trace"])})
    env = behind_solver(make_link(task["env"], max_episode_steps=task["slots"], **settings), task)
    policy, result = KINDS[kind].make(task, Place(env, settings, task["seed"], scratch, luggage.files, function))
    used = result.get("slots_used", 0)
    steps = task.get("train", task).get("steps")
    if steps and used > SLACK * steps:
        warnings.warn(
            f"A policy with steps = {steps:,} learned from {used:,} slots, as an algorithm finishes its last "
            "rollout or an agent was trained before. Compare methods at equal slots_used.",
            stacklevel=2,
        )
    report = baselines.evaluate(
        {"": policy},
        env,
        episodes=task["episodes"],
        seed=task["test_seed"],
        sca_slots=0,
        progress=False,
        **task["scoring"],
    )
    report.meta["config"] |= {name: task["config"].get(name) for name in names} | {"trace": task["trace"]}
    return result | {"meta": report.meta, "rows": report.rows, "sources": code.sources}


def run_cell(task: dict[str, Any], luggage: Luggage) -> dict[str, Any]:
    """The cell's rows and what else it made, or its `error`."""
    started = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(record=True) as caught,
        UserCode(luggage.folder or Path(scratch)) as code,
    ):
        warnings.simplefilter("always", UserWarning)
        try:
            result = _score(task, luggage, Path(scratch), code)
        except (Exception, SystemExit) as error:
            own = [frame for frame in traceback.extract_tb(error.__traceback__) if code.is_users(frame.filename)]
            where = f" (reached from {Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
            return {"error": explained(error).replace("policy '': ", "") + where}
    # Without the scratch folder's name, a note reads the same in every cell, and so is shown once.
    notes = sorted({str(each.message).replace(scratch + os.sep, "") for each in caught if each.category is UserWarning})
    return result | {"warnings": notes, "seconds": round(time.perf_counter() - started, 2)}
