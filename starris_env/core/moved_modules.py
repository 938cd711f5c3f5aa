"""Keep the module paths of earlier releases importable, since SB3 zips, saved `EnvSpec`s and pickles name them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Redirect(MetaPathFinder, Loader):
    def __init__(self, moves: dict[str, str]) -> None:
        self._moves = moves

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self._moves else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._moves[module.__name__])


def keep_importable(package: str, moves: dict[str, str]) -> None:
    """Let each old module of `package` import as its new one. Nothing is loaded until it is asked for."""
    # First in line, as an upgrade can leave an old folder behind with only caches in it.
    sys.meta_path.insert(0, _Redirect({f"{package}.{old}": f"{package}.{new}" for old, new in moves.items()}))
