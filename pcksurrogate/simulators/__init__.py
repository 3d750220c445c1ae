"""Running a simulator without losing a finished run.

A `RunLog` is the record of a job's calls, which a `RunStore` keeps on disk. An `Engine` makes those calls: its
`Dispatcher` sends them to a venue, and decides whose failure each failure is. A `Runner` is an engine that waits for
whole batches. `CallFolders` stand in for an engine where the user submits the calls.

`Command`, `Script` and `UMBridge` make a program,
a Python file or a server into a simulator. `Conditions` splits a run into one call for each experiment,
and `matching` finds what a `Request` wants among the `columns` that a call gave, by their `keys` and `rows`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
