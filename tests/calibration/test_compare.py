"""Which model to believe. Polynomials with normal priors have their evidence and their scores in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_ext as px
from pymc_ext import compat

T = np.linspace(-1, 1, 25)
OBSERVED = 0.3 + 0.8 * T + np.random.default_rng(1).normal(0, 0.1, 25)


def calibrate(terms, observed=OBSERVED, **options):
    bounds = {f"c{i}": {"normal": (0, 1)} for i in range(terms)}
    return px.calibrate(lambda x: np.polyval(x[::-1], T), bounds, observed, 0.1, random_seed=0, **options)


def exact(terms):
    powers = np.vander(T, terms, True)
    precision = np.linalg.inv(covariance := powers @ powers.T + 0.01 * np.eye(25))
    scores = stats.norm.logpdf(precision @ OBSERVED / np.diag(precision), 0, np.diag(precision) ** -0.5)
    return stats.multivariate_normal(cov=covariance).logpdf(OBSERVED), scores


@pytest.fixture(scope="module")
def results():
    with pytest.warns(px.CalibrationWarning, match="does not fit"):
        return {"constant": calibrate(1), "parabola": calibrate(3), "line": calibrate(2)}


def test_the_ranking_is_exact_and_says_what_is_decisive(results):
    table = px.compare(results)
    evidences, scores = zip(*map(exact, (2, 3, 1)), strict=True)
    assert list(table.index) == ["line", "parabola", "constant"] and table["trusted"].all()
    np.testing.assert_allclose(table["log_evidence"], evidences, atol=0.2)
    np.testing.assert_allclose(table["elpd_loo"], np.sum(scores, axis=1), atol=0.4, rtol=0.01)
    assert table["elpd_difference_error"].iloc[2] == pytest.approx(
        5 * np.std(scores[2] - scores[0]), rel=0.05
    )
    assert np.log(3) < evidences[0] - evidences[1] < np.log(100) and table[
        "probability"
    ].sum() == pytest.approx(1)
    assert "favours line, but is not decisive" in table.attrs["conclusion"] and "about equally well" in str(
        table
    )
    clear = px.compare({name: results[name] for name in ("constant", "line")}).attrs["conclusion"]
    assert "evidence for line is decisive" in clear and "line clearly predicts best" in clear
    assert "cannot tell" in str(px.compare({"one": results["line"], "same": results["line"]}))


def test_an_untrusted_result_decides_nothing(results, tmp_path, pck_main):
    line = results["line"]
    doubtful = replace(line, check=replace(line.check, trusted=False, reason="Raise runs."))
    with pytest.warns(px.CalibrationWarning, match="line is not trusted"):
        assert "decisive" not in str(px.compare({"line": doubtful, "constant": results["constant"]}))
    for name, result in (results | {"doubtful": doubtful}).items():
        result.save(tmp_path / name)
    status, printed = pck_main("compare", tmp_path / "line", tmp_path / "constant")
    assert status == 0 and "decisive" in printed
    status, printed = pck_main("compare", tmp_path / "line", tmp_path / "doubtful")
    assert status == 3 and "is not trusted" in " ".join(printed.split())
    for folders in (["line"], ["line", "line"], ["line", "absent"]):
        assert pck_main("compare", *(tmp_path / name for name in folders))[0] == 2


def test_a_result_without_pointwise_scores_is_ranked_by_its_evidence(results):
    tree = compat.to_tree(results["line"].idata).drop_nodes("log_likelihood")
    table = px.compare(results | {"line": replace(results["line"], idata=compat.from_tree(tree))})
    assert table.index[0] == "line" and np.isnan(table["elpd_loo"].iloc[0])
    assert "no leave-one-out score for line" in table.attrs["conclusion"]


def test_other_errors_are_the_same_data_and_other_values_are_not(results):
    data = [
        {"observed": OBSERVED[:10], "sigma": 0.1, "robust": True},
        {"observed": OBSERVED[10:], "sigma": 0.1},
    ]
    robust = px.calibrate(lambda x: x[0] + x[1] * T, {"a": (-2, 2), "b": (-2, 2)}, data=data, random_seed=0)
    assert px.compare({"normal": results["line"], "robust": robust})["elpd_difference_error"].max() < 1
    for observed, words in ((OBSERVED + 0.01 * (T == 0), "value 13 is"), (OBSERVED[:24], "has 25 values")):
        tree = compat.to_tree(results["line"].idata)
        tree["observed_data"] = compat.to_dataset({"y": observed}, sampled=False)
        with pytest.raises(ValueError, match=f"different data.*{words}"):
            px.compare(results | {"other": replace(results["line"], idata=compat.from_tree(tree))})
    for bad in ([robust, robust], {"one": robust}, {"one": robust, "draws": robust.idata}):
        with pytest.raises(ValueError, match="result"):
            px.compare(bad)
