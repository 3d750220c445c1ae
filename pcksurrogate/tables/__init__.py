"""One reader for tables and printed numbers, as people and programs really save them.

`text` decodes bytes, `cells` reads numbers, `grid` turns a text file or a workbook into rows of
cells, `rows` decides which of those are data, and `reader` finds their names, units and values. `printed`
reads a program's output. `names` finds a column by its name, and `dates` makes dates into numbers.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
