"""One reader for tables and printed numbers, as people and programs really save them.

`text` decodes bytes, `cells` reads numbers, `grid` turns a text file or a workbook into rows of cells, `rows` and
`header` decide which of those are data and which name them, and `reader` reads their columns. `logs`, `vectors` and
`printed` read what programs write, and `arrays` what Python holds. All give a `Column`, which knows its `units`, the
zone of its `dates`, or its labels. `names` finds a column by its name.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
