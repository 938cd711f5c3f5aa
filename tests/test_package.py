"""What imports load, how the package may be installed, and that the README and examples run."""

import os
import re
import runpy
import shutil

import pytest
from support import ROOT, python

PLAY = "import gymnasium as g; e = g.make('starris_env:StarRIS-FD-v0'); e.reset(seed=0); r = e.step([0] * 256)[1]"
SNIPPETS = [
    pytest.param(code, id=f"{page.name}-{index}")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
]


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


@pytest.mark.parametrize("code", SNIPPETS)
def test_each_snippet_in_the_docs_runs(tmp_path, monkeypatch, capsys, code):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "snippet"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("train_with_sb3", r"PPO .* 9\d\.\d\d ±"),
        ("score_your_policy", r"mine .* 9\d\.\d\d ±"),
        ("change_the_objective", r"(?s)wrapped env's.*Most efficient"),
        ("own_algorithm", r"mine .* 9\d\.\d\d ±"),
        ("call_a_solver", r"e-0[4-9]"),
    ],
)
def test_each_example_runs(capsys, name, pattern):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))  # a Path in `__file__` breaks torch's lazy imports
    assert re.search(pattern, capsys.readouterr().out)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
