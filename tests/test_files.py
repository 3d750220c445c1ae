"""Stored files: saving and loading, refusing damage, and opening a kept file of every format version."""

import json
import runpy
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pcksurrogate as pck
import pymc_ext as px
from pcksurrogate.simulators import Runner, identify
from pcksurrogate.simulators.records import from_user
from pcksurrogate.simulators.store import RunStore
from pymc_ext.study.reading import read_study
from pymc_ext.tds.experiment import read_experiment

# Written once by the release that introduced each version. Never write them again.
STORED = Path(__file__).parent / "stored"
X, AT = np.split(np.random.default_rng(0).uniform(1, 2, (170, 2)), [120])
Y = np.column_stack([np.abs(X[:, 0] - 1.4) + np.sin(3 * X[:, 1]), X[:, 0] ** 2])
BOUNDS = {"größe": (1, 2, "log"), "b": (1, 2)}


@pytest.fixture
def saved(tmp_path):
    pck.MultiElementPCK(BOUNDS, 1).fit(X[:40], Y[:40, 1]).save(tmp_path / "s.nc")
    return tmp_path / "s.nc"


@pytest.mark.parametrize("y", [Y, Y[:, 0]], ids=["curve", "scalar"])
@pytest.mark.parametrize(
    "surrogate", [pck.MultiElementPCK(BOUNDS), pck.MultiElementPCK(BOUNDS, (2, 1)), pck.SparsePCE(BOUNDS)]
)
def test_a_loaded_surrogate_is_the_saved_one(tmp_path, surrogate, y):
    surrogate.fit(pd.DataFrame(X, columns=list(BOUNDS)), y).save(tmp_path / "s.nc")
    loaded = pck.load(tmp_path / "s.nc")
    assert loaded.get_params() == surrogate.get_params() and str(loaded) == str(surrogate)
    assert np.array_equal(loaded.predict(AT, return_std=True), surrogate.predict(AT, return_std=True))


def test_a_bad_file_is_refused_with_its_fault(saved, tmp_path):
    (tmp_path / "short.nc").write_bytes(saved.read_bytes()[:5000])
    (tmp_path / "text.nc").write_text("a,b\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(shutil.copy(saved, tmp_path / "newer.nc"), "r+") as file:
        file.attrs["format_version"] = 99
    with h5py.File(shutil.copy(saved, tmp_path / "changed.nc"), "r+") as file:
        file["points_shape"][0, 0] += 1
    faults = {
        "short": "cut short",
        "text": "not a pcksurrogate",
        "other": "not a pcksurrogate",
        "newer": "newer format 99",
    }
    for name, fault in (faults | {"changed": "damaged"}).items():
        with pytest.raises(ValueError, match=fault):
            pck.load(tmp_path / f"{name}.nc")


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(_descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        pck.SparsePCE().fit(X, Y).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def test_each_version_of_a_result_and_its_surrogate_opens_whole(folder):
    result, summary = px.load_result(folder), json.loads((folder / "summary.json").read_text())
    expected = json.loads((folder / "predictions.json").read_text())
    assert list(result.check.optima) == summary["check"].get("optima", [])
    mean, std = result.surrogate.predict(expected["X"], return_std=True)
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(std, expected["std"], rtol=1e-3)
    assert result.check.reason == summary["check"]["reason"] and result.runs.sizes["run"] == summary["runs"]
    assert result.summary().loc["rate", "mean"] == pytest.approx(summary["parameters"]["rate"]["mean"])
    assert "too fast" in result.runs["message"].to_numpy()[result.runs["failed"]][0]


def test_version_3_of_a_surrogate_opens_whole():
    surrogate = pck.load(STORED / "v3" / "curved_break.nc")
    expected = json.loads((STORED / "v3" / "curved_break.json").read_text())
    assert "curved break" in str(surrogate)
    mean, std = surrogate.predict(expected["X"], return_std=True)
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(std, expected["std"], rtol=1e-3)


@pytest.mark.parametrize("name", ["sparse_trend", "several_breaks"])
def test_version_4_of_a_surrogate_opens_whole(name):
    expected = json.loads((STORED / "v5" / f"{name}.json").read_text())
    mean, std = pck.load(STORED / "v5" / f"{name}.nc").predict(expected["X"], return_std=True)
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(std, expected["std"], rtol=0.01, atol=1e-5)


def test_version_5_of_a_surrogate_has_its_groups():
    surrogate, times = pck.load(STORED / "v9" / "surrogate.nc"), np.linspace(0.5, 3, 5)
    assert "in 2 groups of outputs" in str(surrogate)
    exact = np.append(5 * np.exp(-0.7 * times), np.sin(1.3 * times))
    np.testing.assert_allclose(surrogate.predict([[5, 0.7, 1, 1.3]])[0], exact, atol=0.005)


def test_version_4_of_a_summary_has_the_shifts_and_an_earlier_one_has_nan():
    new, old = (px.load_result(STORED / version).check for version in ("v5", "v3"))
    figures = json.loads((STORED / "v5" / "summary.json").read_text())["check"]
    for name in ("mean_shift", "sd_shift", "missing_mass", "disagreement"):
        assert getattr(new, name) == figures[name] and np.isnan(getattr(old, name))


def test_version_2_of_a_posterior_has_its_groups_on_the_scale_of_the_data():
    idata, study = px.load_result(STORED / "v6").idata, read_study(STORED / "v6" / "study.toml")
    assert idata.observed_data["y"].to_numpy().tolist() == study.observed.tolist()
    np.testing.assert_allclose(
        idata.posterior_predictive["y"].mean(["chain", "draw"]), study.observed, rtol=0.1
    )
    assert set(idata.log_prior) == {"start", "rate"} and study.parameters.outer is not None


def test_version_1_of_a_run_store_opens_whole(tmp_path):
    store = RunStore(shutil.copy(STORED / "v1" / "runs.sqlite", tmp_path), ["start", "rate"], "one")
    runs, expected = list(store.finished().values()), px.load_result(STORED / "v1").runs
    store.close()
    assert np.array_equal([run.x for run in runs], expected["x"])
    assert np.array_equal([run.output for run in runs if not run.failed], expected["y"][~expected["failed"]])


def test_version_3_of_a_result_and_version_2_of_a_run_store_open_whole(tmp_path):
    folder = shutil.copytree(STORED / "v3", tmp_path / "study")
    result, summary = px.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert result.best["rate"] == summary["parameters"]["rate"]["best"] and len(result.modes) == len(
        summary["modes"]
    )
    assert result.forecasts["later"].mean.tolist() == summary["forecasts"]["later"]["mean"]
    study = read_study(folder / "study.toml")
    runner = Runner(
        study.simulator(folder),
        study.domain,
        100,
        expected=study.data.expected(),
        store=folder / "runs.sqlite",
    )
    runner.close()
    stored = {tuple(run.x): run.output.tolist() for run in runner.runs if not run.failed}
    worked = result.runs.isel(run=~result.runs["failed"].to_numpy())
    assert stored == dict(
        zip(map(tuple, worked["x"].to_numpy()), worked["y"].to_numpy().tolist(), strict=True)
    )


def test_the_runs_of_a_version_1_store_are_used_and_a_larger_budget_adds_to_them(tmp_path, pck_main):
    folder = shutil.copytree(STORED / "v1", tmp_path / "study")
    (folder / "study.toml").write_text(
        (folder / "study.toml").read_text().replace("70", "200").replace("50", "500")
    )
    assert pck_main("calibrate", folder / "study.toml", "--out", folder)[0] == 0
    old, new = px.load_result(STORED / "v1"), px.load_result(folder)
    worked = old.runs["x"].to_numpy()[~old.runs["failed"]]
    assert set(map(tuple, worked)) <= set(map(tuple, new.surrogate.X_train_))
    assert new.summary().loc["rate", "mean"] == pytest.approx(old.summary().loc["rate", "mean"], abs=0.01)


def test_version_3_of_a_run_store_goes_on_with_its_pending_calls(tmp_path, pck_main):
    folder = shutil.copytree(STORED / "v4", tmp_path / "study")
    assert pck_main("ask", folder / "study.toml", "--out", folder)[0] == 4
    assert (folder / "pending.csv").read_text() == (STORED / "v4" / "pending.csv").read_text()
    printed = pck_main("status", folder / "study.toml", "--out", folder)[1]
    assert "14 of at most 150 have ended, and 1 of them failed" in printed and "Pending calls: 3" in printed


def test_version_2_of_the_runs_keeps_each_call():
    result, model = px.load_result(STORED / "v4"), runpy.run_path(STORED / "v4" / "model.py")["simulate"]
    calls = from_user(result.runs, read_study(STORED / "v4" / "study.toml").domain).calls
    assert len(calls) == 2 * result.runs.sizes["run"] and result.checkpoint
    for call in calls:
        assert call.failed == (call.x[1] > 5)
        assert call.failed or call.columns()["y"].values == pytest.approx(model(call.x)["y"])


def test_version_6_of_a_summary_has_its_candidates_and_an_earlier_one_has_none():
    result, summary = px.load_result(STORED / "v8"), json.loads((STORED / "v8" / "summary.json").read_text())
    assert result.best_set.to_dict("records") == summary["best_set"]
    assert result.candidates[:2].to_dict("records") == summary["candidates"][:2]
    assert np.isnan(result.candidates["x"].iloc[2]) and px.load_result(STORED / "v7").candidates.empty
    assert len(read_study(STORED / "v8" / "study.toml").candidates) == 1


def test_version_3_of_the_runs_and_version_4_of_a_store_keep_units_zones_and_labels(tmp_path):
    folder = shutil.copytree(STORED / "v7", tmp_path / "study")
    result, study = px.load_result(folder), read_study(folder / "study.toml")
    assert result.forecasts["later"].labels == ("2024-07-01 06:00",)
    runner = Runner(
        study.simulator(folder),
        study.domain,
        200,
        expected=study.data.expected(),
        store=folder / "runs.sqlite",
    )
    runner.close()
    assert len(runner.runs) == result.runs.sizes["run"]
    for run in (run for run in runner.runs if not run.failed):
        assert run.output == pytest.approx(1000 * run.x[0] * np.exp(-run.x[1] * np.arange(4)))
    columns = next(c for c in from_user(result.runs, study.domain).calls if not c.failed).columns()
    assert columns["station"].texts()[:2] == ["A", "B"] and columns["date"].heading.offset == 0
    assert columns["c"].heading.unit == "g/L"


def test_version_1_of_a_study_and_an_experiment_opens_whole():
    study, experiment = (
        read_study(STORED / "v1" / "study.toml"),
        read_experiment(STORED / "v1" / "experiment.toml"),
    )
    assert study.domain.as_dict() == {"start": (0.5, 5), "rate": (0.01, 10, "log")}
    assert study.observed.tolist() == [2.01, 1.08, 0.61, 0.34] and study.runs == 70
    bounds, ramp = experiment.bounds(1), experiment.spectra[0].programme
    assert experiment.counts == [1, 2] and experiment.file.errors.correlated
    assert bounds["binding_energy_1"] == (30, 120) and bounds["initial_concentration"] == (0.01, 0.1, "log")
    assert np.diff(ramp.temperatures) / np.diff(ramp.times) == pytest.approx(0.05)


def test_a_file_that_another_process_has_open_for_writing_loads(saved):
    script = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    expected = pck.load(saved).predict(AT)
    with subprocess.Popen(
        [sys.executable, "-c", script, saved], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        try:
            assert np.array_equal(pck.load(saved).predict(AT), expected)
        finally:
            other.kill()


def test_version_1_of_a_run_store_is_refused_for_a_changed_simulator_and_kept_for_its_own(tmp_path):
    def simulator(x):
        calls.append(x)
        return factor[0] * model(x)

    calls, factor, model = [], [1], runpy.run_path(STORED / "v1" / "model.py")["simulate"]
    path = shutil.copy(STORED / "v1" / "runs.sqlite", tmp_path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE facts SET value = ? WHERE name = 'simulator'", [identify(simulator)])
    domain = read_study(STORED / "v1" / "study.toml").domain
    (runner := Runner(simulator, domain, 100, store=path)).close()
    assert len(runner.runs) == px.load_result(STORED / "v1").runs.sizes["run"] and len(calls) == 1
    factor[0] = 2
    with pytest.raises(ValueError, match="has changed"):
        Runner(simulator, domain, 100, store=path)
