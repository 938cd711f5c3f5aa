"""The manual's own systems, each against its physics by a separate route. tests/test_snippets.py runs their output."""

import itertools
import re
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import starris_env
from baselines import solve

GUIDE = (ROOT / "docs" / "your_own_system.md").read_text("utf-8")
RECIPES = (ROOT / "docs" / "system_recipes.md").read_text("utf-8")


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def recipe(heading):
    """Its names, and its link at the start of an episode."""
    names = {}
    exec(block(RECIPES.split(f"## {heading}")[1], "python").split("link.reset")[0], names)
    names["link"].reset(seed=0)
    return names, names["link"]


def played(link):
    """A random action's channels, surface, controls and info."""
    channels = link.channels
    action = np.random.default_rng(0).uniform(-0.9, 0.9, link.action_space.shape)
    controls = link.decode_controls(action).get("controls")
    return channels, link.decode_action(action), controls, link.step(action)[4]


def symbols(rng, count):
    return rng.normal(0, 0.5**0.5, (count, 200_000, 2)) @ [1, 1j]


def mmse_rate(received, sent):
    """From the error of the best linear estimate of one stream, fitted to samples."""
    estimate = np.linalg.lstsq(received.T, sent)[0] @ received
    return -np.log2(np.mean(abs(sent - estimate) ** 2) / np.mean(abs(sent) ** 2))


def test_two_cells_against_simulated_symbols():
    names = {}
    exec(block(GUIDE, "python").split("policies =")[0], names)
    link = names["env"].unwrapped
    link.reset(seed=0)
    channels, surface, controls, info = played(link)
    rng = np.random.default_rng(1)
    sent, received = symbols(rng, 4), symbols(rng, 4)
    for ap, name in enumerate(["first", "second"]):
        radiated = controls[name] @ (controls["serves"][:, ap, None] * sent)
        received += (
            channels["f"][ap] @ radiated + channels["v"] @ np.diag(surface.reflect) @ channels["G"][ap] @ radiated
        )
    np.testing.assert_allclose(info["rates"], [mmse_rate(received[[k]], sent[k]) for k in range(4)], atol=0.02)


def test_several_antennas_against_successive_decoding_of_symbols():
    channels, surface, controls, info = played(recipe("Users with several")[1])
    rng = np.random.default_rng(1)
    sent = symbols(rng, 4)
    for user, side in enumerate([surface.reflect, surface.transmit]):
        mixing = channels["users"][user] @ np.diag(side) @ channels["ap"] @ controls["beams"]
        received = mixing @ sent + symbols(rng, 2)
        first, second = 2 * user, 2 * user + 1
        cancelled = received - np.outer(mixing[:, first], sent[first])
        expected = mmse_rate(received, sent[first]) + mmse_rate(cancelled, sent[second])
        assert info["rates"][user] == pytest.approx(expected, abs=0.03)


def test_subcarriers_against_water_filling():
    names, _ = recipe("Subcarriers")
    link = gym.make("StarRIS-Own-v0", num_elements=8, **names["system"]).unwrapped
    link.reset(seed=0)
    best = solve(link.channels, "multistart", config=link.config, effort="medium")
    taps = np.fft.ifft(link.channels["direct"] + link.channels["cascade"] @ best.coefficients.reflect, axis=0)
    assert abs(taps[3:]).max() < 1e-12
    gains = (abs(np.fft.fft(taps, axis=0)) ** 2).max(axis=1)  # under the sum rate, the strongest user owns each
    floors = np.sort(1 / gains)
    levels = (1 + np.cumsum(floors)) / np.arange(1, 9)
    level = levels[levels > floors][-1]
    np.testing.assert_allclose(best.controls["power"], np.maximum(level - 1 / gains, 0), atol=2e-3)
    assert best.rates.sum() == pytest.approx(np.log2(np.maximum(level * gains, 1)).mean(), rel=1e-4)


def test_two_surfaces_against_a_sum_over_every_path():
    hops, surface, controls, info = played(recipe("A wave that meets")[1])
    near, far = np.split(surface.reflect, 2)
    effective = np.zeros((2, 2), complex)
    for user, antenna, m in itertools.product(range(2), range(2), range(8)):
        effective[user, antenna] += hops["near_users"][user, m] * near[m] * hops["ap_near"][m, antenna]
        effective[user, antenna] += hops["far_users"][user, m] * far[m] * hops["ap_far"][m, antenna]
        for n in range(8):
            to_far = hops["near_far"][m, n] * near[n] * hops["ap_near"][n, antenna]
            effective[user, antenna] += hops["far_users"][user, m] * far[m] * to_far
    heard = abs(effective @ controls["beams"]) ** 2
    np.testing.assert_allclose(info["rates"], np.log2(1 + heard.diagonal() / (1 + heard[[0, 1], [1, 0]])))


def test_time_switching_against_two_built_in_links():
    channels, surface, controls, info = played(recipe("Time switching")[1])
    expected = []
    for side, (phases, beams) in enumerate([(surface.reflect, "front"), (controls["transmit"], "back")]):
        hops = starris_env.MultiUserChannels(
            ap_to_surface=channels["ap"], surface_to_users=channels["users"][side], downlink_sides=[0, 0]
        )
        rates = starris_env.rates(hops, starris_env.Coefficients(phases, 0 * phases), precoder=controls[beams])
        expected.extend(controls["time"][side] * rates)
    np.testing.assert_allclose(info["rates"], expected)


def test_an_active_uplink_against_simulated_symbols():
    channels, surface, controls, info = played(recipe("An active surface")[1])
    rng = np.random.default_rng(1)
    sent = symbols(rng, 2)
    at_elements = channels["users"] @ sent + 0.5**0.5 * symbols(rng, 16)
    radiated = (surface.reflect * controls["gain"])[:, None] * at_elements
    received = channels["ap"] @ radiated + symbols(rng, 3)
    np.testing.assert_allclose(info["rates"], [mmse_rate(received, each) for each in sent], atol=0.02)
    assert 1000 * (1 - info["constraints"][0]) == pytest.approx(np.mean(abs(radiated) ** 2, axis=1).sum(), rel=0.01)


def test_an_element_law_against_its_closed_form():
    link = recipe("An element law")[1]
    (direct,), (cascade,) = link.channels["direct"], link.channels["cascade"]
    amplitude = abs(direct + 0.5j * cascade.sum()) + abs(cascade).sum() / 2
    assert solve(link.channels, "multistart", config=link.config).objective == pytest.approx(np.log2(1 + amplitude**2))


def test_connected_elements_reach_the_product_of_the_norms():
    link = recipe("A surface whose elements")[1]
    gain = np.linalg.norm(link.channels["arriving"]) ** 2 * np.linalg.norm(link.channels["leaving"]) ** 2
    assert solve(link.channels, "no-surface", config=link.config).objective == pytest.approx(np.log2(1 + gain), 1e-4)
    with pytest.raises(ValueError, match="protocol is 'off': no-surface"):
        solve(link.channels, "multistart", config=link.config)


@pytest.fixture
def guide_files(tmp_path, monkeypatch):
    """The guide's module in a folder of its own. Returns its sweep file at a small size."""
    module = block(GUIDE, "python").split("system =")[0]
    (tmp_path / "two_cells.py").write_text(module, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    small = block(GUIDE, "toml").replace("episodes = 32", "episodes = 2").replace("15, 20, 25, ", "")
    return re.sub(r'(solver = "[a-z-]+")', r'\1, options = { effort = "draft" }', small)


def test_the_guide_ends_in_a_figure_and_a_table(guide_files, tmp_path, starris):
    (tmp_path / "power.toml").write_text(guide_files + "num_elements = [4]\n", "utf-8")
    for words in (["sweep", "power.toml", "--out", "out", "--workers", 1], ["plot", "out"]):
        status, _, errors = starris(*words)
        assert status == 0, errors
    means = pd.read_csv(tmp_path / "out" / "results.csv").groupby(["policy", "parameters.power_dbm"])["reward"].mean()
    assert means["RIS", 30] > 2 * means["RIS", 10] > 0 and means["no RIS", 30] > 2 * means["no RIS", 10]
    assert (tmp_path / "out" / "figure.pdf").exists() and "no RIS" in (tmp_path / "out" / "figure.tex").read_text(
        "utf-8"
    )


def test_the_command_trains_and_scores_on_it(guide_files, tmp_path, starris):
    (tmp_path / "link.toml").write_text(guide_files.split("[config]")[1].split("[grid]")[0], "utf-8")
    link = "--config", "link.toml", "--num-elements", 4, "--parameters", "power_dbm=20"
    training = "--env", "StarRIS-Own-v0", "--policy", "mlp", "--steps", 1, "--out", "agent"
    status, _, errors = starris("train", *link, *training)
    assert status == 0, errors
    status, table, errors = starris("evaluate", "agent", *link, "--episodes", 1, "--slots", 1)
    assert status == 0, errors
    assert re.search(r"multistart .* 100\.00", table) and "random-phases" in table and "outside" not in table
    assert "--channel-model MODULE:FUNCTION" in starris("evaluate", "agent")[2]
