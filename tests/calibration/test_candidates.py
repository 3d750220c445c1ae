"""What to measure next. The model is linear with normal priors, so every figure has a closed form."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ext as px
from tests.browser import on_screens
from tests.cli.test_study import Page, as_function, edit

BOUNDS = {"a": {"normal": (0, 1)}, "b": {"normal": (0, 1)}, "gain": 1}
TIMES, WELLS = np.array([-0.5, 0, 0.5]), {"north": (1, 0), "south": (1, 0.1), "east": (0, 1)}
DATA = {"observed": [0.1, 0.4, 0.5], "sigma": 0.1, "x": TIMES, "output": "y", "output_x": "t"}
FAR = {"name": "far", "output": "y", "at": [2, 9]}
BEFORE = np.eye(2) + np.vander(TIMES, 2, True).T @ np.vander(TIMES, 2, True) / 0.01


def simulator(x):
    if x[2] < 0:
        raise RuntimeError("the gain must not be negative")
    t = np.linspace(-10, 10, 5)
    return {"t": t, "y": x[0] + x[1] * x[2] * t}


def calibrate(**options):
    return px.calibrate(simulator, BOUNDS, data=DATA, random_seed=0, progress=False, **options)


def assert_exact(row, slopes):
    after = BEFORE + np.transpose(slopes) @ slopes
    assert row["information_gain"] == pytest.approx(
        np.linalg.slogdet(after @ np.linalg.inv(BEFORE))[1] / 2, abs=0.09
    )
    covariance, far = np.linalg.inv(after), np.vander(FAR["at"], 2, True)
    exact = [*np.sqrt(np.diag(covariance)), np.sqrt(np.diag(far @ covariance @ far.T)).mean()]
    np.testing.assert_allclose([row[f"sd_after_{name}"] for name in ("a", "b", "far")], exact, rtol=0.07)


@pytest.fixture(scope="module")
def first():
    return calibrate(forecasts=FAR)


def test_candidates_are_exact_and_need_few_runs(first, tmp_path):
    candidates = [
        {"name": "usual", "output": "y", "at": [0, 3]},
        {"name": "steep", "output": "y", "at": [-1, 0, 1], "set": {"gain": 4}, "sigma": [0.2, 0.02, 0.4]},
    ]
    result = calibrate(forecasts=FAR, candidates=candidates, previous=first)
    assert first.candidates.empty and result.runs.sizes["run"] <= first.runs.sizes["run"] + 16
    assert np.array_equal(result.idata.posterior["a"], first.idata.posterior["a"])
    assert np.array_equal(result.forecasts["far"].sd, first.forecasts["far"].sd) and list(
        result.forecasts
    ) == ["far"]
    table, usual, steep = (
        result.candidates,
        np.array([[10, 0], [10, 30]]),
        np.array([[5, -20], [50, 0], [2.5, 10]]),
    )
    np.testing.assert_array_equal(table["x"], [0, 3, np.nan, -1, 0, 1, np.nan])
    assert table["checked"].all() and table["name"].tolist() == ["usual"] * 3 + ["steep"] * 4
    for row, slopes in zip(
        table.to_dict("records"), [*usual[:, None], usual, *steep[:, None], steep], strict=True
    ):
        assert_exact(row, slopes)
    chosen = list(zip(result.best_set["name"], result.best_set["x"], strict=True))
    assert set(chosen) == {("usual", 3), ("steep", 0), ("steep", -1)}
    assert_exact(result.best_set.iloc[-1], [usual[1], *steep[:2]])

    result.save(tmp_path)
    loaded = px.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.candidates, table)
    pd.testing.assert_frame_equal(loaded.best_set, result.best_set)
    loaded.report(tmp_path / "report.html")
    assert "steep: 2." in str(loaded)
    assert (
        "The best candidate to measure is “steep”" in on_screens(tmp_path / "report.html", tmp_path)["laptop"]
    )


def test_one_that_cannot_be_computed_is_named_and_costs_nothing_else(first):
    candidates = {
        "good": {},
        "crash": {"set": {"gain": -1}},
        "typo": {"output": "z"},
        "beyond": {"at": [50]},
        "negative": {"at": [-9], "transform": "log"},
    }
    candidates = [
        {"name": name, "output": "y", "sigma": 0.1, "at": [3]} | own for name, own in candidates.items()
    ]
    with pytest.warns(px.CalibrationWarning) as caught:
        result = calibrate(forecasts=FAR, candidates=candidates, previous=first)
    for warning, words in zip(
        caught, ["crash.*negative", "typo.*'z'", "beyond.*50", "negative.*positive"], strict=True
    ):
        assert pd.Series([str(warning.message)]).str.contains(f"The candidate {words}")[0]
    table = result.candidates.set_index("name")
    assert result.check.trusted and table["checked"].tolist() == table["information_gain"].notna().tolist()
    assert set(table.index[table["checked"]]) == {"good"} == set(result.best_set["name"])
    assert_exact(table.iloc[0], [[10, 30]])
    assert result.runs.sizes["run"] <= first.runs.sizes["run"] + 16


@pytest.mark.example
@pytest.mark.filterwarnings("ignore:b is not identified")
def test_named_places_and_a_model_of_the_users_own():
    def model(op):
        pm.Normal("y", op(pm.Normal("x", shape=2))[0], 0.1, observed=0.3)

    def wells(x):
        heads = {name: np.dot(slopes, x[:2]) for name, slopes in WELLS.items()}
        return pd.DataFrame({"well": list(heads), "head": heads.values()}) if x[2] else [x[0]]

    candidate = {"output": "head", "x": "well", "at": ["east", "north"], "set": {"drill": 1}, "sigma": 0.1}
    bounds = {"a": (-6, 6), "b": (-6, 6), "drill": 0}
    result = px.calibrate(
        wells,
        bounds,
        model=lambda op: model(lambda x: op(pm.math.concatenate([x, [0]]))),
        candidates=candidate,
        random_seed=0,
    )
    east, north, _ = result.candidates.to_dict("records")
    assert (east["x"], north["x"]) == ("east", "north")
    np.testing.assert_allclose(
        [east["information_gain"], north["information_gain"]], np.log([101, 1.99]) / 2, atol=0.07
    )
    np.testing.assert_allclose(
        [east["sd_after_x[1]"], north["sd_after_x[0]"]], [101**-0.5, 201**-0.5], rtol=0.07
    )


@pytest.mark.example
def test_the_rows_of_a_series_keep_their_names_in_any_order():
    def heads(x):
        named = pd.Series({name: np.dot(slopes, x[:2]) for name, slopes in WELLS.items()})
        return named.sort_values() if x[2] > 1 else named

    observed, candidate = pd.Series([0.1, -0.1, 0.3], list(WELLS)), {"set": {"gain": 2}, "sigma": 0.05}
    table = px.calibrate(
        heads, BOUNDS, observed, 0.1, candidates=candidate, random_seed=0
    ).candidates.set_index("x")
    slopes = np.array(list(WELLS.values()))
    variances = np.diag(slopes @ np.linalg.inv(np.eye(2) + slopes.T @ slopes / 0.01) @ slopes.T)
    np.testing.assert_allclose(
        table.loc[list(WELLS), "information_gain"], np.log1p(variances / 0.05**2) / 2, atol=0.07
    )


@pytest.mark.parametrize(
    ("candidates", "words"),
    [
        ({"output": "z"}, "candidates.sigma is missing"),
        ({"output": "y", "transform": "log"}, "candidates.sigma is missing"),
        ({"sigma": 0}, "candidates.sigma must be positive"),
        ({"sigma": [1, 2], "at": [1, 2, 3]}, "sigma has 2 values"),
        ({"sigma": 1, "transform": "exp"}, "candidates.transform"),
        ({"sigma": 1, "set": {"gian": 2}}, "gain"),
        ({"sigma": 1, "at": range(5001)}, "limit is 5000"),
        ([{"sigma": 1, "name": "A"}] * 2, "two candidates are called 'A'"),
    ],
)
def test_a_bad_candidate_is_refused_before_any_run(candidates, words):
    with pytest.raises(ValueError, match=words):
        px.calibrate(pytest.fail, BOUNDS, data=DATA, candidates=candidates)


@pytest.mark.example
def test_a_finished_study_takes_candidates_on_the_scale_of_an_inferred_sigma(tmp_path, pck_main):
    pck_main("init", tmp_path)
    as_function(study := tmp_path / "study.toml")
    edit(study, "\nsigma = 0.03", '\ntransform = "log"\n#')
    assert pck_main("calibrate", study)[0] == 0
    before = px.load_result(tmp_path / "results")
    study.write_text(
        f'{study.read_text()}\n[[candidate]]\nname = "again"\n[[candidate]]\nname = "typo"\nx = "t"\nsigma = 1'
    )
    assert "Warning: the candidate typo cannot be computed" in pck_main("calibrate", study, "--dry-run")[1]
    status, printed = pck_main("calibrate", study)
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    assert status == 0 and "candidate typo could not be computed" in printed
    assert summary["runs"] <= before.runs.sizes["run"] + 9
    # The same data again halve the variance of each of the three parameters.
    (again,) = (row for row in summary["candidates"] if row["name"] == "again" and row["x"] is None)
    assert again["information_gain"] == pytest.approx(1.5 * np.log(2), abs=0.1)
    assert "The best candidate to measure is “again”" in Page(tmp_path / "results" / "report.html").text
