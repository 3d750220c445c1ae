"""From a result to ``report.html`` and its figures.

The page is one file that opens offline. Other folders add their own sections to it as `Part` objects.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.report.figures import WIDTH, new_figure
    from pymc_ext.report.page import Part, write_report
    from pymc_ext.report.series import Series
else:
    __getattr__, __dir__ = lazy_names(__name__)
