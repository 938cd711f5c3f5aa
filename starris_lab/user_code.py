"""A user's code, named as MODULE:NAME on the command line or in a file. It runs in place, as Python would run it."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path
from typing import Any

from starris_env.problem import functions

_FUNCTIONS = (*functions.SETTINGS, "channel_model")
SETTINGS = (*_FUNCTIONS, "controls", "channel_source")  # that may name code
_OURS = ("starris_env", "baselines", "agents", "starris_lab")
_HOME = Path(__file__).resolve().parent.parent
# Our modules hold on to these, so they are never taken for the user's and imported again, even from a checkout.
_HELD = (*_OURS, "gymnasium", "stable_baselines3", "sb3_contrib", "torch")
_OPEN: list["UserCode"] = []


def names_code(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r"\w+(\.\w+)*:\w+", value) is not None


def named_in(settings: dict[str, Any]) -> dict[str, str]:
    """Those of the settings that name code."""
    return {name: settings[name] for name in SETTINGS if names_code(settings.get(name))}


def _roots(folder: Path) -> list[Path]:
    return [each.resolve() for each in (folder, *map(Path, sys.path), _HOME)]


def find_source(name: str, folder: Path) -> Path | None:
    """The file that Python would now find for one of `UserCode.sources`."""
    return next((root / name for root in _roots(folder) if (root / name).is_file()), None)


def own_places(sources: list[str], folder: Path) -> tuple[tuple[Path, Path], ...]:
    """Where the user's own among these files lie: `folder`, or a package elsewhere. Each comes after its root."""
    places, libraries = set(), _libraries(tuple(sys.path))
    for name in sources:
        path, parts = find_source(name, folder), Path(name).parts
        if path and parts[0] not in ("..", path.anchor) and not any(path.is_relative_to(each) for each in libraries):
            root = path.parents[len(parts) - 1]
            places.add((root, root if root == folder else root / parts[0]))
    return tuple(sorted(places))


def checksum(path: Path | None) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path else None


@functools.cache
def _listen() -> None:
    """Python announces all code that it runs, whether an import, `runpy` or a loader asked for it."""

    def heard(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":
            for code in _OPEN:
                code.note(getattr(arguments[0], "co_filename", ""))

    sys.addaudithook(heard)


@functools.cache
def _libraries(search_path: tuple[str, ...]) -> list[Path]:
    """The folders of Python's own modules and of installed packages."""
    folders = [sysconfig.get_path("stdlib"), *(each for each in search_path if any(Path(each).glob("*.dist-info")))]
    for spec in filter(None, map(importlib.util.find_spec, _HELD)):
        folders += spec.submodule_search_locations or []
    return [Path(each).resolve() for each in folders]


class UserCode(contextlib.ExitStack):
    """Within its block, modules are looked for in `folder` first, and a module that parses flags is given none.

    Afterwards the user's modules are forgotten, so that neither their state nor their old text reaches the next block.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder.resolve()
        self._ran: dict[Path, str | None] = {}
        self._named = set[str]()

    def _open(self, module: str) -> None:
        self._roots, self._libraries = _roots(self._folder), _libraries(tuple(sys.path))
        for name in _OURS:
            if (self._folder / name).is_dir():
                importlib.import_module(name)  # before the folder, such as one of saved agents, can stand in its way
            if self._hidden(name):
                warnings.warn(f"import {name} gives starris's package and not your {name}: rename yours", stacklevel=3)
        self.callback(self._close, set(sys.modules), sys.path[:], sys.argv, sys.dont_write_bytecode)
        sys.path.insert(0, str(self._folder))
        sys.argv = [f"{self._folder.joinpath(*module.split('.'))}.py"]
        sys.dont_write_bytecode = True  # a cache cannot tell two edits within one second apart
        importlib.invalidate_caches()
        _listen()
        _OPEN.append(self)

    def _close(self, modules: set[str], path: list[str], argv: list[str], caching: bool) -> None:
        _OPEN.remove(self)
        new = {name: getattr(sys.modules[name], "__file__", None) for name in set(sys.modules) - modules}
        own = {name.partition(".")[0] for name, file in new.items() if file and Path(file).resolve() in self._ran}
        for name in [name for name in new if name.partition(".")[0] in own]:
            del sys.modules[name]
        sys.path[:], sys.argv, sys.dont_write_bytecode = path, argv, caching

    def _hidden(self, module: str) -> Path | None:
        """The user's file for this module, if another that is already imported stands in its way."""
        top, stem = module.partition(".")[0], self._folder.joinpath(*module.split("."))
        file = next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)
        if file is None or (top not in sys.modules and top not in _OURS):
            return None
        found = importlib.import_module(top)
        origin = Path(getattr(found, "__file__", None) or next(iter(getattr(found, "__path__", [])), "")).resolve()
        return None if origin == file.resolve() or origin.is_relative_to((self._folder / top).resolve()) else file

    def is_users(self, file: str) -> bool:
        """Whether this is a source file of the user's, and neither a library's nor one that a library generated."""
        if not self._named or not os.path.isfile(file):
            return False
        path, scratch = Path(file).resolve(), Path(tempfile.gettempdir()).resolve()
        if any(path.is_relative_to(each) for each in self._libraries):
            return False
        if not path.is_relative_to(scratch) or path.is_relative_to(self._folder):
            return True
        return any(root.is_relative_to(scratch / path.relative_to(scratch).parts[0]) for root in self._roots)

    def note(self, file: str) -> None:
        """Keep a file's checksum as it is run, since it may be edited while a long training goes on."""
        if not self.is_users(file):
            return
        path = Path(file).resolve()
        if path not in self._ran:
            self._ran[path] = checksum(path)

    @property
    def sources(self) -> dict[str, str | None]:
        """The checksums of the user's files that ran in the block, and of a named package that is installed."""
        packages = {name.partition(".")[0] for name in self._named} - set(_OURS)
        named = [
            each for name, each in list(sys.modules.items()) if name in self._named or name.split(".")[0] in packages
        ]
        files = [getattr(module, "__file__", None) for module in named]
        paths = [Path(file).resolve() for file in files if file]
        found = {path: checksum(path) for path in paths if path.is_file()} | self._ran
        return dict(sorted((self._portable(path), value) for path, value in found.items()))

    def _portable(self, path: Path) -> str:
        """The path from where Python looks for modules, so that a project may move."""
        root = next((root for root in self._roots if path.is_relative_to(root)), self._folder)
        return (Path(os.path.relpath(path, root)) if path.anchor == root.anchor else path).as_posix()

    def load(self, name: str, must_call: bool = True) -> Any:
        """Import what MODULE:NAME names, which runs its module."""
        if not names_code(name) or ".py:" in name:
            raise ValueError(
                f"{name!r} names no function: write MODULE:FUNCTION, as in my_module:train for my_module.py"
            )
        module, attribute = name.split(":")
        if not self._named:
            self._open(module)
        self._named.add(module)
        if file := self._hidden(module):
            raise ValueError(f"starris has imported another {module.partition('.')[0]}, which hides {file}: rename it")
        try:
            found = getattr(importlib.import_module(module), attribute)
        except (Exception, SystemExit) as error:  # whatever a user's module may do
            raise ValueError(f"{name} cannot be loaded from {self._folder}: {explained(error)}") from error
        if must_call and not callable(found):
            raise ValueError(f"{name} is a {type(found).__name__}, expected a function")
        return found

    def settings(self, given: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `gym.make`, from settings that may name code and hold `channel_options`."""
        settings = given | {name: self.load(text, name in _FUNCTIONS) for name, text in named_in(given).items()}
        source, options = settings.pop("channel_source", None), settings.pop("channel_options", None) or {}
        if source is not None and not names_code(given["channel_source"]):
            raise ValueError(f"channel_source is {source!r}, expected MODULE:NAME; a file goes in trace")
        if inspect.isclass(source) or (callable(source) and not hasattr(source, "step")):
            try:
                source = source(**options)
            except (Exception, SystemExit) as error:
                raise ValueError(
                    f"{given['channel_source']} cannot be made with channel_options {options}: {explained(error)}"
                ) from error
        elif options:
            raise ValueError("channel_options are keywords for a class or a function that channel_source names")
        return settings if source is None else settings | {"channel_source": source}


def explained(error: BaseException) -> str:
    """What went wrong in a user's code."""
    if isinstance(error, SystemExit):
        return f"your code called sys.exit({'' if error.code is None else repr(error.code)})"
    return f"{type(error).__name__}: {error}"
