import csv
import json

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from slots import gaussian
from support import DATA, make

import agents
import baselines
import starris_env
from baselines import OracleInfo, Report, evaluate, solve
from baselines.core.seeds import episode_seeds, training_seed
from baselines.imperfect.expected_reward import ChannelForecast, ExpectedReward
from baselines.imperfect.linear_prediction import LinearPredictor
from starris_env import Channels, Coefficients, Config, StarRISVectorEnv, rates, record_trace

SHORT = {"episodes": 5, "max_episode_steps": 4, "num_elements": 16}


@pytest.fixture(scope="module")
def report():
    policies = {"=half": "cophase", "oracle": "oracle-es", "sca": "sca-es", "hd": "hd", "idle": lambda _: np.zeros(64)}
    return evaluate(policies, **SHORT)


def test_score_is_the_definition(report):
    env, served, optimum = make(num_elements=16).unwrapped, [], []
    for seed in report.meta["env_seeds"]:
        env.reset(seed=seed)
        for _ in range(4):
            optimum.append(solve(env.channels, "oracle-es", min_rates=env.min_rates).weighted_sum_rate)
            info = env.step(env.encode_action(solve(env.channels, "cophase").coefficients))[4]
            served.append(info["weighted_sum_rate"] if info["qos_met"] else 0)
    assert 0 < np.count_nonzero(served) < 20
    assert report.estimate("=half").mean == pytest.approx(sum(served) / sum(optimum), rel=1e-5)
    assert report.estimate("oracle").mean == pytest.approx(1, abs=1e-5)
    assert report.estimate("sca", "sca_ratio").mean == pytest.approx(1, abs=1e-4)
    assert 0.6 < report.estimate("hd").mean < 0.9


def test_intervals_are_students_and_paired(report):
    first, second = ([row["reward"] for row in report.rows if row["policy"] == name] for name in ("oracle", "sca"))
    mean, margin = report.difference("oracle", "sca")
    assert (mean - margin, mean + margin) == pytest.approx(stats.ttest_rel(first, second).confidence_interval())
    assert margin < report.estimate("oracle", "reward").margin / 5


def test_files_hold_everything_and_text_stays_text(report, tmp_path):
    report.save(tmp_path / "r.json")
    report.save(tmp_path / "r.csv")
    assert Report.load(tmp_path / "r.json") == report
    with open(tmp_path / "r.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["reward"]) for row in rows] == [row["reward"] for row in report.rows]
    assert rows[0]["policy"] == "'=half" and json.loads(rows[0]["config"])["num_elements"] == 16
    assert json.loads(rows[0]["versions"])["gymnasium"] == gym.__version__
    assert all(name in str(report) for name in report.policies)


def test_a_version_1_report_opens():
    stored = json.loads((DATA / "v1" / "report.json").read_text("utf-8"))
    for policy, metrics in Report.load(DATA / "v1" / "report.json").summary().items():
        assert {name: metrics[name] for name in stored["summary"][policy]} == pytest.approx(stored["summary"][policy])


def test_seed_ranges_never_meet():
    assert max(training_seed(seed, index) for seed in range(50) for index in range(50)) < 10**13
    assert episode_seeds("validation", 0, 1)[0] > 10**13 + 10**6
    assert episode_seeds("validation", 10**9 - 1, 100_000)[-1] < episode_seeds("test", 0, 1)[0]
    assert episode_seeds("test", 0, 100_000)[-1] < episode_seeds("test", 1, 1)[0]


def test_a_solver_sees_only_the_observation():
    assert evaluate({"stale": "oracle-es"}, "StarRIS-FD-Delayed-v0", sca_slots=0, **SHORT).estimate("stale").mean < 0.9


def test_unreachable_floors_give_no_score():
    with pytest.warns(UserWarning, match="never reachable"):
        report = evaluate({"oracle": "oracle-es"}, link_gain_db=0, **SHORT)
    assert report.estimate("oracle") == (None, None) and "nan" not in str(report)


def test_a_score_that_rests_on_few_slots_says_so():
    trace = record_trace(episodes=4, slots=2, num_elements=16)
    trace.uplink[1:] = 0
    report = evaluate({"sca": "sca-es"}, channel_source=trace, episodes=4, num_elements=16, sca_slots=0)
    assert report.estimate("sca").margin is None and "floors in only 2 of 8 slots" in str(report)


def test_the_report_keeps_that_a_shipped_agent_is_outside_its_training():
    with pytest.warns(UserWarning, match="outside its training"):
        agent = agents.pretrained(make(snr_db=40))
    assert "snr_db is 40" in str(evaluate({"a": agent}, episodes=1, max_episode_steps=1, sca_slots=0, snr_db=40))
    with pytest.raises(ValueError, match="pass the model itself"):
        evaluate({"a": agent.predict}, snr_db=40)


def test_a_traces_episodes_count_once():
    with pytest.warns(UserWarning, match="only 3 episodes"):
        report = evaluate({"hd": "hd"}, channel_source=record_trace(episodes=3, slots=2), sca_slots=0)
    assert len({row["reward"] for row in report.rows}) == len(report.rows) == 3


def test_a_policy_made_for_another_env_is_noticed():
    policies = {"agent": agents.pretrained("StarRIS-FD-v0")}
    with pytest.warns(UserWarning, match="another env, with protocol='es'"):
        evaluate(policies, "StarRIS-FD-MS-v0", episodes=1, max_episode_steps=1, sca_slots=0)
    with pytest.raises(ValueError, match=r"shape \(387,\).*--env"):
        evaluate(policies, "StarRIS-FD-Compact-v0")


def test_mistakes_are_named():
    for policies, keywords, message in (
        ({"p": lambda _: np.zeros(3)}, {}, "policy 'p': action has shape"),
        ({"p": 5}, {}, "expected an SB3 model"),
        ({"p": "orcale-es"}, {}, "did you mean 'oracle-es'"),
        ({"p": "hd"}, {"episodes": 0}, "episodes is 0"),
        ({"p": "hd"}, {"env": "Pendulum-v1"}, "starris env"),
        ({}, {}, "at least one"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluate(policies, sca_slots=0, **keywords)


@pytest.mark.parametrize("protocol", ["es", "ms", "ts"])
def test_demonstrations_have_no_regret(protocol):
    observations, actions = baselines.demonstrations(count=300, protocol=protocol)
    assert len(np.unique(observations, axis=0)) == len(actions) == 300
    trace = make(protocol=protocol).unwrapped.decode_observation(observations[-5:])
    env = OracleInfo(make(protocol=protocol, channel_source=trace))
    env.reset(seed=0)
    for action in actions[-5:-1]:
        assert env.step(action)[4]["regret"] == pytest.approx(0, abs=1e-4)
    info = env.step(np.zeros_like(action))[4]
    assert info["regret"] > 0.5 * info["optimum"] > 2


def test_expected_reward_against_monte_carlo():
    rng, config = np.random.default_rng(0), Config(num_elements=5)
    mean, variances = Channels(0.3, *gaussian(rng, 3, 5), 0.2), rng.uniform(0.05, 0.4, (3, 5))
    expected = ExpectedReward(
        ChannelForecast(mean, variances, 0.1), config, np.array([1.0, 1.0]), np.zeros((5, 2), complex)
    )
    noisy = np.array(mean.arrays()[1:4])[:, None] + np.sqrt(variances)[:, None] * gaussian(rng, 3, 100_000, 5)
    true = Channels(0.3 + 0.1**0.5 * gaussian(rng, 100_000), *noisy, 0.2)
    best = expected.maximise(gaussian(rng, 5, 2))
    found = rates(true, Coefficients(*best.T))
    assert expected(best) == pytest.approx(
        np.mean(found @ config.weights - np.maximum(1 - found, 0).sum(axis=1)), abs=0.02
    )
    assert all(expected(best + 0.02 * gaussian(rng, 5, 2)) < expected(best) for _ in range(100))


def test_prediction_gains_from_history_and_knows_its_error():
    errors = []
    for history in (0, 3):
        env = StarRISVectorEnv(200, fading="jakes", csi_delay=1, csi_history=history)
        beliefs = list(map(LinearPredictor(env.config), env.reset(seed=0)[0]))
        errors.append(np.mean(abs(np.array([b.mean.uplink for b in beliefs]) - env.channels.uplink) ** 2))
        assert np.mean([belief.variances[2] for belief in beliefs]) == pytest.approx(errors[-1], rel=0.06)
    assert errors[1] < 0.95 * errors[0]


@pytest.mark.parametrize(
    ("task", "strong", "settings"),
    [
        ("Delayed", "robust", {}),
        ("Hardware", "search", {}),
        ("Hardware", "search", {"protocol": "ms"}),
        ("Mobile", "robust-smooth", {}),
    ],
)
def test_each_tasks_strong_baseline_beats_the_naive_oracle(task, strong, settings):
    policies = {"strong": strong, "naive": f"oracle-{settings.get('protocol', 'es')}"}
    report = evaluate(policies, f"StarRIS-FD-{task}-v0", episodes=8, max_episode_steps=4, sca_slots=0, **settings)
    gain, margin = report.difference("strong", "naive")
    assert gain > margin and report.estimate("strong").mean < 1


def test_the_lazy_baseline_holds_still_when_change_is_dear():
    env = make(num_elements=16, reconfiguration_cost=1000)
    observation = env.reset(seed=0)[0]
    eager, lazy = (baselines.solver_policy(name, env.unwrapped.config) for name in ("robust", "robust-lazy"))
    assert env.step(lazy(observation))[4]["reconfiguration_cost"] < 1e-6
    assert env.step(eager(observation))[4]["reconfiguration_cost"] > 100


def test_solver_policy_given_the_env_asks_for_its_config():
    with pytest.raises(ValueError, match=r"pass env\.unwrapped\.config"):
        baselines.solver_policy("oracle-es", gym.make("StarRIS-FD-v0"))


def test_a_reference_that_never_meets_the_floors_gives_no_score():
    settings = {"max_episode_steps": 1, "num_elements": 16, "num_antennas": 1, "downlink_sides": (0, 1)}
    report = evaluate({"p": "random"}, "StarRIS-Downlink-v0", episodes=2, **settings)
    assert report.estimate("p").mean is None and "there is no score" in str(report) and "rests on" not in str(report)


def test_a_hand_set_network_is_not_called_fitted(tmp_path):
    starris_env.save_trace(tmp_path / "t.npz", record_trace(episodes=3, slots=2, num_elements=16))
    env = make(trace=tmp_path / "t.npz", num_elements=16)
    policies = {"by hand": agents.hand_set(env)}
    assert "fitted" not in str(evaluate(policies, env, episodes=3, sca_slots=0))
