"""`starris import` on files as people keep them: several, in other formats, nested, and wideband."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from support import same_channels
from trace_files import WRITERS, hop_arrays, save_h5, save_v73

from starris_env import MultiUserChannels, load_trace
from starris_lab.command.importing import summary

HOPS = hop_arrays((3,), 5, 4, 2, 0)
G, V = HOPS["ap_to_surface"], HOPS["surface_to_users"]
SAVERS = {".npz": WRITERS["a.npz"], ".mat": savemat, ".v73.mat": save_v73, ".h5": save_h5, ".HDF5": save_h5}
SAVERS[".npy"] = lambda path, contents: np.save(path, *contents.values())


@pytest.fixture
def run(starris, tmp_path, monkeypatch):
    """Import in an empty folder, without the solver. Returns the status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(summary, "_floors", lambda *_: "")
    return lambda words: starris("import", *shlex.split(words))


def mapped(first, second, axes=("SMN", "SKM")):
    return f"--map ap_to_surface={first}:{axes[0]} surface_to_users={second}:{axes[1]} --downlink-sides 0 1"


def check(result):
    assert result[::2] == (0, "")
    same_channels(load_trace("out.npz"), MultiUserChannels(ap_to_surface=G, surface_to_users=V, downlink_sides=[0, 1]))


def record(values, *names):
    return np.rec.fromarrays([values.real, values.imag], names=names)


@pytest.mark.parametrize("suffix", SAVERS)
def test_one_file_for_each_hop(run, suffix):
    for name, values in (("G", G), ("V", V)):
        SAVERS[suffix](name + suffix, {name: values})
    assert re.search(rf"G{suffix}/G +\(3, 5, 4\) +complex", run(f"G{suffix} V{suffix} --no-out")[1])
    check(run(f"G{suffix} V{suffix} out.npz {mapped('G', 'V')}"))


def test_one_name_in_each_file_must_be_told_apart(run):
    savemat("a.mat", {"H": G, "note": "first"})
    save_h5("b.h5", {"H": V})
    assert "'H' could be a.mat/H or b.h5/H" in run(f"a.mat b.h5 out.npz {mapped('H', 'H')}")[2]
    check(run(f"a.mat b.h5 out.npz {mapped('a.mat/H', 'b.h5')}"))


def test_one_file_name_in_each_folder(run):
    for folder, values in (("first", G), ("second", V)):
        Path(folder).mkdir()
        np.save(f"{folder}/H.npy", values)
    assert "second/H.npy/H  (3, 2, 5)" in run("first/H.npy second/H.npy")[1]
    check(run(f"first/H.npy second/H.npy out.npz {mapped('first/H.npy', 'second/H.npy')}"))


def test_files_with_our_names_need_no_mapping_and_an_idle_one_is_told(run):
    files = {"ap_to_surface_re": G.real, "ap_to_surface_im": G.imag, "surface_to_users": V, "positions": np.ones(3)}
    for name, values in files.items():
        np.save(name, values)
    result = run(f"{'.npy '.join(files)}.npy out.npz --downlink-sides 0 1")
    check(result)
    assert "not used: positions.npy/positions\n" in result[1]


def test_a_setting_in_two_files_is_not_guessed(run):
    savemat("a.mat", {"G": G, "noise_dbm": -90})
    savemat("b.mat", {"V": V, "noise_dbm": -80})
    words = f"a.mat b.mat out.npz {mapped('G', 'V')} --ap-power-dbm -80 --overwrite"
    assert "both 'a.mat/noise_dbm' and 'b.mat/noise_dbm'" in run(words)[2]
    check(run(words + " --map noise_dbm=b.mat/noise_dbm"))
    check(run(words + " --noise-dbm -80"))


def test_a_forgotten_out_costs_no_input(run):
    for name, values in HOPS.items():
        savemat(f"{name}.mat", {name: values})
    before, words = Path("ap_to_users.mat").read_bytes(), "ap_to_surface.mat surface_to_users.mat ap_to_users.mat"
    assert "is no trace. If it is an input" in run(f"{words} --downlink-sides 0 1 --overwrite")[2]
    for flags in ("", "--downlink-sides 0 1 --overwrite"):
        assert "If it is an input" in run(f"ap_to_surface.mat ap_to_users.mat {flags}")[2]
    assert "the file that is read" in run(f"{words} ./ap_to_users.mat --overwrite")[2]
    assert Path("ap_to_users.mat").read_bytes() == before


@pytest.mark.parametrize("parts", [("real", "imag"), ("Re", "Im"), ("r", "i")])
def test_groups_and_records_of_two_parts(run, parts):
    with h5py.File("a.h5", "w") as file:
        file["site/G"] = record(G, *parts)
        file["site/V/re"], file["site/V/im"], file["site/up"] = V.real, V.imag, file["site"]
    assert re.search(r"site/V/im +\(3, 2, 5\) +float64", run("a.h5")[1])
    assert "site is a group" in run(f"a.h5 out.npz {mapped('site', 'site')}")[2]
    check(run(f"a.h5 out.npz {mapped('site/G', 'site/V/re,site/V/im')}"))
    np.save("V.npy", record(V, *parts))
    check(run(f"a.h5 V.npy out.npz {mapped('site/G', 'V')} --overwrite"))


def test_matlabs_axes_are_kept_whatever_the_suffix(run):
    save_v73("a.h5", {"G": G, "V": V})
    check(run(f"a.h5 out.npz {mapped('G', 'V')}"))


def test_nothing_is_read_from_a_file_that_was_not_named(run):
    save_h5("other.h5", {"G": G})
    G.tofile("raw")
    with h5py.File("a.h5", "w") as file:
        file["V"], file["in/link"], file["all"] = V, *(h5py.ExternalLink("other.h5", name) for name in "G/")
        file.create_dataset("raw", G.shape, complex, external="raw")
    for name, message in (("in/link", "is a link"), ("all/G", "no array"), ("raw", "in another file")):
        assert message in run(f"a.h5 out.npz {mapped(name, 'V')}")[2]


def test_a_pickled_npy_is_never_loaded(run):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.save("a.npy", {"G": Trap()})
    assert "numpy.savez" in run("a.npy")[1]
    assert "pickled objects are never loaded" in run(f"a.npy out.npz {mapped('a', 'a')}")[2]
    assert not Path("sprung").exists()


@pytest.mark.parametrize("suffix", [".npy", ".h5"])
def test_damage_names_its_file_and_a_trace_its_way(run, suffix):
    np.save("V.npy", V)
    SAVERS[suffix](path := Path("G" + suffix), {"G": G})
    with pytest.raises(ValueError, match="starris import"):
        load_trace(path)
    for data in (path.read_bytes()[:-99], b""):
        path.write_bytes(data)
        assert re.search(f"{path}.*damaged", run(f"{path} V.npy out.npz {mapped('G', 'V')}")[2])


@pytest.mark.parametrize("is_compressed", [False, True])
def test_the_fields_of_a_struct(run, monkeypatch, is_compressed):
    users = np.array([(V[:, 0],), (V[:, 1],)], [("h", object)])
    contents = {"ch": {"G": G, "ris": {"V": V, "note": "office"}, "users": users}, "noise": {"dbm": -90}}
    savemat("a.mat", contents, do_compression=is_compressed)
    assert re.search(r"ch.ris.V +\(3, 2, 5\) +complex double", run("a.mat")[1])
    assert "cat(3, ch.users.h)" in run(f"a.mat out.npz {mapped('ch.G', 'ch.users.h')}")[2]
    check(run(f"a.mat out.npz {mapped('ch.G', 'ch.ris.V')}"))
    monkeypatch.setattr("starris_env.files.traces.matlab.MAX_BYTES", G.nbytes)
    assert "too large to load: use save(file, '-struct', 'ch')" in run("a.mat")[1]


def test_the_fields_of_a_struct_in_hdf5(run):
    save_v73("a.mat", {"ch/G": G, "ch/ris/V": V})
    check(run(f"a.mat out.npz {mapped('ch.G', 'ch.ris.V')}"))
    octave = Path(__file__).parents[2] / "starris_env_tests/files/octave/hdf5.mat"
    assert re.search(r"settings.snr_db +\(\) +double", run(shlex.quote(str(octave)))[1])


def test_one_subcarrier_is_chosen(run):
    gains = np.array([3, 2, 1, 5])
    np.savez("a.npz", G=G[..., None] * gains, V=V[:, None] * gains[:, None, None], few=V[..., None] * gains[:3])
    words = f"a.npz out.npz {mapped('G', 'V', ('SMNF', 'SFKM'))}"
    for flag in ("", " --subcarrier 4", " --subcarrier -1"):
        assert "--subcarrier, from 0 to 3" in run(words + flag)[2]
    assert "F for subcarriers" in run(f"a.npz out.npz {mapped('G', 'V')}")[2]
    assert "differ in their number" in run(words.replace("V:SFKM", "few:SKMF") + " --subcarrier 2")[2]
    assert "the letter F" in run(words.replace("F", "E") + " --subcarrier 2")[2]
    check(run(words + " --subcarrier 2"))


def save_draws(**more):
    """A file for each slot of G and V."""
    for slot, number in enumerate((1, 2, 10)):
        savemat(f"d{number}.mat", {"G": G[slot], "V": V[slot]} | {name: each[slot] for name, each in more.items()})


ONE_DRAW = mapped("G", "V", ("MN", "KM"))


def test_a_file_for_each_draw_is_joined_in_the_order_of_its_number(run):
    save_draws()
    assert "add --join episodes or --join slots" in run(f"d*.mat out.npz {ONE_DRAW}")[2]
    check(run(f"d*.mat --out out.npz --join slots {ONE_DRAW}"))
    assert "not that of their numbers" in run(f"d1.mat d10.mat d2.mat shell.npz --join slots {ONE_DRAW}")[2]
    np.testing.assert_array_equal(load_trace("shell.npz").ap_to_surface, G[[0, 2, 1]])


def test_each_draw_has_its_own_path_loss_and_is_an_episode(run):
    losses_db = np.array([[0, 20], [40, 0], [20, 20]])
    save_draws(PL=losses_db)
    assert run(f"d*.mat out.npz --join episodes {ONE_DRAW} --path-loss-db surface_to_users=PL:K")[::2] == (0, "")
    amplitudes = np.array([[1, 0.1], [0.01, 1], [0.1, 0.1]])
    np.testing.assert_allclose(load_trace("out.npz").surface_to_users, (V * amplitudes[..., None])[:, None])


def test_draws_may_be_mapped_one_by_one_or_by_a_pattern(run):
    np.savez(
        "a.npz", **{f"{name}{n}": hop[i] for name, hop in (("G", G), ("V", V)) for i, n in ((2, 10), (0, 1), (1, 2))}
    )
    one_by_one = " ".join(mapped(f"G{n}", f"V{n}", ("MN", "KM")) for n in (1, 2, 10))
    assert "--join" in run(f"a.npz out.npz {one_by_one}")[2]
    check(run(f"a.npz out.npz --join slots {one_by_one}"))
    check(run(f"a.npz out.npz --join slots --overwrite {mapped('G*', 'V*', ('MN', 'KM'))}"))
    assert "2 draws like G1 and 3 like V1" in run(f"a.npz b.npz --join slots {mapped('G1*', 'V*', ('MN', 'KM'))}")[2]
    assert "nothing is computed" in run(f"a.npz b.npz {mapped('G*2', 'V1', ('MN', 'KM'))}")[2]


def test_draws_share_a_static_hop_and_keep_their_groups_of_users(run):
    save_draws(near=V[:, 0], far=V[:, 1])
    np.save("static.npy", G[0])
    users = "surface_to_users=near:M surface_to_users=far:M --downlink-sides 0 1 --join slots --overwrite"
    expected = MultiUserChannels(ap_to_surface=G[[0, 0, 0]], surface_to_users=V, downlink_sides=[0, 1])
    for files, name in (("static.npy d*.mat", "static"), ("d*.mat", "d1.mat/G")):
        assert run(f"{files} out.npz --map ap_to_surface={name}:MN {users}")[::2] == (0, "")
        same_channels(load_trace("out.npz"), expected)


@pytest.mark.parametrize("env", ["StarRIS-FD-v0", "StarRIS-Downlink-v0"])
def test_traces_are_joined_without_a_mapping(run, starris, env):
    for name, episodes, seed in (("a.npz", 1, 0), ("b.mat", 2, 1), ("all.npz", 3, 0)):
        flags = f"--env {env} --num-elements 4 --slots 2 --episodes {episodes} --seed {seed}"
        assert starris("export", name, *flags.split())[0] == 0
    assert "--join episodes" in run("a.npz b.mat out.npz")[2]
    assert run("a.npz b.mat out.npz --join episodes")[0] == 0
    same_channels(load_trace("out.npz"), load_trace("all.npz"))


@pytest.mark.parametrize(
    ("second", "more", "message"),
    [
        ({"G": G[:2], "V": V[:2]}, "", "the number of slots, 2 against 3: use --join slots"),
        ({"G": G[:, :4], "V": V[..., :4]}, "", "num_elements, 4 against 5"),
        ({"G": G, "V": V}, "--map ap_to_users=F:SKN", "write it as FILE/ARRAY"),
    ],
)
def test_draws_that_differ_are_refused(run, second, more, message):
    np.savez("a.npz", G=G, V=V, F=HOPS["ap_to_users"])
    np.savez("b.npz", **second)
    errors = run(f"a.npz b.npz out.npz --join episodes {mapped('G', 'V')} {more}")[2]
    assert "in the draw of b.npz/G" in errors and message in errors


@pytest.mark.parametrize(
    "flag",
    [
        "--path-loss-db surface_to_users=20,40",
        "--path-loss-db surface_to_users=20 40 dB",
        "--path-loss-db 'surface_to_users=[20, 40]'",
        "--path-loss-db surface_to_users=20dB surface_to_users=0,20:K",
        "--path-loss-db surface_to_users=-gain_db:K",
        "--scale surface_to_users=0.1,0.01",
        "--scale 'surface_to_users=sqrt(gain):K'",
        "--scale 'surface_to_users=sqrt(1e-2,1e-4)'",
    ],
)
def test_a_factor_for_each_user(run, flag):
    np.savez("a.npz", G=G, V=V * [[10], [100]], gain=[1e-2, 1e-4], gain_db=[-20, -40])
    assert run(f"a.npz out.npz {mapped('G', 'V')} {flag}")[::2] == (0, "")
    np.testing.assert_allclose(load_trace("out.npz").surface_to_users, V)


@pytest.mark.parametrize("axes", ["S,M,N", "SxMxN", "'(S, M, N)'", "smn"])
def test_axes_as_people_write_them(run, axes):
    np.savez("a.npz", G=G, V=V)
    check(run(f"a.npz out.npz {mapped('G', 'V', (axes, 'SKM'))}"))


@pytest.mark.parametrize(
    ("more", "way_out"),
    [
        ("--path-loss-db surface_to_users=1,2,3", "has 2 along K: give one for each"),
        ("--path-loss-db ap_to_surface=3,5", "a single number with a point for its decimals"),
        ("--path-loss-db 'ap_to_surface=30+22*log10(d)'", "can be a number, one number for each user"),
        ("--path-loss-db surface_to_users=gain", "as in gain:K"),
        ("--path-loss-db surface_to_users=gain:K", "surface_to_users=sqrt(gain:K)"),
        ("--path-loss-db ap_to_surface=-70", "makes it stronger"),
        ("--scale ap_to_surface=-30dB", "give a loss in dB to --path-loss-db"),
        ('--map "surface_to_ap=G\':SMN"', "--conjugate NAME"),
        ("--map 'surface_to_ap=G(:,:,1):MN'", "Save that part under a name of its own"),
        ("--map surface_to_ap=G:3x5x4", "a letter for each axis"),
        ("--map surface_to_ap=G:TMN", "S slots"),
        ("--map surface_to_ap=G,G:SMN", "a NAME=ARRAY of its own"),
        ("--map surface_to_ap=G:SMN,ap_to_users=V:SKN", "put a space"),
        ("--map ap_to_users=0", "leave out a hop that is zero"),
        ("--map uplink_sides=0,1,0", "flags of their own"),
        ("--map G=surface_to_ap", "as in surface_to_ap=G"),
        ("--map trace.npz", "before the flags"),
        ("--user-power-dbm 10,20", "weaken the others' hops"),
        ("--user-power-dbm 10 20", "takes a single value"),
        ("--subcarrier all", "the letter E"),
        ("--join slots", "only one draw"),
    ],
)
def test_what_cannot_be_done_is_told_with_the_way_out(run, more, way_out):
    np.savez("a.npz", G=G, V=V, gain=[1e-4, 1e-5])
    assert way_out in run(f"a.npz out.npz {mapped('G', 'V')} {more}")[2]


def test_a_folder_and_a_text_file_are_told_the_way_out(run):
    Path("draws").mkdir()
    Path("G.txt").write_text("1 2", "utf-8")
    assert "*.mat" in run("draws out.npz")[2] and "numpy.savez" in run("G.txt out.npz")[2]
