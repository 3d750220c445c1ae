"""Run each stated limit of size, and go just past it, in a process whose memory is capped.

Run: python -m benchmarks.limits [at] [past] [many_outputs]
"""

import multiprocessing
import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.common import main, peak_gigabytes, show, timed
from benchmarks.traps import MATERIAL, SPECIMEN, UNITS, experiment
from pcksurrogate.tables import read_table
from pymc_ext.study.settings import read_toml

CAP = 4e9


def outputs(count):
    t = np.linspace(0, 10, count)

    def wave(x):
        return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t)

    observed = wave([2, 0.3, 1.5]) + np.random.default_rng(0).normal(0, 0.05, count)
    result = px.calibrate(wave, {"a": (0, 5), "k": (0, 1), "w": (1, 2)}, observed, 0.05, random_seed=0)
    return f"trusted: {result.check.trusted}, {result.runs.sizes['run']} runs"


def parameters(count):
    matrix = np.random.default_rng(0).normal(size=(2 * count, count))
    observed = matrix @ np.sin(np.full(count, 0.2))
    result = px.calibrate(lambda x: matrix @ np.sin(x), [(-1, 1)] * count, observed, 0.1, 3000, random_seed=0)
    return f"trusted: {result.check.trusted}, {result.runs.sizes['run']} runs"


def fitted(size, splits):
    X, at = np.split(np.random.default_rng(0).random((size + 1000, 2)), [size])
    surrogate = pck.MultiElementPCK([(0, 1)] * 2, splits, n_jobs=1).fit(X, np.sin(9 * X).prod(axis=1))
    return f"error {pck.metrics.relative_mse(np.sin(9 * at).prod(axis=1), surrogate.predict(at)):.1g}"


def points(count):
    return fitted(count, 1)


def elements(count):
    return fitted(100_000, (100, -(-count // 100)))


def in_file(text, read):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "file").write_text(text)
        return read(path)


def table(rows, columns, cell="1.5"):
    text = ",".join(f"c{i}" for i in range(columns)) + "".join(
        f"\n{i}" + f",{cell}" * (columns - 1) for i in range(rows)
    )
    return in_file(text, lambda path: f"{len(read_table(path).column(2))} rows read")


def rows(count):
    return table(count - 1, 2)


def cells(count):
    return table(-(-count // 100) - 1, 100)


def data_bytes(count):
    return (
        table(count // 1000 - 1, 50, "1." + "5" * 17)
        if count < 20_000_001
        else in_file("1" * count, read_table)
    )


def study_bytes(count):
    return in_file(
        "[a]\nb = [" + "1.5," * (count // 4 - 3) + "]", lambda path: f"{len(read_toml(path)[1])} bytes read"
    )


def spectrum_points(count):
    kelvin = np.linspace(300, 850, count)
    rate = px.tds.simulate(MATERIAL, SPECIMEN, [("60 kJ/mol", "5 mol/m^3")], "200 K/h", kelvin, UNITS)
    noisy = rate + np.random.default_rng(0).normal(0, 0.02 * rate.max(), count)
    found = px.tds.fit(experiment([{"data": (kelvin, noisy), "units": UNITS, "heating_rate": "200 K/h"}], 1))
    return f"trusted: {found.check.trusted}"


LIMITS = {
    outputs: 20_000,
    parameters: 200,
    points: 5000,
    elements: 10_000,
    rows: 200_000,
    cells: 2_000_000,
    data_bytes: 20_000_000,
    study_bytes: 500_000,
    spectrum_points: 5000,
}


def attempt(function, count):
    resource.setrlimit(resource.RLIMIT_DATA, (int(CAP), int(CAP)))
    warnings.simplefilter("ignore")
    _ = px.calibrate, px.tds.fit  # Importing is not charged.

    def outcome():
        try:
            return function(count)
        except ValueError as error:
            return f"refused: {error}"[-90:]

    text, seconds = timed(outcome)
    return {
        "limit": function.__name__,
        "size": count,
        "seconds": seconds,
        "GB": peak_gigabytes(),
        "outcome": text,
    }


def each(title, sizes):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        found = []
        for row in pool.map(attempt, *zip(*sizes, strict=True)):
            print(row, flush=True)
            found.append(row)
    show(title, found)


def at():
    each("At each limit", LIMITS.items())


def past():
    each("Just past each limit", [(function, size + size // 50) for function, size in LIMITS.items()])


def many_outputs():
    each("A damped wave", [(outputs, count) for count in (20, 2000, 20, 2000)])


if __name__ == "__main__":
    main(at, past, many_outputs)
