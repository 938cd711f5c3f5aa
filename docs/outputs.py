"""Run the snippets of the given pages, and put what each prints into the text block below it."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

from starris_env.files.storage import write_text

SNIPPET = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?", re.DOTALL)
LEGEND = re.compile(
    r"^('down' and 'up'|'sum' adds|± is a|Score is against) .*\n", re.MULTILINE
)  # shown only in first steps


def printed_by(code: str) -> str:
    """What a snippet prints when it runs in an empty folder."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        exec(code, {"__name__": "snippet"})
    return printed.getvalue()


def as_shown(printed: str, shown: str) -> str:
    """The output without a report's legend, unless the page shows one."""
    return printed if LEGEND.search(shown) else LEGEND.sub("", printed)


def with_output(snippet: re.Match[str]) -> str:
    if snippet["shown"] is None:
        return snippet[0]
    shown = as_shown(printed_by(snippet["code"]), snippet["shown"])
    return f"```python\n{snippet['code']}```\n\n```text\n{shown}```\n"


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        write_text(page, SNIPPET.sub(with_output, page.read_text("utf-8")))
