"""One surrogate for a model that calls the simulator at several rows, such as one for each specimen.

The best fit of a hierarchy is not where its mass is, so there is no descent. In a `survey`, chains from the prior find
the `modes` on a rough surrogate. The `rounds` refit each mode's `local` surrogate wherever any of its rows lie, and
move its chain. The best in the `ranking` goes through `sampling` for the record, and the `answer` is checked row by
row.
"""

from pymc_ext.calibration.specimens.answer import SpecimensAnswer
from pymc_ext.calibration.specimens.rounds import ShareSurrogate
