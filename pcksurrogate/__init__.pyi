from . import metrics as metrics, models as models, plots as plots
from .errors import SimulatorError as SimulatorError, SurrogateWarning as SurrogateWarning
from .simulators import Command as Command, UMBridge as UMBridge
from .space import mipt as mipt
from .surrogate import MultiElementPCK as MultiElementPCK, SparsePCE as SparsePCE, load as load
from .training import train as train

__version__: str
