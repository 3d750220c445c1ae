"""From a result to ``report.html`` and its figures.

The `page` is one file that opens offline. It starts with the `answers`, goes on to the `fit`, the `parameters`
and the `forecasts`, and ends with the `proof`. Other folders add their own sections to it as `Part` objects.
"""

from pymc_ext.report.page import write_report
from pymc_ext.report.parts import WIDTH, Part, new_figure
