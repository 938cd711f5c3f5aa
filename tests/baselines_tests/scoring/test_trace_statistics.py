"""On users' own channels no slot counts twice, and nothing is scored on what it was fitted to without a word."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from support import make

import agents
import baselines
from baselines import evaluate
from starris_env import Channels, load_trace, record_trace, save_trace

SMALL = {"num_elements": 16, "sca_slots": 0}


def numbered(*shape):
    """Each slot's direct channel is its number."""
    return Channels(np.arange(np.prod(shape)).reshape(shape), *np.full((3, *shape, 2), 9))


@pytest.mark.parametrize(
    ("shape", "parts"),
    [
        ((10, 2), [range(14), range(14, 16), range(16, 20)]),
        ((20,), [range(14), range(14, 16), range(16, 20)]),
        ((3, 1), [[0], [1], [2]]),
        ((2, 5), [[0, 1, 2, 5, 6, 7], [3, 8], [4, 9]]),
    ],
)
def test_the_three_parts_share_no_slot_and_drop_none(shape, parts):
    for split, expected in zip(("train", "validation", "test"), parts, strict=True):
        source = make(channel_source=numbered(*shape), num_elements=2, trace_split=split).unwrapped.simulator.source
        assert source.tape.direct.real.tolist() == list(expected)
    with pytest.raises(ValueError, match="at least 3"):
        make(channel_source=numbered(2), num_elements=2, trace_split="test")


def test_validation_seeds_are_no_part_of_a_trace():
    with pytest.warns(UserWarning, match="also pass trace_split='validation'"):
        evaluate(
            {"hd": "hd"}, channel_source=numbered(3, 1), num_elements=2, episodes=3, split="validation", sca_slots=0
        )


class Replay:
    """A model that ignores its seed."""

    def reset(self, rng):
        return self.step()

    def step(self):
        return numbered(2)[1]


@pytest.mark.parametrize(
    ("source", "distinct"), [(numbered(101), 1), (numbered(250), 2), (numbered(2, 3)[[0, 1, 0]], 2), (Replay(), 1)]
)
def test_no_slot_counts_twice(source, distinct):
    with pytest.warns(UserWarning) as caught:
        report = evaluate({"hd": "hd"}, channel_source=source, num_elements=2, sca_slots=0)
    assert len(report.rows) == distinct and "no slot counts twice" in str(report)
    assert any("counts twice" in str(warning.message) for warning in caught)


def test_long_episodes_are_played_whole_or_with_a_warning(tmp_path, starris):
    trace = record_trace(episodes=2, slots=130, num_elements=16)
    with warnings.catch_warnings(action="error"):
        assert [row["slots"] for row in evaluate({"c": "cophase"}, channel_source=trace, episodes=2, **SMALL).rows] == [
            130
        ] * 2
    env = make(channel_source=trace, num_elements=16)
    with pytest.warns(UserWarning, match="max_episode_steps=130"):
        env.reset()
    with pytest.warns(UserWarning, match="first 100 of each"):
        assert "first 100 of each" in str(evaluate({"c": "cophase"}, env, episodes=2, sca_slots=0))
    save_trace(tmp_path / "t.npz", trace)
    starris("export", tmp_path / "again.npz", "--trace", tmp_path / "t.npz", "--num-elements", 16, "--episodes", 2)
    assert load_trace(tmp_path / "again.npz").shape == (2, 130)


def test_a_predictor_is_fitted_to_the_training_part_of_a_file_or_an_object(tmp_path):
    trace = record_trace(episodes=10, slots=4, doppler_hz=1, num_elements=16)
    save_trace(tmp_path / "t.npz", trace)
    save_trace(tmp_path / "train.npz", trace[:7])

    def robust(policy="robust", **channels):
        return evaluate({"r": policy}, "StarRIS-FD-Delayed-v0", episodes=2, **SMALL, **channels)

    with warnings.catch_warnings(action="error"):
        found = [
            robust(trace=tmp_path / "t.npz", trace_split="test"),
            robust(channel_source=trace, trace_split="test"),
            robust(("robust", {"fit_to": tmp_path / "train.npz"}), channel_source=trace[8:]),
        ]
    assert len({report.estimate("r", "reward") for report in found}) == 1
    with pytest.warns(UserWarning, match="fitted to slots that it is scored on"):
        assert "not held out" in str(robust(channel_source=trace))
    stranger = baselines.solver_policy("robust", make(csi_delay=1, num_elements=16).unwrapped.config)
    with pytest.warns(UserWarning, match="fitted to the built-in fading"):
        assert robust(stranger, channel_source=trace[8:]).estimate("r").mean < found[0].estimate("r").mean - 0.02


def test_training_holds_out_the_part_that_evaluate_then_plays(tmp_path, monkeypatch, starris):
    monkeypatch.chdir(tmp_path)
    trace = record_trace(episodes=10, slots=3, num_elements=16)
    save_trace("t.npz", trace)
    output = starris(
        "train", "--algo", "gradient", "--steps", 640, "--trace", "t.npz", "--num-elements", 16, "--out", "run"
    )[1]
    assert "test part" in output
    report = json.loads(starris("evaluate", "run", "--baselines", "--sca-slots", 0, "--json")[1])
    best = baselines.solve(trace[8:], "oracle-es", min_rates=make().unwrapped.min_rates).weighted_sum_rate.mean(axis=1)
    assert [row["reference_rate"] for row in report["rows"]] == pytest.approx(best)
    assert not any("fitted" in note for note in report["meta"]["notes"])

    model = PPO("MlpPolicy", make(channel_source=trace[:8], num_elements=16))
    agents.save(model, "saved")
    for policy in (agents.load("run"), model, agents.load("saved")):  # the slots are known under any name or shape
        with pytest.warns(UserWarning, match="fitted to slots"):
            evaluate({"a": policy}, channel_source=trace[7], episodes=1, **SMALL)
        assert "fitted" not in str(evaluate({"a": policy}, channel_source=trace[9], episodes=1, **SMALL))


def test_more_seeds_do_not_narrow_a_traces_interval(tmp_path, starris):
    trace = record_trace(episodes=10, slots=2, num_elements=16)
    save_trace(tmp_path / "t.npz", trace)
    text = 'seeds = [0, 1, 2, 3, 4]\nepisodes = 10\nsolvers = ["hd"]\nconfig = { num_elements = 16, trace = "t.npz" }'
    (tmp_path / "s.toml").write_text(text, "utf-8")
    starris("sweep", tmp_path / "s.toml", "--out", tmp_path / "out")
    starris("plot", tmp_path / "out")
    once = evaluate({"hd": "hd"}, channel_source=trace, episodes=10, **SMALL).estimate("hd", "served_rate")
    assert pd.read_csv(tmp_path / "out" / "figure.csv")["ci95"].item() == pytest.approx(once.margin)
