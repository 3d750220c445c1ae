"""Trials that are kept on disk, one line each, so that a study can be stopped and continued."""

import hashlib
import json
import os
import sys
import warnings

import joblib
import pandas as pd

from benchmarks.common import RESULTS
from benchmarks.problems import ROOT


def label():
    """What the trials are filed under: PCK_LABEL, or else a hash of the source, so that versions never mix."""
    files = sorted(path for name in ("pcksurrogate", "pymc_ext") for path in (ROOT / name).rglob("*.py"))
    return (
        os.environ.get("PCK_LABEL") or hashlib.sha256(b"".join(p.read_bytes() for p in files)).hexdigest()[:8]
    )


def kept(name):
    """The rows of this file, by their arguments. A line that a kill cut short is left out."""
    path = RESULTS / "yardstick" / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {tuple(row["job"]): row for row in (json.loads(line) for line in lines if line.endswith("}"))}


def continued(name, function, jobs):
    """A table of ``function(*job)``, of which only the rows that the named file lacks are computed."""
    rows, path = kept(name), RESULTS / "yardstick" / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    pool = joblib.Parallel(-1, batch_size=1, return_as="generator_unordered")
    for row in pool(joblib.delayed(_row)(function, job) for job in jobs if job not in rows):
        rows[tuple(row["job"])] = row
        with path.open("a") as file:
            file.write("\n" + json.dumps(row))
        print(*row["job"], "trusted" if row["trusted"] else "not trusted", row["runs"], file=sys.stderr)
    return pd.DataFrame([rows[job] for job in jobs])


def _row(function, job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {"job": job} | function(*job)
