"""Cascades in `.npz` and `.mat` files: their names, parts and axes."""

import zipfile

import h5py
import numpy as np
import pytest
from support import DATA, same_channels
from trace_files import WRITERS, arrays, hop_arrays, stored

from starris_env import Channels, Config, load_trace, save_trace
from starris_env.single_link.channels import FIELDS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COMPLEX = FIELDS[:4]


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
        ({"self_interference": None, "self_interference_db": np.ones(5)}, "linear power"),
        ({"uplink": None, "uplink_re": np.ones((5, 3))}, "both uplink_re and uplink_im"),
        ({"uplink": np.ones((5, 3)), "uplink_im": np.ones((3, 5))}, "uplink_im has shape"),
        ({"uplink": np.ones((5, 3)), "uplink_phase": np.ones((5, 3))}, "uplink_phase_rad or uplink_phase_deg"),
        ({"uplink": -np.ones((5, 3)), "uplink_phase_rad": np.ones((5, 3))}, "uplink_db"),
        ({"uplink": np.ones((5, 3)), "uplink_i": np.ones((5, 3))}, "'uplink_i'"),
        ({"Uplink": np.ones((5, 3))}, "remove one"),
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


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "parts",
    [
        {"{}": np.real, "{}_im": np.imag},
        {"{}_real": np.real, "{}_imag": np.imag},
        {"re_{}": np.real, "im_{}": np.imag},
        {"{}Re": np.real, "{}Im": np.imag},
        {"{}_r": np.real, "{}_i": np.imag},
        {"{}_I": np.real, "{}_Q": np.imag},
        {"{}_mag": np.abs, "{}_phase_rad": np.angle},
        {"{}": np.abs, "{}_deg": lambda x: np.angle(x, deg=True)},
        {"{}_dB": lambda x: 10 * np.log10(abs(x) ** 2), "{}_angle_deg": lambda x: np.angle(x, deg=True)},
    ],
    ids=" ".join,
)
def test_two_parts_make_one_array(tmp_path, name, parts):
    whole = arrays(5, 3)
    split = {title.format(key): part(whole[key]) for key in COMPLEX for title, part in parts.items()}
    path = stored(tmp_path, whole | dict.fromkeys(COMPLEX) | split, name)
    same_channels(load_trace(path), Channels(**whole), rtol=1e-12)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "extra", ["downlink2", "uplink_test", "h_direct", "downlnk_im", "uplink_im", "uplink_abs", "SI", "noise_dbm"]
)
def test_an_ignored_array_of_the_channels_is_named(tmp_path, name, extra):
    contents = arrays(5, 3) | {"self_interference": None, extra: np.ones((5, 3))}
    with pytest.warns(UserWarning, match=f"{name}.*'{extra}'.* ignored"):
        trace = load_trace(stored(tmp_path, contents, name))
    np.testing.assert_array_equal(trace.uplink, contents["uplink"])


def test_hops_beside_cascades_are_named(tmp_path):
    with pytest.warns(UserWarning, match="'ap_to_surface'.*ignored"):
        assert isinstance(load_trace(stored(tmp_path, arrays(5, 3) | hop_arrays((5,), 3, 1, 1, 1))), Channels)


def test_other_arrays_pass_without_a_word(tmp_path):
    others = {"downlink_rate": np.ones(5), "direction": np.ones(3), "theta": np.ones((5, 3), complex), "i": 1}
    same_channels(load_trace(stored(tmp_path, arrays(5, 3) | others)), Channels(**arrays(5, 3)))


@pytest.mark.parametrize("name", WRITERS)
def test_real_cascades_are_read_and_named(tmp_path, name):
    real = {key: abs(values) for key, values in arrays(5, 3).items()}
    with pytest.warns(UserWarning, match="downlink, interference, uplink are all real"):
        same_channels(load_trace(stored(tmp_path, real, name)), Channels(**real))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_our_own_real_cascades_need_no_warning(tmp_path, suffix):
    channels = Channels(np.ones((2, 5)), *np.ones((3, 2, 5, 3)))
    save_trace(tmp_path / f"t{suffix}", channels)
    same_channels(load_trace(tmp_path / f"t{suffix}"), channels)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(6, 4), (3, 6, 4)])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_planes_of_re_and_im_are_refused(tmp_path, name, shape, axis):
    whole = arrays(*shape)
    planes = {key: np.stack([whole[key].real, whole[key].imag], axis) for key in COMPLEX}
    with pytest.raises(ValueError, match="Re and Im"):
        load_trace(stored(tmp_path, planes, name))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("shape", "direct"), [((3, 4, 4), (4, 3)), ((3, 4, 4), (4, 1, 3)), ((3, 5, 4), (5, 3)), ((4, 5, 4), (5, 1, 4))]
)
def test_a_last_episode_axis_is_refused_with_the_way_out(tmp_path, name, shape, direct):
    pages = {key: np.moveaxis(values, 0, -1) for key, values in arrays(*shape).items() if key in COMPLEX}
    with pytest.raises(ValueError, match="permute"):
        load_trace(stored(tmp_path, pages | {"direct": pages["direct"].reshape(direct)}, name), like=Config())


def test_equal_slots_and_elements_in_episodes_are_named(tmp_path):
    with pytest.warns(UserWarning, match="is read as .episodes, slots, M."):
        same_channels(load_trace(stored(tmp_path, arrays(5, 3, 3))), Channels(**arrays(5, 3, 3)))
