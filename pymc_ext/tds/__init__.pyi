from .experiment import read_experiment as read_experiment
from .inference import fit as fit, fit_experiment as fit_experiment
from .simulation import (
    read_simulation as read_simulation,
    simulate as simulate,
    write_simulation as write_simulation,
)
