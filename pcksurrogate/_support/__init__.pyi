from .files import (
    PathLike as PathLike,
    check_stamp as check_stamp,
    folder_lock as folder_lock,
    locked as locked,
    read_netcdf as read_netcdf,
    require_locks as require_locks,
    stamp as stamp,
    write_bytes as write_bytes,
    write_netcdf as write_netcdf,
    write_table as write_table,
)
from .hooks import after_import as after_import
from .kernels import cached_kernel as cached_kernel, compiled as compiled
from .parallel import cores as cores, one_blas_thread as one_blas_thread, starmap as starmap
from .progress import (
    joint_progress as joint_progress,
    progress_bar as progress_bar,
    reporting_to as reporting_to,
)
from .version import VERSION as VERSION
