"""Which simulator made the stored runs?"""

import numpy as np
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators.call import Run
from pcksurrogate.simulators.identity import identify
from pcksurrogate.simulators.store import RunStore
from tests.simulators.test_running import BOUNDS, POINTS, program, run_all


class Model:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return self.factor * x


def from_file(factor, folder):
    (folder / "factor").write_text(str(factor))
    return lambda x: float((folder / "factor").read_text()) * x


def from_mesh(factor, folder):
    (folder / "mesh").write_text(str(factor))
    return program(folder, "import sys; print(float(open('mesh').read()) * float(sys.argv[1]))", "{a}", "{b}")


@pytest.mark.parametrize(
    "make",
    [
        lambda factor, _: Model(factor),
        lambda factor, _: Model(factor).__call__,
        lambda factor, _: (lambda whole: lambda x: whole * x)(int(factor)),
        lambda factor, _: (lambda table: lambda x: table["factors"][0] * x)({"factors": [factor]}),
        lambda factor, _: (lambda table: lambda x: 2460100 + 1e-3 * table[0] * x)([factor]),
        from_file,
        from_mesh,
    ],
    ids=["attribute", "method", "integer", "dict", "offset", "file", "program's file"],
)
def test_a_change_that_the_source_does_not_show_is_refused(tmp_path, make):
    path = tmp_path / "runs.sqlite"
    first, equal = (run_all(make(1.0, tmp_path), store=path) for _ in range(2))
    assert [run.seconds for run in first] == [run.seconds for run in equal]
    with pytest.raises(ValueError, match=r"simulator has changed.* as output \d, and now gives"):
        run_all(make(2.0, tmp_path), store=path)


def test_the_version_that_a_refusal_quotes_keeps_the_runs(tmp_path):
    run_all(Model(1.0), store=tmp_path / "runs.sqlite")
    with pytest.raises(ValueError, match="has changed") as refusal:
        run_all(changed := Model(1.001), store=tmp_path / "runs.sqlite")
    changed.version = str(refusal.value).split('"')[1]
    assert np.array_equal([run.output for run in run_all(changed, store=tmp_path / "runs.sqlite")], POINTS)


@pytest.mark.parametrize("size", [1, 200])
def test_noise_and_rounding_are_no_change(tmp_path, size):
    rng, factor = np.random.default_rng(0), [1]

    def noisy(x):
        return factor[0] * (1 + x.sum()) + 1e-3 * rng.standard_normal(size)

    for _ in range(20):
        run_all(noisy, store=tmp_path / "noisy.sqlite")
    factor[0] = 1.1
    with pytest.raises(ValueError, match="has changed"):
        run_all(noisy, store=tmp_path / "noisy.sqlite")
    for last_digits in (1.0, 1 + 1e-9):
        run_all(Model(last_digits), store=tmp_path / "rounded.sqlite")


def test_only_a_lambdas_own_code_counts(tmp_path):
    options = {"store": tmp_path / "runs.sqlite", "random_state": 0}
    pck.train(lambda x: x.sum(), BOUNDS, 10, **options)
    assert pck.train(lambda x: x.sum(), BOUNDS, 14, **options).runs_.sizes["run"] == 14
    same, changed = lambda x: x.sum(), lambda x: x.sum() + (x[0] > 2)
    pck.train(same, BOUNDS, 14, **options)
    with pytest.raises(ValueError, match="has changed"):
        pck.train(changed, BOUNDS, 14, **options)


def test_a_store_that_knows_a_lambda_by_its_whole_line_still_opens(tmp_path):
    simulators = [lambda x: 2 * x]
    assert identify(simulators[0]) != identify(simulators[0], whole_lines=False)
    old = RunStore(tmp_path / "runs.sqlite", list(BOUNDS), identify(simulators[0]))
    old.add(1, Run(POINTS[0], 2 * POINTS[0], seconds=77))
    old.close()
    assert run_all(simulators[0], store=old.path)[0].seconds == 77
