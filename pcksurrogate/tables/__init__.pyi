from .dates import as_days as as_days
from .grid import lines_with_digits as lines_with_digits
from .names import columns_called as columns_called, without_unit as without_unit
from .printed import read_numbers as read_numbers
from .reader import Table as Table, read_table as read_table, read_tables as read_tables
from .text import decode as decode, read_bytes as read_bytes
