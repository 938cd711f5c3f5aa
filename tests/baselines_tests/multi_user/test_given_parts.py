"""The general solver with controls that are fixed, and with a design to start from."""

import gymnasium as gym
import numpy as np
import pytest

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.search import search
from starris_env.problem.physics import Design, judge, play

SLOTS = 3


def problem_of(env_id="StarRIS-FD-MultiUser-v0", **settings):
    envs = gym.make_vec(env_id, SLOTS, num_elements=8, min_rates=0, **settings)
    envs.reset(seed=0)
    weights = np.tile(envs.config.user_weights, (SLOTS, 1))
    return Problem(envs.channels, weights, 0 * weights, envs.config)


def earned(problem, design):
    return judge(play(problem.config, problem.channels, design, problem.weights))[0]


def test_a_fixed_control_is_returned_and_the_rest_is_chosen_for_it():
    def matched(link):
        return link.rates[..., 0] - 10 * (link.controls["free"][..., 0] - link.controls["given"][..., 0]) ** 2

    given = np.array([[0.2], [0.5], [0.9]])
    problem = problem_of(objective=matched, controls={"given": 1, "free": 1})._replace(fixed={"given": given})
    design = search(problem, "quick", 0)
    np.testing.assert_array_equal(design.controls["given"], given)
    np.testing.assert_allclose(design.controls["free"], given, atol=0.01)


@pytest.mark.parametrize("name", ["precoder", "uplink_powers", "common_shares"])
def test_each_of_the_transmitters_controls_can_be_fixed(name):
    problem = problem_of(joint=True, access="rsma", objective="max-min")
    rough = search(problem, "draft", 1)
    design = search(problem._replace(fixed={name: rough.controls[name]}, start=rough), "quick", 0)
    np.testing.assert_array_equal(design.controls[name], rough.controls[name])
    assert (earned(problem, design) > earned(problem, rough)).all()


def test_with_everything_given_there_is_nothing_to_search():
    fixed, surface = {"x": np.full((SLOTS, 2), 0.25)}, np.full((SLOTS, 2, 8), 0.5 + 0.5j)
    design = search(problem_of(controls={"x": 2})._replace(fixed=fixed), "quick", 0, surface=surface)
    np.testing.assert_array_equal(design.surface, surface)
    np.testing.assert_array_equal(design.controls["x"], fixed["x"])


def test_an_unknown_fixed_control_is_named():
    with pytest.raises(ValueError, match="fixed control 'y'"):
        search(problem_of(controls={"x": 1})._replace(fixed={"y": np.zeros((SLOTS, 1))}), "draft", 0)


@pytest.mark.parametrize("settings", [{"joint": True}, {"protocol": "ms", "phase_bits": 2}, {"coupled_phases": True}])
def test_the_result_is_never_worse_than_the_start(settings):
    problem = problem_of(objective="max-min", **settings)
    good = search(problem, "medium", 0)
    resumed = search(problem._replace(start=good), "draft", 1)
    assert (earned(problem, resumed) > earned(problem, good) - 1e-9).all()
    assert earned(problem, search(problem, "draft", 1)).mean() < earned(problem, good).mean()


def test_a_start_is_climbed_to_a_peak_that_no_other_start_finds():
    peak = np.array([0.9, 0.35, 0.05, 0.6])

    def needle(link):
        distance = link.xp.sum((link.controls["x"] - link.xp.asarray(peak)) ** 2, axis=-1)
        return link.rates[..., 0] + 50 * link.xp.exp(-distance / 0.002)

    problem = problem_of(objective=needle, controls={"x": 4})
    start = Design(np.full((SLOTS, 2, 8), 0.5 + 0.5j), {"x": np.tile(peak - 0.02, (SLOTS, 1))})
    assert (earned(problem, search(problem, "quick", 0)) < 20).all()
    np.testing.assert_allclose(
        search(problem._replace(start=start), "quick", 0).controls["x"], [peak] * SLOTS, atol=2e-3
    )
