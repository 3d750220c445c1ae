"""Whole studies, each from its study file: rivers, several experiments, error models and forecasts.

Run: python -m benchmarks.studies [river] [experiments] [error_models]
"""

import tempfile
from pathlib import Path

from benchmarks import study_problems as known
from benchmarks.common import main, seeds, show, timed, trials
from benchmarks.problems import DATA
from pymc_ext.study import read_study, run_study


def attempt(name, write, argument, seed, exact, evidence=None, forecast=None):
    with tempfile.TemporaryDirectory() as folder:
        study = write(Path(folder), *argument)
        study.write_text(f"{study.read_text()}\nseed = {seed}\n")
        seconds = timed(run_study, read_study(study), Path(folder))[1]
        summary = known.read_summary(Path(folder))
    mean_error, sd_error = known.errors(summary["parameters"], exact)
    row = {
        "study": name,
        "seed": seed,
        "runs": summary["runs"],
        "trusted": summary["trusted"],
        "seconds": seconds,
    }
    row |= {"good": summary["trusted"] and mean_error < 0.2 and sd_error < 0.15}
    row |= {"mean_error": mean_error, "sd_error": sd_error}
    if evidence is not None:
        row["evidence_error"] = abs(summary["log_evidence"] - evidence)
    for made in summary["forecasts"].values():
        found = {
            i: {"mean": mean, "sd": sd}
            for i, (mean, sd) in enumerate(zip(made["mean"], made["sd"], strict=True))
        }
        row["forecast_checked"] = made["checked"]
        if made["checked"]:
            row["forecast_mean_error"], row["forecast_sd_error"] = known.errors(
                found, dict(enumerate(forecast))
            )
    return row


def report(title, jobs):
    """Errors are the worst among the trusted results."""
    table = trials(attempt, jobs)
    errors = [name for name in table if name.endswith("_error")]
    table[errors] = table[errors].where(table["trusted"])
    summary = table.groupby("study", sort=False).agg(
        seeds=("seed", "size"),
        trusted=("trusted", "sum"),
        exact_and_trusted=("good", "sum"),
        median_runs=("runs", lambda runs: round(runs.median())),
        most_runs=("runs", "max"),
        **({"forecasts_checked": ("forecast_checked", "sum")} if "forecast_checked" in table else {}),
        **{f"worst_{name}": (name, "max") for name in errors},
        median_seconds=("seconds", "median"),
    )
    show(title, summary.reset_index())


def river():
    if not (DATA / "hymod").is_dir():
        print(
            "The river is left out, since its measurements are missing. docs/benchmarks/data.md says where they are."
        )
        return
    cases = known.HYMOD_CASES.items()
    report(
        "HYMOD",
        [(name, known.hymod, [name], seed, exact) for seed in seeds(10) for name, (_, exact) in cases],
    )


def experiments():
    exact, forecast = known.reactor_reference(40_000)
    report(
        "Two experiments", [("reactor", known.reactor, [], seed, exact, None, forecast) for seed in seeds(10)]
    )


def error_models():
    references = {name: known.decay_reference(settings) for name, settings in known.ERROR_MODELS.items()}
    jobs = [
        (name, known.decay, [settings], seed, *references[name])
        for name, settings in known.ERROR_MODELS.items()
        for seed in range(2)
    ]
    report("Error models", jobs)


if __name__ == "__main__":
    main(river, experiments, error_models)
