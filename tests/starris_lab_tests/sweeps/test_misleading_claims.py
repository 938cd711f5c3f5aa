"""A sweep's figure, table and comparison say what would otherwise mislead."""

import json

import pytest

from starris_lab import compare

SWEEP = """
episodes = 3
slots = 1
seeds = [0, 1]
solvers = ["oracle-es", "random"]
config = { num_elements = 32 }
"""


@pytest.fixture
def folder(tmp_path, starris):
    (tmp_path / "s.toml").write_text(SWEEP, "utf-8")
    assert starris("sweep", tmp_path / "s.toml", "--out", tmp_path / "my_run", "--workers", 1)[0] == 0
    return tmp_path / "my_run"


def test_an_unfinished_sweep_says_so(folder, starris):
    assert "is unfinished" not in starris("plot", folder)[1]
    last = json.loads((folder / "sweep.json").read_text("utf-8"))["cells"][-1]
    (folder / "cells" / f"{last['key']}.json").unlink()
    sentence = "unfinished: it lacks 1 of 4 cells, for random"
    assert sentence in starris("plot", folder)[1] and sentence in (folder / "figure.tex").read_text("utf-8")
    with pytest.warns(UserWarning, match=sentence):
        compare(folder, "oracle-es", "random")


def test_a_table_of_the_bare_objective_tells_who_meets_the_qos(folder, starris):
    shown = starris("plot", folder, "--metric", "objective")[1]
    assert "QoS ignored" in shown and "oracle-es 100 %, random 0 %" in shown
    assert r"random 0 \%" in (folder / "figure-objective.tex").read_text("utf-8")
    assert "ignore" not in starris("plot", folder)[1]


@pytest.mark.parametrize(("metric", "hint"), [("num_elements", "unknown metric"), ("sum_rate", "weighted_sum_rate")])
def test_a_setting_is_no_metric(folder, metric, hint):
    with pytest.raises(ValueError, match=hint):
        compare(folder, "oracle-es", "random", metric)


def test_the_table_has_a_label_to_refer_to(folder, starris):
    assert starris("plot", folder)[0] == 0
    assert r"\label{tab:my-run-figure}" in (folder / "figure.tex").read_text("utf-8")
