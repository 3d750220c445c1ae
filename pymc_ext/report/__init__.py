"""From a result to ``report.html`` and its figures.

The `page` is one file that opens offline. It starts with the `answers`, goes on to the `fit`, the `parameters`
and the `forecasts`, and ends with the `proof`. Other folders add their own sections to it as `Part` objects.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.report.page import write_report
    from pymc_ext.report.parts import WIDTH, Part, new_figure
else:
    __getattr__, __dir__ = lazy_names(__name__)
