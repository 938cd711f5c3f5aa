"""`raw_gains=True`: the env applies its own powers and noise to plain gains, exactly once."""

import gymnasium as gym
import numpy as np
import pytest

from starris_env import MultiUserChannels
from starris_env.multi_user.channels import HOPS
from starris_env.simulation.own_channels import stored_fingerprints

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*channel_source by the RMS")  # a model keeps its scale
LINK = {"num_elements": 4, "num_antennas": 2, "min_rates": None}
SIDES = {"downlink_sides": (0, 0), "uplink_sides": (1, 1)}
POWERS = {"ap_power_dbm": 30, "user_power_dbm": 10, "noise_dbm": -70}
SCALES = dict(zip(HOPS, (1e5, 1, 1, 1e4, 1e5, 1e4, 1e4, 1e5), strict=True))
_RNG, _SIZES = np.random.default_rng(0), {"M": 4, "N": 2, "K": 2, "L": 2}
RAW = {name: 1e-3 * _RNG.normal(size=(3, *map(_SIZES.get, axes), 2)) @ [1, 1j] for name, axes in HOPS.items()}


class Still:
    def reset(self, rng):
        return self.step()

    def step(self):
        return MultiUserChannels(**RAW, **SIDES)[0]


@pytest.mark.parametrize("kind", ["batch", "model", "file", "file with powers"])
def test_the_powers_scale_each_hop_once(kind, tmp_path):
    stated = {"ap_power_dbm": 0, "user_power_dbm": 0, "noise_dbm": -90} if kind == "file with powers" else {}
    np.savez(tmp_path / "raw.npz", **RAW, **SIDES, **stated)
    sources = {"batch": MultiUserChannels(**RAW, **SIDES), "model": Still()}
    own = {"channel_source": sources[kind]} if kind in sources else {"trace": tmp_path / "raw.npz"}
    env = gym.make("StarRIS-FD-MultiUser-v0", raw_gains=True, **own, **LINK, **POWERS).unwrapped
    observation, _ = env.reset(seed=0)
    twin, quieter = env.simulator.sibling(), env.simulator.sibling(noise_dbm=-90)
    twin.reset([0]), quieter.reset([0])
    for name, scale in SCALES.items():
        for simulator, louder in ((env.simulator, 1), (twin, 1), (quieter, 10 if scale > 1 else 1)):
            np.testing.assert_allclose(getattr(simulator.source.slot, name)[0], louder * scale * RAW[name][0])
    if kind != "model":
        assert 0.3 < observation[: env.simulator.scenario.frame_size].std() < 1.5
    if kind not in sources:
        assert (stored_fingerprints(env.config) == env.simulator.source.fingerprints).all()


def test_it_is_named_where_there_is_nothing_to_scale():
    with pytest.warns(UserWarning, match="raw_gains=True has no effect"):
        gym.make("StarRIS-Downlink-v0", raw_gains=True)


def test_channels_that_are_scaled_already_are_named():
    with pytest.warns(UserWarning, match="as if powers had scaled it already"):
        scaled = MultiUserChannels(**{name: SCALES[name] * hop for name, hop in RAW.items()}, **SIDES)
        gym.make("StarRIS-FD-MultiUser-v0", raw_gains=True, channel_source=scaled, **LINK)
