"""Every refusal of the verdict, from figures that pass in all but one respect."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_ext.calibration import check
from pymc_ext.calibration.check import Answer, Comparison
from pymc_ext.calibration.check.refusals import Reason, of_box, of_lack_of_fit, of_rivals, of_survey
from pymc_ext.calibration.check.shift import Shift
from pymc_ext.calibration.sampling import Draws, Sampled
from pymc_ext.calibration.search import SearchSummary

Z = np.random.default_rng(0).normal(size=(4, 1000, 2))


def normal(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def compared(errors, z=None):
    """At the first draws, or at these values of one variable."""
    z = Z[0, : len(errors), :1] if z is None else z[:, None]
    return Comparison(z, z, np.zeros(len(errors)), errors, z, np.ones(len(errors)))


def searched(starts=(4,), missing=0.01, finished=True):
    optima = tuple({"starts": count, "in_posterior": not i} for i, count in enumerate(starts))
    return SearchSummary(sum(starts), optima, 0.1, missing, 0.03, finished)


def sampled(z=Z, disagreement=0.0, rounding=0.0, **statistics):
    return Sampled(Draws(z, "nuts", statistics), np.zeros(4), disagreement, "smc", rounding)


def failing(marks):
    return compared(np.where(marks, np.nan, 0.0), normal(len(marks)))


def answer_of(comparison, sampled=None, hidden_mass=0.0, open_ridges=0, asked=False, noise=None):
    scores, rows = np.vstack([comparison.z, Z.reshape(-1, 1)]), np.arange(len(comparison.z))
    answer = Answer(None, sampled, scores, scores, hidden_mass, open_ridges, asked, comparison, rows, noise)
    answer.correct(np.random.default_rng(0))
    return answer


def judge(search, ended=True, others=None, **parts):
    answer = answer_of(**parts)
    if others is None:
        return answer.verdict(search, ended)
    return check.judge(
        answer.comparison, answer.figures(False), answer.sampled, search, 0, 0, None, ended, others
    )


def tilted(slope, count):
    """The simulator's posterior lies this many sds beside the surrogate's."""
    return compared(slope * normal(count), normal(count))


GOOD = {"comparison": compared(0.1 * normal(40)), "sampled": sampled(), "search": searched()}
ONE_IN = np.arange(120) % 6
REFUSED = [
    (Reason.JOB_UNFINISHED, {"ended": False}, "has not ended"),
    (Reason.SEARCH_CUT_SHORT, {"search": searched(finished=False)}, "runs gave out"),
    (Reason.MISSING_MODES, {"search": searched((2, 1, 1), 0.9, False)}, "4 starts found 3"),
    (Reason.FEW_STARTS, {"search": searched((2,), 0.9, False)}, "2 of 2 reached"),
    (Reason.UNEXPLAINED_DATA, {"search": replace(searched(), misfit=12, in_worst_tenth=0.8)}, "by 12 times"),
    (
        Reason.UNEXPLAINED_DATA,
        {"search": replace(searched(finished=False), is_rugged_and_misfits=True)},
        "has jumps or plateaus",
    ),
    (Reason.FAILED_DRAWS, {"comparison": failing(normal(60) > 0.8)}, "failed at 13 of 60"),
    (Reason.FAILED_DRAWS, {"comparison": failing(ONE_IN % 3 > 0)}, "failed at 80 of 120"),
    (Reason.FEW_DRAWS, {"comparison": compared(np.zeros(19))}, "19 for the check"),
    (Reason.FEW_DRAWS, {"comparison": compared(np.zeros(0))}, "0 for the check"),
    (Reason.WEAK_CORRECTION, {"comparison": compared(0.1 * normal(90)), "asked": True}, "of 90"),
    (Reason.WEAK_CORRECTION, {"comparison": compared(1.6 * normal(1000)), "asked": True}, "of 1000"),
    (Reason.INACCURATE, {"comparison": tilted(0.2, 100)}, "a mean could be off by 0.2"),
    (Reason.INACCURATE, {"comparison": compared(-0.25 * normal(100) ** 2, normal(100))}, "an sd by 2"),
    (Reason.INACCURATE, {"comparison": compared(0.7 * normal(30))}, "sd 0.7"),
    (Reason.INACCURATE, {"comparison": compared(np.append(np.zeros(39), 5))}, "too uneven"),
    (Reason.HIDDEN_MASS, {"hidden_mass": 0.11}, "About 11%"),
    (Reason.OPEN_RIDGE, {"open_ridges": 1}, "A ridge"),
    (Reason.NOISY_SIMULATOR, {"comparison": compared(normal(40)), "noise": np.full(4, 0.5)}, "noise of 0.5"),
    (Reason.LACK_OF_FIT, {"others": [of_lack_of_fit(0.2)]}, "at least 0.2 times sigma"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(Z + 0.3 * np.arange(4)[:, None, None])}, "R-hat is 1.0"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(Z[:, :60])}, "effective size"),
    (Reason.NOT_CONVERGED, {"sampled": sampled(0 * Z)}, "nan"),
    (Reason.SAMPLERS_DISAGREE, {"sampled": sampled(disagreement=0.16)}, "NUTS and SMC"),
    (Reason.RARE_DRAWS, {"sampled": sampled(rounding=0.16)}, "Raise draws"),
    (Reason.DIVERGENCES, {"sampled": sampled(diverging=np.arange(100) < 3)}, "diverged in 3%"),
    (Reason.CUT_OFF, {"others": [of_box(["k"])]}, "posterior of k reaches beyond"),
    (Reason.COARSE_SURVEY, {"others": [of_survey(0.3)]}, "off by 30%"),
    (Reason.RIVAL_MODES, {"others": [of_rivals([np.log(5), 20])]}, "0.2 times its mass"),
    (Reason.RIVAL_MODES, {"others": [of_rivals([20])]}, "too few to rule out 1 more"),
]
PASSED = {
    "all is well": {},
    "nothing else to object to": {"others": [of_box([]), of_survey(0.2), of_rivals([]), of_lack_of_fit(0.1)]},
    "an error that all draws share": {"comparison": compared(5 + 0.2 * normal(20))},
    "large errors that move nothing, on many draws": {"comparison": compared(0.7 * normal(190))},
    "a sigma that is too small for all data": {"search": replace(searched(), misfit=50, in_worst_tenth=0.45)},
    "a modest outlier": {"search": replace(searched(), misfit=4, in_worst_tenth=0.9)},
    "scattered crashes": {"comparison": failing(ONE_IN == 3)},
    "a correction of large errors": {"comparison": compared(0.8 * normal(1000)), "asked": True},
    "little hidden mass": {"hidden_mass": 0.09},
    "noise that the check bears": {"noise": np.full(4, 0.5)},
    "a rare divergence": {"sampled": sampled(diverging=np.arange(100) < 1)},
}


@pytest.mark.parametrize(("reason", "change", "words"), REFUSED, ids=[row[0].name for row in REFUSED])
def test_one_fault_gives_one_refusal(reason, change, words):
    verdict = judge(**GOOD | change)
    assert [refusal.reason for refusal in verdict.refusals] == [reason]
    assert not verdict.check.trusted and words in verdict.check.reason


@pytest.mark.parametrize(
    ("count", "found", "trusted"), [(160, 0.05, True), (140, 0.05, False), (160, 0.2, False)]
)
def test_only_a_long_check_may_go_by_what_fresh_runs_found_hidden(count, found, trusted):
    answer = answer_of(compared(0.1 * normal(count)), sampled(), hidden_mass=0.5, open_ridges=1)
    assert answer.runs_wanted() == max(150 - count, 0)
    assert replace(answer, after_long_check=(found, 0)).verdict(searched()).check.trusted == trusted


def test_a_heavy_tail_ends_a_check_only_once_that_is_long():
    def answer(count):
        errors = np.log1p(0.2 * stats.genpareto.ppf((np.arange(count) + 0.5) / count, 0.8))
        return answer_of(compared(errors), sampled())

    short, long = answer(100), answer(200)
    assert short.figures(False).heavy_tailed and long.figures(False).heavy_tailed
    assert 100 <= short.runs_wanted() < long.runs_wanted() == np.inf


def test_one_extreme_draw_among_many_variables_does_not_end_a_short_check():
    scores, errors = np.random.default_rng(0).normal(size=(4000, 100)), 0.6 * normal(90)
    scores[89, 0], errors[89] = 4.5, 2
    comparison = Comparison(scores[:90], scores[:90], np.zeros(90), errors, scores[:90], np.ones(90))
    answer = Answer(None, sampled(), scores, scores, 0, 0, False, comparison, np.arange(90))
    assert min(answer.figures(corrected).shift.runs for corrected in (False, True)) > 1000
    assert 100 < answer.runs_wanted() < 400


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


@pytest.mark.parametrize("slope", [0.1, 0.3])
def test_the_shift_is_that_of_the_closed_form(slope):
    comparison = tilted(slope, 4000)
    shift = Shift.of(comparison, comparison.z, np.arange(4000), corrected=False)
    assert slope < shift.mean < slope + 0.03 and shift.sd < slope**2 / 2 + 0.03


def test_the_bound_on_the_shift_holds_in_most_short_checks():
    rng, held = np.random.default_rng(0), []
    for z in rng.normal(size=(300, 30)):
        comparison = compared(0.15 * z + 0.3 * rng.normal(size=30), z)
        held.append(answer_of(comparison).figures(False).shift.mean > 0.15)
    assert 0.85 < np.mean(held) < 1


def test_a_long_check_corrects_a_shift_unasked():
    z = np.random.default_rng(0).normal(size=300)
    answer = answer_of(compared(0.5 * z, z), sampled())
    check = answer.verdict(searched()).check
    assert check.trusted and check.corrected
    assert answer.final_inputs.mean() == pytest.approx(0.5, abs=0.1)
    assert answer.final_inputs.std() == pytest.approx(1, abs=0.1)
