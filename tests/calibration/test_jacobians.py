"""Simulators that give their Jacobian. The right values come from grids and from differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import pcksurrogate as pck
import pymc_ext as px
from benchmarks.problems import problem
from pcksurrogate.element import Samples
from pcksurrogate.simulators import Runner, keeping_runs
from pcksurrogate.space import Ellipsoid
from pcksurrogate.surrogate import fit_patch, with_slopes
from pymc_ext.calibration import Question
from tests.stand_ins import umbridge_server

DECAY, T = problem("decay"), np.linspace(0, 4, 20)


def decay(x, t=T):
    y = x[0] * np.exp(-x[1] * t)
    return y, np.column_stack([y / x[0], -t * y])


def calibrate(simulator, **options):
    return px.calibrate(
        simulator, DECAY.bounds, DECAY.observed, 0.05, random_seed=0, jacobian=True, **options
    )


def test_a_wrong_one_is_named_early_and_the_runs_serve_once_it_is_mended(tmp_path):
    calls, mended = [], []

    def simulator(x):
        """Its mistake is the derivative by the logarithm of k."""
        calls.append(x)
        return decay(x)[0], decay(x)[1] * [1, 1 if mended else x[1]]

    with pytest.raises(ValueError, match=r"does not agree with its outputs.*derivatives by k"):
        calibrate(simulator, store=tmp_path / "runs.sqlite")
    before = np.array(calls)
    assert len(before) <= 10
    mended.append(True)
    result = calibrate(simulator, store=tmp_path / "runs.sqlite")
    assert result.check.trusted and np.all(np.array(DECAY.errors(result.idata.posterior)) < [0.2, 0.15])
    assert result.runs["x"][: len(before)].to_numpy().tolist() == before.tolist()
    assert calibrate(decay, previous=result).runs.sizes == result.runs.sizes


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda x: decay(x)[0], "must return a pair"),
        (lambda x: (decay(x)[0], decay(x)[1].T), r"shaped \(2, 20\), but it needs a row for each of the 20"),
    ],
)
def test_one_of_the_wrong_form_stops_the_job_at_once(simulator, message):
    with pytest.raises(ValueError, match=message):
        calibrate(simulator)


def test_a_pair_without_the_setting_gets_the_cure():
    with pytest.raises(ValueError, match="set jacobian to true"):
        px.calibrate(decay, DECAY.bounds, DECAY.observed, 0.05)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_it_is_matched_to_the_data_as_the_outputs_are(seed):
    """With interpolation, a conversion, a fixed parameter, and an experiment with its own unknown."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 9)

    def simulator(x):
        y, jacobian = decay(x, t)
        return {"t": t, "c (g/L)": y}, {"c (g/L)": np.pad(jacobian, [(0, 0), (0, 2)])}

    observed = pd.Series(np.ones(3), name="c (mg/L)")
    entry = {"observed": observed, "sigma": 1, "output": "c", "output_x": "t", "x": rng.uniform(0, 4, 3)}
    data = [entry | {"name": "own", "set": {"a": "b"}}, entry | {"name": "usual"}]
    question = Question.read({"a": (1, 2), "k": (0, 1), "b": (1, 2), "n": 3}, data=data, jacobian=True)
    x, steps = question.domain.from_unit(rng.uniform(0.1, 0.9, 3)), 1e-7 * np.eye(3, 4)
    runner = Runner(simulator, question.domain, 9, expected=question.expected())
    with keeping_runs(runner):
        here, *moved = (run.output for run in runner.run(np.vstack([x, x + steps])))
    found = runner.log.jacobian(runner.log.run_at(x))
    assert found[:, :3] == pytest.approx((moved - here).T / 1e-7, abs=0.01) and np.abs(found).max() > 10


def test_slopes_make_a_patch_more_accurate():
    rng, mixing = np.random.default_rng(0), np.random.default_rng(1).normal(0, 2, (3, 5))
    unit, fresh = 0.5 + 0.1 * rng.standard_normal((2, 25, 5))
    samples = Samples(unit, np.sin(unit @ mixing.T), np.ones(3), np.zeros(25))
    plain = fit_patch(samples, Ellipsoid.around(np.full(5, 0.5), np.eye(5), 0.6))
    better = with_slopes(plain, samples, np.cos(unit @ mixing.T)[:, :, None] * mixing)
    misses = [np.abs(fit.predict(fresh) - np.sin(fresh @ mixing.T)).mean() for fit in (plain, better)]
    assert misses[1] < misses[0] / 3


LINEAR = "return [own.tolist() for own in np.split(self.matrix @ sum(x, []), [1])]"
DERIVATIVES = """
matrix = np.arange(12.0).reshape(4, 3)
block = lambda self, i, j: np.split(np.split(self.matrix, [1])[i], [2], axis=1)[j]
gradient = lambda self, i, j, x, vector, config: (vector @ self.block(i, j)).tolist()
apply_jacobian = lambda self, i, j, x, vector, config: (self.block(i, j) @ vector).tolist()
supports_{route} = lambda self: True
"""


@pytest.mark.parametrize("route", ["gradient", "apply_jacobian", "nothing"])
def test_a_server_is_asked_for_it(route):
    question = Question.read(dict.fromkeys("abc", (0, 1)), np.ones(4), 1, jacobian=True)
    with umbridge_server(LINEAR, [2, 1], [1, 3], members=DERIVATIVES.format(route=route)) as url:
        arguments = pck.UMBridge(url), question.domain, 5
        if route == "nothing":
            with pytest.raises(ValueError, match="offers neither"):
                Runner(*arguments, expected=question.expected())
            return
        with keeping_runs(runner := Runner(*arguments, expected=question.expected())):
            runner.run(np.full((1, 3), 0.5))
    assert runner.log.jacobian(1).tolist() == np.arange(12).reshape(4, 3).tolist()
