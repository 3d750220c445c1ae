"""What a run's outputs must be like to be of use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.causes import Cause
from pcksurrogate.simulators.request import Request
from pcksurrogate.space import Array

# Outputs may be this many times the size of the data. Their fourth powers are then still finite.
HEADROOM = 1e50


@dataclass
class Expected:
    """There are `size` outputs, once that is known, and they are compared with data of about this `magnitude`.

    Outputs that are marked `unused` may be anything. Those marked `counts` may not be negative, and those
    marked `positive` not even zero.

    The outputs answer the `requests`, one after another; without any, they are all that one call gives.
    The `forecasts` are asked for only at some points. A `jacobian` comes with the outputs, if that is set.
    """

    size: int | None = None
    magnitude: float = 1e90
    unused: Array | None = None
    counts: Array | None = None
    positive: Array | None = None
    requests: Sequence[Request] = ()
    forecasts: Sequence[Request] = ()
    jacobian: bool = False

    def usable(self, outputs: Array) -> Array:
        """Mark the outputs that can be computed with."""
        return np.abs(outputs) <= min(HEADROOM * self.magnitude, 1e300)

    def fault(self, output: Array, places: Array | slice = slice(None)) -> str:
        """What is wrong with these values, if anything. They may be only the outputs at some `places`."""
        values = output.ravel()

        def marked(mask: Array | None) -> Array:
            fits = mask is not None and len(mask := mask[places]) == len(values)
            return mask if mask is not None and fits else np.zeros(len(values), bool)

        used = values[~marked(self.unused)]
        if count := np.sum(~np.isfinite(used)):
            return f"returned NaN or infinity in {count} of {len(values)} outputs"
        if not self.usable(used).all():
            return f"returned {used[np.argmax(np.abs(used))]:.3g}, which is too far from any data to compute with"
        # An integrator may undershoot zero by its tolerance.
        if np.any(values[marked(self.counts)] < -1e-6 * np.abs(used).max(initial=0)):
            return "returned a negative output, where the likelihood needs an expected count or takes a root"
        if np.any(values[marked(self.positive)] <= 0):
            return "returned zero or less, where the likelihood takes the logarithm"
        return ""

    def judged(self, run: Run) -> Run:
        """The run, failed or not as its values deserve by today's data."""
        return run if run.output is None else run.with_fault(self.fault(run.output))

    def sized(self, run: Run) -> Run:
        """The same, but also failed if it has the wrong number of outputs."""
        run = self.judged(run)
        if run.failed or run.output is None or self.size in (None, run.output.size):
            return run
        return run.with_fault(
            f"returned {run.output.size} outputs where {self.size} were expected", Cause.WRONG_LENGTH
        )
