"""What imports load, how the package may be installed, and that the examples run."""

import importlib
import json
import os
import re
import runpy
import shutil

import pytest
from matplotlib import pyplot
from support import ROOT, python

from starris_lab.command.cli import build_parser

PACKAGES = ("starris_env", "baselines", "agents", "starris_lab")
PLAY = "import gymnasium as g; e = g.make('starris_env:StarRIS-FD-v0'); e.reset(seed=0); r = e.step([0] * 256)[1]"


def test_imports_stay_light_and_the_env_ignores_shadowing_folders(tmp_path):
    loaded = "; import sys; print(sorted({'torch', 'cvxpy', 'matplotlib'} & set(sys.modules)))"
    assert python("import baselines" + loaded) == "[]\n"
    for name in ("agents", "baselines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise ImportError('not ours')", "utf-8")
    assert python(PLAY + loaded, cwd=tmp_path) == "[]\n"


def test_an_install_where_no_cache_can_be_written(tmp_path):
    # Files in place of the cache folders stop even root from writing there.
    shutil.copytree(ROOT / "starris_env", tmp_path / "starris_env", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    code = PLAY + "; import starris_env.single_link.rates as link; print(link.fill_rates.stats.cache_path, r)"
    assert python(code, cwd=tmp_path, env=variables).split() == ["None", python(code).split()[-1]]


def test_a_second_process_compiles_nothing():
    code = (
        PLAY
        + """
import baselines, starris_env.single_link.rates as link
for method in ("oracle-es", "oracle-ms", "hd"): baselines.solve(e.unwrapped.channels, method)
print(len(link.fill_rates.stats.cache_misses), len(baselines.oracle.methods._solve_ms.stats.cache_misses))"""
    )
    python(code)
    assert python(code) == "0 0\n"


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("train_with_sb3", r"PPO .* 9\d\.\d\d ±"),
        ("score_your_policy", r"mine .* 9\d\.\d\d ±"),
        ("own_algorithm", r"mine .* [789]\d\.\d\d ±"),  # 92 to 99 % over ten seeds, and 22 % untrained
        ("call_a_solver", r"e-0[4-9]"),
    ],
)
def test_each_example_runs(capsys, name, pattern):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))  # a Path in `__file__` breaks torch's lazy imports
    assert re.search(pattern, capsys.readouterr().out)


def test_the_packets_example_loses_no_packet_and_its_policies_beat_equal_priorities(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["packets_with_deadlines", "4096"])
    names = runpy.run_path(str(ROOT / "examples" / "packets_with_deadlines.py"))
    report = names["report"]
    dropped = {label: report.estimate(label, "dropped").mean for label in report.policies}
    arrived = [report.estimate(label, "delivered").mean + dropped[label] for label in report.policies]
    assert str(report) in capsys.readouterr().out
    # All meet the same arrivals, and differ only in the few packets that still wait when an episode ends.
    assert arrived == pytest.approx([names["USERS"] * names["CHANCE"] * names["PACKET"]] * len(arrived), rel=0.1)
    assert max(arrived) < 1.03 * min(arrived)
    assert dropped["tuned max-weight"] < dropped["max-weight"] < 0.25 * dropped["equal priorities"]
    assert dropped["PPO"] < 0.85 * dropped["equal priorities"]  # untrained, it sets equal priorities


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    cells, names = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text("utf-8"))["cells"], {}
    for cell in [cell for cell in cells if cell["cell_type"] == "code"]:
        exec("".join(cell["source"]), names)
    pyplot.close("all")
    assert 0.9 < names["report"].estimate("PPO").mean < names["report"].estimate("SCA").mean
    assert (tmp_path / "rate_vs_elements.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("package", PACKAGES)
def test_the_interface_page_lists_the_exported_names_and_no_others(package):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    table = page.split(f"| in `{package}` |")[1].split("\n\n")[0]
    first_cells = [row.split("|")[1] for row in table.splitlines()[2:]]
    listed = re.findall(r"`(\w+)`", " ".join(first_cells))
    assert sorted(listed) == sorted(importlib.import_module(package).__all__)


def test_the_interface_page_lists_the_commands_and_no_others():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    paragraph = page.split("The command `starris` has")[1].split("\n\n")[0]
    listed = re.findall(r"`([\w-]+)`", paragraph)
    assert sorted(listed) == sorted(build_parser()._subparsers._group_actions[0].choices)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = re.sub(r'<img src="([^"]*)"', r"](\1)", page.read_text("utf-8"))  # MkDocs does not check these
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name} links to {target}#{anchor}"
