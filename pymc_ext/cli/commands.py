"""The `pck` command. Heavy imports wait inside the commands, so that --help answers at once."""

import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from pcksurrogate._support import VERSION
from pcksurrogate.errors import InputError, SimulatorError

TRUSTED, FAILED, BAD_INPUT, NOT_TRUSTED, PENDING = range(5)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The output folder. By default, 'results' beside the file.")
]
StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml")]
RetryFailed = Annotated[
    bool, typer.Option("--retry-failed", help="Forget the stored failures, once you have mended their cause.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pcksurrogate {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the parameters of a slow simulator from data, and check the answer on the simulator.

    Exit status: 0 trusted, 3 finished but not trusted, 4 calls are pending, 2 bad input, 1 any other failure.
    """


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = Path("demo-results"),
    runs: Annotated[int, typer.Option(help="The most simulator runs.")] = 1000,
    seed: Annotated[int, typer.Option(help="The random seed.")] = 0,
) -> None:
    """Find two hydrogen traps from a synthetic desorption spectrum. It needs no files."""
    folder = _output_folder(out)
    from pymc_ext.cli.demo import run_demo

    _finish(run_demo(folder, runs, seed), folder)


@app.command()
def calibrate(
    study: StudyPath,
    out: Out = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the study, run the simulator once, and stop.")
    ] = False,
    retry_failed: RetryFailed = False,
) -> None:
    """Calibrate your simulator. After an interruption, the same command resumes."""
    from pymc_ext.study import read_study, run_study, try_study

    loaded = read_study(study)
    folder = _output_folder(out or study.parent / "results")
    if dry_run:
        print(try_study(loaded, folder, retry_failed))
    else:
        _finish(run_study(loaded, folder, retry_failed), folder)


@app.command()
def ask(study: StudyPath, out: Out = None, retry_failed: RetryFailed = False) -> None:
    """Write the next calls to pending.csv, for you to submit. Asked again, it gives the same calls."""
    from pymc_ext.study import ask_study, read_study

    loaded = read_study(study)
    folder = _output_folder(out or study.parent / "results")
    _finish_or_wait(ask_study(loaded, folder, retry_failed), folder)


@app.command()
def tell(
    study: StudyPath,
    table: Annotated[
        Path | None,
        typer.Argument(
            metavar="[TABLE]",
            help="Each call's id, and then its outputs. By default they are read from the calls' folders.",
        ),
    ] = None,
    out: Out = None,
    retry_failed: RetryFailed = False,
) -> None:
    """Hand in the calls that have ended. Then write the next ones, as 'ask' does, or the result."""
    from pymc_ext.study import read_study, tell_study

    loaded = read_study(study)
    folder = (out or study.parent / "results").resolve()
    _finish_or_wait(tell_study(loaded, folder, table, retry_failed), folder)


@app.command()
def status(
    study: StudyPath,
    out: Out = None,
    report: Annotated[
        bool, typer.Option("--report", help="Also write the report of the answer so far.")
    ] = False,
) -> None:
    """Show the stage, the runs, the best fit and the latest check, also while the job runs."""
    from pymc_ext.study import describe_progress, read_study, report_so_far

    if not study.is_file():
        raise InputError(f"{study} does not exist, or is no file. Name the study file.")
    folder = (out or study.parent / "results").resolve()
    print(describe_progress(folder), flush=True)
    if report:
        report_so_far(read_study(study), folder)
        print(f"\nReport: {folder / 'report.html'}")


@app.command()
def compare(folders: Annotated[list[Path], typer.Argument(metavar="FOLDER FOLDER...")]) -> None:
    """Rank the results of several models for the same data, and say whether the difference is decisive."""
    if len({folder.resolve() for folder in folders}) < max(len(folders), 2):
        raise InputError("Name the output folders of two or more calibrations, each of them once.")
    from pymc_ext.calibration import compare
    from pymc_ext.errors import shown_later

    with shown_later():
        print(table := compare({str(folder): folder for folder in folders}))
    raise typer.Exit(TRUSTED if table["trusted"].all() else NOT_TRUSTED)


@app.command()
def tds(
    experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.toml")],
    out: Out = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Fit nothing, and write each spectrum to simulated.csv.")
    ] = False,
) -> None:
    """Find hydrogen traps, and how many there are, from measured desorption spectra."""
    from pymc_ext.tds import read_experiment, read_simulation, write_simulation

    if simulate:
        print(
            write_simulation(
                *read_simulation(experiment), _output_folder(out or experiment.parent / "results")
            )
        )
        return
    loaded = read_experiment(experiment)
    folder = _output_folder(out or experiment.parent / "results")
    from pymc_ext.tds import fit_experiment

    _finish(fit_experiment(loaded, folder), folder)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    tds: Annotated[bool, typer.Option("--tds", help="Write an experiment for 'pck tds' instead.")] = False,
) -> None:
    """Write a working example study, with synthetic data."""
    from pymc_ext.cli.examples import write_example

    path = write_example(folder, tds)
    print(f"Wrote {path} and the files that it names. Next: pck {'tds' if tds else 'calibrate'} {path}")


def main() -> None:
    """Run the command line, and turn errors into a message and an exit status."""
    # A scheduler's polite request to stop is treated as Ctrl-C, so that programs in flight are ended too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = lambda message, *_where, **_more: print(f"Warning: {message}", file=sys.stderr)
    # Neither notice bears on what these commands do.
    warnings.filterwarnings("ignore", r"PyTensor could not link to a BLAS|\s*ArviZ is undergoing")
    # Worker processes do not inherit the filters.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:PyTensor could not link to a BLAS")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    try:
        app()
    except SystemExit as stop:
        if stop.code != 128 + signal.SIGINT:
            raise
        message = "Interrupted."
        if sys.argv[1:2] in (["calibrate"], ["ask"], ["tell"]):
            message += " The finished runs are stored, and the same command resumes."
        _fail(message, FAILED)
    except InputError as error:
        _fail(error, BAD_INPUT)
    except (SimulatorError, OSError) as error:
        _fail(error, FAILED)


def _fail(message: object, status: int) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def _output_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{path} cannot be the output folder ({error.strerror}). Choose another with --out."
        ) from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path} is not writable. Choose another folder with --out.")
    return path.resolve()


def _finish_or_wait(outcome: Any, folder: Path) -> None:
    from pymc_ext.study import Pending

    if isinstance(outcome, Pending):
        print(outcome)
        raise typer.Exit(PENDING)
    _finish(outcome, folder)


def _finish(result: Any, folder: Path) -> None:
    print(f"{result}\n\nReport: {folder / 'report.html'}")
    raise typer.Exit(TRUSTED if result.check.trusted else NOT_TRUSTED)
