"""Running a simulator without losing a finished run.

A `Runner` keeps the record and the budget. Its `Dispatcher` sends points to a venue, decides whose
failure each failure is, and writes to the run store. `Command`, `Script` and `UMBridge` make a program,
a Python file or a server into a simulator. `Conditions` splits a run into one call for each experiment,
and a `Request` finds an experiment's outputs among the `columns` that a call gave.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pcksurrogate.simulators.call import Run, Simulator, aligned, labels_of
    from pcksurrogate.simulators.command import Command, require_inside
    from pcksurrogate.simulators.expected import Expected
    from pcksurrogate.simulators.identity import digest, identify
    from pcksurrogate.simulators.records import (
        RUNS_VERSION,
        PrintedRuns,
        describe_failures,
        from_user,
        stack_outputs,
        to_dataset,
    )
    from pcksurrogate.simulators.request import Match, Request, Unmatched
    from pcksurrogate.simulators.runner import Runner, keeping_runs
    from pcksurrogate.simulators.script import Script
    from pcksurrogate.simulators.server import UMBridge
else:
    __getattr__, __dir__ = lazy_names(__name__)
