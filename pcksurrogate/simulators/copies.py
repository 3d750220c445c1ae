"""The files and folders of which each run of a program gets its own copy."""

import hashlib
import os
import shutil
import stat
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from pcksurrogate._support import PathLike
from pcksurrogate.errors import InputError


class Copies:
    """Each of `paths` keeps its place if it lies within `folder`, and otherwise only its name.

    Links are followed, so that nothing which a run writes can reach an original.
    """

    def __init__(self, paths: Sequence[PathLike], folder: Path, logs: Path | None) -> None:
        if isinstance(paths, str | os.PathLike):
            raise InputError(f"copy must be a list, such as [{str(paths)!r}].")
        self.sources: dict[Path, Path] = {}
        for path in paths:
            source = Path(os.path.abspath(folder / Path(path).expanduser()))
            if not os.path.exists(source):
                raise InputError(f"copy names {str(source)!r}, which does not exist. Correct or remove it.")
            if logs is not None and logs.is_relative_to(source.resolve()):
                raise InputError(f"copy names {source}, which holds the output folder. List the files in it.")
            target = source.relative_to(folder) if source.is_relative_to(folder) else Path(source.name)
            if self.sources.setdefault(target, source) != source:
                raise InputError(f"copy has two entries that would both be called {target}. Rename one.")

    def has(self, name: str) -> bool:
        """Whether a run finds a copy at this relative path."""
        return any(Path(name).is_relative_to(target) for target in self.sources)

    def put_in(self, place: Path, without: Collection[str]) -> None:
        left_out = set(map(Path, without))
        for target, source in self._entries():
            if source.is_dir():
                (place / target).mkdir(parents=True, exist_ok=True)
            elif target not in left_out:
                (place / target).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(source, place / target)
                (place / target).chmod(source.stat().st_mode | stat.S_IWUSR)

    def fingerprints(self) -> Iterator[str]:
        for target, source in self._entries():
            # Python writes its caches whenever the user tries the program by hand.
            if not source.is_dir() and "__pycache__" not in target.parts:
                try:
                    with source.open("rb") as file:
                        yield f"{target.as_posix()} {hashlib.file_digest(file, 'sha256').hexdigest()}"
                except OSError as error:
                    raise InputError(f"copy: {source} cannot be read ({error.strerror}).") from None

    def _entries(self) -> Iterator[tuple[Path, Path]]:
        for target, source in self.sources.items():
            yield from _within(target, source, ())


def _within(target: Path, source: Path, above: tuple[Path, ...]) -> Iterator[tuple[Path, Path]]:
    if source.resolve() in above:
        raise InputError(f"copy: {source} is a link to a folder that holds it. Remove that link.")
    yield target, source
    for inner in sorted(source.iterdir()) if source.is_dir() else []:
        yield from _within(target / inner.name, inner, (*above, source.resolve()))
