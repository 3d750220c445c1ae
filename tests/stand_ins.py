"""Stand-ins for programs that a test machine lacks."""

import os
import socket
import subprocess
import sys
import textwrap
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

# sbatch starts the job's script at once, on this machine. The job's number is that of its process group.
SBATCH = """
if [ "$1" = --wait ]; then
    for task in $(seq "${2#--array=1-}"); do SLURM_ARRAY_TASK_ID=$task sh "$3"; done
    exit
fi
cp "$1" "$0.$$"
setsid bash "$0.$$" >/dev/null 2>&1 </dev/null &
echo "Submitted batch job $!"
"""
BATCH_COMMANDS = {"sbatch": SBATCH, "scancel": 'kill -- "-$1" 2>/dev/null\nexit 0'}
SERVER = """
import functools, math, os, time, umbridge
import numpy as np
from aiohttp import web
web.run_app = functools.partial(web.run_app, host="127.0.0.1")

class Model(umbridge.Model):
    get_input_sizes = lambda self, config: {inputs}
    get_output_sizes = lambda self, config: {outputs}
    supports_evaluate = lambda self: True
    def __call__(self, x, config):
{body}
{members}

umbridge.serve_models([Model("forward")], {port})
"""


@contextmanager
def batch_system(folder):
    """Put SLURM's two commands on the PATH, and keep the cluster that they start on loopback."""
    import dask
    import dask_jobqueue  # noqa: F401  Importing it sets the defaults that are overruled below.

    (folder / ".batch").mkdir()
    for name, script in BATCH_COMMANDS.items():
        (folder / ".batch" / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / ".batch" / name).chmod(0o755)
    path = f"{folder / '.batch'}{os.pathsep}{os.environ['PATH']}"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with patch.dict(os.environ, PATH=path), dask.config.set({"jobqueue.slurm.scheduler-options": local}):
        yield


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def umbridge_server(body, inputs, outputs, port=None, members=""):
    """A real UM-Bridge server on loopback, whose model runs `body` on `x` and `config`. Yields its address."""
    port = port or free_port()
    body, members = textwrap.indent(body, " " * 8), textwrap.indent(members, " " * 4)
    source = SERVER.format(body=body, members=members, inputs=inputs, outputs=outputs, port=port)
    with subprocess.Popen([sys.executable, "-c", source], stdout=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with socket.socket() as client:
                    if client.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@contextmanager
def surroundings(page, folder):
    """What a page of the manual takes its reader to have. Yields the address of the UM-Bridge server, if any."""
    text = page.read_text("utf-8")
    with ExitStack() as stack:
        if "SLURMCluster(" in text or "sbatch" in text:
            stack.enter_context(batch_system(folder))
        decay = "return [[x[0][0] * math.exp(-x[0][1] * t) for t in range(5)]]"
        yield stack.enter_context(umbridge_server(decay, [2], [5])) if "UMBridge(" in text else ""
