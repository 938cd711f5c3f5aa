"""An ordinary RIS through the command."""

import pandas as pd
import pytest

SWEEP = """
env = "StarRIS-Downlink-v0"
episodes = 2
slots = 1
solvers = ["multistart", "no-surface"]
grid = { protocol = ["es", "reflect"] }
config = { num_elements = 4, downlink_sides = [0, 1], min_rates = 0, weights = [1, 0] }
"""
FLAGS = ["--env", "StarRIS-Downlink-v0", "--protocol", "reflect", "--direct-paths", "false", "--downlink-sides", "0"]


@pytest.mark.filterwarnings("ignore:.*no path")
def test_a_star_ris_gains_nothing_where_only_the_user_in_front_counts(tmp_path, starris):
    (tmp_path / "sweep.toml").write_text(SWEEP, "utf-8")
    status, printed = starris("sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out", "--workers", 1)[:2]
    assert status == 0
    rewards = pd.read_csv(tmp_path / "out" / "results.csv").groupby(["policy", "protocol"]).reward.mean()
    assert rewards["multistart", "reflect"] == pytest.approx(rewards["multistart", "es"], rel=1e-3)
    status, printed = starris("plot", tmp_path / "out")[:2]
    assert status == 0
    assert "'no-surface' keeps a surface's plane as a wall" in printed


def test_a_stock_network_trains_on_it_and_is_scored(tmp_path, starris):
    training = ["--num-elements", 4, "--policy", "mlp", "--algo", "ppo", "--steps", 64, "--out", tmp_path / "run"]
    assert starris("train", *FLAGS, *training)[0] == 0
    status, printed = starris("evaluate", tmp_path / "run", "--episodes", 2, "--slots", 1)[:2]
    assert status == 0
    assert [line.split()[0] for line in printed.splitlines()[4:7]] == ["multistart", "wmmse", "random"]
