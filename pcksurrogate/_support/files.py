"""Atomic writing, and netCDF files that carry their kind and format version."""

from __future__ import annotations

import csv
import errno
import io
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcksurrogate._support.version import VERSION
from pcksurrogate.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

PathLike = str | os.PathLike[str]
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only once it is wholly on disk."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        # A failed write, unlike a failed opening, names no file.
        if error.errno and error.filename is None:
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    """Write a whole file, or leave the old one."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def locked(path: Path, what: Path) -> Iterator[None]:
    """Hold the lock file at `path`, which guards `what`. The system releases it if this process is killed."""
    from filelock import FileLock, Timeout

    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(path, timeout=0, thread_local=False).acquire()
    except (OSError, NotImplementedError) as error:
        require_locks(path.parent)
        if not isinstance(error, Timeout):
            raise
        raise InputError(
            f"Another process is using {what}. Wait for it to end, or choose another output folder."
        ) from None
    with held:
        yield


def require_locks(folder: Path) -> None:
    """Refuse a file system that has no locks, as some on clusters are mounted."""
    if sys.platform == "win32":
        return
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EINVAL):
                raise InputError(
                    f"The file system of {folder} has no file locks ({error.strerror}), which keep stored runs safe. "
                    "Choose a folder on another, such as a local disk, or ask to have it mounted with locks."
                ) from None


def folder_lock(folder: Path) -> AbstractContextManager[None]:
    """Keep a second process out of an output folder."""
    return locked(folder / ".lock", folder)


def stamp(kind: str, version: int) -> dict[str, Any]:
    """The attributes that mark a stored file."""
    return {"format": f"pcksurrogate {kind}", "format_version": version, "written_by": VERSION}


def check_stamp(attributes: Any, path: PathLike, kind: str, version: int) -> None:
    """Refuse a foreign file, or one of a newer format."""
    if attributes.get("format") != f"pcksurrogate {kind}":
        raise InputError(f"{path} is not a pcksurrogate {kind} file.")
    if int(attributes["format_version"]) > version:
        raise InputError(
            f"{path} has the newer format {attributes['format_version']}, and this release reads up to "
            f"{version}. Upgrade pcksurrogate."
        )


def write_table(path: PathLike, rows: Iterable[Iterable[Any]], line_end: str = "\r\n") -> None:
    """Write a CSV file for a spreadsheet.

    An apostrophe keeps a text from being run as a formula, and a byte-order mark has Excel read any script.
    """

    def safe(cell: Any) -> Any:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
        )

    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(map(safe, row) for row in rows)
    write_bytes(
        path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "replace")
    )


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write atomically. The file is built in memory, since HDF5 can crash when a disk fills."""
    write_bytes(path, data.to_netcdf(engine="h5netcdf"))


def read_netcdf(path: PathLike, kind: str, version: int) -> xr.DataTree:
    """Read a whole stamped file, or say whether it is foreign, damaged or too new."""
    import xarray as xr

    with open(path, "rb") as file:
        if not HDF5_SIGNATURE.startswith(file.read(len(HDF5_SIGNATURE))):
            raise InputError(f"{path} is not a pcksurrogate {kind} file: it is not netCDF-4.")
        file.seek(0)
        try:
            # Given the path, HDF5 would ask for a lock, which another process may hold.
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as opened:
                tree = opened.load()
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            cure = "Close it there." if "already open" in str(error) else "Restore it, or save it again."
            state = "in use by another program" if "already open" in str(error) else "cut short or damaged"
            raise InputError(f"{path} is {state} ({error}). {cure}") from error
    check_stamp(tree.attrs, path, kind, version)
    return tree
