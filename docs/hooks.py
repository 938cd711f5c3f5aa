"""MkDocs' hooks, with which the manual works from the disk and needs nothing from another host.

Equations become MathML as the site is built, and what the search box loads is stored as scripts.
"""

import html
import json
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

_LOG = logging.getLogger("mkdocs.hooks")  # a warning here fails `mkdocs build --strict`
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_THEME_SCRIPT = re.compile(r'<script src="([^"]*)assets/javascripts/bundle\.')
_WORKER_SCRIPT = "search/worker.js"
_START_WORKER = """\
// A page that is opened from the disk may not start a worker from a file, but it may start one from text.
if (location.protocol === "file:") {
  const element = document.getElementById("__config");
  const config = JSON.parse(element.textContent);
  config.search = URL.createObjectURL(new Blob([WORKER_SOURCE], { type: "text/javascript" }));
  element.textContent = JSON.stringify(config);
}
"""


def _as_mathml(found: re.Match[str]) -> str:
    latex = html.unescape(found[2])
    mathml = convert(latex, display="block" if found[1] == "div" else "inline")
    unknown = re.findall(r"\\[A-Za-z]+", mathml)
    if unknown:
        _LOG.warning(f"{unknown[0]} would be shown as it is typed: write it in another way in {latex.strip()}")
    return mathml


def on_page_content(page_html: str, **_: Any) -> str:
    """Also keeps each interval on one line with its mean."""
    outside_code = re.split(r"(<pre>.*?</pre>)", _EQUATION.sub(_as_mathml, page_html), flags=re.DOTALL)
    outside_code[::2] = [
        re.sub(r"(?<=\d) (±|%|µs|ms|KiB)", "\u00a0\\1", part).replace("± ", "±\u00a0") for part in outside_code[::2]
    ]
    return "".join(outside_code)


def on_post_page(output: str, **_: Any) -> str:
    """Load the search's worker just before the theme's script, which starts it."""
    return _THEME_SCRIPT.sub(rf'<script src="\1{_WORKER_SCRIPT}"></script>\g<0>', output)


def on_post_build(config: Any, **_: Any) -> None:
    """From the disk a page can load only scripts. The theme's own offline plugin would fetch one from the network."""
    site = Path(config["site_dir"])
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text("utf-8"))
    (site / _WORKER_SCRIPT).write_text(_START_WORKER.replace("WORKER_SOURCE", source), "utf-8")
