from .arrays import as_column as as_column, index_of as index_of
from .column import Column as Column, Heading as Heading
from .dates import as_text as as_text, zone_of as zone_of
from .grid import lines_with_digits as lines_with_digits
from .logs import read_named_number as read_named_number, read_program_table as read_program_table
from .names import columns_called as columns_called, folded as folded, without_unit as without_unit
from .printed import read_numbers as read_numbers
from .reader import Table as Table, read_table as read_table, read_tables as read_tables
from .text import decode as decode, read_bytes as read_bytes
from .units import (
    conversion as conversion,
    is_unit as is_unit,
    registry as registry,
    spellings as spellings,
    unit_in_name as unit_in_name,
)
