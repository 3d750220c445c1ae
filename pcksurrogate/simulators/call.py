"""One simulator call, whatever happens in it."""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcksurrogate.errors import SimulatorError

Simulator = Callable[[NDArray[np.float64]], Any]


class RunFailed(RuntimeError):
    """A run ended without outputs, for the reason in the message."""


@dataclass(frozen=True)
class Run:
    """A finished call. A failed one has a message, and `output` is then whatever came back, if anything."""

    x: NDArray[np.float64]
    output: NDArray[np.float64] | None
    message: str = ""
    seconds: float = 0.0

    @property
    def failed(self) -> bool:
        return bool(self.message)


def call(simulator: Simulator, x: NDArray[np.float64]) -> Run:
    """Run the simulator on a copy of x, and keep a copy of what it returns."""
    start = time.perf_counter()
    output, message = None, ""
    try:
        returned = simulator(np.array(x))
        if returned is None or np.iscomplexobj(returned):
            raise RunFailed(
                f"returned {'None' if returned is None else 'complex numbers'} instead of real numbers"
            )
        output = np.array(np.ma.filled(np.ma.asarray(returned, dtype=float), np.nan))
        if output.ndim > 1 and output.size == max(output.shape):
            output = output.ravel()
        if output.ndim > 1 or output.size == 0:
            message = f"returned an array shaped {output.shape}; return a number or a 1-D array"
            output = None
        elif not np.isfinite(output).all():
            message = f"returned NaN or infinity in {np.sum(~np.isfinite(output))} of {output.size} outputs"
    except RunFailed as error:
        message = str(error)
    except SimulatorError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # A full disk says nothing about these parameter values.
        message = f"{type(error).__name__}: {error}"
    return Run(np.array(x), output, message, time.perf_counter() - start)
