"""Switch each optional rule off in turn, and repeat the trials in which it acted. The others cannot change."""

import logging
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import pandas as pd

from benchmarks.yardstick.record import continued, label
from benchmarks.yardstick.trial import run_trial, scored
from pymc_ext.calibration import Job
from pymc_ext.calibration.options import RULES
from pymc_ext.calibration.search import Search


@contextmanager
def rules_that_act():
    acted, handler, logger = set(), logging.Handler(), logging.getLogger("pymc_ext.calibration")
    handler.emit = lambda record: acted.add(record.rule)
    with patch.object(logger, "handlers", [handler]), patch.object(logger, "isEnabledFor", lambda _: True):
        yield acted


def trial_without(rule, name, seed, budget):
    """A trial ends as soon as its search has been cut short, since it can then no longer be trusted."""

    def findings(search, find=Search.findings):
        if (found := find(search)) is not None and not found.summary.finished:
            raise RuntimeError("The search was cut short.")
        return found

    options = replace(Job.options, **({rule: False} if rule else {}))
    with (
        patch.object(Job, "options", options),
        patch.object(Search, "findings", findings),
        rules_that_act() as acted,
    ):
        return run_trial(name, seed, budget) | {"acted": sorted(acted - {None})}


def ablate(jobs):
    """For each rule, what switching it off changes in the trials where it acted.

    Trials that are not trusted with all rules take most of the time and seldom change, so only the first seed's are
    repeated.
    """
    name, pairs = f"{label()}-ablation", []
    # One seed after another, so that a study that is stopped early has as many trials of each rule.
    for seed in dict.fromkeys(job[1] for job in jobs):
        whole = scored(continued(name, trial_without, [("", *job) for job in jobs if job[1] == seed]))
        acted = whole[whole["trusted"] | (not pairs)].explode("acted").dropna(subset="acted")
        without = continued(name, trial_without, [(row.acted, *row.job[1:]) for row in acted.itertuples()])
        pairs.append(acted.reset_index().join(scored(without), rsuffix="_off"))
    table = pd.concat(pairs)
    return pd.DataFrame([_changes(rule, table[table["acted"] == rule]) for rule in RULES])


def _changes(rule, pairs):
    both = pairs[pairs["trusted"] & pairs["trusted_off"]]
    return {
        "rule": rule,
        "acted in": len(pairs),
        "exact and trusted, lost": sum(pairs["exact"] & ~pairs["exact_off"]),
        "gained": sum(~pairs["exact"] & pairs["exact_off"]),
        "trusted but not exact, on": sum(pairs["trusted"] & ~pairs["exact"]),
        "off": sum(pairs["trusted_off"] & ~pairs["exact_off"]),
        "runs, off / on": both["runs_off"].sum() / max(both["runs"].sum(), 1),
    }
