"""Users' own channels: files as their programs write them, and Python objects."""

import json
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from slots import gaussian
from support import DATA, make, rollout, same_channels

from starris_env import Channels, StarRISVectorEnv, load_config, load_trace, record_trace, save_trace
from starris_env.single_link.channels import FIELDS


def arrays(*shape):
    rng = np.random.default_rng(0)
    values = [gaussian(rng, *shape[:-1]), *gaussian(rng, 3, *shape), rng.random(shape[:-1])]
    return dict(zip(FIELDS, values, strict=True))


def save_v73(path, contents):
    """HDF5 as MATLAB writes it: a text block first, axes reversed, complex numbers as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in contents.items():
            values = np.atleast_2d(values).T.copy()
            if values.dtype.kind == "c":
                values = values.view([("real", values.real.dtype), ("imag", values.real.dtype)])
            file.create_dataset(name, data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {"a.npz": lambda path, contents: np.savez(path, **contents), "v5.mat": savemat, "v73.mat": save_v73}
CLEAN = "slot,element,direct,downlink,interference,uplink\n0,0,1.5,1+2j,-0.25j,3\n0,1,1.5,2.5e-3,1,1-1j\n"
CLEAN_CHANNELS = Channels([1.5], [[1 + 2j, 2.5e-3]], [[-0.25j, 1]], [[3, 1 - 1j]])


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize(
    "shape", [(5, 3), (3, 3), (1, 4), (4, 1), (1, 1), (2, 5, 3), (3, 3, 3), (1, 5, 3), (4, 1, 3), (2, 3, 1)]
)
def test_our_files_round_trip_exactly(tmp_path, suffix, shape):
    channels = Channels(**arrays(*shape))
    save_trace(tmp_path / f"t{suffix}", channels)
    same_channels(load_trace(tmp_path / f"t{suffix}"), channels)


@pytest.mark.parametrize("suffix", ["mat", "csv"])
def test_version_1_files_open(suffix):
    with np.load(DATA / "v1" / "FD.npz") as stored:
        same_channels(load_trace(DATA / "v1" / f"FD.{suffix}"), Channels(*(stored[name] for name in FIELDS)))


def test_an_export_holds_the_slots_that_the_env_plays(tmp_path, starris):
    assert (
        starris("export", tmp_path / "t.mat", "--episodes", 3, "--slots", 6, "--seed", 3, "--num-elements", 16)[0] == 0
    )
    env = make(num_elements=16)
    expected = rollout(env, 4, 5)
    np.testing.assert_array_equal(loadmat(tmp_path / "t.mat")["uplink"][1, 5], env.unwrapped.channels.uplink)
    np.testing.assert_equal(rollout(make(num_elements=16, trace=tmp_path / "t.mat"), 1, 5), expected)
    assert "--overwrite" in starris("export", tmp_path / "t.mat")[2]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(5, 3), (2, 5, 3), (1, 4), (4, 1)])
@pytest.mark.parametrize("habit", [np.asarray, np.transpose, np.squeeze, np.complex64], ids=lambda f: f.__name__)
def test_matlabs_habits(tmp_path, name, shape, habit):
    contents = arrays(*shape)
    WRITERS[name](tmp_path / name, {key.title(): habit(values) for key, values in contents.items()})
    same_channels(load_trace(tmp_path / name), Channels(**contents), rtol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uplink": None, "uplnk": np.ones((5, 3))}, "'uplink' is missing.*'uplnk'"),
        ({"downlink": np.full((5, 3), np.nan)}, "downlink.*nan"),
        ({"self_interference": None, "selfInterferance": np.ones(5)}, "'selfInterferance'.*self_interference"),
        ({"uplink": np.ones((5, 4))}, "shapes do not agree"),
        ({"self_interference": -np.ones(5)}, "self_interference is -1"),
        ({"format_version": np.array([2])}, "upgrade"),
        (arrays(3, 3), "ambiguous"),
    ],
)
def test_a_wrong_file_names_its_cause(tmp_path, name, change, message):
    WRITERS[name](tmp_path / name, {key: v for key, v in (arrays(5, 3) | change).items() if v is not None})
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load_trace(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
def test_damage_is_named(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, arrays(50, 3))
    for data in (path.read_bytes()[:3000], b"", b"not a trace" * 30):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"damaged|missing"):
            load_trace(path)


def test_size_is_judged_from_the_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w") as archive:
        for name in FIELDS:
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array_header_1_0(
                    file, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 64)}
                )
    with h5py.File(tmp_path / "bomb.mat", "w") as file:
        for name in FIELDS:
            file.create_dataset(name, (64, 10**9), float, chunks=True)
    for name, limit in (("bomb.npz", {}), ("bomb.mat", {}), ("bomb.npz", {"max_bytes": 100})):
        with pytest.raises(ValueError, match="over the limit"):
            load_trace(tmp_path / name, **limit)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "t.npz", **arrays(1, 3) | {"direct": np.array([Trap()])})
    with pytest.raises(ValueError, match="pickled"):
        load_trace(tmp_path / "t.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.upper().replace("J", "i").replace("+", " + ").replace(",", ", ").encode(),
        ("Messung für Büro 3,,\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n")).encode("cp1252"),
        CLEAN.replace("\n0,1,1.5", "\n1,2,").replace("\n0,0", "\n1,1").encode(),
        "\n".join(np.array(CLEAN.splitlines())[[0, 2, 1]]).encode(),
    ],
)
def test_a_spreadsheets_habits(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    same_channels(load_trace(tmp_path / "t.csv"), CLEAN_CHANNELS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1+2j", "NaN"), "line 2: downlink is 'NaN'"),
        (CLEAN.replace("1+2j", ""), "line 2: downlink is empty"),
        (CLEAN.replace(".", ","), "line 2 has 8 cells"),
        (CLEAN.replace(",uplink", ",up"), "'uplink' is missing"),
        (CLEAN.replace("0,1,1.5", "0,0,1.5"), "line 3 repeats slot 0, element 0"),
        (CLEAN + "1,0,1,1,1,1\n", "slot 1, element 1 is missing"),
        (CLEAN.replace("0,1,1.5", "0,2,1.5"), "element 1 is missing"),
        (CLEAN.replace("0,1,1.5", "0,1,2"), "line 3: direct differs"),
        (CLEAN.replace(",3\n", ',"3,000"\n'), "mixes"),
        ("slot;element;direct;downlink;interference;uplink\n0;0;1.234;1;1;1", "ambiguous"),
        (CLEAN.replace("2.5e-3", "(2.5)"), "brackets"),
        (CLEAN.replace("\n0,1", "\n#REF!,1"), "line 3: slot is '#REF!'"),
        (CLEAN.replace("uplink\n", "uplink,self_interferance\n"), "'self_interferance'"),
        ("1,2,3\n", "no header"),
    ],
)
def test_a_wrong_table_names_its_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_trace(tmp_path / "t.csv")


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
