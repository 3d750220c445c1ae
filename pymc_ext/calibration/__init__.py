"""`calibrate`: from a simulator and data to a checked posterior.

`driver` reads the arguments, and `campaign` runs the stages in order: `search`, `refinement`,
`sampling` and `verdict`. They share the `Target`, which is the user's model as a function of the
simulator's outputs, and the `Ledger`, which holds every run and the budget. `anatomy`, `prior` and
`preparation` take that model apart before the search begins. `conclusion` makes the outcome into a
`Result`, with the `best` run and any `forecast`.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.driver import calibrate
    from pymc_ext.calibration.forecast import Forecast
    from pymc_ext.calibration.result import Result, best_outputs, draws_by_mode, load_result
else:
    __getattr__, __dir__ = lazy_names(__name__)
