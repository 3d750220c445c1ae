"""Switch each optional rule off in turn, and repeat the trials in which it acted. The others cannot change."""

import logging
import os
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import pandas as pd

from benchmarks.calibration import attempt
from benchmarks.yardstick.record import continued, label
from benchmarks.yardstick.trial import KIND, run_trial, scored
from pymc_ext.calibration import Job
from pymc_ext.calibration.options import RULES

# One truth seldom lies in a tail, so the rules that find tails are also tried on problems with a reference posterior.
WITH_REFERENCE = {"EI": 500, "EII_noisy": 500, "ridge": 1000}
CONTROL = "all rules, with another random seed"
# PCK_RULES may name some of the rules, with spaces between them. The control is then left out.
CHOSEN = os.environ.get("PCK_RULES", "").split() or [CONTROL, *RULES]


@contextmanager
def rules_that_act():
    acted, handler, logger = set(), logging.Handler(), logging.getLogger("pymc_ext.calibration")
    handler.emit = lambda record: acted.add(record.rule)
    with patch.object(logger, "handlers", [handler]), patch.object(logger, "isEnabledFor", lambda _: True):
        yield acted


def trial_without(rule, name, seed, budget):
    options = replace(Job.options, **({rule: False} if rule in RULES else {}))
    random_seed = seed + 500 if rule == CONTROL else seed
    with (
        patch.object(Job, "options", options),
        rules_that_act() as acted,
    ):
        if name in KIND:
            row = run_trial(name, seed, budget, random_seed)
        else:
            row = _against_reference(name, random_seed, budget)
        return row | {"seed": seed, "acted": sorted(acted - {None})}


def _against_reference(name, seed, budget):
    try:
        return attempt(name, seed, budget) | {"model": name}
    except RuntimeError:
        return {"model": name, "trusted": False, "runs": budget}


def with_all_rules(jobs):
    """The trials, each with the rules that acted in it."""
    return continued(f"{label()}-ablation", trial_without, [("", *job) for job in jobs])


def ablate(jobs, with_reference):
    """For each rule, what switching it off changes in the trials where it acted.

    Only the trusted trials are repeated, since the others take most of the time. Any change of path loses some of
    those, and the `CONTROL` shows how many.
    """
    name, pairs = f"{label()}-ablation", []
    # One seed after another, so that a study that is stopped early has as many trials of each rule.
    for seed in dict.fromkeys(job[1] for job in jobs):
        own = [job for job in jobs if job[1] == seed]
        own += [(problem, seed, budget) for problem, budget in with_reference.items()]
        whole = scored(with_all_rules(own))
        whole["acted"] = [[rule for rule in CHOSEN if rule in [*rules, CONTROL]] for rules in whole["acted"]]
        acted = whole[whole["trusted"]].explode("acted").dropna(subset="acted")
        if acted.empty:
            continue
        without = continued(name, trial_without, [(row.acted, *row.job[1:]) for row in acted.itertuples()])
        pairs.append(acted.reset_index().join(scored(without).add_suffix("_off")))
    table = pd.concat(pairs)
    return pd.DataFrame([_changes(rule, table[table["acted"] == rule]) for rule in CHOSEN])


def _changes(rule, pairs):
    both = pairs[pairs["trusted"] & pairs["trusted_off"]]
    return {
        "rule": rule,
        "acted in": len(pairs),
        "exact and trusted, lost": sum(pairs["exact"] & ~pairs["exact_off"]),
        "trusted but not exact, on": sum(pairs["trusted"] & ~pairs["exact"]),
        "off": sum(pairs["trusted_off"] & ~pairs["exact_off"]),
        "runs, off / on": both["runs_off"].sum() / max(both["runs"].sum(), 1),
    }
