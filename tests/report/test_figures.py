"""The report's figures, at the level of what Matplotlib is told to draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection

from pymc_ext.model import Observations
from pymc_ext.report import fit, parts
from pymc_ext.report.combinations import combinations_part
from pymc_ext.report.pairs import most_dependent
from pymc_ext.study.reading import read_study

WELLS = ["north", "old mill", "B-12"]


def drawn(data):
    (series,) = data.series
    own = fit.Fit(series, series.values, np.zeros(len(series.values)), False)
    return fit._figure(own, np.tile(series.values, (9, 1)), 0.1).axes, fit._account(own)


def test_named_data_are_points_with_their_names(tmp_path):
    (tmp_path / "heads.csv").write_text("well,head\n" + "".join(f"{name},{len(name)}\n" for name in WELLS))
    (tmp_path / "study.toml").write_text(
        '[parameters]\nk = [0, 1]\n[data]\nfile = "heads.csv"\ncolumn = "head"\nsigma = 1'
    )
    for data in (
        read_study(tmp_path / "study.toml").data,
        Observations.read(pd.Series([1, 2, 3.0], WELLS), 1),
    ):
        (top, bottom), _ = drawn(data)
        assert [label.get_text() for label in bottom.get_xticklabels()] == WELLS
        assert not any(isinstance(own, PolyCollection) for own in top.collections)


def test_one_datum_is_described_in_the_singular(tmp_path):
    (tmp_path / "flux.csv").write_text("flux\n2.5\n")
    (tmp_path / "heads.csv").write_text("head\n1\n2\n")
    tables = [f'[[data]]\nfile = "{name}.csv"\ncolumn = "{name}"\nsigma = 1\n' for name in ("flux", "heads")]
    (tmp_path / "study.toml").write_text(
        "[parameters]\nk = [0, 1]\n" + "".join(tables).replace('"heads"', '"head"')
    )
    flux = Observations(read_study(tmp_path / "study.toml").data.series[:1])
    assert drawn(flux)[1].startswith("There is one value of flux. The best run misses it")


def test_tick_labels_that_would_overlap_are_thinned():
    ax, ticks = parts.new_figure(1.5, 1.8).subplots(), np.linspace(100000.1, 100000.6, 6)
    ax.set_xticks(ticks, [f"{tick:.1f}" for tick in ticks])
    ax.set_xlim(ticks[0], ticks[-1])
    ax.figure.draw_without_rendering()
    assert parts.overlap(parts.tick_labels(ax.xaxis))
    parts.lay_out(ax.figure)
    ax.figure.draw_without_rendering()
    assert (labels := parts.tick_labels(ax.xaxis)) and not parts.overlap(labels)


def test_the_pairs_are_those_that_the_data_tie_together():
    prior, x = np.random.default_rng(0).normal(size=(2, 30, 2000))
    for draws in (prior, x):
        draws[0] += 9 * draws[1]
    x[4] += 2 * x[20]
    x[29] -= x[11]
    x[7] += 2 * x[8] ** 2
    assert most_dependent(dict(enumerate(x)), dict(enumerate(prior))) == [4, 7, 8, 11, 20, 29]


def test_a_combination_has_its_weights_and_a_correlated_prior_gets_no_credit():
    rng = np.random.default_rng(0)
    prior, (u, v, w) = rng.normal(size=(4, 4000)), rng.normal(size=(3, 4000))
    prior[3] = prior[2] + 0.001 * prior[3]
    posterior = np.array([u + 0.02 * v, u - 0.02 * v, w, w + 0.001 * rng.normal(size=4000)]) / [
        [2**0.5],
        [2**0.5],
        [1],
        [1],
    ]
    ax = combinations_part(list("abcd"), prior, posterior, False).figures["combinations"].axes[0]
    first = ax.images[0].get_array()[0]
    assert first[0] * first[1] == pytest.approx(-1, abs=0.05)
    factors = [float(label.get_text().split()[0]) for label in ax.get_yticklabels()]
    np.testing.assert_allclose(factors, [50, 1, 1, 1], rtol=0.11)
