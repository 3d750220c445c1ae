"""The manual's examples run, and print what it shows. They take minutes, so `make examples` runs them."""

import re

import pytest

from docs.tools.examples import PAGES, follow, has_examples
from tests.stand_ins import surroundings
from tests.test_docs import name

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def agree(shown, printed):
    """The words are the same, and so are the numbers, but for what the clock or another processor changes.

    Rounding can send a calibration along another path. Its estimates then move by a part of their sd,
    while the number of runs and the check's figures may be quite different.
    """
    shown, printed = (re.sub(r"would take about [^,]+", "would take", text) for text in (shown, printed))
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for old, new in zip(shown.splitlines(), printed.splitlines(), strict=True):
        words = NUMBER.findall(old.split(" ", 1)[-1])
        before, after = map(float, words), map(float, NUMBER.findall(new.split(" ", 1)[-1]))
        if re.fullmatch(rf"\S+( +{NUMBER.pattern}){{5}}( +\S+)? *", old):
            slack = [0.3 * float(words[1])] * 4 + [0.02] + [0] * (len(words) - 5)
        elif re.match(r" +at \S+: \S+ ± ", old):
            slack = [0, *[0.3 * float(words[2])] * 2]
        elif re.search(r"took|would take|Trusted", old):
            continue
        elif re.search(r"evidence|True$", old):
            slack = [0.3] * len(words)
        else:
            slack = [2.5 * 10.0 ** -len(word.partition(".")[2]) for word in words]
        close = all(abs(a - b) <= most for a, b, most in zip(before, after, slack, strict=True))
        if not close:
            return False
    return True


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=name)
def test_the_examples_print_what_the_page_shows(page, tmp_path):
    with surroundings(page, tmp_path) as server:
        for output in follow(page, tmp_path, server):
            assert agree(output.shown, output.printed), f"{output.printed}\nRun make refresh-docs."


def test_another_output_would_be_seen():
    shown = "  mean sd 5% 95% r_hat\nk 0.723 0.019 0.692 0.754 1.00 1/s\nLog evidence 24.1\n"
    assert agree(shown, shown.replace("0.723", "0.725"))
    for old, new in (("0.723", "0.733"), ("0.019", "0.029"), ("24.1", "28.1"), ("evidence", "odds")):
        assert not agree(shown, shown.replace(old, new))
