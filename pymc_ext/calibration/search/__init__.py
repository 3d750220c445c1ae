"""The search: find the optima of the posterior, and judge whether any was missed.

Descents on the simulator itself start from scattered points and from mirror images of the optima
found so far. `Findings` is what the later stages learn from them.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.calibration.search.descent import CONVERGED, Descent
    from pymc_ext.calibration.search.findings import Evidence, Findings
    from pymc_ext.calibration.search.landscape import Landscape, Point, Site
    from pymc_ext.calibration.search.multistart import Search
    from pymc_ext.calibration.search.profiles import PROFILE_DEPTH, Profile
    from pymc_ext.calibration.search.schedule import Task, run_tasks
    from pymc_ext.calibration.search.starts import Candidates, best_run
else:
    __getattr__, __dir__ = lazy_names(__name__)
