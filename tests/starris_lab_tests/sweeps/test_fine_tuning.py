"""Sweeps that fine-tune a shipped agent."""

import pytest

from agents.storage import shipped
from starris_env import example_trace
from starris_lab.sweeps.cell import run_cell
from starris_lab.sweeps.grid import unfold


def cell(**train):
    policy = {"train": {"algo": "gradient", "steps": 0} | train}
    return unfold({"episodes": 2, "slots": 2, "policy": [policy]}, "sweep.toml").cells[0]


def test_fine_tuning_starts_from_the_shipped_agent():
    untouched = unfold({"episodes": 2, "slots": 2, "agents": ["pretrained"]}, "sweep.toml").cells[0]
    tuned, expected = (run_cell(each.task, each.luggage)["rows"] for each in (cell(init="pretrained"), untouched))
    assert [row["reward"] for row in tuned] == pytest.approx([row["reward"] for row in expected])


def test_new_shipped_weights_rerun_only_the_cells_that_start_from_them(monkeypatch):
    tuned, fresh = cell(init="pretrained").key, cell().key
    monkeypatch.setattr(shipped, "weights_checksum", lambda env, model_free: "other")
    assert cell(init="pretrained").key != tuned and cell().key == fresh


def test_a_folder_is_refused_as_workers_cannot_see_it():
    with pytest.raises(ValueError, match='expected "pretrained"'):
        cell(init="runs/mine")


def test_a_note_on_a_trace_does_not_name_the_workers_scratch_folder():
    config = {"trace": str(example_trace("StarRIS-FD-v0"))}
    only = unfold({"episodes": 2, "slots": 2, "config": config, "agents": ["pretrained"]}, "sweep.toml").cells[0]
    first, second = (run_cell(only.task, only.luggage)["warnings"] for _ in range(2))
    assert first == second and any("trace is" in note for note in first)
