from .cuts import likely_breaks as likely_breaks
from .probit import Quadric as Quadric
from .sides import find_break as find_break
from .splitting import (
    SURFACE_GAIN as SURFACE_GAIN,
    Splitter as Splitter,
    fewest_points as fewest_points,
    training_rows as training_rows,
)
from .surface import Surface as Surface, on_sides as on_sides
from .tree import SLANTED as SLANTED, Box as Box, share_out as share_out
