"""The search: find the optima of the posterior, and estimate whether any was missed.

`multistart` decides which task comes next, and `Findings` is what the later stages learn from them.
"""

from pymc_ext.calibration.search.descent import Descent
from pymc_ext.calibration.search.findings import Findings, SearchSummary
from pymc_ext.calibration.search.multistart import Search
from pymc_ext.calibration.search.profiles import ExtendProfile, Profile
from pymc_ext.calibration.search.steps import Converge, Differentiate
