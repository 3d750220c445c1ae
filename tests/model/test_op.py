"""The surrogate inside PyTensor and PyMC."""

import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pcksurrogate as pck
import pymc_ext as px

pytestmark = pytest.mark.filterwarnings("error:.*object mode")
BOUNDS = {"a": (10, 50), "b": (-3, 1)}
X = pck.mipt(BOUNDS, 70, random_state=0)
AT = np.array([[14.0, -2.2], [30.4, 0.3], [43.0, -1.05]])
MODES = [pytensor.compile.Mode("py", "fast_compile"), pytensor.compile.Mode("cvm", "fast_run"), "NUMBA"]


def simulator(X):
    a, b = X[..., :1], X[..., 1:]
    return 0.02 * a**2 + 3 * b * np.arange(3) + np.sin(a / 3 + b * np.arange(3))


def fitted(y, **options):
    return pck.MultiElementPCK(BOUNDS, (2, 1), kernel="matern52", **options).fit(X, y)


@pytest.fixture(scope="module")
def curve():
    return fitted(simulator(X))


@pytest.mark.parametrize("mode", MODES, ids=["python", "c", "numba"])
def test_values_and_gradients_are_right_on_every_back_end(curve, mode):
    x, weights = pt.matrix(), np.array([1.0, -2.0, 0.5])
    moments = px.SurrogateOp(curve).mean_and_variance(x)
    slopes = [pt.grad((moment * weights).sum(), x) for moment in moments]
    function = pytensor.function([x], [*moments, *slopes], mode=mode)
    found = function(AT)
    mean, std = curve.predict(AT, return_std=True)
    np.testing.assert_allclose(found[:2], [mean, std**2], rtol=1e-10)
    for axis, step in enumerate(1e-4 * np.eye(2)):
        expected = (np.array(function(AT + step)[:2]) - function(AT - step)[:2]) @ weights / 2e-4
        np.testing.assert_allclose(np.array(found[2:])[:, :, axis], expected, rtol=1e-4)
    assert all(np.isfinite(part).all() for part in function([[-1e300, 7.0], [np.inf, -np.inf]]))


def test_a_scalar_surrogate_is_batched_and_vectorised_natively():
    surrogate, x, many = fitted(simulator(X)[:, 1]), pt.vector(), pt.tensor3()
    value = px.SurrogateOp(surrogate)(x)
    assert value.ndim == 0
    graphs = vectorize_graph([value, pt.grad(value, x)], {x: many})
    values, slopes = pytensor.function([many], graphs, mode="NUMBA")(np.array([AT, AT]))
    np.testing.assert_allclose(values, [surrogate.predict(AT)] * 2)
    np.testing.assert_allclose(slopes, [surrogate.jacobian(AT)] * 2)


@pytest.mark.parametrize("mode", MODES[1:], ids=["c", "numba"])
def test_each_op_keeps_its_own_fit(mode):
    surrogate, x = fitted(X[:, 0]), pt.vector()
    first, same = px.SurrogateOp(surrogate), px.SurrogateOp(surrogate)
    second = px.SurrogateOp(surrogate.fit(X, 2 * X[:, 0]))
    assert first == same != second and hash(first) == hash(same)
    copy = pickle.loads(pickle.dumps(first))
    assert pytensor.function([x], [first(x), second(x), copy(x)], mode=mode)(AT[0]) == pytest.approx(
        [14, 28, 14]
    )


def test_code_cached_by_an_earlier_process_carries_no_values():
    script = textwrap.dedent("""
        import sys, numpy as np, pytensor, pytensor.tensor as pt, pcksurrogate as pck, pymc_ext as px
        X, x = np.linspace(0, 1, 9)[:, None], pt.vector()
        op = px.SurrogateOp(pck.MultiElementPCK().fit(X, float(sys.argv[1]) * X[:, 0]))
        print(pytensor.function([x], op(x), mode="NUMBA")([0.5]))
    """)
    printed = [subprocess.check_output([sys.executable, "-c", script, slope]) for slope in "26"]
    assert list(map(float, printed)) == pytest.approx([1, 3])


def test_wrong_inputs_are_refused(curve):
    with pytest.raises(ValueError, match=r"takes \(\.\.\., 2\) inputs"):
        px.SurrogateOp(curve)(pt.zeros(3))
    with pytest.raises(ValueError, match="not fitted"):
        px.SurrogateOp(pck.MultiElementPCK())


def log_likelihood(model, a, b):
    point = {"a_interval__": np.log((a - 10) / (50 - a)), "b_interval__": np.log((b + 3) / (1 - b))}
    return model.compile_fn(model.datalogp, inputs=model.value_vars, mode="FAST_COMPILE")(point)


def test_the_standard_model_has_a_normalised_likelihood_and_leaves_gaps_out(curve):
    observed, sigma = np.array([[18.0], [np.nan], [21.0]]), np.array([0.5, 1.0, 2.0])
    with pytest.warns(px.CalibrationWarning, match="gaps at 1"):
        model = px.calibration_model(curve, observed, sigma)
    mean, std = curve.predict(AT[1:2], return_std=True)
    variance = sigma**2 + std[0] ** 2
    expected = -0.5 * np.nansum((observed[:, 0] - mean[0]) ** 2 / variance + np.log(2 * np.pi * variance))
    assert log_likelihood(model, *AT[1]) == pytest.approx(expected)
    assert [variable.name for variable in px.calibration_model(curve, [1, 2, 3]).free_RVs] == [
        "a",
        "b",
        "sigma",
    ]


@pytest.mark.parametrize(
    ("observed", "sigma", "cause"),
    [
        ([1, 2], 1, "observed has 2"),
        (np.ones((3, 3)), 1, "shaped"),
        ([1, 2, 3], [1, 1], "sigma has 2"),
        ([1, 2, 3], 0, "positive"),
    ],
)
def test_data_are_never_broadcast(curve, observed, sigma, cause):
    with pytest.raises(ValueError, match=cause):
        px.calibration_model(curve, observed, sigma)


def test_every_sampler_finds_the_posterior_that_quadrature_gives():
    design = pck.mipt(BOUNDS, 300, random_state=0)
    surrogate = pck.MultiElementPCK(BOUNDS, (2, 2)).fit(design, simulator(design))
    observed = simulator(np.array([30.0, -1.0]))  # Where four elements meet.
    grid = np.stack(np.meshgrid(np.linspace(25, 35, 301), np.linspace(-3, 1, 301)), axis=-1).reshape(-1, 2)
    density = np.exp(-0.5 * np.sum((simulator(grid) - observed) ** 2, axis=1))
    mean = np.average(grid, 0, density)
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, density))
    model = px.calibration_model(surrogate, observed, 1.0)
    table = px.compare_samplers(model, ["dram", "nuts", "nutpie", "smc"], draws=800, tune=400, chains=2)
    for idata in table.attrs["idata"].values():
        draws = np.array([idata.posterior[name].to_numpy().ravel() for name in BOUNDS])
        assert np.all(np.abs(draws.mean(axis=1) - mean) < 0.2 * sd)
        np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.12)
    evidence = np.log(density.mean() * 10 / 40 / (2 * np.pi) ** 1.5)
    assert table.loc["smc", "log_evidence"] == pytest.approx(evidence, abs=0.2)
    assert not table["problem"].any() and not table["divergences"].any()
    assert (table[["setup_seconds", "sampling_seconds", "evaluations", "ess_bulk_per_second"]] > 0).all(
        axis=None
    )
    assert table["distance"].max() < 0.08
    assert len(px.plot_comparison(table).axes) == 2


def test_the_op_and_the_step_survive_spawning(curve):
    with pm.Model():
        theta = pm.Uniform("theta", [10, -3], [50, 1])
        pm.Normal("y", px.SurrogateOp(curve)(theta), 1.0, observed=simulator(AT[1]))
        options = {"tune": 100, "chains": 2, "random_seed": 0, "progressbar": False, "step": px.DRAM()}
        spawned, alone = (
            pm.sample(200, cores=2, mp_ctx="spawn", **options),
            pm.sample(200, cores=1, **options),
        )
    assert np.array_equal(spawned.posterior["theta"], alone.posterior["theta"])
    assert float(alone.posterior["theta"][..., 0].mean()) == pytest.approx(30.4, abs=0.4)
