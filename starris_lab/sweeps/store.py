"""A sweep's folder: `sweep.json` lists the cells, and `cells/KEY.json` holds each finished one."""

import re
import uuid
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starris_env.files import storage
from starris_env.files.storage import StrPath
from starris_env.flight.config import as_meant

if TYPE_CHECKING:
    import pandas as pd

MANIFEST = "sweep.json"
FORMAT_VERSION = 3  # of the manifest and the cells; 1 knows only the sum rate, and 2 has no "sources" or labels


def _cell_path(folder: StrPath, key: str) -> Path:
    if not re.fullmatch("[0-9a-f]+", key):
        raise ValueError(f"{Path(folder) / MANIFEST} is damaged: {key!r} is not a cell's key")
    return Path(folder) / "cells" / f"{key}.json"


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    storage.write_json(folder / MANIFEST, storage.header("sweep", FORMAT_VERSION) | manifest)


def read_manifest(folder: StrPath) -> dict[str, Any]:
    path = Path(folder) / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no sweep: {MANIFEST} is missing")
    return storage.read_document(path, "sweep", FORMAT_VERSION, ("title", "axes", "qos_line", "cells"))


def write_cell(folder: Path, key: str, task: dict[str, Any], result: dict[str, Any]) -> None:
    """Store a result, and the agent that it may hold. The cell's file goes last, and marks it as finished."""
    for name, data in result.pop("agent", {}).items():
        with storage.atomic_path(folder / "agents" / key / Path(name).name) as scratch:
            scratch.write_bytes(data)
    storage.write_json(_cell_path(folder, key), storage.header("cell", FORMAT_VERSION) | {"task": task} | result)


def set_aside(folder: Path, key: str) -> None:
    """Keep an outdated cell and its agent under a key that the manifest does not list."""
    other = key + uuid.uuid4().hex[:8]
    _cell_path(folder, key).rename(_cell_path(folder, other))
    if (folder / "agents" / key).exists():
        (folder / "agents" / key).rename(folder / "agents" / other)


def read_cell(folder: StrPath, key: str) -> dict[str, Any] | None:
    """A finished cell, or `None`."""
    path = _cell_path(folder, key)
    if not path.is_file():
        return None
    return storage.read_document(path, "cell", FORMAT_VERSION, ("task", "meta", "rows", "warnings"))


def unfinished(folder: StrPath) -> str:
    """A sentence on the cells that are missing, if any are."""
    cells = read_manifest(folder)["cells"]
    missing = [entry["label"] for entry in cells if not _cell_path(folder, entry["key"]).is_file()]
    labels = ", ".join(dict.fromkeys(missing))
    return f"The sweep is unfinished: it lacks {len(missing)} of {len(cells)} cells, for {labels}." if missing else ""


def policy_notes(folder: StrPath) -> list[str]:
    """What the cells' reports say of settings that a baseline ignores, and of missed constraints, over all cells."""
    notes = []
    missed: Counter[tuple[str, str]] = Counter()  # slots, by constraint and policy
    played: Counter[str] = Counter()
    for entry in read_manifest(folder)["cells"]:
        if cell := read_cell(folder, entry["key"]):
            label = repr(entry["label"])  # a cell's own report calls its policy ''
            played[label] += sum(row["slots"] for row in cell["rows"])
            for note in cell["meta"].get("notes", ()):
                if note.startswith("The baseline '' "):
                    notes.append(note.replace("''", label, 1))
                if found := re.match(r"The constraint (.*) is missed by .*'' in (\d+) of", note):
                    missed[found[1], label] += int(found[2])
    notes += [f"The constraint {c} is missed by {who} in {n} of {played[who]} slots." for (c, who), n in missed.items()]
    return list(dict.fromkeys(notes))


class _Table(dict[str, Any]):
    """A setting that is a table, in a form that pandas can group by."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __lt__(self, other: Any) -> bool:
        return repr(self) < repr(other)


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        return _Table({key: _hashable(each) for key, each in value.items()})
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def load_results(folder: StrPath) -> "pd.DataFrame":
    """A sweep's finished cells, with one row for each episode.

    The columns are `policy`, `env`, `seed`, `cell` (its key), `trained`, `slots_used` in training, those of a
    `baselines.Report` row, `score`, and every setting. As `objective` is a setting, its value is `objective_value`.
    Cells of an earlier version of the sweep file are left out.
    """
    import pandas as pd

    rows = []
    for entry in read_manifest(folder)["cells"]:
        cell = read_cell(folder, entry["key"])
        if cell is not None:
            task = cell["task"]
            first = {"policy": entry["label"], "env": task["env"], "seed": task["seed"], "cell": entry["key"]}
            first["trained"] = any(kind in task for kind in ("train", "trainer", "algorithm"))
            first["slots_used"] = cell.get("slots_used")
            options = {f"channel_options.{k}": v for k, v in (task["config"].get("channel_options") or {}).items()}
            config = as_meant(cell["meta"]["config"])
            parameters = {f"parameters.{name}": value for name, value in config.get("parameters", {}).items()}
            settings = dict(_hashable(config | options | parameters | entry["point"]))
            settings.setdefault("objective", "sum-rate")
            for row in cell["rows"]:
                row["objective_value"] = row.pop("objective", row["weighted_sum_rate"])
                if "sum_rate" not in row:  # which an own system's rows always have, as it has no directions
                    row["sum_rate"] = row["downlink_rate"] + row["uplink_rate"]
                score = row["served_rate"] / row["reference_rate"] if row["reference_rate"] else None
                rows.append(first | row | first | {"score": score} | settings)
    if not rows:
        raise ValueError(f"the sweep in {folder} has no finished cell yet")
    return pd.DataFrame(rows).drop(columns=["sampled_rate", "sca_rate"])


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table whose text stays text in a spreadsheet."""
    safe = table.map(lambda value: storage.spreadsheet_text(value) if isinstance(value, str) else value)
    storage.write_text(path, safe.to_csv(index=False, lineterminator="\n"))
