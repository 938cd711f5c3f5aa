"""A setting that does nothing, or that seems to be in another unit, is named."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from own_systems import settings_of
from support import rollout

from starris_env.envs.registration import PRESETS

SINGLE, MULTI = "StarRIS-FD-v0", "StarRIS-FD-MultiUser-v0"
DOWNLINK, FLIGHT = "StarRIS-Downlink-v0", "StarRIS-Flight-v0"
EFFICIENCY = {"joint": True, "objective": "energy-efficiency"}


@pytest.mark.parametrize(
    ("env_id", "settings", "advice"),
    [
        (DOWNLINK, {"surface_loss_db": (30, 2.2)}, "write 22"),
        (DOWNLINK, {"ap_surface_loss_db": (30, 2)}, "write 20"),
        (DOWNLINK, {"direct_loss_db": (30, 3.5)}, "write 35"),
        (FLIGHT, {"surface_loss_db": (30, 2.2)}, "write 22"),
        (FLIGHT, {"direct_loss_db": (30, 3.5), "direct_paths": True}, "write 35"),
        (DOWNLINK, {"surface_loss_db": (1e-3, 22)}, "a loss of 30 dB"),
        (DOWNLINK, {"surface_loss_db": (2.2, 30)}, "comes first"),
        (DOWNLINK, {"direct_loss_db": (128.1, 37.6)}, "write 15.3"),
        (DOWNLINK, {"blockage_db": 0.01}, "a loss of 20 dB"),
        (DOWNLINK, {"ap_power_dbm": 0.1}, "is 20 dBm"),
        (MULTI, {"user_power_dbm": 100}, "would be 20 dBm"),
        (DOWNLINK, {"noise_dbm": 1e-12}, "is -90 dBm"),
        (DOWNLINK, {"noise_dbm": 90}, "did you mean -90"),
        (DOWNLINK, {"noise_dbm": -174}, "bandwidth"),
        (MULTI, {"self_interference_db": 80}, "write -80"),
        (SINGLE, {"csi_nmse_db": 0.01}, "is -20 dB"),
        (SINGLE, {"reference_loss_db": 1e-3}, "a loss of 30 dB"),
        (SINGLE, {"path_loss_exponent": 0.35}, "free space"),
        (DOWNLINK, {"ap_azimuth_deg": math.pi / 4}, "would be 45"),
        (FLIGHT, {"max_turn_deg": math.pi / 6}, "would be 30"),
        (DOWNLINK, {"element_w": 10, **EFFICIENCY}, "0.01 W"),
    ],
)
def test_a_value_in_another_unit_is_named_with_the_one_that_was_meant(env_id, settings, advice):
    with pytest.warns(UserWarning, match=f"^{next(iter(settings))}=.*{advice}"):
        gym.make(env_id, num_elements=4, min_rates=0, **settings)


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        *((env_id, settings_of(env_id)) for env_id in PRESETS),
        (DOWNLINK, {"surface_loss_db": (0, 0), "direct_loss_db": (0, 0), "noise_dbm": 0, "blockage_db": 0}),
        (DOWNLINK, {"surface_loss_db": (0, 20), "direct_loss_db": (110, 0), "ap_azimuth_deg": 2.5}),
        (DOWNLINK, {"min_rates": 0, "qos_penalty": 0}),
    ],
)
def test_usual_values_give_no_warning(env_id, settings):
    with warnings.catch_warnings(action="error"):
        gym.make(env_id, **settings)


@pytest.mark.parametrize(
    ("env_id", "base", "idle"),
    [
        (SINGLE, {"protocol": "ts"}, {"self_interference_db": -5}),
        (SINGLE, {"min_rates": 0}, {"qos_penalty": 5}),
        (DOWNLINK, {"protocol": "off"}, {"phase_bits": 2, "lossy_amplitude": True}),
        (DOWNLINK, {"rician_k_db": None}, {"carrier_hz": 28e9}),
        (DOWNLINK, {"fading": "independent"}, {"slot_s": 0.5}),
        (DOWNLINK, {"downlink_sides": (1, 1)}, {"blockage_db": 0, "direct_loss_db": (30, 20)}),
        (DOWNLINK, {"downlink_sides": (0, 0)}, {"far_side_blockage_db": 0}),
    ],
)
def test_a_setting_that_leaves_the_rewards_alone_is_named(env_id, base, idle):
    usual = rollout(gym.make(env_id, num_elements=4, **base), 0, 3)[1]
    for name, value in idle.items():
        with pytest.warns(UserWarning, match=f"^{name}=.* has no effect"):
            env = gym.make(env_id, num_elements=4, **base, **{name: value})
        np.testing.assert_allclose(rollout(env, 0, 3)[1], usual)
