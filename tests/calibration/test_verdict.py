"""Every refusal of the verdict, from figures that pass in all but one respect."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_ext.calibration.check import Comparison
from pymc_ext.calibration.check.refusals import Reason
from pymc_ext.calibration.check.verdict import judge
from pymc_ext.calibration.sampling import Draws, Sampled
from pymc_ext.calibration.search import SearchSummary

Z = np.random.default_rng(0).normal(size=(4, 1000, 2))


def normal(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def compared(errors, z=None):
    z = np.zeros((len(errors), 1)) if z is None else z[:, None]
    return Comparison(z, z, np.zeros(len(errors)), errors, z)


def searched(starts=(4,), unseen=0.1, finished=True):
    optima = tuple({"starts": count, "in_posterior": not i} for i, count in enumerate(starts))
    return SearchSummary(sum(starts), optima, unseen, 0.2, finished)


def sampled(z=Z, disagreement=0.0, **statistics):
    return Sampled(Draws(z, "nuts", statistics), np.zeros(4), disagreement)


def failing(marks):
    return compared(np.where(marks, np.nan, 0.0), normal(len(marks)))


GOOD = {
    "comparison": compared(0.1 * normal(40)),
    "sampled": sampled(),
    "search": searched(),
    "hidden_mass": 0.0,
    "open_ridges": 0,
    "corrected": False,
    "noise": None,
}
ONE_IN = np.arange(60) % 6
REFUSED = [
    (Reason.JOB_UNFINISHED, {"ended": False}, "has not ended"),
    (Reason.SEARCH_CUT_SHORT, {"search": searched(finished=False)}, "runs gave out"),
    (Reason.NEW_OPTIMA, {"search": searched((2, 1, 1), 0.9, False)}, "4 starts found 3"),
    (Reason.FEW_STARTS, {"search": searched((2,), 0.9, False)}, "2 of 2 reached"),
    (Reason.FAILED_DRAWS, {"comparison": failing(normal(60) > 0.8)}, "failed at 13 of 60"),
    (Reason.FAILED_DRAWS, {"comparison": failing(ONE_IN % 3 > 0)}, "failed at 40 of 60"),
    (Reason.FEW_DRAWS, {"comparison": compared(np.zeros(19))}, "19 for the check"),
    (Reason.FEW_DRAWS, {"comparison": compared(np.zeros(0))}, "0 for the check"),
    (Reason.WEAK_CORRECTION, {"comparison": compared(0.1 * normal(90)), "corrected": True}, "of 90"),
    (Reason.WEAK_CORRECTION, {"comparison": compared(1.6 * normal(1000)), "corrected": True}, "of 1000"),
    (Reason.INACCURATE, {"comparison": compared(0.37 * normal(40))}, "sd 0.37"),
    (Reason.INACCURATE, {"comparison": compared(np.append(np.zeros(39), 1.8))}, "sd 0.28"),
    (Reason.INACCURATE, {"comparison": compared(np.append(np.zeros(39), -np.inf))}, "not accurate"),
    (Reason.HIDDEN_MASS, {"hidden_mass": 0.11}, "About 11%"),
    (Reason.OPEN_RIDGE, {"open_ridges": 1}, "A ridge"),
    (Reason.NOISY_SIMULATOR, {"comparison": compared(normal(40)), "noise": np.full(4, 0.5)}, "noise of 0.5"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(Z + 0.3 * np.arange(4)[:, None, None])}, "R-hat is 1.0"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(Z[:, :60])}, "effective size"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(0 * Z)}, "nan"),
    (Reason.SAMPLERS_DISAGREE, {"sampled": sampled(disagreement=0.11)}, "SMC finds"),
    (Reason.DIVERGENCES, {"sampled": sampled(diverging=np.arange(100) < 3)}, "diverged in 3%"),
]
PASSED = {
    "all is well": {},
    "an error that all draws share": {"comparison": compared(5 + 0.33 * normal(20))},
    "scattered crashes": {"comparison": failing(ONE_IN == 3)},
    "a correction of large errors": {"comparison": compared(0.8 * normal(1000)), "corrected": True},
    "little hidden mass": {"hidden_mass": 0.09},
    "noise that the check bears": {"noise": np.full(4, 0.5)},
    "a rare divergence": {"sampled": sampled(diverging=np.arange(100) < 1)},
}


@pytest.mark.parametrize(("reason", "change", "words"), REFUSED, ids=[row[0].name for row in REFUSED])
def test_one_fault_gives_one_refusal(reason, change, words):
    verdict = judge(**GOOD | change)
    assert [refusal.reason for refusal in verdict.refusals] == [reason]
    assert not verdict.check.trusted and words in verdict.check.reason


def test_the_table_has_every_reason():
    assert {row[0] for row in REFUSED} == set(Reason)


@pytest.mark.parametrize("change", PASSED.values(), ids=PASSED)
def test_what_is_no_reason_to_refuse(change):
    verdict = judge(**GOOD | change)
    assert verdict.check.trusted and not verdict.refusals


def test_several_faults_are_all_named_and_noise_replaces_the_cure_that_cannot_help():
    bad = GOOD | {"hidden_mass": 0.5, "sampled": replace(GOOD["sampled"], disagreement=1.0)}
    assert [refusal.reason for refusal in judge(**bad).refusals] == [
        Reason.HIDDEN_MASS,
        Reason.SAMPLERS_DISAGREE,
    ]
    assert "Raise runs" in judge(**bad).check.reason
    assert "Raise runs" not in judge(**bad | {"noise": np.ones(4)}).check.reason
