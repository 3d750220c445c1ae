"""A Python simulator on a Dask cluster, where it runs in a child process of the worker.

In the worker itself, it would stop the heartbeat while it kept the GIL, could start no processes, and could not be
ended at a time limit.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import threading
import uuid
from dataclasses import dataclass, field
from typing import Any

from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.processes import Workers
from pcksurrogate.space import Array

# In each Dask worker: the child processes of each job.
_children: dict[str, Workers] = {}
_changing = threading.Lock()


@dataclass(frozen=True)
class InChild:
    """What a Dask worker calls. Only its children load the `pickled` work, and they stay for the job's next runs."""

    pickled: bytes
    timeout: float | None
    job: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, x: Array) -> Run:
        from distributed import get_worker

        with _changing:
            if self.job not in _children:
                # A job that was killed has left its children behind, with their memory.
                for others in _children.values():
                    others.end_idle()
                # Dask's workers are daemons, which may have no children. Ours end with their parent.
                multiprocessing.current_process().daemon = False
                _children[self.job] = Workers(self.pickled, get_worker().state.nthreads, self.timeout)
            children = _children[self.job]
        return children.run(x)

    def close(self, client: Any) -> None:
        """End the children on every worker that can still be reached."""
        if client.status == "running":
            with contextlib.suppress(Exception):
                client.run(_end_children, self.job, on_error="ignore")


def client_of(executor: Any) -> Any:
    """The client of a Dask executor, and None for any other."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "scheduler_info") else None


def _end_children(job: str) -> None:
    with _changing:
        if (children := _children.pop(job, None)) is not None:
            children.close()
