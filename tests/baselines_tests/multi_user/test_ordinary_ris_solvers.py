"""The baselines on a surface that only reflects, against closed forms and brute force."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from baselines import SolvedLink, evaluate, solve, solver_policy
from baselines.solving import catalogue
from baselines.solving.references import default_baselines
from starris_env import Coefficients, record_trace

DOWN = "StarRIS-Downlink-v0"
ONE_USER = {"downlink_sides": (0,), "num_antennas": 1}


def ris(**settings):
    usual = {"protocol": "reflect", "num_elements": 8, "downlink_sides": (0, 0), "min_rates": 0}
    env = gym.make(DOWN, max_episode_steps=2, **usual | settings)
    env.reset(seed=0)
    return env


def cascade(hops):
    return hops.surface_to_users[0] * hops.ap_to_surface[:, 0]


@pytest.mark.parametrize("direct_paths", [True, False])
@pytest.mark.parametrize(
    ("name", "objective"),
    [("multistart", "sum-rate"), ("wmmse", "sum-rate"), ("conventional", "sum-rate"), ("multistart", "max-min")],
)
def test_one_user_gets_every_path_in_phase(name, objective, direct_paths):
    link = ris(**ONE_USER, objective=objective, direct_paths=direct_paths).unwrapped
    hops = link.channels
    best = np.log2(1 + (abs(hops.ap_to_users.item()) + abs(cascade(hops)).sum()) ** 2)
    found = solve(hops, name, config=link.config)
    assert found.objective == pytest.approx(best, rel=1e-3)
    assert link.step(link.encode_action(found.coefficients))[1] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("bits", "lossy"), [(1, False), (2, False), (2, True)])
def test_few_bits_match_brute_force(bits, lossy):
    settings = {"num_elements": 4, "phase_bits": bits, "lossy_amplitude": lossy, "direct_paths": False}
    link = ris(**settings, surface_loss_db=(20, 22)).unwrapped
    phasors = np.exp(2j * np.pi * np.array(list(itertools.product(range(2**bits), repeat=4))) / 2**bits)
    slots = link.channels.stack([link.channels])
    envs = gym.make_vec(DOWN, len(phasors), **link.config.to_dict(), channel_source=slots)
    envs.reset(seed=0)
    best = envs.step(phasors.view(float))[1].max()
    assert solve(link.channels, "multistart", config=link.config).objective == pytest.approx(best, rel=1e-4)


def test_an_active_element_amplifies_as_far_as_its_budget_allows():
    active = {"num_elements": 1, "joint": True, "direct_paths": False, "amplifier_gain_db": 60, "surface_power_dbm": 0}
    link = ris(**ONE_USER, **active).unwrapped
    far, near = abs(link.channels.ap_to_surface.item()) ** 2, abs(link.channels.surface_to_users.item()) ** 2
    noise, budget = 10 ** ((-80 + 95) / 10), 10 ** (95 / 10)
    gain = min(1e6, budget / (far + noise))
    found = solve(link.channels, "multistart", config=link.config)
    assert found.objective == pytest.approx(np.log2(1 + gain * far * near / (1 + gain * noise * near)), rel=1e-3)
    assert not found.coefficients.transmit.any()


def test_two_surfaces_add_up_in_phase():
    places = {"ap_at_m": (0, 0, 5), "surfaces_at_m": [(50, 9, 5), (60, -9, 5)], "downlink_at_m": [(45, 0, 1.5)]}
    link = ris(**places, num_antennas=1, direct_paths=False).unwrapped
    best = np.log2(1 + abs(cascade(link.channels)).sum() ** 2)
    assert solve(link.channels, "multistart", config=link.config).objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("objective", ["sum-rate", lambda link: link.xp.sum(link.weights * link.rates, axis=-1)])
def test_no_solver_counts_on_the_back_of_the_surface(objective):
    """The leak between the users behind it is out of reach, so all elements must serve the user in front."""
    scene = {"downlink_sides": (1,), "uplink_sides": (0, 1), "far_side_blockage_db": 0, "weights": (0.5, 0.5, 0)}
    link = ris(**scene, objective=objective, num_antennas=1, surface_loss_db=(20, 22)).unwrapped
    hops = link.channels
    paths = hops.users_to_surface[0] * hops.surface_to_ap[:, 0]
    in_phase = np.exp(1j * (np.angle(hops.users_to_ap[0, 0]) - np.angle(paths)))
    best = link.step(link.encode_action(Coefficients(in_phase, 0 * in_phase)))[1]
    assert solve(hops, "multistart", config=link.config).objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"joint": True, "uplink_sides": (0,), "reconfiguration_cost": 0.1}])
def test_every_baseline_but_half_duplex_plays_it(settings):
    names = [name for name in catalogue.names_in("multi-user") if name != "hd"]
    report = evaluate({name: name for name in names}, ris(**settings), episodes=2)
    reward = {name: report.estimate(name, "reward").mean for name in names}
    assert report.meta["reference"] == "multistart"
    assert reward["conventional"] == reward["multistart"] == reward["robust"]
    assert reward["multistart"] > max(reward["random-phases"], reward["random"], reward["no-surface"])


def test_the_plain_problem_runs_on_the_compiled_solver_and_the_rivals_differ_from_the_reference():
    config = ris(direct_paths=False).unwrapped.config
    assert "compiled" in catalogue.find("multistart", "multi-user", config.features, {}).how
    rivals = default_baselines(ris(objective="max-min").unwrapped.config)
    assert rivals == ["multistart", "random-phases", "wmmse", "random"]


def test_what_would_transmit_is_refused_by_name():
    link = ris(uplink_sides=(0,)).unwrapped
    with pytest.raises(ValueError, match=r"hd transmits .* protocol='reflect'"):
        solve(link.channels, "hd", config=link.config)
    with pytest.raises(ValueError, match=r"hd transmits .* protocol='reflect'"):
        evaluate({"it": "hd"}, link)
    with pytest.raises(ValueError, match="protocol='es', and this env's surface only reflects"):
        solver_policy("multistart", link.config, protocol="es")
    with pytest.raises(ValueError, match="num_reflecting is 4"):
        solve(link.channels, "conventional", config=link.config, num_reflecting=4)


def test_no_surface_is_refused_by_name_behind_a_wrapper_that_expects_the_observed_phases():
    env = gym.wrappers.NormalizeObservation(ris(reconfiguration_cost=0.1))
    with pytest.raises(ValueError, match="no-surface plays protocol='off', whose observation has another size"):
        evaluate({"it": "no-surface"}, env)


def test_solve_takes_the_protocol_as_an_option_and_drops_direct_paths_as_its_config_says():
    hops = record_trace(DOWN, slots=1, num_elements=8, **ONE_USER)[0, 0]
    assert not solve(hops, "wmmse", protocol="reflect").coefficients.transmit.any()
    found = solve(hops, "multistart", config=ris(**ONE_USER, direct_paths=False).unwrapped.config)
    assert found.objective == pytest.approx(np.log2(1 + abs(cascade(hops)).sum() ** 2), rel=1e-4)


def test_a_solved_link_puts_the_paths_in_phase():
    env = SolvedLink(ris(**ONE_USER, direct_paths=False))
    env.reset(seed=0)
    best = np.log2(1 + abs(cascade(env.unwrapped.channels)).sum() ** 2)
    assert env.step([0.0])[1] == pytest.approx(best, rel=1e-2)
