"""What programs are given, and what they and Python functions give back."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pcksurrogate as pck
from pcksurrogate.simulators import Runner, keeping_runs
from pcksurrogate.simulators.placeholders import filled
from pcksurrogate.space import Domain
from pymc_ext.model import Observations
from tests.simulators.test_running import POINTS, program, run_all


def labelled():
    return Observations.read(pd.Series([1.0, 2.0], ["peak", "width"]), 0.1).expected()


def test_placeholders_take_formats_spaces_and_whole_numbers(tmp_path):
    (tmp_path / "deck").write_text("{rate const:10.3e}{cells:5d}|{cells} {length} {rate const: 1}")
    source = """
        import argparse
        parser = argparse.ArgumentParser()
        parser.add_argument("--rate", type=float), parser.add_argument("--cells", type=int)
        assert open("input").read() == "-3.217e-05   50|50 2.0 {rate const: 1}"
        print(*vars(parser.parse_args()).values())
    """
    simulator = program(
        tmp_path, source, "--rate", "{rate const}", "--cells", "{cells}", templates={"input": "deck"}
    )
    runner = Runner(
        simulator, Domain.from_bounds({"rate const": (-1, 1), "cells": (50, 50), "length": (2.0, 2.0)}), 9
    )
    with keeping_runs(runner):
        (run,) = runner.run(np.array([[-1e-4 / 3.1089, 50, 2]]))
    assert run.message == "" and run.output.tolist() == [-1e-4 / 3.1089, 50]
    assert filled(b"{k}", {"k": -1e-300}, argument=True).startswith(b"-0.000")


def test_an_error_on_standard_output_is_quoted_and_a_huge_log_is_not_read(tmp_path):
    source = "print('step 1'); print('mesh too coarse'); raise SystemExit(1)"
    assert (
        "status 1: mesh too coarse" in run_all(program(tmp_path, source, "{a}", "{b}"), POINTS[:1])[0].message
    )
    source = "import os; os.lseek(2, 500_000_000, 0); raise SystemExit('\\nthe end')"
    tracemalloc.start()
    (run,) = run_all(program(tmp_path, source, "{a}", "{b}"), POINTS[:1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "the end" in run.message and peak < 5e6


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (b"#!/bin/sh\r\necho 1\r\n", "Windows line ends"),
        (b"echo 1\n", "#!"),
        (b"#!/no/such/shell\n", "does not exist"),
    ],
)
def test_a_script_that_cannot_start_is_refused_before_any_run(tmp_path, script, message):
    (tmp_path / "run.sh").write_bytes(script)
    (tmp_path / "run.sh").chmod(0o755)
    with pytest.raises(ValueError, match=message):
        pck.Command(["./run.sh", "{a}"], folder=tmp_path)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"peak": 1, "width": 2}, r"a dict of peak, width.*outputs\['peak'\]"),
        (pd.DataFrame({"t": [0, 1], "y": [1, 2]}), r"a table with the columns t, y.*table\['y'\]"),
        (np.ones((3, 2)), r"an array shaped \(3, 2\)"),
        (object(), "a object"),
        (
            pd.Series([1, 2], ["width", "area"]),
            "label = 'peak', for which it gave no rows. It has width, area",
        ),
    ],
)
def test_outputs_of_the_wrong_kind_stop_the_job_after_one_run(returned, message):
    calls = []
    with pytest.raises(pck.SimulatorError, match=message):
        run_all(lambda x: calls.append(x) or returned, expected=labelled())
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("returned", "values"),
    [
        (pd.Series([1, 2], ["width", "peak"]), [2, 1]),
        (pd.DataFrame({"width": [1], "peak": [2]}), [2, 1]),
        (xr.DataArray([1, 2], {"name": ["width", "peak"]}), [2, 1]),
        (pd.Series([1, 2]), [1, 2]),
        (pd.Series([1, 2], ["p", "w"]), [1, 2]),
    ],
)
def test_labelled_outputs_take_the_order_of_the_data(returned, values):
    (run,) = run_all(lambda x: returned, POINTS[:1], expected=labelled())
    assert run.output.tolist() == values


def test_a_simulator_that_never_works_may_need_a_constraint():
    with pytest.raises(pck.SimulatorError, match=r"(?s)returned None.*such as an order.*pm\.Potential"):
        pck.train(lambda x: None, {"a": (0, 1)}, 50)
