"""`Assisted` and its batched form: what the action asks for, what the solver makes of it, and what is refused."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from own_systems import CELLS, ID, power
from problems import SYSTEMS, least_power, slowest_user
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker

import baselines
from baselines import Assisted, make_assisted_vec_env
from baselines.core import priorities
from starris_env import MultiUserChannels

DOWN, FULL, FLIGHT = "StarRIS-Downlink-v0", "StarRIS-FD-MultiUser-v0", "StarRIS-Flight-v0"
SMALL = {"num_elements": 8, "min_rates": 0}
JOINT = SMALL | {"joint": True}


def never_met_below(link):
    """Always met. It only makes the general solver serve."""
    return link.rates[..., 0] + 1


SOLVERS = {"compiled": {}, "general": {"constraints": never_met_below}}


def played(env, action, seed=0):
    env.reset(seed=seed)
    return env.step(np.array(action))[4]


def least_rate(info):
    return min(info["rates"]) if "rates" in info else min(info["downlink_rate"], info["uplink_rate"])


def apart(gains):
    """A link on which each user hears one antenna alone, with these gains, and nothing through the surface."""
    hops = MultiUserChannels(
        ap_to_surface=np.zeros((1, 1, 2, len(gains))),
        ap_to_users=np.diag(np.sqrt(gains))[None, None],
        downlink_sides=(0,) * len(gains),
    )
    sizes = {"num_elements": 2, "num_antennas": len(gains), "downlink_sides": hops.downlink_sides}
    return {"channel_source": hops, "joint": True, "min_rates": 0, "max_episode_steps": 1, **sizes}


@pytest.mark.filterwarnings("ignore")  # of the dark surface
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_solver_splits_a_share_of_the_power_as_brute_force_does(solver):
    gains, entries, share = np.array([400.0, 90.0]), np.array([0.3, -0.2]), 100**-0.25
    first = np.linspace(0, 1, 100_001)[:, None]
    rates = np.log2(1 + gains * share * np.hstack([first, 1 - first]))
    best = rates[((np.exp(entries) / (rates + 0.1)) ** 12).sum(axis=1).argmin()]

    env = Assisted(gym.make(DOWN, objective="energy-efficiency", **apart(gains), **SOLVERS[solver]))
    np.testing.assert_allclose(played(env, [*entries, -0.25])["rates"], best, rtol=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_transmitter_keeps_to_its_share_of_the_power(solver):
    env = Assisted(gym.make(FULL, **JOINT, **SOLVERS[solver]))
    observation, _ = env.unwrapped.reset(seed=0)
    action = env._translator.link_actions(observation, [0, 0, 0, 0, -0.5])
    controls = env.unwrapped.decode_controls(action)
    powers = [power(controls["precoder"]).sum(), *controls["uplink_powers"]]
    assert max(powers) == pytest.approx(0.1, rel=0.05) and max(powers) <= 0.1 + 1e-6


def test_with_priorities_the_objective_changes_nothing():
    objectives = "sum-rate", "energy-efficiency", least_power
    rates = [
        played(Assisted(gym.make(DOWN, objective=each, **JOINT)), [0.5, 0, 0, -0.5, 0])["rates"] for each in objectives
    ]
    np.testing.assert_allclose(rates, [rates[0]] * 3, rtol=1e-5)
    assert rates[0][0] > 1.3 * rates[0][1] > 1.3**2 * rates[0][3]


def test_without_priorities_it_climbs_the_objective():
    rates = {
        objective: played(Assisted(gym.make(DOWN, objective=objective, **JOINT), "power"), [0])["rates"]
        for objective in ("sum-rate", slowest_user)
    }
    assert rates["sum-rate"].sum() > rates[slowest_user].sum() and rates["sum-rate"].min() < rates[slowest_user].min()


def test_the_floors_hold_against_the_priorities():
    env = Assisted(gym.make(DOWN, num_elements=32, joint=True, min_rates=2))
    info = played(env, [1, -1, -1, -1, 0])
    assert info["qos_met"] and info["rates"][0] > 4 and info["rates"][1:].max() < 2.2


def test_an_eavesdropper_is_starved():
    settings = {"objective": "secrecy", "eavesdroppers": (3,), "num_elements": 16, "joint": True, "min_rates": 0}
    info = played(Assisted(gym.make(DOWN, **settings)), np.zeros(5))
    assert info["objective"] > 0.9 * info["weighted_sum_rate"] > 0.5


def test_both_solvers_climb_the_same_function():
    import torch

    from baselines.multi_user.model.means import curved_mean

    rates, wanted = np.array([0.0, 1.5, 7.0]), np.array([0.4, 1.0, 2.5])
    weights = priorities.weights_for(wanted)
    link = type("Link", (), {"rates": torch.tensor(rates), "config": type("Config", (), {"eavesdroppers": ()})})
    expected = (((wanted / (rates + 0.1)) ** 12).sum() / (wanted**12).sum()) ** (-1 / 12)
    assert priorities.least_over_priority(link, torch.tensor(weights), 1.0).item() == pytest.approx(expected)
    assert curved_mean(priorities.EXPONENT, priorities.OFFSET, weights, rates) == pytest.approx(expected)


PROBLEMS = {
    "the single link": ("StarRIS-FD-v0", SMALL),
    "half duplex": (FULL, JOINT | {"protocol": "ts", "downlink_sides": (0, 0), "uplink_sides": (1, 1)}),
    "no surface": (DOWN, JOINT | {"protocol": "off"}),
    "an ordinary RIS": (DOWN, JOINT | {"protocol": "reflect", "downlink_sides": (0, 0)}),
    "stale channels and a cost of change": (DOWN, SMALL | {"csi_delay": 1, "reconfiguration_cost": 0.1}),
    "RSMA on hardware": (DOWN, JOINT | {"access": "rsma", "phase_bits": 2, "protocol": "ms"}),
    "an active surface": (DOWN, JOINT | SYSTEMS["active"]),
    "harvesting": (DOWN, JOINT | SYSTEMS["harvesting"] | {"downlink_sides": (0, 0, 1)}),
    "an own system": (ID, CELLS | {"num_elements": 8}),
    "a flight": (FLIGHT, {"num_elements": 8}),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_batch_plays_what_single_envs_do_and_beats_chance(problem):
    env_id, settings = PROBLEMS[problem]
    batch = make_assisted_vec_env(env_id, 2, seed=5, **settings)
    single = Assisted(gym.make(env_id, **settings))
    assert (batch.observation_space, batch.action_space) == (single.observation_space, single.action_space)

    observations = batch.reset()
    np.testing.assert_allclose(single.reset(seed=6)[0], observations[1], atol=0.05)
    assert np.abs(observations).max() < 10
    action = np.linspace(0.2, -0.1, single.action_space.shape[0], dtype=np.float32)
    _, rewards, _, _ = batch.step(np.stack([action, action]))
    _, reward, _, _, info = single.step(action)
    assert reward == pytest.approx(rewards[1], rel=0.05)

    link = single.unwrapped
    link.reset(seed=6)
    link.action_space.seed(0)
    assert least_rate(info) >= least_rate(link.step(link.action_space.sample())[4])


def test_the_observation_tells_what_the_zero_action_earns():
    env = Assisted(gym.make(FULL, **JOINT))
    observation, _ = env.reset(seed=0)
    assert observation.shape == (4 + 2 + 4 + 4 + 1,)  # gains, alignments, leaks, rates, reward
    rates = env.step(np.zeros(5))[4]["rates"]
    np.testing.assert_allclose(observation[10:14], np.arcsinh(rates) - 1, atol=1e-4)


def test_it_sees_only_the_observed_channels():
    errors = [None, -5]
    rates = [played(Assisted(gym.make(DOWN, csi_nmse_db=each, **JOINT)), np.zeros(5))["rates"] for each in errors]
    assert rates[1].min() < 0.8 * rates[0].min()


def test_a_flight_shows_what_its_source_observes():
    env, solved = Assisted(gym.make(FLIGHT)), baselines.SolvedLink(gym.make(FLIGHT))
    shown = solved.reset(seed=0)[0]
    np.testing.assert_array_equal(env.reset(seed=0)[0][-len(shown) :], shown)
    assert env.chooses == ("priorities", "power", "velocity", "turn")
    env.step(np.array([0, 0, 0, 0, 0, 1, 0, 0]))
    first, second = env.unwrapped.simulator.source.models[0].path
    assert (second - first).real > 0 and (second - first).imag == 0


def with_choices(controls):
    """The first user's rate is the number that the choices spell, with the first as the highest digit."""

    def rates(link):
        xp, number = link.xp, 0
        for name, space in controls.items():
            values = link.controls[name]
            digits = (
                values if isinstance(space, MultiBinary) else values @ xp.arange(values.shape[-1], dtype=xp.float64)
            )
            digits = xp.reshape(digits, (*link.reflect.shape[:-1], -1))
            for index in range(digits.shape[-1]):
                number = 10 * number + digits[..., index]
        return (number + 1e-9 * xp.real(link.reflect[..., 0]))[..., None]

    model = lambda draw: {"path": draw.fading(1)}  # noqa: E731
    return gym.make(ID, num_elements=1, protocol="reflect", channel_model=model, rates=rates, controls=controls)


def test_discrete_controls_are_counted_through_with_the_last_fastest():
    env = Assisted(with_choices({"first": Discrete(3), "second": MultiBinary(1)}), ["first", "second"])
    assert env.action_space == Discrete(6)
    numbers = [round(played(env, action)["rates"][0]) for action in range(6)]
    assert numbers == [10 * first + second for first, second in itertools.product(range(3), range(2))]
    with pytest.raises(ValueError, match=r"expected whole numbers in Discrete\(6\)"):
        env.step(6)


def test_too_many_combinations_are_separate_decisions():
    env = Assisted(with_choices({"digits": MultiDiscrete([6] * 4)}), ["digits"])
    assert env.action_space == MultiDiscrete([6] * 4)
    assert round(played(env, [5, 0, 3, 1])["rates"][0]) == 5031


def test_beams_are_left_to_the_solver_by_default():
    assert Assisted(gym.make(ID, **CELLS)).chooses == ("priorities", "serves")


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_checkers_pass_and_it_can_be_copied():
    env = Assisted(gym.make(DOWN, **JOINT), ["power", "priorities"])
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    expected = played(env, [-0.5, 0, 0, 0, 1])["rates"]
    for twin in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env), gym.make(env.spec)):
        np.testing.assert_array_equal(played(twin, [-0.5, 0, 0, 0, 1])["rates"], expected)


def test_it_follows_new_settings_and_ends_episodes_in_its_own_terms():
    batch = make_assisted_vec_env(DOWN, 2, seed=0, max_episode_steps=1, **JOINT)
    batch.reset()
    batch.set_attr("min_rates", 1)
    _, _, ended, infos = batch.step(np.tile([1.0, -1, -1, -1, 0], (2, 1)))
    assert ended.all() and infos[0]["terminal_observation"] in batch.observation_space
    assert infos[0]["rates"].min() < 0.9
    assert batch.step(np.tile([1.0, -1, -1, -1, 0], (2, 1)))[3][0]["rates"].min() > 0.999


def test_the_zero_action_is_a_baseline_wherever_the_wrapper_goes():
    for env_id, settings in (PROBLEMS["a flight"], (DOWN, JOINT)):
        env = Assisted(gym.make(env_id, **settings | {"flight_slots" if env_id == FLIGHT else "max_episode_steps": 3}))
        policies = {"named": "zero-action", "by hand": lambda _, env=env: np.zeros(env.action_space.shape)}
        named, by_hand = baselines.evaluate(policies, env, episodes=1, score=False).rows
        assert named["reward"] == pytest.approx(by_hand["reward"]) and named["reward"] > 0


def test_a_model_is_scored_alike_with_and_without_the_wrapper(tmp_path):
    model = PPO("MlpPolicy", make_assisted_vec_env(DOWN, 2, **JOINT), seed=0)
    model.policy.action_net.bias.data[0] = 0.8
    model.save(tmp_path / "model")
    link = gym.make(DOWN, max_episode_steps=2, **JOINT)
    env = Assisted(link)
    by_hand = baselines.evaluate({"": lambda seen: model.predict(seen, deterministic=True)[0]}, env, episodes=1)
    for policy, where in itertools.product([model, PPO.load(tmp_path / "model")], [link, env, Assisted(link, "power")]):
        report = baselines.evaluate({"": policy}, where, episodes=1)
        assert report.rows[0]["reward"] == pytest.approx(by_hand.rows[0]["reward"], rel=1e-3)
    with pytest.raises(ValueError, match="differ in their users"):
        baselines.evaluate({"": model}, DOWN, downlink_sides=(0, 1), **JOINT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Assisted(gym.make("StarRIS-FD-Pilots-v0")), "Assisted"),
        (lambda: Assisted(gym.make("StarRIS-FD-Compact-v0")), "with its own spaces"),
        (lambda: make_assisted_vec_env("StarRIS-FD-Compact-v0"), "does not show"),
        (lambda: Assisted(gym.make(DOWN), ["power"]), "joint=True"),
        (lambda: Assisted(gym.make(DOWN), ["prioritys"]), "priorities"),
        (lambda: Assisted(gym.make(DOWN), []), "expected a list of names"),
        (lambda: Assisted(gym.make(DOWN), ["priorities"] * 2), "each name once"),
        (lambda: Assisted(gym.make(FLIGHT), ["priorities"]), "nobody would choose the control 'velocity'"),
        (lambda: played(Assisted(gym.make(DOWN, **SMALL)), [0, 0]), r"expected \(4,\): it chooses priorities"),
        (lambda: played(Assisted(gym.make(DOWN, **SMALL)), [0, 0, 0, np.nan]), "action"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
