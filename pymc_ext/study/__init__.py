"""From a study file to a result.

`schema` says which keys there are, `reading` loads the simulator and the `data` that they name, `trial` makes a
dry run, and `job` calibrates and writes the output folder. `by_hand` does the same where the user submits the runs,
whose outputs `told` reads, and `progress` says how far either has come. `settings` holds what
experiment files share with it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
