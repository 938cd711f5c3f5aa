"""The snippets of the README and the manual run, and print what is shown below them.

A block marked `python` runs as it stands. One marked `py` is too slow for that, or needs another file, and has a test
of its own here. After an intended change of a result, `make docs-output` writes the new output into the pages.
"""

import re
import runpy
import sys

import pytest
from learning import over_seeds
from shown_output import CHAOTIC, EXACT, SEARCHED, differences, tolerance_for
from support import ROOT

import baselines
import starris_lab

OUTPUTS = runpy.run_path(str(ROOT / "docs" / "outputs.py"))
PAGES = {page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SNIPPETS = [
    pytest.param(snippet["code"], snippet["shown"], id=f"{name}-{index}")
    for name, page in PAGES.items()
    for index, snippet in enumerate(OUTPUTS["SNIPPET"].finditer(page))
]
TABLE = """\
StarRIS-FD-v0, M = 64: 5 test episodes of 10 slots
policy         reward        vs first       score %  decision
-------------------------------------------------------------
agent   8.631 ± 0.103                  99.95 ± 0.01    2.0 ms
hd      6.186 ± 0.066  -2.445 ± 0.045  71.64 ± 0.26    203 µs
1.20e-05 W give the rates [2. 2.]
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def changed(text, old, new):
    assert old in text
    return text.replace(old, new)


@pytest.mark.parametrize(("code", "shown"), SNIPPETS)
def test_each_snippet_prints_what_is_shown(code, shown):
    printed = OUTPUTS["printed_by"](code)
    assert printed
    if shown is not None:
        assert not differences(shown, OUTPUTS["as_shown"](printed, shown), tolerance_for(code))


@pytest.mark.parametrize(
    ("old", "new", "tolerance"),
    [
        ("8.631", "8.633", EXACT),
        ("8.631", "8.750", SEARCHED),
        ("8.631", "9.600", CHAOTIC),
        ("8.631", "nan", CHAOTIC),
        ("0.103", "0.203", SEARCHED),
        ("-2.445", "+2.445", CHAOTIC),
        ("-2.445", "-2.545", SEARCHED),
        ("1.20e-05", "1.20e-06", CHAOTIC),
        ("[2. 2.]", "[2. 3.]", EXACT),
        ("M = 64", "M = 65", CHAOTIC),
        ("agent", "other", CHAOTIC),
        (" ± 0.01", "", CHAOTIC),
        ("1.20e-05 W give the rates [2. 2.]\n", "", CHAOTIC),
    ],
)
def test_a_wrong_output_is_found(old, new, tolerance):
    assert differences(changed(TABLE, old, new), TABLE, tolerance)
    assert differences(TABLE, changed(TABLE, old, new), tolerance)


@pytest.mark.parametrize(
    ("old", "new", "tolerance"),
    [
        ("203 µs", "1055.2 ms", EXACT),
        ("--\n", "----\n", EXACT),
        ("8.631", " 8.632", EXACT),
        ("-2.445", "-2.465", SEARCHED),
        ("8.631 ± 0.103", "8.431 ± 0.403", CHAOTIC),
    ],
)
def test_timings_spacing_and_rounding_are_let_through(old, new, tolerance):
    assert not differences(TABLE, changed(TABLE, old, new), tolerance)


def test_each_py_block_has_a_test_below():
    counts = {page: len(blocks(page, "py")) for page in PAGES if blocks(page, "py")}
    assert counts == {"per_element.md": 1, "your_own_method.md": 2}


@over_seeds
def test_the_per_element_ppo_learns(capsys, seed):
    (code,) = blocks("per_element.md", "py")
    small = {"num_elements": 16, "max_episode_steps": 2}
    code = changed(code, "32, seed=0)", "32, seed=0, num_elements=16)")
    code = changed(code, "learn(100_000 * 64)", "learn(8192 * 16)")
    code = changed(code, 'model}, "StarRIS-FD-v0")', 'model}, "StarRIS-FD-v0", sca_slots=0, **small)')
    code = changed(code, "seed=0", f"seed={seed}")
    names = {"small": small}
    exec(code, names)
    assert "mine" in capsys.readouterr().out

    untrained = names["PPO"]("MlpPolicy", names["env"], seed=seed, **names["settings"])
    report = baselines.evaluate({"trained": names["model"], "untrained": untrained}, sca_slots=0, **small)
    assert report.difference("trained", "untrained", "reward").mean > 1


def test_your_own_method_is_swept_and_compared(tmp_path, monkeypatch, starris):
    trainer, comparison = blocks("your_own_method.md", "py")
    sweep = blocks("your_own_method.md", "toml")[0]
    sweep = changed(sweep, "[0, 1, 2]", "[0, 1]")
    sweep = changed(sweep, "episodes = 50", "episodes = 4")
    sweep = changed(sweep, "steps = 20480\noptions = { width", "steps = 2048\noptions = { width")
    sweep = changed(sweep, "steps = 20480", "steps = 128")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # loading the trainer adds its folder
    (tmp_path / "my_method.py").write_text(trainer, "utf-8")
    (tmp_path / "mine.toml").write_text(sweep, "utf-8")
    status, _, errors = starris("sweep", "mine.toml", "--out", "runs/mine", "--workers", 1)
    sys.modules.pop("my_method", None)
    assert status == 0, errors

    names = {}
    exec(comparison, names)
    rewards = starris_lab.load_results("runs/mine").groupby("policy")["reward"].mean()
    assert names["mean"] == pytest.approx(rewards["mine"] - rewards["DDPG"])
    assert names["low"] < names["mean"] < names["high"]
