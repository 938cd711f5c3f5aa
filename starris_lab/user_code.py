"""A user's function, named as MODULE:FUNCTION on the command line or in a sweep file."""

import contextlib
import importlib
import importlib.util
import modulefinder
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_OURS = ("starris_env", "baselines", "agents", "starris_lab")


def names_code(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\w+(\.\w+)*:\w+", value) is not None


def sources(name: str, folder: Path) -> dict[str, bytes]:
    """The function's module if it lies in `folder`, and all that it imports from there, by their paths within it."""
    folder = folder.resolve()
    finder = modulefinder.ModuleFinder([str(folder)], excludes=list(_OURS))
    with contextlib.suppress(ImportError, SyntaxError):  # it is installed, or importing it will say what is wrong
        finder.import_hook(name.partition(":")[0])
    files = [Path(file) for module in finder.modules.values() if (file := getattr(module, "__file__", None))]
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in sorted(files)}


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Look for modules in `folder` first. Those found there are forgotten afterwards, as they may be edited."""
    before, place, caching = set(sys.modules), str(folder.resolve()), sys.dont_write_bytecode
    sys.path.insert(0, place)
    sys.dont_write_bytecode = True  # a cache cannot tell two edits within one second apart
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(place)
        sys.dont_write_bytecode = caching
        for name in set(sys.modules) - before:
            top = name.partition(".")[0]
            if top not in _OURS and any(Path(place, top + end).exists() for end in (".py", "/__init__.py")):
                del sys.modules[name]


def load_function(name: str) -> Callable[..., Any]:
    """Import the function, which runs its module."""
    if not names_code(name) or ".py:" in name:
        raise ValueError(f"{name!r} names no function: write MODULE:FUNCTION, as in my_module:train for my_module.py")
    module, function = name.split(":")
    try:
        found = getattr(importlib.import_module(module), function)
    except Exception as error:  # whatever a user's module may do
        raise ValueError(f"{name} cannot be loaded from {sys.path[0]}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise ValueError(f"{name} is a {type(found).__name__}, expected a function")
    return found
