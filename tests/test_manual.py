"""The built manual works from the disk: it shows no raw LaTeX, can search, and loads nothing from another host."""

import json
import re
import runpy
import subprocess
import sys

import pytest
from support import ROOT

pytest.importorskip("material")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    build = [sys.executable, "-B", "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    return folder


def pages(site):
    return {page.name: page.read_text("utf-8") for page in site.glob("*.html") if page.name != "404.html"}


def test_no_page_shows_latex(site):
    assert "<math" in pages(site)["model.html"]
    for name, page in pages(site).items():
        prose = re.sub(r"<(pre|code|script)\b.*?</\1>", "", page, flags=re.DOTALL)
        assert not re.findall(r"\\[A-Za-z(\[]+|\$", prose), name


def test_latex_that_cannot_be_set_is_a_warning(caplog):
    on_page_content = runpy.run_path(str(ROOT / "docs" / "hooks.py"))["on_page_content"]
    on_page_content(r'<span class="arithmatex">\(\alpha^2\)</span>')
    assert not caplog.records
    on_page_content(r'<span class="arithmatex">\(\nosuchthing^2\)</span>')
    assert r"\nosuchthing would be shown as it is typed" in caplog.text


def test_all_that_a_page_loads_is_on_the_disk(site):
    for name, page in pages(site).items():
        loaded = re.findall(r'<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)="([^"]*)"', page)
        assert "search/worker.js" in loaded, name
        assert [each for each in loaded if not (site / each).is_file()] == [], name


def test_the_search_index_and_its_worker_are_scripts(site):
    name, _, index = (site / "search" / "search_index.js").read_text("utf-8").partition(" = ")
    assert name == "var __index" and "sweeps.html" in {each["location"] for each in json.loads(index)["docs"]}
    worker = re.search(r'"search": "([^"]*)"', pages(site)["index.html"])[1]
    assert json.dumps((site / worker).read_text("utf-8")) in (site / "search" / "worker.js").read_text("utf-8")
