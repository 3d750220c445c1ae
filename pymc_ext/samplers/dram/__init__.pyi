from .adaptation import probe_covariance as probe_covariance
from .step import DRAM as DRAM
