"""The flight's physics, its reward, and what refuses it."""

import dataclasses
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from support import DATA, same_channels

import agents
import baselines
from starris_env import ElementView, FlightConfig, make_sb3_vec_env, rates, record_trace
from starris_env.flight.model import State, propulsion_w
from starris_env.multi_user.fading import hops_at_surface

ID = "StarRIS-Flight-v0"


def steered(env, velocity, turn=0.0):
    """A random surface and precoder, with these shares of the highest speed and turn."""
    action = env.action_space.sample()
    action[-3:] = *velocity, turn
    return env.step(action)


def test_propulsion_is_least_at_the_published_speeds():
    speeds = np.arange(0.01, 40, 0.01)
    assert speeds[propulsion_w(speeds).argmin()] == pytest.approx(10.2, abs=0.05)
    assert speeds[(propulsion_w(speeds) / speeds).argmin()] == pytest.approx(18.3, abs=0.05)
    ratio = 15**2 / (2 * 4.03**2)
    published = 79.86 * (1 + 3 / 64) + 88.63 * (np.sqrt(1 + ratio**2) - ratio) ** 0.5 + 0.00924 * 15**3
    assert propulsion_w(np.array([0, 15])) == pytest.approx([79.86 + 88.63, published])


def test_a_flight_keeps_to_its_speed_its_turn_and_its_square():
    env = gym.make(ID, num_elements=4, slot_s=2, facing_deg=10)
    env.reset(seed=0)
    info = steered(env, (0.2, 0), 7.0)[-1]
    assert (*info["position_m"], info["facing_deg"], info["propulsion_w"]) == pytest.approx(
        (6, 0, 25, 55, propulsion_w(3))
    )
    assert steered(env, (-1, 1))[-1]["position_m"][:2] == pytest.approx((6 - 30 / 2**0.5, 30 / 2**0.5))
    info = [steered(env, (0, 1))[-1] for _ in range(5)][-1]
    assert (info["position_m"][1], info["propulsion_w"]) == pytest.approx((100, propulsion_w(0)))


def test_the_env_lands_a_flight_that_heads_away_and_no_sooner_than_it_must():
    env = gym.make(ID, num_elements=4, landing_m=(-30, 0), flight_slots=6)
    env.reset(seed=0)
    steps = [steered(env, (1, 0)) for _ in range(6)]
    assert [step[-1]["position_m"][0] for step in steps] == pytest.approx([15, 30, 15, 0, -15, -30])
    assert [step[2:4] for step in steps] == [(False, False)] * 5 + [(True, False)]


@pytest.mark.parametrize("settings", [{}, {"flies": "ap", "direct_paths": True}, {"access": "noma"}])
def test_each_slot_is_played_on_its_own_sides_and_the_rewards_sum_to_the_fair_total(settings):
    env = gym.make(ID, num_elements=4, energy_price=0.01, fixed_at_m=(10, 20, 30), user_speeds_mps=9, **settings)
    link, observation, total, data, seen = env.unwrapped, env.reset(seed=3)[0], 0.0, 0.0, set()
    env.action_space.seed(0)
    for _ in range(20):
        slot, shown, action = link.channels, link.decode_observation(observation), env.action_space.sample()
        same_channels(shown, slot, rtol=1e-5)
        observation, reward, _, _, info = env.step(action)
        precoder = link.decode_controls(action)["precoder"]
        expected = rates(shown, link.decode_action(action), precoder=precoder, access=settings.get("access"))
        np.testing.assert_allclose(info["rates"], expected, rtol=1e-4, atol=1e-9)
        total, data = total + reward + 0.01 * info["propulsion_w"], data + info["rates"]
        surface = link.config.fixed_at_m if "flies" in settings else info["position_m"]
        normal = np.cos(np.radians(info["facing_deg"])), np.sin(np.radians(info["facing_deg"])), 0
        behind = ((info["users_m"] - surface) @ normal) * ((info["ap_m"] - surface) @ normal) < 0
        assert link.channels.downlink_sides.tolist() == behind.tolist()
        assert link.channels.ap_to_users.any(axis=1).tolist() == (~behind & link.config.direct_paths).tolist()
        seen.add(tuple(behind))
    assert len(seen) > 1 and total == pytest.approx(np.prod(1 + data) ** 0.25 - 1)
    state = State.read(link.config, observation)
    assert state.slot == 20 and abs(info["users_m"]).max() <= 100
    np.testing.assert_allclose([state.data, state.users], [data, info["users_m"] @ [1, 1j, 0]], atol=1e-3)


@pytest.mark.parametrize("settings", [{}, {"access": "noma"}, {"weights": (0.1, 0.2, 0.3, 0.4)}])
def test_the_sum_rate_is_paid_less_the_energy(settings):
    env = gym.make(ID, num_elements=4, objective="sum-rate", energy_price=0.01, slot_s=2, **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(3):
        _, reward, _, _, info = steered(env, (0.5, 0))
        earned = np.dot(settings.get("weights", [0.25] * 4), info["rates"])
        assert earned > 0 and reward == pytest.approx(earned - 0.01 * 2 * propulsion_w(7.5))


def test_a_config_that_an_earlier_release_stored_keeps_the_fair_reward():
    stored = json.loads((DATA / "release_0_4" / "interface.json").read_text("utf-8"))["defaults"]["FlightConfig"]
    assert stored["objective"] == "sum-rate"
    old = FlightConfig(**stored)
    assert old == FlightConfig() and old.objective == "fair-data"
    new = dataclasses.replace(old, objective="sum-rate")
    assert new.objective == FlightConfig(**new.stored()).objective == pickle.loads(pickle.dumps(new)).objective
    assert new != old


def test_placed_users_stand_in_the_order_given_and_meet_the_fading_of_dropped_ones():
    dropped = gym.make(ID, num_elements=4, downlink_sides=(0,) * 3)
    dropped.reset(seed=2)
    places = steered(dropped, (0, 0))[-1]["users_m"]
    placed, reversed_order = (gym.make(ID, num_elements=4, downlink_at_m=each) for each in (places, places[::-1, :2]))
    placed.reset(seed=2)
    steered(placed, (0, 0))
    same_channels(placed.unwrapped.channels, dropped.unwrapped.channels, rtol=1e-9)
    reversed_order.reset(seed=5)
    np.testing.assert_array_equal(steered(reversed_order, (0, 0))[-1]["users_m"], places[::-1])


def test_mean_powers_follow_the_path_loss_and_the_pattern():
    env = gym.make(ID, num_elements=4096, facing_deg=30)
    env.reset(seed=0)
    info, slot = steered(env, (1, 0))[-1], env.unwrapped.channels
    offsets = np.vstack([info["ap_m"], info["users_m"]]) - info["position_m"]
    distances = np.linalg.norm(offsets, axis=1)
    gains = 10**-3.56 * distances**-2.2 * np.pi * abs(offsets @ [3**0.5 / 2, 0.5, 0]) / distances
    powers = [np.mean(abs(slot.ap_to_surface) ** 2) / 10**13.8, *np.mean(abs(slot.surface_to_users) ** 2, axis=1)]
    np.testing.assert_allclose(powers, gains, rtol=0.04)


def test_a_flying_surface_has_the_line_of_sight_of_one_placed_there():
    env = gym.make(ID, num_elements=12, rician_k_db=100)
    env.reset(seed=3)
    info, slot = steered(env, (0.6, -0.4), 0.7)[-1], env.unwrapped.channels
    offsets = np.vstack([info["ap_m"], info["users_m"]]) - info["position_m"]
    (gains,), (sights,), (sides,) = hops_at_surface(env.unwrapped.config, offsets[None], info["facing_deg"])
    hops = np.vstack([slot.ap_to_surface[:, 0] / 10**6.9, slot.surface_to_users])
    np.testing.assert_allclose(hops, gains[:, None] * sights, rtol=1e-3)
    assert slot.downlink_sides.tolist() == sides[1:].tolist()


def test_all_policies_meet_the_same_users_and_the_same_fading():
    slots = []
    for detour in (0, 1):
        env = gym.make(ID, num_elements=4, user_speeds_mps=1.4)
        env.reset(seed=7)
        steered(env, (detour, 0), detour), steered(env, (-detour, 0), -detour)
        slots.append(env.unwrapped.channels)
    same_channels(*slots, rtol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"access": "noma", "max_episode_steps": 2}])
def test_the_native_vector_envs_equal_the_libraries_own(settings):
    settings = settings | {"num_elements": 4, "flight_slots": 3, "csi_delay": 1}
    native, other = gym.make_vec(ID, 5, **settings), gym.make_vec(ID, 5, "sync", **settings)
    ours, theirs = make_sb3_vec_env(ID, 5, seed=3, **settings), make_vec_env(ID, 5, seed=3, env_kwargs=settings)
    np.testing.assert_array_equal(native.reset(seed=5)[0], other.reset(seed=5)[0])
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    assert len({tuple(slot.downlink_sides) for slot in native.channels}) > 1
    for action in np.random.default_rng(0).uniform(-1, 1, (8, *native.action_space.shape)).astype(np.float32):
        mine, expected = native.step(action), other.step(action)
        assert mine[4].keys() == expected[4].keys()
        for a, b in zip((*mine[:4], *mine[4].values()), (*expected[:4], *map(expected[4].get, mine[4])), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9)
        mine, expected = ours.step(action), theirs.step(action)
        np.testing.assert_allclose(mine[1:3], expected[1:3], rtol=1e-6)
        assert mine[3][0]["TimeLimit.truncated"] == expected[3][0]["TimeLimit.truncated"]


def test_render_shows_the_way_that_was_flown():
    frames = []
    for heading in (1, 1, -1):
        env = gym.make(ID, num_elements=4, render_mode="rgb_array")
        env.reset(seed=0)
        steered(env, (heading, 0))
        frames.append(env.render()[:, :450])
    assert np.array_equal(frames[0], frames[1]) and not np.array_equal(frames[0], frames[2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"landing_m": (90, 0), "flight_slots": 5}, "out of reach"),
        ({"start_m": (101, 0)}, "within ±100"),
        ({"downlink_sides": (0, 1)}, "count them"),
        ({"user_range_m": (1, 2)}, "user_range_m does not apply"),
        ({"objective": "max-min"}, "objective does not apply"),
        ({"objective": lambda link: link.rates[..., 0]}, "objective does not apply"),
        ({"weights": (1, 0, 0, 0)}, "pass objective='sum-rate'"),
        ({"user_spread_m": 5}, "user_spread_m does not apply.* write a channel_source"),
        ({"ap_at_m": (1, 2, 3)}, "set fixed_at_m"),
        ({"downlink_at_m": [(0, 0), (0, 101)]}, r"downlink_at_m\[1\].* within ±100"),
        ({"downlink_at_m": [(0, 0, 1.5)]}, "expected z = 0.* channel_source"),
        ({"downlink_at_m": []}, "at least one user"),
        ({"downlink_at_m": [(0, 0)], "downlink_sides": (0, 0)}, "leave downlink_sides out"),
        ({"controls": {"split": 1}}, "velocity and turn"),
        ({"channel_source": object()}, "its own channel_source"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **settings)


def test_flight_slots_alone_sets_the_length_of_an_episode():
    env = gym.make(ID, num_elements=4, flight_slots=120)
    env.reset(seed=0)
    assert [any(steered(env, (0, 0))[2:4]) for _ in range(120)] == [False] * 119 + [True]


def test_a_start_in_the_surfaces_plane_is_no_reason_to_warn():
    env = gym.make(ID, num_elements=4, flies="ap", fixed_at_m=(0, 50, 10))
    with warnings.catch_warnings(action="error"):
        env.reset(seed=0)
    assert abs(env.unwrapped.channels.ap_to_surface).max() == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: record_trace(ID),
        lambda: baselines.demonstrations(ID, 2),
        lambda: baselines.OracleInfo(gym.make(ID)),
        lambda: baselines.evaluate({"p": "multistart"}, ID),
        lambda: ElementView(gym.make(ID).unwrapped.config),
        lambda: agents.train("unused", ID),
        lambda: agents.pretrained(gym.make(ID)),
    ],
)
def test_what_cannot_serve_a_flight_says_so(call):
    with pytest.raises(ValueError, match=r"a flight|StarRIS-Flight-v0") as refusal:
        call()
    assert "--policy mlp" not in str(refusal.value)  # which a flight refuses too


def test_the_config_shows_only_the_settings_that_it_takes():
    config = gym.make(ID).unwrapped.config
    shown = {field.name for field in dataclasses.fields(config)}
    assert shown == config.to_dict().keys() and {"height_m", "access"} <= shown
    assert not shown & {"fading", "trace", "ap_surface_m", "controls"} and "ap_surface_m" not in repr(config)
    assert pickle.loads(pickle.dumps(config)).controls == dataclasses.replace(config, height_m=9).controls != {}
