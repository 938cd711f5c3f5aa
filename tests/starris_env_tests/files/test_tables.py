"""Cascades as text, as spreadsheets and programs write it."""

import numpy as np
import pytest
from support import same_channels

from starris_env import Channels, load_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLEAN = "slot,element,direct,downlink,interference,uplink\n0,0,1.5,1+2j,-0.25j,3\n0,1,1.5,2.5e-3,1,1-1j\n"
CLEAN_CHANNELS = Channels([1.5], [[1 + 2j, 2.5e-3]], [[-0.25j, 1]], [[3, 1 - 1j]])


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", " ").encode(),
        ("% " + CLEAN.replace(",", "  \t ", 3).replace(",", "   ").replace("\n", " \n  ").replace("+", " + ")).encode(),
        ("direct downlink uplink of run 3\n" + CLEAN).encode(),
        ("direct downlink uplink of run 3\n" + CLEAN.replace(",", " ").replace(".", ",")).encode(),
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
        (CLEAN.replace("uplink", "uplink*"), "'uplink' is missing"),
        (CLEAN.replace("0,1,1.5", "0,1,").replace(",", " "), "line 3 has 5 cells, expected 6"),
        (CLEAN.replace("1+2j", "1 +2j").replace(",", " "), "line 2 has 7 cells, expected 6"),
        (CLEAN.replace("uplink", "uplink_re"), "both uplink_re and uplink_im"),
        (CLEAN.replace("uplink", "uplink,Uplink"), "'Uplink' occurs twice"),
        ("slot,element,ap_to_surface,surface_to_users\n0,0,1,1j\n", "hops as .npz or .mat"),
        ("# Created by Octave\n# name: direct\n", "save -v7"),
    ],
)
def test_a_wrong_table_names_its_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        load_trace(tmp_path / "t.csv")


def with_column(folder, title, first, second, text=CLEAN):
    rows = [f"{row},{cell}\n" for row, cell in zip(text.splitlines(), (title, first, second), strict=True)]
    (folder / "t.csv").write_text("".join(rows), encoding="utf-8")
    return folder / "t.csv"


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_numpys_savetxt(tmp_path, delimiter):
    rows = [[0, 0, 1.5, 1 + 2j, -0.25j, 3], [0, 1, 1.5, 2.5e-3, 1, 1 - 1j]]
    np.savetxt(tmp_path / "t.txt", rows, header=CLEAN.split()[0].replace(",", delimiter), encoding="utf-8")
    same_channels(load_trace(tmp_path / "t.txt"), CLEAN_CHANNELS)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("uplink", "uplink_im", [3, 2 + 90j]),
        ("Re(uplink)", "Im(uplink)", [3, 2 + 90j]),
        ("uplink magnitude", "uplink phase (deg)", [3, 2j]),
    ],
)
def test_two_columns_make_one(tmp_path, first, second, expected):
    path = with_column(tmp_path, second, 0, 90, CLEAN.replace("uplink", first).replace("1-1j", "2"))
    np.testing.assert_allclose(load_trace(path).uplink, [expected], atol=1e-12)


@pytest.mark.parametrize(("title", "cell"), [("uplink.1", 1), ("uplink_im", 1), ("uplink_dB", "-inf"), (",note", 1)])
def test_an_ignored_column_of_the_channels_is_named(tmp_path, title, cell):
    with pytest.warns(UserWarning, match="uplink.* ignored"):
        same_channels(load_trace(with_column(tmp_path, title, cell, cell)), CLEAN_CHANNELS)


def test_other_columns_pass_without_a_word(tmp_path):
    same_channels(load_trace(with_column(tmp_path, "uplink_rate", 1, "n/a")), CLEAN_CHANNELS)


def test_real_columns_are_named(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN.replace("1-1j", "2"), encoding="utf-8")
    with pytest.warns(UserWarning, match="uplink is all real"):
        load_trace(tmp_path / "t.csv")
