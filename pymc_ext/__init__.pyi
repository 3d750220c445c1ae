from . import tds as tds
from .calibration import (
    Calibration as Calibration,
    calibrate as calibrate,
    check_posterior as check_posterior,
    compare as compare,
    load_result as load_result,
    sample as sample,
)
from .diagnostics import (
    compare_samplers as compare_samplers,
    hdr as hdr,
    plot_comparison as plot_comparison,
    plot_hdr as plot_hdr,
)
from .errors import CalibrationWarning as CalibrationWarning
from .model import (
    SimulatorOp as SimulatorOp,
    SurrogateOp as SurrogateOp,
    calibration_model as calibration_model,
)
from .samplers.dram import DRAM as DRAM

__version__: str
