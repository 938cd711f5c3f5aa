"""Users' own channels played in the envs, as files and as Python objects, and config files."""

import json

import numpy as np
import pytest
from scipy.io import loadmat
from slots import gaussian
from support import make, rollout

from starris_env import Channels, StarRISVectorEnv, load_config, record_trace


def test_an_export_holds_the_slots_that_the_env_plays(tmp_path, starris):
    assert (
        starris("export", tmp_path / "t.mat", "--episodes", 3, "--slots", 6, "--seed", 3, "--num-elements", 16)[0] == 0
    )
    env = make(num_elements=16)
    expected = rollout(env, 4, 5)
    np.testing.assert_array_equal(loadmat(tmp_path / "t.mat")["uplink"][1, 5], env.unwrapped.channels.uplink)
    np.testing.assert_equal(rollout(make(num_elements=16, trace=tmp_path / "t.mat"), 1, 5), expected)
    assert "--overwrite" in starris("export", tmp_path / "t.mat")[2]


def test_a_long_trace_is_cut_into_episodes_that_cover_it():
    trace = Channels(np.arange(10), *np.ones((3, 10, 2)))
    env, played = make(num_elements=2, channel_source=trace, trace_episode_slots=4), []
    for seed in (0, None, None, None):
        env.reset(seed=seed)
        played.append([env.unwrapped.channels.direct.real])
        while not env.step(np.ones(8))[3]:
            played[-1].append(env.unwrapped.channels.direct.real)
    assert played == [[0, 1, 2, 3], [4, 5, 6, 7], [6, 7, 8, 9], [0, 1, 2, 3]]


class Drift:
    def reset(self, rng):
        self.value = gaussian(rng, 3, 2)
        return self.step()

    def step(self):
        self.value = self.value * 1j
        return Channels(1, *self.value)


def test_a_python_source_is_seeded_and_copied_for_each_env():
    settings = {"num_elements": 2, "channel_source": Drift(), "csi_delay": 1}
    batch = StarRISVectorEnv(2, **settings)
    first = batch.reset(seed=0)[0]
    before = batch.channels
    batch.step(np.ones((2, 8)))
    np.testing.assert_allclose(batch.channels.uplink, before.uplink * 1j)
    np.testing.assert_array_equal(first[1], make(**settings).reset(seed=1)[0])
    assert not np.array_equal(*first)


def test_sources_refuse_what_they_cannot_do():
    trace = record_trace(slots=2)
    for settings, message in (
        ({"num_elements": 8}, "set num_elements .* to 64"),
        ({"fading": "jakes"}, "built-in channels"),
        ({"trace": "t.npz"}, "only one"),
    ):
        with pytest.raises(ValueError, match=message):
            make(channel_source=trace, **settings)
    with pytest.raises(ValueError, match="has 2 elements"):
        make(channel_source=Drift()).reset()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_config_files_in_any_encoding(tmp_path, encoding):
    text = '# Größe\r\nSNR-dB = 7.5\r\nprotocol = "MS"\r\nself_interference_db = "none"\r\ntrace = "A.csv"\r\n'
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    expected = {"snr_db": 7.5, "protocol": "ms", "self_interference_db": None, "trace": str(tmp_path / "A.csv")}
    assert load_config(tmp_path / "c.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr_db = 7,5", "line 1.*decimals with a point"),
        ("snr = 7", "did you mean 'snr_db'"),
        ("snr_db = nan", "snr_db is nan"),
        ("protocol = ms", "quotes"),
        (json.dumps({"snr_db": 1}), "not valid TOML"),
        ("#" * 2**21, "over the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_config_file_names_its_cause(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=f"c.toml.*{message}"):
        load_config(tmp_path / "c.toml")
