"""The manual's recipes, each against its physics by a separate route. tests/test_snippets.py runs their tables."""

import re

import gymnasium as gym
import numpy as np
import pytest
from support import ROOT

from baselines import solve
from starris_env import record_trace

RECIPES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "recipes.md").read_text("utf-8"), re.DOTALL)


def recipe(index):
    """Its names, and its link at the start of an episode."""
    exec(RECIPES[index].split("\nprint(")[0], names := {})
    link = names["env"].unwrapped
    link.reset(seed=0)
    return names, link


def played(link):
    """A random action's channels, surface, controls and info."""
    channels, action = link.channels, np.random.default_rng(0).uniform(-0.9, 0.9, link.action_space.shape)
    return channels, link.decode_action(action), link.decode_controls(action), link.step(action)[4]


def test_power_transfer_against_simulated_symbols():
    hops, surface, chosen, info = played(recipe(0)[1])
    rng, share = np.random.default_rng(1), chosen["controls"]["split"]
    symbols, noise = rng.normal(0, 0.5**0.5, (2, 2, 200_000, 2)) @ [1, 1j]
    h = hops.ap_to_users + (np.stack([surface.reflect, surface.transmit]) * hops.surface_to_users) @ hops.ap_to_surface
    received = h @ chosen["precoder"] @ symbols
    watts = 0.7 * (1 - share) * np.mean(abs(received) ** 2, axis=1) * 1e-8
    np.testing.assert_allclose(info["constraints"] + 1, watts / 1e-6, rtol=0.02)
    decoded = share[:, None] ** 0.5 * received + noise
    wanted = np.mean(decoded * symbols.conj(), axis=1, keepdims=True) * symbols
    sinr = np.var(wanted, axis=1) / np.var(decoded - wanted, axis=1)
    np.testing.assert_allclose(info["rates"], np.log2(1 + sinr), atol=0.03)


def test_sensing_against_a_numerical_fisher_matrix():
    names, link = recipe(1)
    hops, surface, chosen, info = played(link)
    radiated = surface.reflect[:, None] * hops.ap_to_surface @ chosen["precoder"]

    def echo(unknowns):
        sensors, elements = (np.exp(1j * np.pi * np.arange(count) * np.sin(unknowns[0])) for count in (8, 32))
        return names["ECHO"] ** 0.5 * complex(*unknowns[1:]) * np.outer(sensors, elements @ radiated).ravel()

    true = np.array([names["ANGLE"], 0.6, 0.8])
    slopes = np.array([(echo(true + step) - echo(true - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    bound = np.linalg.inv(2 * (slopes @ slopes.conj().T).real)[0, 0]
    assert info["constraints"][0] + 1 == pytest.approx(0.01**2 / bound, rel=1e-5)


def test_offloading_against_the_split_that_ends_both_parts_together():
    link = recipe(2)[1]
    found = solve(link.channels, "multistart", config=link.config, effort="medium")
    bits_a_second = 2e6 + 1 / (1 / (1e6 * found.rates) + 1 / 2e7)
    assert found.objective == pytest.approx(bits_a_second.min() / 1e6, rel=3e-3)


def test_turning_against_a_scene_that_is_built_turned():
    names, _ = recipe(3)
    sight = names["scene"] | {"rician_k_db": 100, "min_rates": 0}
    straight, turned = (gym.make("StarRIS-Downlink-v0", surfaces_facing_deg=a, **sight).unwrapped for a in (0, 25))
    for link in (straight, turned):
        link.reset(seed=0)
    mapped = names["turned"](straight.channels, {"turn": np.radians([25])})
    for hop in ("ap_to_surface", "surface_to_users"):
        np.testing.assert_allclose(getattr(mapped, hop), getattr(turned.channels, hop), rtol=1e-3)


def test_the_ordinary_ris_against_the_papers_sinr_on_hops_of_unit_variance():
    link = recipe(4)[1]
    link.configure(ap_power_dbm=10)
    link.reset(seed=0)
    hops, surface, chosen, info = played(link)
    first_hop, beams = hops.ap_to_surface / 10**0.5, chosen["precoder"] * 10**0.5
    assert np.trace(beams @ beams.conj().T).real == pytest.approx(10)
    for user, second_hop in enumerate(hops.surface_to_users):
        heard = abs(second_hop @ np.diag(surface.reflect) @ first_hop @ beams) ** 2
        assert info["rates"][user] == pytest.approx(np.log2(1 + heard[user] / (heard.sum() - heard[user] + 1)))

    drawn = record_trace("StarRIS-Downlink-v0", episodes=200, slots=1, **link.config.to_dict())
    for hop in (drawn.ap_to_surface / 10**0.5, drawn.surface_to_users):
        assert abs(hop.mean(axis=0)).max() < 0.3
        assert [np.mean(abs(hop) ** 2), np.mean(abs(hop) ** 4)] == pytest.approx([1, 2], rel=0.06)  # of CN(0, 1)
