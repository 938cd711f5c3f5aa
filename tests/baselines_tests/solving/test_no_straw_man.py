"""A rival is as strong as its name promises: it wastes nothing, and plans for what the env charges."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from baselines import evaluate, solve, solver_policy
from baselines.core.real_elements import strongest_sum
from starris_env import Config
from starris_env.surface.coefficients import attenuated

DOWN, BOTH, SINGLE = "StarRIS-Downlink-v0", "StarRIS-FD-MultiUser-v0", "StarRIS-FD-v0"
IN_FRONT = {"downlink_sides": (0, 0)}
TWO_SURFACES = {"ap_at_m": (0, 0, 5), "surfaces_at_m": [(30, 9, 5), (60, 9, 5)]}


def link_of(env_id=DOWN, **settings):
    link = gym.make(env_id, **{"num_elements": 4, "min_rates": 0} | settings).unwrapped
    link.reset(seed=0)
    return link


def mean_rate(link):
    return link.xp.mean(link.rates, axis=-1)


def lit_behind(link):
    return abs(link.xp.sum(link.transmit, axis=-1))[..., None] ** 2 - 0.1


def lit_in_front(link):
    return abs(link.xp.sum(link.reflect, axis=-1))[..., None] ** 2 - 0.1


def less_what_radiates(link):
    return mean_rate(link) - 0.01 * link.xp.sum(abs(link.surface) ** 2, axis=(-2, -1))


def charges_the_listener(link):
    return link.xp.sum(link.heard[..., 2, :], axis=-1)[..., None] - 1e-4


LISTENER = {"downlink_sides": (0, 0, 1), "eavesdroppers": (2,), "joint": True}
SHARES = [  # of the energy that each surface reflects
    (IN_FRONT, [1]),
    ({"downlink_sides": (1, 1)}, [0]),
    ({"downlink_sides": (0, 0, 0, 1)}, [0.5]),
    (IN_FRONT | {"uplink_sides": (1,)}, [0.5]),
    (IN_FRONT | {"uplink_sides": (0,)}, [1]),
    ({"downlink_sides": (1,), "uplink_sides": (1,), "objective": mean_rate}, [0]),
    ({"downlink_sides": (), "uplink_sides": (1, 1)}, [0]),
    ({"downlink_sides": (0, 1), "weights": (1, 0)}, [1]),
    ({"downlink_sides": (0, 1), "weights": (1, 0), "min_rates": 0.01}, [0.5]),
    (LISTENER | {"objective": "secrecy"}, [1]),
    (LISTENER | {"objective": mean_rate, "constraints": charges_the_listener}, [0.5]),
    (IN_FRONT | {"amplifier_gain_db": 10, "joint": True, "objective": mean_rate}, [1]),
    (IN_FRONT | {"objective": less_what_radiates}, [1]),
    (IN_FRONT | {"constraints": lit_in_front}, [1]),
    (IN_FRONT | {"constraints": lit_behind}, [0.5]),
    ({"downlink_sides": (1, 1), "constraints": lit_in_front}, [0.5]),
    (TWO_SURFACES | {"downlink_at_m": [(45, 0, 1), (50, 3, 1)]}, [0, 1]),
    (TWO_SURFACES | {"downlink_at_m": [(45, 0, 1), (20, 3, 1)]}, [0.5, 1]),
]


@pytest.mark.parametrize("name", ["conventional", "random-phases"])
@pytest.mark.parametrize(("settings", "shares"), SHARES)
def test_energy_goes_only_to_the_sides_that_are_in_use(settings, shares, name):
    link = link_of(**settings)
    found = solve(link.channels, name, config=link.config, effort="draft").coefficients
    reflected = abs(found.reflect) ** 2 / (abs(found.reflect) ** 2 + abs(found.transmit) ** 2)
    np.testing.assert_allclose(reflected.reshape(len(shares), -1).mean(axis=1), shares, atol=1e-6)


def test_a_star_ris_gains_nothing_on_a_conventional_one_with_every_user_in_front():
    names = {name: name for name in ("multistart", "conventional")}
    report = evaluate(names, DOWN, episodes=3, max_episode_steps=1, num_elements=8, joint=True, **IN_FRONT)
    assert report.estimate("conventional").mean == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "reflected", "transmitted"),
    [
        ({}, [0.5] * 4, [0.5] * 4),
        ({"phase_bits": 2, "coupled_phases": True}, [0.5] * 4, [0.5] * 4),
        ({"protocol": "ms"}, [1, 1, 0, 0], [0, 0, 1, 1]),
        ({"protocol": "ts"}, [1] * 4, [1] * 4),
    ],
)
@pytest.mark.parametrize("env_id", [SINGLE, BOTH])
def test_random_phases_draws_nothing_but_phases(env_id, settings, reflected, transmitted):
    link = link_of(env_id, **settings)
    first, second = (solve(link.channels, "random-phases", config=link.config, seed=n).coefficients for n in (0, 1))
    np.testing.assert_allclose(abs(np.array([first.reflect, first.transmit])) ** 2, [reflected, transmitted], atol=1e-9)
    assert not np.allclose(first.reflect, second.reflect)


@pytest.mark.parametrize(("bits", "lossy"), list(itertools.product((1, 2, 3), (False, True))))
def test_the_strongest_sum_is_that_of_brute_force(bits, lossy):
    config = Config(phase_bits=bits, lossy_amplitude=lossy)
    radiate = attenuated if lossy else np.asarray
    every = radiate(np.exp(2j * np.pi * np.array(list(itertools.product(range(2**bits), repeat=4))) / 2**bits))
    draws = np.random.default_rng(0).normal(size=(20, 5, 2)) @ [1, 1j]
    draws[0, 1] = draws[1, 0] = 0  # a dead element, and no direct path
    draws[2] = 1  # edges of the same direction
    for direct, *paths in draws:
        phasors, amplitude = strongest_sum(direct, np.array(paths), config)
        assert amplitude == pytest.approx(abs(direct + every @ paths).max())
        assert amplitude == pytest.approx(abs(direct + radiate(phasors) @ paths))


def rewards(policies, env_id, **settings):
    report = evaluate(policies, env_id, **{"episodes": 4, "max_episode_steps": 1, "score": False} | settings)
    return {label: report.estimate(label, "reward").mean for label in policies}, report.meta["notes"]


@pytest.mark.parametrize("name", ["conventional", "hd"])
@pytest.mark.parametrize("hardware", [{"phase_bits": 1}, {"lossy_amplitude": True, "coupled_phases": True}])
def test_the_single_links_rivals_plan_for_hardware(name, hardware):
    link = {"num_elements": 8, "min_rates": 0, **hardware}
    earned, notes = rewards({"planned": name, "rounded": (name, {"hardware": "rounded"})}, SINGLE, **link)
    by_gradient, _ = rewards({"it": name}, SINGLE, objective=lambda x: x.xp.sum(x.weights * x.rates, axis=-1), **link)
    assert earned["planned"] > 0.999 * by_gradient["it"]
    assert earned["planned"] > 1.002 * earned["rounded"]
    assert [note.split()[2] for note in notes] == ["'rounded'"]


def test_the_options_of_sca_still_work_on_real_elements():
    link = link_of(SINGLE, phase_bits=2)
    options = {"start": "random", "seed": 3, "tolerance": 1e-2, "max_iterations": 5, "num_reflecting": 1}
    found = solve(link.channels, "conventional", config=link.config, **options)
    assert found.history == solve(link.channels, "conventional", **options).history
    action = solver_policy("conventional", link.config, **options)(link.reset(seed=0)[0])
    assert link.step(action)[1] == pytest.approx(found.objective, rel=1e-4)
    assert np.count_nonzero(found.coefficients.reflect) == 1


def test_one_element_turns_as_far_as_the_cost_of_change_makes_worthwhile():
    lone = {"num_elements": 1, "num_antennas": 1, "downlink_sides": (0,), "surface_loss_db": (20, 22)}
    link = link_of(protocol="reflect", reconfiguration_cost=0.5, **lone)
    hops, turns = link.channels, np.linspace(-np.pi, np.pi, 10_001)
    sums = hops.ap_to_users.item() + hops.surface_to_users.item() * hops.ap_to_surface.item() * np.exp(1j * turns)
    rates = np.log2(1 + abs(sums) ** 2)
    paid = rates - 0.5 * (1 - np.cos(turns))
    assert paid.max() > paid[rates.argmax()] + 0.01
    action = solver_policy("multistart", link.config)(link.reset(seed=0)[0])
    assert link.step(action)[1] == pytest.approx(paid.max(), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("multistart", {}), ("conventional", {}), ("hd", {"protocol": "ts"}), ("multistart", {"objective": "max-min"})],
)
def test_the_searches_count_the_cost_of_change(name, settings):
    link = link_of(BOTH, reconfiguration_cost=1.0, **settings)

    def heedless(observation):
        found = solve(link.decode_observation(observation), name, config=link.config, effort="quick")
        return link.encode_action(found.coefficients)

    policies = {"planned": (name, {"effort": "quick"}), "heedless": heedless}
    earned, notes = rewards(policies, BOTH, episodes=2, max_episode_steps=2, **link.config.to_dict())
    assert earned["planned"] > earned["heedless"] + 0.05
    assert not notes


def test_the_score_stays_a_share_of_what_a_free_change_would_reach():
    link = {"episodes": 2, "max_episode_steps": 2, "num_elements": 4, "min_rates": 0}
    free, costly = (evaluate({"it": "multistart"}, DOWN, reconfiguration_cost=cost, **link) for cost in (0, 1))
    assert [row["reference_rate"] for row in costly.rows] == [row["reference_rate"] for row in free.rows]
    assert costly.estimate("it").mean < free.estimate("it").mean


def test_no_surface_moves_with_the_surface_only_where_the_report_says_so():
    scene = {"ap_at_m": (0, 0, 10), "downlink_at_m": [(45, 5, 1.5)], "num_elements": 4, "min_rates": 0}

    def bare(x, **more):
        return rewards({"it": "no-surface"}, DOWN, surfaces_at_m=(x, 20, 5), **scene, **more)

    in_front, notes = bare(60)
    assert not notes
    assert bare(40, far_side_blockage_db=20) == (in_front, [])
    for more in ({}, {"far_side_blockage_db": 40}):
        behind, (note,) = bare(40, **more)
        assert behind["it"] < in_front["it"]
        assert "far_side_blockage_db" in note
