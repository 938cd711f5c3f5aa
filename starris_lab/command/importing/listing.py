"""A file's arrays, and an example of how to map them."""

import re
from collections.abc import Sequence

from starris_env.files.traces.stored import Stored
from starris_lab.command.importing.conversion import has_our_names

_EXAMPLE = """\
Say which array holds each hop, with a letter for each axis. For example, for the papers' (hd^H + hr^H Theta G) w:

  starris import {file} trace.npz --map ap_to_surface=G:MNS surface_to_users=hr:MKS ap_to_users=hd:NKS \
--convention hermitian --downlink-sides 0 1 --ap-power-dbm 26 --noise-dbm -95

Axes: E episodes, S slots, M elements, N antennas, K downlink users, L uplink users, C Re and Im.
Other hops: surface_to_ap, users_to_surface, users_to_ap, user_to_user, ap_to_ap.
Or the single link's cascades: direct, downlink, interference, uplink, self_interference."""


def shell_word(word: str) -> str:
    """Quoted if need be, in the one way that POSIX shells and Windows share."""
    return word if re.fullmatch(r"[\w./:+-]+", word) else f'"{word}"'


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def describe(file: str, arrays: list[Stored]) -> str:
    if not arrays:
        return f"{file} holds no arrays."
    rows = [(array.name, str(array.shape) if array.shape or array.is_numeric else "", array.kind) for array in arrays]
    paragraphs = [f"{file} holds:\n{columns(rows)}", _EXAMPLE.format(file=shell_word(file))]
    if has_our_names(arrays):
        paragraphs.append("Arrays that already have such a name need no --map.")
    if structs := [array.name for array in arrays if array.kind == "struct"]:
        paragraphs.append(f"For the fields of a struct, use save(file, '-struct', '{structs[0]}') first.")
    return "\n\n".join(paragraphs)
