"""Kill workers, programs, servers and the job itself at random moments, and see what becomes of the runs.

Run: python -m benchmarks.faults
"""

import math
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

import pymc_ext as px
from benchmarks.common import main, show
from tests.stand_ins import free_port, umbridge_server

# Each run logs its process, its point, and whether that point was in the store when it began.
MODEL = """
import contextlib, math, os, sqlite3, struct, sys, time

def simulate(x):
    folder, key, stored = os.path.dirname(os.path.abspath(__file__)), struct.pack("<2d", *x), False
    with contextlib.closing(sqlite3.connect(f"{folder}/results/runs.sqlite", timeout=60)) as store:
        stored = store.execute("SELECT count(*) FROM runs WHERE x = ?", [key]).fetchone()[0]
    with open(f"{folder}/log", "a") as log:
        print(os.getpid(), key.hex(), stored, file=log)
    time.sleep(SECONDS)
    return [x[0] * math.exp(-x[1] * t) for t in range(5)]

if __name__ == "__main__":
    print(*simulate([float(word) for word in sys.argv[1:]]))
"""
STUDY = """
[simulator]
{simulator}
[parameters]
a = [0, 5]
k = [0.01, 10, "log"]
[data]
file = "data.csv"
column = "y"
sigma = 0.03
[run]
workers = 2
sampler = "smc"
{scheduler}
"""
OBSERVED = [2.02, 1.06, 0.62, 0.31, 0.20]
VENUES = "workers", "programs", "dask", "server"


class Trial:
    """One study in `folder`, run by the `pck` command on one of the `VENUES`."""

    def __init__(self, folder, venue, seconds):
        self.folder, self.venue, self.port, self.stack = folder, venue, free_port(), ExitStack()
        (folder / "model.py").write_text(MODEL.replace("SECONDS", str(seconds)))
        (folder / "data.csv").write_text("\n".join(map(str, ["y", *OBSERVED])))
        (folder / "log").touch()
        simulator, scheduler = 'python = "model.py:simulate"', ""
        if venue == "programs":
            simulator = f'command = ["{sys.executable}", "-S", "model.py", "{{a}}", "{{k}}"]'
        elif venue == "server":
            simulator = f'umbridge = "{self.start_server()}"'
        elif venue == "dask":
            from distributed import LocalCluster

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
            cluster = self.stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **local))
            scheduler = f'scheduler = "{cluster.scheduler_address}"'
        (folder / "study.toml").write_text(STUDY.format(simulator=simulator, scheduler=scheduler))
        self.job, self.starts = None, 0

    def start_server(self):
        body = f"import sys; sys.path.insert(0, {str(self.folder)!r}); import model; return [model.simulate(x[0])]"
        return self.stack.enter_context(umbridge_server(body, [2], [5], self.port))

    def start(self):
        command = [sys.executable, "-m", "pymc_ext.cli", "calibrate", self.folder / "study.toml"]
        # Under a shell's &, the job would inherit a deaf ear for Ctrl-C.
        heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        self.job = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, preexec_fn=heed
        )
        self.stack.callback(self.job.kill)
        self.starts += 1

    def log(self):
        return [line.split() for line in (self.folder / "log").read_text().splitlines()]

    def stored(self):
        with closing(sqlite3.connect(self.folder / "results" / "runs.sqlite", timeout=60)) as store:
            return store.execute("SELECT x, message FROM runs").fetchall()

    def strike(self, target, rng):
        if target == "job":
            self.job.send_signal(int(rng.choice([signal.SIGKILL, signal.SIGTERM, signal.SIGINT])))
            self.job.wait()
            return self.start()
        with suppress(ProcessLookupError):
            os.kill(int(self.log()[-1][0]), signal.SIGKILL)
        if self.venue == "server":
            self.start_server()

    def run(self, targets, rng):
        """Strike each target at a random moment of the first 60 runs, and finish. Return the figures."""
        moments, seen = np.sort(rng.choice(np.arange(2, 60), len(targets), replace=False)), set()
        with self.stack:
            self.start()
            for target, moment in zip(targets, moments, strict=True):
                while len({key for _, key, _ in self.log()}) < moment:
                    assert self.job.poll() is None, "the job ended by itself"
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, 0.1))
                seen |= set(self.stored())
                self.strike(target, rng)
            status = self.job.wait()
        log, stored = self.log(), self.stored()
        tests = sum(int(known) > 0 for *_, known in log)
        figures = {
            "status": status,
            "runs": len(stored),
            "failed": sum(bool(message) for _, message in stored),
        }
        figures |= {
            "stored runs lost": len(seen - set(stored)),
            "resumes": self.starts - 1,
            "repeated as a test": tests,
        }
        figures["made again, having been in flight"] = len(log) - tests - len(stored)
        draws = px.load_result(self.folder / "results").idata.posterior
        return figures | {
            "same draws": int(all(np.array_equal(draws[name], undisturbed()[name]) for name in "ak"))
        }


@cache
def undisturbed():
    def simulate(x):
        return [x[0] * math.exp(-x[1] * t) for t in range(5)]

    bounds = {"a": (0, 5), "k": (0.01, 10, "log")}
    return px.calibrate(simulate, bounds, OBSERVED, 0.03, sampler="smc", random_seed=0).idata.posterior


def trial(venue, targets, seed, seconds=0.1):
    with tempfile.TemporaryDirectory() as folder:
        return Trial(Path(folder), venue, seconds).run(targets, np.random.default_rng(seed))


def kills():
    totals = {venue: Counter() for venue in VENUES}
    for seed in range(10):
        venue = VENUES[seed % len(VENUES)]
        targets = np.random.default_rng(seed).permutation(["job"] * 2 + [venue] * 3).tolist()
        print(venue, figures := trial(venue, targets, seed), file=sys.stderr)
        totals[venue].update({"trials": 1, "kills": len(targets), **figures})
    show("Sums over the trials", [{"venue": venue, **total} for venue, total in totals.items()])


if __name__ == "__main__":
    main(kills)
