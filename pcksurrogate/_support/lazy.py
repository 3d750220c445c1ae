"""Names imported on first use, so that workers and `pck --help` start at once."""

import ast
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import PathFinder
from types import ModuleType
from typing import Any


def lazy_names(
    package: str, first: str | None = None
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return the ``__getattr__`` and ``__dir__`` of a package that offers names without importing them.

    The names are those that its ``__init__`` imports under ``if TYPE_CHECKING``, so that one list
    serves Python, editors, mypy and import-linter. The module `first` is imported before any of them.
    """

    def get(name: str) -> Any:
        home = _offers(package).get(name)
        if home is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        import_module(first or package)
        value = import_module(f"{home}.{name}") if home == package else getattr(import_module(home), name)
        setattr(sys.modules[package], name, value)
        return value

    return get, lambda: sorted(_offers(package))


@cache
def _offers(package: str) -> dict[str, str]:
    """Map each name that a package offers to the module that it comes from."""
    loader: Any = sys.modules[package].__loader__
    blocks = (node.body for node in ast.parse(loader.get_source(package)).body if isinstance(node, ast.If))
    imports = (node for block in blocks for node in block if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}


def after_import(name: str, action: Callable[[ModuleType], object]) -> None:
    """Call `action` with a module once someone else has imported it, without importing it now."""
    if name in sys.modules:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


class _Watcher(MetaPathFinder):
    def __init__(self, name: str, action: Callable[[ModuleType], object]) -> None:
        self.name, self.action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != self.name:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_then_act(module: ModuleType) -> None:
                execute(module)
                self.action(module)

            spec.loader.exec_module = execute_then_act
        return spec
