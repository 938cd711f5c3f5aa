"""The table of baselines decides what runs, what is refused, and what a report and the manual say."""

import dataclasses
import runpy

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT

import baselines
from baselines.core.baseline import Baseline
from baselines.solving import catalogue
from starris_env import Config, MultiUserConfig
from starris_env.link.features import EVERYTHING, Feature
from starris_env.problem.physics import Design

IDS = {
    "single-link": "StarRIS-FD-v0",
    "multi-user": "StarRIS-FD-MultiUser-v0",
    "flight": "StarRIS-Flight-v0",
    "pilots": "StarRIS-FD-Pilots-v0",
    "powers": "StarRIS-FD-Blind-v0",
    "moving": "StarRIS-FD-Tracking-v0",
}
SLOW_TO_FIT = ("robust-learned",)


def test_a_config_has_just_the_features_that_are_set():
    assert Config(qos_kappa=0).features == set()
    assert MultiUserConfig(objective="max-min", phase_bits=2, csi_delay=1).features == {
        Feature.FAIRNESS,
        Feature.PHASE_BITS,
        Feature.CSI_DELAY,
        Feature.FLOORS,
    }


@pytest.mark.parametrize(
    ("name", "settings", "options", "how"),
    [
        ("multistart", {}, {}, "compiled"),
        ("multistart", {"csi_delay": 1}, {}, "compiled"),
        ("multistart", {"objective": "max-min"}, {}, "compiled"),
        ("multistart", {"objective": "energy-efficiency", "joint": True}, {}, "general"),
        ("multistart", {"objective": "max-min", "access": "rsma", "joint": True}, {}, "general"),
        ("multistart", {"access": "noma", "joint": True}, {}, "general"),
        ("multistart", {"phase_bits": 2}, {}, "general"),
        ("multistart", {"phase_bits": 2}, {"hardware": "rounded"}, "compiled"),
        ("no-surface", {"phase_bits": 2}, {}, "compiled"),
        ("robust", {}, {}, "compiled"),
        ("robust", {"csi_delay": 1}, {}, "general"),
    ],
)
def test_the_first_row_that_refuses_nothing_runs(name, settings, options, how):
    assert how in catalogue.find(name, "multi-user", MultiUserConfig(**settings).features, options).how


def test_no_row_both_plans_for_and_tolerates_a_feature():
    assert not [row.name for row in catalogue.BASELINES if row.plans_for & row.tolerates]


@pytest.mark.parametrize(
    ("scenario", "name"),
    [(each, name) for each in IDS for name in catalogue.names_in(each) if name not in SLOW_TO_FIT],
)
def test_each_name_plays_each_of_its_scenarios(scenario, name):
    short = {"flight_slots": 2} if scenario == "flight" else {"max_episode_steps": 2, "min_rates": 0}
    env = gym.make(IDS[scenario], num_elements=4, **short)
    report = baselines.evaluate({"it": name}, env, episodes=1, score=False)
    assert report.estimate("it", "weighted_sum_rate").mean > 0
    assert not [note for note in report.meta["notes"] if "does not plan" in note]


def test_one_row_is_all_that_a_new_solver_needs(monkeypatch):
    def mirror(problem, turn=1.0):
        surface = np.zeros((len(problem.floors), 2, problem.config.num_elements), complex)
        surface[:, 0] = turn
        return Design(surface)

    tolerated = EVERYTHING - {Feature.CONTROLS}
    row = Baseline("mirror", ("multi-user",), mirror, frozenset(), tolerated, "a plain mirror")
    monkeypatch.setattr(catalogue, "BASELINES", [*catalogue.BASELINES, row])
    env = gym.make("StarRIS-Downlink-v0", num_elements=4, joint=True, min_rates=0, csi_delay=1, max_episode_steps=1)
    link = env.unwrapped
    link.reset(seed=0)

    assert (baselines.solve(link.channels, "mirror", turn=1j).coefficients.reflect == 1j).all()
    report = baselines.evaluate({"it": "mirror"}, env, episodes=1, score=False)
    assert report.meta["notes"] == ["The baseline 'it' does not plan for csi_delay."]
    with pytest.raises(ValueError, match=r"mirror cannot serve a link with controls: use one of .*multistart"):
        baselines.solver_policy("mirror", dataclasses.replace(link.config, controls={"turn": 1}))


def test_the_manual_shows_the_table():
    script = runpy.run_path(str(ROOT / "docs" / "baseline_table.py"))
    assert script["table"]() in script["PAGE"].read_text("utf-8"), "run make docs-output"
