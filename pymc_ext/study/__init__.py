"""From a study file to a result.

`schema` says which keys there are, `reading` loads the simulator and the `data` that they name, `trial` makes a
dry run, and `job` calibrates and writes the output folder. `settings` holds what experiment files share with it.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.study.job import run_study
    from pymc_ext.study.reading import read_study
    from pymc_ext.study.settings import (
        Document,
        RunSettings,
        Section,
        TableSource,
        existing_file,
        listed,
        read_toml,
        setting,
        validate,
    )
    from pymc_ext.study.trial import try_study
else:
    __getattr__, __dir__ = lazy_names(__name__)
