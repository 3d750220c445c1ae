"""The check: may this posterior be trusted?

A `comparison` sets the surrogate beside fresh runs of the simulator. `shift` says how far that could move the
means and sds, and `rows` bounds that for several rows. `refusals` has
each reason for distrust, and the `verdict` collects them.
"""

from pymc_ext.calibration.check import refusals
from pymc_ext.calibration.check.answer import Answer, choose_draws
from pymc_ext.calibration.check.comparison import Comparison
from pymc_ext.calibration.check.noise import SimulatorNoise
from pymc_ext.calibration.check.refusals import UNFINISHED, WeightFigures
from pymc_ext.calibration.check.rows import RowComparison, choose_rows, row_check_runs
from pymc_ext.calibration.check.shift import Shift, runs_to_check
from pymc_ext.calibration.check.verdict import Check, Verdict, judge
