"""`StarRIS-Own-v0`: its channels, its spaces and its reward."""

import copy
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from own_systems import CELLS, ID, power
from scipy.special import j0
from stable_baselines3.common.env_checker import check_env as check_sb3_env
from support import DATA, rollout

import starris_env
from starris_env import Beams, Coefficients, load_trace, record_trace, save_trace

SMALL_CELLS = CELLS | {"num_elements": 4}
EFFECTS = {"csi_delay": 1, "csi_nmse_db": -10, "csi_history": 1, "phase_bits": 2, "reconfiguration_cost": 0.5}


def one_user(draw):
    return {"cascade": 3 * draw.fading(draw.config.num_elements), "blocked": draw.rng.integers(0, 6, 2)}


def one_rate(link):
    snr = power(link.xp.sum(link.channels["cascade"] * link.reflect, axis=-1))
    return link.xp.log2(1 + snr)[..., None]


def simple(make=gym.make, **settings):
    usual = {"num_elements": 3, "protocol": "reflect", "channel_model": one_user, "rates": one_rate}
    return make(ID, **usual | settings)


@pytest.mark.filterwarnings("ignore:.*(Box observation|symmetric)")
@pytest.mark.parametrize("settings", [{}, EFFECTS])
def test_both_checkers_pass(settings):
    check_env(gym.make(ID, **SMALL_CELLS, **settings).unwrapped)
    check_sb3_env(gym.make(ID, **SMALL_CELLS, **settings))


def test_the_reward_is_that_of_plain_loops():
    env = gym.make(ID, **SMALL_CELLS, min_rates=0.4, qos_penalty=2).unwrapped
    env.reset(seed=1)
    action = np.random.default_rng(0).uniform(-1, 1, env.action_space.shape).astype(np.float32)
    channels, pairs = env.channels, action[:40].astype(float).view(complex)
    surface = pairs[:4] / abs(pairs[:4])
    beams = [part.reshape(2, 4) / np.linalg.norm(part) for part in (pairs[4:12], pairs[12:])]
    serving = action[40:].reshape(4, 2).argmax(axis=1)

    heard = np.zeros((4, 4))
    for user, stream in np.ndindex(4, 4):
        ap = serving[stream]
        channel = channels["direct"][ap, user] + (channels["users"][user] * surface) @ channels["aps"][ap]
        heard[user, stream] = abs(channel @ beams[ap][:, stream]) ** 2
    rates = np.log2(1 + heard.diagonal() / (1 + heard.sum(axis=1) - heard.diagonal()))
    _, reward, _, _, info = env.step(action)
    np.testing.assert_allclose(info["rates"], rates)
    assert info["sum_rate"] == pytest.approx(rates.sum()) and not info["qos_met"]
    assert reward == pytest.approx(rates.prod() ** 0.25 - 2 * np.maximum(0.4 - rates, 0).sum())


def test_the_fading_moves_and_the_generator_repeats_itself():
    trace = record_trace(ID, episodes=300, slots=3, **simple().spec.kwargs | {"doppler_hz": 20})
    fading = trace["cascade"] / 3
    assert np.mean(abs(fading) ** 2) == pytest.approx(1, abs=0.08)
    assert np.mean(fading[:, 1:] * fading[:, :-1].conj()).real == pytest.approx(j0(2 * np.pi * 0.2), abs=0.08)
    assert abs(np.mean(fading[..., 0] * fading[..., 1].conj())) < 0.12
    assert (trace["blocked"] == trace["blocked"][:, :1]).all() and len(np.unique(trace["blocked"][:, 0], axis=0)) > 30


def test_the_observation_holds_each_array_over_its_rms_and_keeps_whole_numbers():
    envs = simple(gym.make_vec, num_envs=500)
    observations = envs.reset(seed=0)[0]
    assert np.mean(observations[:, :6] ** 2) == pytest.approx(0.5, abs=0.05)  # for each of Re and Im
    assert 0.5 < np.mean(observations[:, 6:] ** 2) < 2
    seen = envs.decode_observation(observations)
    np.testing.assert_allclose(seen["cascade"], envs.channels["cascade"], rtol=1e-6)
    np.testing.assert_array_equal(seen["blocked"], envs.channels["blocked"])


def test_estimates_are_late_and_noisy_but_real_arrays_are_exact():
    exact, late = (rollout(simple(**each), 0, 300)[0] for each in ({}, {"csi_delay": 1, "csi_nmse_db": -10}))
    errors = late[1:] - exact[:-1]
    assert 2 * np.mean(errors[:, :6] ** 2) == pytest.approx(0.1, rel=0.15) and not errors[:, 6:].any()


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_batch_plays_the_single_envs_episodes(mode):
    envs = gym.make_vec(ID, 3, vectorization_mode=mode, **SMALL_CELLS, **EFFECTS)
    env = gym.make(ID, **SMALL_CELLS, **EFFECTS)
    np.testing.assert_array_equal(envs.reset(seed=5)[0][2], env.reset(seed=7)[0])
    actions = envs.action_space.sample()
    together, alone = envs.step(actions), env.step(actions[2])
    np.testing.assert_array_equal(together[0][2], alone[0])
    assert together[1][2] == pytest.approx(alone[1])


def test_a_copy_plays_on_alike_even_with_lambdas():
    controls = lambda config: {"beam": Beams(config.num_elements)}  # noqa: E731
    env = simple(rates=lambda link: one_rate(link) * abs(link.controls["beam"][..., :1]), controls=controls)
    env.reset(seed=0)
    action = env.action_space.sample()
    assert pickle.loads(pickle.dumps(env.unwrapped.config)).controls == env.unwrapped.config.controls
    copies = [pickle.loads(cloudpickle.dumps(env)), copy.deepcopy(env)]
    expected = [env.step(action)[:2] for _ in range(2)]
    for each in copies:
        np.testing.assert_equal([each.step(action)[:2] for _ in range(2)], expected)


def test_parameters_reach_every_function_and_change_between_episodes():
    def rates(link):
        return link.config.parameters["band"] * link.controls["gain"] + 0 * one_rate(link)

    def controls(config):
        return {"gain": gym.spaces.Box(0, config.parameters["most"], (1,))}

    env = simple(rates=rates, controls=controls, parameters={"band": 2, "most": 3})
    env.reset(seed=0)
    assert env.step(np.ones(7, np.float32))[1] == 6
    env.reset(options={"parameters": {"most": 5}})
    assert env.step(np.ones(7, np.float32))[1] == 10
    with pytest.warns(UserWarning, match=r"reads the parameters \['bnad'\]"):
        simple(rates=rates, controls=controls, parameters={"band": 2, "most": 3, "bnad": 1})


def test_a_dict_a_file_and_an_object_give_the_same_slots(tmp_path):
    class Replay:
        def reset(self, rng):
            self.slot = -1
            return self.step()

        def step(self):
            self.slot += 1
            return {name: array[0, min(self.slot, 3)] for name, array in trace.items()}

    trace = record_trace(ID, slots=4, seed=2, **simple().spec.kwargs)
    np.savez(tmp_path / "plain.npz", **trace)
    save_trace(tmp_path / "ours.npz", trace)
    expected = rollout(simple(), 2, 4)[1]
    sources = [{"channel_source": each} for each in (dict(trace), load_trace(tmp_path / "ours.npz"), Replay())]
    for source in [*sources, {"trace": tmp_path / "plain.npz"}, {"trace": tmp_path / "ours.npz"}]:
        np.testing.assert_allclose(rollout(simple(channel_model=None, **source), 0, 4)[1], expected)


def test_the_stored_trace_of_version_1_opens():
    trace = load_trace(DATA / "v5" / "own_trace.npz")
    assert trace.shape == (2, 3) and trace["cascade"][1, 2].tolist() == [5j, 5j, 5j] and trace["blocked"].sum() == 66


def test_a_source_can_be_steered_by_a_choice():
    class Hopping:
        def reset(self, rng):
            self.gain = 1.0
            return self.step()

        def steer(self, controls):
            self.gain = controls["band"] @ [1, 2, 3]

        def step(self):
            return {"cascade": np.full(3, self.gain + 0j)}

    env = simple(channel_model=None, channel_source=Hopping(), controls={"band": gym.spaces.Discrete(3)}).unwrapped
    env.reset(seed=0)
    action = env.encode_action(Coefficients(np.ones(3), np.zeros(3)), controls={"band": [0, 0, 1]})
    assert [env.step(action)[1] for _ in range(2)] == pytest.approx(np.log2([1 + 9, 1 + 81]))


def test_energy_that_can_only_be_wasted_is_warned_of():
    with pytest.warns(UserWarning, match="protocol='reflect'"):
        simple(protocol="es")


def test_a_surface_that_changes_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="under protocol='reflect' link.transmit is 0"):
        simple(rates=lambda link: abs(link.transmit[..., :1]) ** 2)


def test_a_slip_in_the_axes_is_told_of_the_batch():
    with pytest.raises(ValueError, match=r"your rates function failed .* the batch axes \(\d+,"):

        def rates(link):
            return link.xp.stack([abs(link.reflect[k, k, k]) for k in range(3)], axis=-1)

        simple(rates=rates)


def test_on_other_ids_its_settings_are_free_names():
    env = gym.make("StarRIS-FD-v0")
    env.rates = env.unwrapped.parameters = [1]
    env.reset(seed=0)
    assert env.rates == env.unwrapped.parameters == [1]


def changing_shape(draw):
    return {"cascade": draw.fading(3), "paths": np.ones(draw.rng.integers(1, 4))}


def changing_fading(draw):
    return {"cascade": draw.fading(draw.rng.integers(1, 4), 3).sum(axis=0)}


def rarely_nan(draw):
    fading = draw.fading(3)
    return {"cascade": fading * (np.nan if abs(fading[0]) > 1.7 else 1)}


def global_chance(draw):
    return {"cascade": np.random.standard_normal(3) + 0j}  # noqa: NPY002


def misspelt_channel(link):
    return link.channels["cascades"]


def misspelt_field(link):
    return link.reflection


def no_axis_of_users(link):
    return one_rate(link)[..., 0]


def mixing_slots(link):
    return one_rate(link) / link.xp.max(link.channels["blocked"])


def not_a_number(link):
    return link.xp.log(-one_rate(link))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel_model": changing_shape}, r"changing_shape: it gave paths the shape \(\d,\), and \(\d,\) at first"),
        ({"channel_model": changing_fading}, r"changing_fading: draw.fading is asked for another count"),
        ({"channel_model": rarely_nan}, r"rarely_nan: cascade\[.*\] is .*nan"),
        ({"channel_model": global_chance}, r"global_chance gave two values of cascade .* draw.fading and draw.rng"),
        ({"channel_model": lambda draw: draw.fading(3)}, r"channel_model <lambda>: .* ndarray, expected a dict"),
        ({"channel_model": lambda draw: draw.fade(3)}, r"has no 'fade', only fading, rng, config"),
        ({"channel_model": lambda draw: {"cascade": draw.fading(1.5)}}, r"expected whole numbers"),
        ({"channel_model": lambda draw: {"cascade": "far"}}, r"<lambda>: cascade holds <U3"),
        ({"channel_model": None}, r"channel_model=, channel_source= or trace="),
        ({"rates": misspelt_channel}, r"misspelt_channel .*'cascades' \(the channels are \['cascade', 'blocked'\]\)"),
        ({"rates": misspelt_field}, r"misspelt_field .* no 'reflection', only .* reflect, transmit"),
        ({"rates": no_axis_of_users}, r"no_axis_of_users returned .* one real number for each user"),
        ({"rates": mixing_slots}, r"mixing_slots .* mixes the slots"),
        ({"rates": not_a_number}, r"not_a_number returned NaN"),
        ({"rates": lambda link: link.channels["cascade"]}, r"returned complex128"),
        ({"rates": None}, r"needs rates="),
        ({"objective": lambda link: link.heard}, r"objective <lambda> .* no 'heard'"),
        ({"objective": "energy-efficiency"}, r"write it as a function"),
        ({"weights": (0.5, 0.5)}, r"weights has 2 values, .* 1 users that the rates one_rate returns"),
        ({"ap_power_dbm": 20}, r"parameters=\{'ap_power_dbm': \.\.\.\}"),
        ({"channel_map": one_rate}, r"channel_map does not apply to an own system"),
        ({"parameters": {"power": np.nan}}, r"parameters\['power'\] is nan"),
        ({"protocol": "ts"}, r"protocol is 'ts'"),
        ({"channel_source": {"cascade": np.ones((2, 3, 3)), "blocked": np.ones(2)}}, r"blocked has shape \(2,\)"),
        ({"channel_source": one_user}, r"goes in channel_model="),
        ({"trace": "channels.mat"}, r"no \.npz file"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_fault_is_refused_at_once_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        simple(**settings)


def test_a_fault_that_first_shows_in_play_is_named_too():
    failing = []

    def later(draw):
        return {"cascade": draw.fading(3) * (np.inf if failing else 1)}

    env = simple(channel_model=later)
    env.reset(seed=0)
    failing.append(True)
    with pytest.raises(ValueError, match="channel_model later: cascade"), np.errstate(invalid="ignore"):
        env.step(np.ones(6, np.float32))


@pytest.mark.parametrize(
    "call",
    [
        lambda settings: starris_env.make_element_vec_env(ID, **settings),
        lambda settings: starris_env.CompactObservation(gym.make(ID, **settings)),
        lambda settings: starris_env.rates(record_trace(ID, **settings), Coefficients(np.ones(3), np.zeros(3))),
        lambda settings: gym.make("StarRIS-Downlink-v0", channel_source=record_trace(ID, **settings)),
    ],
)
def test_what_needs_the_built_in_scene_says_so(call):
    with pytest.raises(ValueError, match=r"your own|own system|single link"):
        call(simple().spec.kwargs)
