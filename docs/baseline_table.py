"""Write the table of baselines into the manual, from the rows that decide what runs."""

import re
from pathlib import Path

from baselines.solving.catalogue import BASELINES
from starris_env.files.storage import write_text
from starris_env.link import features
from starris_env.link.features import Feature

PAGE = Path(__file__).with_name("baselines.md")
BLOCK = re.compile(r"(?<=<!-- table of baselines -->\n).*?(?=<!-- end of the table -->)", re.DOTALL)
_OF_AN_ID = {Feature.FLIGHT, Feature.OWN_SYSTEM}  # which the column of ids shows
GROUPS = {
    "another goal": features.ANOTHER_GOAL,
    "another link": features.ANOTHER_LINK - _OF_AN_ID,
    "hardware": features.HARDWARE,
    "stale or noisy channels": features.STALE_OR_NOISY,
}
SCENARIOS = {
    "single-link": "single link",
    "multi-user": "several users",
    "own": "Own",
    "flight": "Flight",
    "pilots": "Pilots",
    "powers": "Blind",
    "moving": "Tracking",
}
LEGEND = """\
Here *another goal* is an `objective` other than the sum rate, an `access` other than SDMA, or `constraints`. A baseline
that does not plan for it maximises the weighted sum rate under SDMA. *Another link* is one with `controls`, a
`channel_map`, several surfaces or an active one. *Hardware* is `phase_bits`, `coupled_phases` and `lossy_amplitude`.
"""


def in_words(some):
    left = set(some) - _OF_AN_ID
    groups = [name for name, group in GROUPS.items() if group <= left]
    left -= set().union(*(GROUPS[name] for name in groups))
    singles = [name if " " in name else f"`{name}`" for name in features.in_order(left)]
    return ", ".join([*groups, *singles])


def table():
    lines = ["| name | ids | what runs | it does not plan for | it refuses, or leaves to its next row |"]
    lines.append("|---|---|---|---|---|")
    for row in BASELINES:
        ids = ", ".join(SCENARIOS[name] for name in row.scenarios)
        tolerated = in_words(row.tolerates) if row.maximises else "anything"
        refused = in_words(row.refused(features.EVERYTHING))
        lines.append(f"| `{row.name}` | {ids} | {row.how} | {tolerated} | {refused} |")
    return "\n" + "\n".join(lines) + f"\n\n{LEGEND}\n"


if __name__ == "__main__":
    write_text(PAGE, BLOCK.sub(lambda _: table(), PAGE.read_text("utf-8")))
