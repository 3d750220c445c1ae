"""The first screen: what was found, how sure it is, whether the model fits, and what to do next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcksurrogate.errors import some
from pcksurrogate.space import Array
from pymc_ext.calibration import Result
from pymc_ext.calibration.result import MISFIT, UNEVEN_ERRORS
from pymc_ext.diagnostics import plus_minus, region, rounded, varies
from pymc_ext.report.fit import Fit
from pymc_ext.report.parts import Part, with_unit

GOOD, DOUBTFUL, BAD = "good", "doubtful", "bad"
MOST_MODES = 4


@dataclass(frozen=True)
class Answer:
    """A `short` answer to the `question`, the sentences behind it, and how it should be coloured."""

    question: str
    short: str
    sentences: list[str]
    tone: str


def findings(result: Result, modes: list[dict[str, Array]], large: list[str]) -> Part:
    """The estimates, for each mode apart. The `large` variables are not among them."""
    rest = f" The many elements of {some(large)} are shown in a figure below." if large else ""
    varying = [name for name in modes[0] if any(varies(mode[name]) for mode in modes)]
    if large and not varying and len(modes) == 1:
        return Part("What was found", rest.strip())
    if len(modes) == 1:
        table = [["Parameter", "Estimate", "Likeliest 90%", "Best run"]]
        has_best = any(name in result.best for name in varying)
        for name in varying:
            values = modes[0][name]
            best = rounded(result.best[name], values.std()) if name in result.best else ""
            table.append([with_unit(name, result), _estimate(values), _range(values), best])
        text = f"Each estimate is a mean ± its standard deviation (sd).{rest}"
        return Part("What was found", text, [row[: 3 + has_best] for row in table])
    shown = modes[:MOST_MODES]
    table = [
        [
            "Parameter",
            *(f"Solution {i} ({mode['share']:.0%})" for i, mode in enumerate(result.modes[: len(shown)], 1)),
        ]
    ]
    table += [[with_unit(name, result), *(_estimate(mode[name]) for mode in shown)] for name in varying]
    text = (
        f"{len(modes)} separate solutions, or modes, explain the data, so an average of them would mean nothing. Each "
        "is given with its probability, as a mean ± its standard deviation (sd)."
    )
    if _are_mirrored(result):
        text += " They are mirror images: the same values, with the parameters' roles swapped."
    if len(modes) > MOST_MODES:
        text += f" The likeliest {MOST_MODES} are shown, and summary.json has all."
    return Part("What was found", text + rest, table)


def answers(result: Result, fits: list[Fit] | None, ended: bool, advice: str) -> list[Answer]:
    """A model of the user's own has no `fits`. They are None if the page cannot show its fit at all.

    The `advice` names the best further measurement, if there is one.
    """
    check, runs = result.check, result.runs.sizes["run"]
    misfits = [text for text in check.warnings if text.startswith((MISFIT, UNEVEN_ERRORS))]
    others = [text for text in check.warnings if text not in misfits]
    if check.trusted:
        proof = (
            f"The error bars were checked against the simulator itself, on {check.draws} of its {runs} runs, and they "
            "hold if the model and its errors are as you described them."
        )
        sure = Answer("How sure is it?", "Trusted.", [proof], GOOD)
    else:
        doubt = f"After {runs} simulator runs, the numbers here may still be wrong. Do not quote them."
        sure = Answer("How sure is it?", "Not trusted.", [doubt], BAD)
    if not ended:
        early = "The job may yet find a better fit. The figure below shows the best one so far."
        return [
            sure,
            Answer("Does the model fit?", "It is too early to tell.", [early], DOUBTFUL),
            Answer("What next?", "Let the job go on.", [check.reason], DOUBTFUL),
        ]
    step = _next(result, misfits, others)
    if advice and check.trusted:
        step = replace(step, sentences=[*step.sentences, advice])
    if check.optima and not check.starts and not check.trusted:
        early = "The runs gave out before the search had reached a best fit."
        return [sure, Answer("Does the model fit?", "It is too early to tell.", [early], DOUBTFUL), step]
    return [sure, _fitting(fits, misfits), step]


def _fitting(fits: list[Fit] | None, misfits: list[str]) -> Answer:
    question = "Does the model fit?"
    if misfits:
        short = "No." if any(text.startswith(MISFIT) for text in misfits) else "Only in part."
        return Answer(question, short, misfits, DOUBTFUL)
    if fits is None:
        return Answer(
            question, "It is not shown.", ["The result has no new data to set beside yours."], DOUBTFUL
        )
    if not fits:
        text = "The data are about as probable as those that it generates. Look below for a pattern in the residuals."
        return Answer(question, "Yes.", [text], GOOD)
    if all(fit.is_too_close for fit in fits):
        return Answer(question, "Yes.", ["It fits far more closely than the given errors require."], GOOD)
    inferred = any(fit.series.sigma is None for fit in fits)
    text = (
        "No pattern was found in what it leaves unexplained, and the size of the errors was inferred from that."
        if inferred
        else "What it leaves unexplained is no larger than the given errors, and no pattern was found in it."
    )
    return Answer(question, "Yes.", [text], GOOD)


def _next(result: Result, misfits: list[str], others: list[str]) -> Answer:
    question, sentences = "What next?", [f"Warning: {text}" for text in others]
    if not result.check.trusted:
        return Answer(question, "Mend this first.", [result.check.reason, *sentences], BAD)
    if misfits:
        first = "Look at the residuals below, and change the model or its errors."
        return Answer(question, "Mend the fit.", [first, *sentences], DOUBTFUL)
    if others:
        return Answer(question, "Read this before you quote it.", sentences, DOUBTFUL)
    text = "For the error bar of anything that depends on them, compute it for every draw, as in draws.csv."
    if len(result.modes) > 1 and not _are_mirrored(result):
        return Answer(
            question,
            "Quote every solution.",
            ["Only other data or priors can tell them apart.", text],
            DOUBTFUL,
        )
    return Answer(question, "Quote the estimates.", [text], GOOD)


def _estimate(values: Array) -> str:
    return plus_minus(values.mean(), values.std(ddof=1))


def _range(values: Array) -> str:
    pieces = region(values.reshape(4, -1) if len(values) % 4 == 0 else values[None], 0.9)
    return " or ".join(
        f"{rounded(low, values.std())} to {rounded(high, values.std())}" for low, high in pieces
    )


def _are_mirrored(result: Result) -> bool:
    """Whether every mode has the first one's values, within their sds, in another order."""
    means, sds = (
        np.array([[entry[figure] for entry in mode["parameters"].values()] for mode in result.modes])
        for figure in ("mean", "sd")
    )
    order = np.argsort(means, axis=1)
    means, sds = (np.take_along_axis(values, order, axis=1) for values in (means, sds))
    return bool(
        np.all(np.abs(means - means[0]) <= 0.5 * sds + 1e-12 * np.abs(means))
        and np.all(np.any(order[1:] != order[0], axis=1))
    )
