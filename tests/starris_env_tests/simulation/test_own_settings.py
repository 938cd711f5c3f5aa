"""On users' own channels, each setting takes effect or says that it does not."""

import ast
import warnings

import gymnasium as gym
import numpy as np
import pytest

from starris_env import Channels, Coefficients, Config, MultiUserChannels, record_trace
from starris_env.scenarios import check_setting

HOPS = {"ap_to_surface": (8, 4), "surface_to_users": (4, 8), "ap_to_users": (4, 4)}


class Rayleigh:
    def reset(self, rng):
        self.rng = rng
        return self.step()

    def step(self):
        hops = {name: self.rng.normal(size=(*shape, 2)) @ [1, 1j] for name, shape in HOPS.items()}
        return MultiUserChannels(**hops, downlink_sides=[0, 0, 1, 1])


def downlink(**settings):
    return gym.make("StarRIS-Downlink-v0", num_elements=8, min_rates=0, **settings).unwrapped


def recorded():
    return MultiUserChannels.stack([Rayleigh().reset(np.random.default_rng(seed)) for seed in range(40)])[:, None]


@pytest.mark.parametrize("source", [Rayleigh, recorded])
@pytest.mark.parametrize("objective", ["sum-rate", lambda link: link.rates[..., 0]])
@pytest.mark.parametrize("setting", [{"ap_power_dbm": 0}, {"noise_dbm": -60}, {"ap_surface_m": 200}])
def test_a_setting_that_would_shape_the_channels_is_named(source, objective, setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))}=.* has no effect on the channels"):
        downlink(channel_source=source(), objective=objective, **setting)


def test_a_setting_that_is_only_nearer_to_a_traces_is_named():
    with pytest.warns(UserWarning, match="snr_db=22.* has no effect"):
        gym.make("StarRIS-FD-v0", channel_source=record_trace(slots=5, snr_db=30), snr_db=22)


@pytest.mark.parametrize("source", [Rayleigh, recorded])
def test_an_estimation_error_of_another_size_is_named_with_the_values_that_mend_it(source):
    with pytest.warns(UserWarning, match="csi_nmse_db=-10 gives errors of") as said:
        downlink(channel_source=source(), csi_nmse_db=-10)
    rms = ast.literal_eval(str(said[0].message).partition("channel_rms=")[2])
    with warnings.catch_warnings(action="error"):
        link = downlink(channel_source=source(), csi_nmse_db=-10, channel_rms=rms)
    slots = [(link.decode_observation(link.reset(seed=seed)[0]), link.channels) for seed in range(40)]
    for hop in HOPS:
        seen, true = (np.array([getattr(slot[k], hop) for slot in slots]) for k in range(2))
        assert np.sum(abs(seen - true) ** 2) / np.sum(abs(true) ** 2) == pytest.approx(0.1, rel=0.2)


def test_energy_efficiency_is_held_to_the_power_of_the_channels(tmp_path):
    hops = {name: 1e-3 * getattr(recorded(), name) for name in HOPS}
    np.savez(tmp_path / "t.npz", **hops, downlink_sides=[0, 0, 1, 1], ap_power_dbm=10, noise_dbm=-90)
    efficiency = {"joint": True, "objective": "energy-efficiency"}
    with pytest.warns(UserWarning, match="ap_power_dbm=26.* must be the file's 10"):
        downlink(trace=tmp_path / "t.npz", **efficiency)
    with pytest.warns(UserWarning, match="ap_power_dbm=26.* must be the power that they were scaled with"):
        downlink(channel_source=Rayleigh(), **efficiency)
    with warnings.catch_warnings(action="error"):
        downlink(trace=tmp_path / "t.npz")
        link = downlink(trace=tmp_path / "t.npz", ap_power_dbm=10, noise_dbm=-90, **efficiency)
    link.reset(seed=0)
    _, reward, _, _, info = link.step(np.ones(link.action_space.shape, np.float32))
    assert info["downlink_rate"] / reward == pytest.approx(0.01 / 0.5 + 0.1 + 4 * 0.1 + 8 * 0.005)


def test_an_active_surface_is_held_to_the_noise_of_the_channels(tmp_path):
    hops = {"ap_to_surface": np.full((8, 4), 1e-3j), "surface_to_users": np.full((1, 8), 1e-3j)}
    np.savez(tmp_path / "t.npz", **hops, downlink_sides=[0], ap_power_dbm=26, noise_dbm=-110)
    active = {"joint": True, "amplifier_gain_db": 60, "surface_power_dbm": 0, "surface_noise_dbm": -200}
    with pytest.warns(UserWarning, match="noise_dbm=-95.* active surface.* must be the file's -110"):
        downlink(trace=tmp_path / "t.npz", downlink_sides=(0,), **active)
    with pytest.warns(UserWarning, match="noise_dbm=-95.* must be the power that they were scaled with"):
        downlink(channel_source=Rayleigh(), **active)
    with warnings.catch_warnings(action="error"):
        link = downlink(trace=tmp_path / "t.npz", downlink_sides=(0,), noise_dbm=-110, **active)
    link.reset(seed=0)
    action = link.encode_action(Coefficients(np.full(8, 1e3), np.zeros(8)), precoder=np.full((4, 1), 0.5))
    in_phase = 1e-3 * 8 * 1e-6 / 1e-14  # a milliwatt from eight elements, over the noise
    assert link.step(action)[4]["rates"][0] == pytest.approx(np.log2(1 + in_phase), abs=0.01)


@pytest.mark.parametrize("setting", ["objective", "constraints"])
@pytest.mark.parametrize("power", [{"ap_power_dbm": 10}, {"noise_dbm": -80}])
def test_a_users_function_is_held_to_the_powers_that_a_file_states(tmp_path, setting, power):
    hops = {name: 1e-3 * getattr(recorded(), name) for name in HOPS}
    stated = {"ap_power_dbm": 26, "noise_dbm": -95} | power
    np.savez(tmp_path / "t.npz", **hops, downlink_sides=[0, 0, 1, 1], **stated)
    problem = {"trace": tmp_path / "t.npz", "joint": True, setting: lambda link: 1 - link.radiated_watts}
    ((name, value),) = power.items()
    with pytest.warns(UserWarning, match=f"{name}=.* must be the file's {value}"):
        downlink(**problem)
    with warnings.catch_warnings(action="error"):
        downlink(**problem, **power)


class StrongCascades(Rayleigh):
    def step(self):
        return Channels(0, *100 * self.rng.normal(size=(3, 8, 2)) @ [1, 1j])


@pytest.mark.parametrize(
    ("env_id", "source"),
    [
        ("StarRIS-Downlink-v0", Rayleigh),
        ("StarRIS-FD-v0", StrongCascades),
        ("StarRIS-FD-v0", lambda: Channels.stack([StrongCascades().reset(np.random.default_rng(0))])),
    ],
)
def test_channels_that_are_observed_off_scale_are_named_with_the_values_that_mend_it(env_id, source):
    def observed(**settings):
        return gym.make(env_id, num_elements=8, min_rates=0, channel_source=source(), **settings).reset(seed=0)[0]

    with pytest.warns(UserWarning, match="far from the size 1") as said:
        assert abs(observed()).max() > 50  # as agents may have been trained on
    rms = ast.literal_eval(str(said[0].message).partition("channel_rms=")[2].partition(", unless")[0])
    with warnings.catch_warnings(action="error"):
        assert 1 < abs(observed(channel_rms=rms)).max() < 5


def test_episode_slots_alone_ends_an_episode_and_leaves_the_spaces():
    class Short(Rayleigh):
        episode_slots = 3

    link = downlink(channel_source=Short(), channel_rms=[1] * 8)
    link.reset(seed=0)
    assert [link.step(link.action_space.sample())[2] for _ in range(3)] == [False, False, True]
    assert link.observation_space == downlink(channel_source=Rayleigh()).observation_space


def test_one_floor_serves_both_users_of_the_single_link():
    assert Config(min_rates=0) == Config(min_rates=(0, 0)) and Config(min_rates=np.int64(2)).floors == (2, 2)
    assert check_setting("min_rates", 2) == 2  # a flag may be meant for any id
    for wrong in (-1, (1, 2, 3), "1", True):
        with pytest.raises(ValueError, match="min_rates"):
            Config(min_rates=wrong)
