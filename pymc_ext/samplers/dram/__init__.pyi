from .adaptation import probe_covariance as probe_covariance
from .regional import RegionalDRAM as RegionalDRAM, Regions as Regions
from .step import DRAM as DRAM
