"""Helpers that know nothing of surrogates.

They write files atomically, stamp them with a format version, count cores, limit threads, cache
compiled code, show progress, and import names on first use.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support.lazy import lazy_names

if TYPE_CHECKING:
    from pcksurrogate._support.files import (
        PathLike,
        check_stamp,
        folder_lock,
        locked,
        read_netcdf,
        stamp,
        write_bytes,
        write_netcdf,
        write_table,
    )
    from pcksurrogate._support.kernels import cached_kernel
    from pcksurrogate._support.lazy import after_import
    from pcksurrogate._support.parallel import cores, one_blas_thread, starmap
    from pcksurrogate._support.progress import progress_bar
    from pcksurrogate._support.version import VERSION
else:
    __getattr__, __dir__ = lazy_names(__name__)
