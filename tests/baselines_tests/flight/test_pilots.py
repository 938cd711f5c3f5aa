"""`SolvedLink`, the baselines of a flight, and both in a sweep."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.ndimage import maximum_filter
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from baselines import SolvedLink, evaluate, solve, solver_policy
from baselines.flight.paths import best_uses
from starris_env import FlightConfig
from starris_env.flight.model import Site, lone_snr
from starris_lab.sweeps.cell import run_cell
from starris_lab.sweeps.grid import unfold

PILOTS = ("hover", "tour", "greedy", "planner")
ID = "StarRIS-Flight-v0"


def flown(name, seed, **settings):
    """The flight's source at its end, and each slot's pose, reward and info."""
    env = gym.make(ID, **settings)
    pilot, observation, steps = solver_policy(name, env.unwrapped.config), env.reset(seed=seed)[0], []
    (flight,) = env.unwrapped.simulator.source.models
    for _ in range(flight.episode_slots):
        pose = flight.state[1:3]
        observation, reward, _, _, info = env.step(pilot(observation))
        steps.append((pose, reward, info))
    return flight, *zip(*steps, strict=True)


@pytest.mark.parametrize("env_id", [ID, "StarRIS-FD-MultiUser-v0", "StarRIS-FD-MS-v0"])
def test_solved_link_earns_what_the_quick_solver_finds_under_the_priorities(env_id):
    env = SolvedLink(gym.make(env_id, num_elements=16, min_rates=0))
    env.reset(seed=1)
    link, action = env.unwrapped, np.linspace(1, -0.5, env.action_space.shape[0])
    weights = action[-len(link.min_rates) :] + 1.001
    options = {"protocol": link.config.protocol, "joint": link.config.joint, "effort": "quick", "min_rates": 0}
    best = solve(link.channels, "multistart", weights=weights / weights.sum(), **options)
    info = env.step(action)[-1]
    np.testing.assert_allclose(info.get("rates", (info["downlink_rate"], info["uplink_rate"])), best.rates, atol=0.02)


def one_antenna_link(**settings):
    """`SolvedLink` at the start of an episode, with each user's direct path and cascades."""
    env = SolvedLink(gym.make("StarRIS-Downlink-v0", num_antennas=1, min_rates=0, **settings))
    env.reset(seed=1)
    hops = env.unwrapped.channels
    return env, hops.ap_to_users[:, 0], hops.surface_to_users * hops.ap_to_surface[:, 0]


@pytest.mark.parametrize("priorities", [(0, 0), (1, -0.5), (-0.8, 0.6)])
def test_solved_link_against_a_search_through_the_energy_splits(priorities):
    env, direct, cascades = one_antenna_link(num_elements=3, downlink_sides=(0, 1), ap_power_dbm=30)
    reflected = np.stack(np.meshgrid(*[np.sin(np.linspace(0, np.pi / 2, 61)) ** 2] * 3), axis=-1).reshape(-1, 1, 3)
    amplitudes = np.sqrt(np.concatenate([reflected, 1 - reflected], axis=1))
    heard = (abs(direct) + (amplitudes * abs(cascades)).sum(axis=-1)) ** 2 / 2  # of each stream, all paths in phase
    rates = np.log2(1 + heard / (1 + heard))
    best = rates[np.argmax(rates @ (np.array(priorities) + 1.001))]
    np.testing.assert_allclose(env.step(priorities)[-1]["rates"], best, rtol=0.005)


@pytest.mark.parametrize("bits", [1, 2])
def test_solved_link_earns_what_is_left_when_the_env_rounds_its_phases(bits):
    env, (direct,), (cascade,) = one_antenna_link(num_elements=16, downlink_sides=(0,), phase_bits=bits)
    step = 2 * np.pi / 2**bits
    rounded = step * np.round(np.angle(direct / cascade) / step)
    expected = np.log2(1 + abs(direct + cascade @ np.exp(1j * rounded)) ** 2)
    assert env.step([0])[-1]["rates"][0] == pytest.approx(expected, rel=1e-3)


def test_solved_link_passes_the_checkers_and_refuses_what_it_cannot_solve():
    env = SolvedLink(gym.make(ID, num_elements=4))
    with warnings.catch_warnings(action="error"):
        sb3_check_env(env)
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        check_env(env, skip_render_check=True)
    for action, message in (([0] * 6, r"expected \(7,\)"), ([np.nan] * 7, "is nan")):
        with pytest.raises(ValueError, match=message):
            env.step(action)
    with pytest.raises(ValueError, match="quick solver"):
        env.reset(options={"access": "noma"})
    with pytest.raises(ValueError, match="its own spaces"):
        SolvedLink(env)


@pytest.mark.parametrize("settings", [{}, {"num_antennas": 1}, {"flies": "ap", "fixed_at_m": (-110, 0, 25)}])
def test_in_line_of_sight_the_planners_model_gives_each_slots_rate(settings):
    flight, poses, _, infos = flown("tour", 0, downlink_sides=(0,), flight_slots=12, rician_k_db=100, **settings)
    modelled = np.log2([1 + lone_snr(flight.site, *pose, flight.state.users[0]) for pose in poses])
    np.testing.assert_allclose([info["rates"][0] for info in infos], modelled, atol=5e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"rician_k_db": 10, "num_antennas": 1}, {"flies": "ap", "fixed_at_m": (-110, 0, 25), "direct_paths": True}],
)
def test_under_fading_the_planners_model_gives_the_mean_rate(settings):
    flight, poses, _, infos = flown("tour", 0, downlink_sides=(0,), flight_slots=200, **settings)
    modelled = np.log2([1 + lone_snr(flight.site, *pose, flight.state.users[0]) for pose in poses])
    assert np.mean([info["rates"] for info in infos]) == pytest.approx(modelled.mean(), abs=0.1)


def sight_rate(config, places, facings, user):
    """A lone user's rate in line of sight, from the link budget alone. Places on the map are complex numbers."""
    ap_x, ap_y, ap_height = config.fixed_at_m
    loss_at_1_m_db, loss_per_decade_db = config.surface_loss_db
    snr = 10 ** ((config.ap_power_dbm - config.noise_dbm) / 10) * config.num_antennas * config.num_elements**2
    for node, height in ((complex(ap_x, ap_y), ap_height), (user, 0)):
        distance = np.hypot(abs(node - places), height - config.height_m)
        cosine = abs(((node - places) * np.exp(-1j * facings)).real) / distance
        snr = snr * np.pi * cosine * 10 ** (-(loss_at_1_m_db + loss_per_decade_db * np.log10(distance)) / 10)
    return np.log2(1 + snr)


@pytest.mark.parametrize(("seed", "landing_m"), [(0, None), (1, (-60, 60)), (2, (0, 0))])
def test_with_one_user_the_env_pays_the_planner_what_dynamic_programming_finds(seed, landing_m):
    settings = {"downlink_sides": (0,), "flight_slots": 14, "landing_m": landing_m, "rician_k_db": 100}
    flight, _, _, infos = flown("planner", seed, **settings)
    user, axis = complex(*infos[0]["users_m"][0, :2]), np.arange(-100, 101, 2.5)
    grid = axis + 1j * axis[:, None]
    # The programme may turn freely after the first slot, which can only raise its value.
    rates = sight_rate(flight.config, grid[..., None], np.radians(np.arange(0, 180, 2)), user).max(axis=-1)
    value = np.zeros(grid.shape) if landing_m is None else np.where(grid == complex(*landing_m), 0, -1e9)
    for slot in reversed(range(14)):
        value = maximum_filter(value, footprint=abs(grid[34:47, 34:47]) <= 15, mode="nearest") + rates * (slot > 0)
    best = value[40, 40] + sight_rate(flight.config, 0j, 0.0, user)
    assert sum(info["rates"][0] for info in infos) == pytest.approx(best, rel=0.01)


def test_the_planner_is_ahead_and_baselines_play_alike_behind_solved_link():
    report = evaluate({name: name for name in PILOTS} | {"plain": ("greedy", {"outlook": 0})}, ID, episodes=2)
    rewards = {name: report.estimate(name, "reward").mean for name in report.policies}
    assert max(rewards, key=rewards.get) == "planner" and rewards["planner"] > 1.08 * rewards["plain"]
    wrapped = evaluate({"greedy": "greedy", "still": lambda _: np.zeros(7)}, SolvedLink(gym.make(ID)), episodes=2)
    assert wrapped.estimate("greedy", "reward").mean == rewards["greedy"] > wrapped.estimate("still", "reward").mean


@pytest.mark.parametrize("name", PILOTS)
def test_each_baseline_lands_and_saves_energy_that_has_a_price(name):
    settings = {"num_elements": 16, "flight_slots": 12, "landing_m": (20, 0), "downlink_sides": (0, 0)}
    free, priced = (flown(name, 0, energy_price=price, user_speeds_mps=1, **settings)[3] for price in (0, 0.1))
    assert free[-1]["position_m"][:2] == pytest.approx((20, 0)) == priced[-1]["position_m"][:2]
    watts = [np.mean([info["propulsion_w"] for info in infos]) for infos in (free, priced)]
    assert watts[1] < min(watts[0], 135)  # the least is 126 W, and hovering takes 168


def test_a_sweep_pairs_baselines_with_a_stock_algorithm_behind_solved_link():
    ppo = {"algorithm": "PPO", "steps": 8, "options": {"num_envs": 2, "n_steps": 4, "batch_size": 8, "n_epochs": 1}}
    document = {"env": ID, "episodes": 2, "config": {"num_elements": 4, "flight_slots": 3}, "solvers": ["greedy"]}
    cells = unfold(document | {"grid": {"max_speed_mps": [5]}, "policy": [ppo]}, "s.toml").cells
    greedy, learned = (run_cell(cell.task, cell.luggage) for cell in cells)
    assert learned.get("error") is None and learned["slots_used"] == 8 and not learned["warnings"]
    assert greedy["meta"] == learned["meta"] and greedy["meta"]["reference"] is None
    assert cells[1].task["solved_link"] and greedy["meta"]["config"]["max_speed_mps"] == 5


def test_the_best_use_of_a_slot_is_the_best_of_all_users_and_pairs():
    rng, site = np.random.default_rng(0), Site.of(FlightConfig(ap_power_dbm=50))
    for count in (1, 2, 3, 9) * 10:
        users, weights = rng.uniform(-100, 100, (count, 2)) @ [1, 1j], rng.random(count)
        snr = np.array([lone_snr(site, 0j, 0.3, user) for user in users])
        pairs = (weights * np.log2(1 + 0.3 * snr))[:, None] + weights * np.log2(1 + 0.3 * site.scattered * snr)
        np.fill_diagonal(pairs, weights * np.log2(1 + snr))
        found = best_uses(site, np.array([0j]), np.array([0.3]), users, weights)[0, 0]
        assert found @ weights == pytest.approx(pairs.max())


@pytest.mark.parametrize(
    ("seed", "settings"), [(0, {}), (1, {"landing_m": (-60, 60)}), (2, {"weights": (0.2, 0.25, 0.25, 0.3)})]
)
def test_for_the_sum_rate_the_planner_reaches_dynamic_programming(seed, settings):
    flight, poses, _, _ = flown("planner", seed, objective="sum-rate", flight_slots=14, **settings)
    weights, axis = np.array(flight.config.user_weights), np.arange(-100, 101, 2.5)
    grid = axis + 1j * axis[:, None]

    def worth(places, facings):
        return best_uses(flight.site, np.ravel(places), np.ravel(facings), flight.state.users, weights) @ weights

    rates = worth(grid, np.linspace(0, np.pi, 25)).max(axis=1).reshape(grid.shape)  # the programme may turn freely
    value = np.where(grid == complex(*settings["landing_m"]), 0, -1e9) if "landing_m" in settings else 0 * rates
    for slot in reversed(range(14)):
        value = maximum_filter(value, footprint=abs(grid[34:47, 34:47]) <= 15, mode="nearest") + rates * (slot > 0)
    ratio = sum(worth(*pose).item() for pose in poses) / (value[40, 40] + worth(0j, 0.0).item())
    assert 0.98 < ratio < 1.01


@pytest.mark.parametrize("name", PILOTS)
def test_for_the_sum_rate_each_baseline_flies_to_the_user_who_counts(name):
    users = [(60, 40), (-50, -70)]
    for weights, wanted in zip([(0.9, 0.1), (0.1, 0.9)], users, strict=True):
        settings = {"objective": "sum-rate", "weights": weights, "downlink_at_m": users}
        last = flown(name, 0, num_elements=16, flight_slots=12, **settings)[3][-2]
        assert np.linalg.norm(last["position_m"][:2] - wanted) < 30
        assert last["rates"].argmax() == np.argmax(weights)


def test_a_plan_for_many_users_grows_with_their_number_and_too_large_a_one_is_refused():
    env = gym.make(ID, num_elements=4, downlink_sides=(0,) * 20, flight_slots=220, energy_price=0.1)
    pilot, observation = solver_policy("tour", env.unwrapped.config), env.reset(seed=0)[0]
    for _ in range(3):
        observation, _, _, _, info = env.step(pilot(observation))
    assert pilot.plan.shares.shape == (218, 4 * 20) and info["propulsion_w"] < 140  # hovering takes 168
    huge = FlightConfig(downlink_sides=(0,) * 40, flight_slots=10_000)
    with pytest.raises(ValueError, match=r"hover plans the whole flight.* use greedy"):
        solver_policy("hover", huge)


@pytest.mark.parametrize(("objective", "named"), [("fair-data", "fair total"), ("sum-rate", "weighted sum rate")])
def test_a_note_names_the_flights_objective_and_the_table_gains_no_column(objective, named):
    class Doubling(gym.RewardWrapper):
        def reward(self, reward):
            return 2 * reward

    env = Doubling(gym.make(ID, num_elements=4, flight_slots=2, objective=objective))
    report = evaluate({"greedy": "greedy"}, env, episodes=2)
    assert f"maximise its {named}" in " ".join(report.meta["notes"])
    assert report.cells()[0] == ["policy", "down", "up", "weighted", "reward", "vs first", "QoS %", "decision"]
