"""The keys of a study file."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from pymc_ext.study.settings import Document, RunSettings, Section, TableSource, setting

COLUMN = "a column's name in quotes, or its number counting from 1"
FILE = "a file's name, in quotes"


class SimulatorSettings(Section):
    """What to run. Give exactly one of `command`, `python` and `umbridge`."""

    command: list[str | int | float] | None = setting(
        "A program and its arguments, in which `{name}` stands for that parameter. No shell is used.",
        'a list, such as ["python", "model.py", "{k}"]',
        None,
    )
    python: str | None = setting(
        "A Python function that takes an array of the parameters, in their order, and returns the outputs.",
        'a file and a function, as in "model.py:simulate"',
        None,
        pattern=r".+\.py:\w+$",
    )
    umbridge: str | None = setting(
        "The address of a UM-Bridge server.",
        "a URL in quotes, starting with http",
        None,
        pattern="^https?://",
    )
    templates: dict[str, str] = setting(
        "With `command`: the program's input files, each with the template that it is filled from.",
        'a table such as { "input.txt" = "input.template" }',
        {},
    )
    output_file: str | None = setting(
        "With `command`: the file that holds the outputs. Without it, they are what the program prints.",
        FILE,
        None,
    )
    output_column: str | int | None = setting(
        "With `command`: the column that holds the outputs, if they come as a table.", COLUMN, None
    )
    model: str | None = setting(
        "With `umbridge`: the model to use, if the server offers several.", "a name, in quotes", None
    )
    config: dict[str, Any] = setting(
        "With `umbridge`: settings that go to the model with each run.", "a table", {}
    )
    timeout: float | None = setting(
        "The time limit of one run of a program, of a server, or of a function on local workers.",
        "a positive number of seconds",
        None,
        gt=0,
    )
    version: str | None = setting(
        "Your own name for this state of the simulator. Runs of different versions are never mixed.",
        "a text, in quotes",
        None,
    )


class DataSettings(TableSource):
    """The measurements. The simulator gives one output for each data row, gaps included, in the same order."""

    file: str = setting("The table of measurements: CSV, TSV, text separated by spaces, or xlsx.", FILE)
    column: str | int | list[str | int] = setting(
        "The measured column. With a list, the simulator gives one whole column after another.",
        f"{COLUMN}, or a list of those",
    )
    sigma: float | str | list[float | str] | None = setting(
        "The standard deviation of the measurement errors. When it is left out, one is inferred for each column.",
        "a positive number, or a column's name, or a list with one of those for each column",
        None,
    )
    x: str | int | None = setting(
        "The column that the data are plotted against. If a program's table has it too, the rows are matched by it.",
        COLUMN,
        None,
    )


class StudyRun(RunSettings):
    """How the calibration is carried out. The whole table may be left out."""

    runs: int = setting(
        "The most simulator runs, counting stored ones and the check's.",
        "a whole number of at least 5",
        1000,
        ge=5,
    )
    workers: int | None = setting(
        "How many runs are made at once. By default it is one, or all that the scheduler has room for.",
        "a whole number of at least 1",
        None,
        ge=1,
    )
    sampler: Literal["auto", "dram", "nuts", "smc"] = setting(
        "The method that draws from the posterior.", '"auto", "dram", "nuts" or "smc"', "auto"
    )
    draws: int = setting("The draws in each of four chains.", "a whole number of at least 10", 1000, ge=10)
    exact: int = setting(
        "Run the simulator on this many draws, and correct the posterior by them.", "a whole number", 0, ge=0
    )
    scheduler: str | None = setting(
        "The Dask cluster that makes the runs.", "a Dask scheduler's address, in quotes", None
    )


class StudyFile(Document):
    simulator: SimulatorSettings
    parameters: dict[str, Any] = Field(
        title='Each key is a parameter. `name = [low, high]` gives it a uniform prior, `name = [low, high, "log"]` '
        "a prior that is uniform in its logarithm, and `name = 2.5` fixes it."
    )
    data: DataSettings
    run: StudyRun = StudyRun()
