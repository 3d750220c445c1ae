"""One reader for tables and printed numbers, as people and programs really save them.

`text` decodes bytes, `cells` reads numbers, `grid` turns a text file or a workbook into rows of
cells, `rows` decides which of those are data, and `reader` finds their names, units and values. `printed`
reads a program's output. `names` finds a column by its name, and `dates` makes dates into numbers.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.tables.dates import as_days
    from pcksurrogate.tables.grid import lines_with_digits
    from pcksurrogate.tables.names import columns_called, without_unit
    from pcksurrogate.tables.printed import read_numbers
    from pcksurrogate.tables.reader import Table, read_table, read_tables
    from pcksurrogate.tables.text import decode, read_bytes
else:
    __getattr__, __dir__ = lazy_names(__name__)
