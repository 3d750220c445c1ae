"""From a result to ``report.html`` and its figures.

The `page` is one file that opens offline. It starts with the `answers`, goes on to the `fit`, the `parameters`, the
`forecasts` and the `candidates`, and ends with the `proof`. A model of the user's own has its fit in `predictive`, and
its large variables in `arrays`. Other folders add their own sections to it as `Part` objects.
"""

from pymc_ext.report.page import write_page, write_report
from pymc_ext.report.parts import WIDTH, Part, new_figure
