"""A function in a Python file as a simulator."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pcksurrogate.errors import InputError, some
from pcksurrogate.simulators.identity import digest


class Script:
    """Calls `function` in the file at `path`, from within `folder`. Each process loads the file once."""

    def __init__(self, path: Path, function: str, folder: Path, version: str | None = None) -> None:
        self.path, self.function, self.folder = path.resolve(), function, folder.resolve()
        self._source = digest([self.path.read_bytes()])
        try:
            module = self._module()
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} cannot be imported: {type(error).__name__}: {error}") from None
        if not callable(getattr(module, function, None)):
            own = [
                name
                for name, value in vars(module).items()
                if getattr(value, "__module__", "") == module.__name__
            ]
            raise InputError(f"{path} has no function {function!r}. It defines: {some(own) or 'none'}.")
        # The modules beside it that it imported are a part of the simulator too.
        loaded = (getattr(other, "__dict__", {}).get("__file__") for other in list(sys.modules.values()))
        beside = {Path(file) for file in loaded if file and Path(file).parent == self.path.parent}
        self._vouched = bool(version)
        self.version = version or digest(
            [function, *(file.read_bytes() for file in sorted(beside) if file.is_file())]
        )

    def __call__(self, x: NDArray) -> Any:
        function = getattr(self._module(), self.function)
        with _working_folder.at(self.folder):
            return function(x)

    def _module(self) -> Any:
        with _working_folder.at(self.folder), _loading:
            module = _load(self.path, self._source)
            _make_importable(module, self.path)
            return module


class _WorkingFolder:
    """The working directory belongs to the process, so threads share it until the last has left."""

    def __init__(self) -> None:
        self._changed, self._users, self._folder, self._before = threading.Condition(), 0, Path(), ""

    @contextlib.contextmanager
    def at(self, folder: Path) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._folder == folder)
            if not self._users:
                self._before, self._folder = os.getcwd(), folder
                os.chdir(folder)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    os.chdir(self._before)
                    self._changed.notify_all()


_working_folder, _loading = _WorkingFolder(), threading.Lock()


@cache
def _load(path: Path, _source: str) -> Any:
    spec: Any = importlib.util.spec_from_file_location(_name_for(path), path)
    module = importlib.util.module_from_spec(spec)
    _make_importable(module, path)
    spec.loader.exec_module(module)
    return module


def _name_for(path: Path) -> str:
    """The file's own name, by which child processes and Numba's cache import it, unless another module has that."""
    other = sys.modules.get(path.stem)
    is_free = (
        other is None or other is sys.modules.get(_alias(path)) or getattr(other, "__file__", "") == str(path)
    )
    return (
        path.stem
        if is_free and "." not in path.stem and path.stem not in sys.stdlib_module_names
        else _alias(path)
    )


def _alias(path: Path) -> str:
    """Earlier releases loaded every file under this name, which Numba's cache beside it may still hold."""
    return f"_simulator_{path.stem}"


def _make_importable(module: Any, path: Path) -> None:
    """Two files of one name may take turns in a process."""
    sys.modules[module.__name__] = sys.modules[_alias(path)] = module
    if sys.path[:1] != [folder := str(path.parent)]:
        sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
