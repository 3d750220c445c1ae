"""The keys of a study file."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator

from pymc_ext.study.settings import Document, RunSettings, Section, TableSource, listed, setting

COLUMN = "a column's name in quotes, or its number counting from 1"
FILE = "a file's name, in quotes"


class SimulatorSettings(Section):
    """What to run. Give exactly one of `command`, `python` and `umbridge`. The table may be left out if you make
    the runs yourself, with `pck ask` and `pck tell`."""

    command: list[str | int | float] | None = setting(
        "A program and its arguments, in which `{name}` stands for that parameter. No shell is used.",
        'a list, such as ["python", "model.py", "{k}"]',
        None,
    )
    python: str | None = setting(
        "A Python function that takes an array of the parameters, in their order, and returns the outputs: an array, "
        "or a dict or DataFrame of named ones.",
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
    copied: list[str] = setting(
        "With `command`: files and folders of which each run finds a copy in its own folder. They count towards the "
        "simulator's identity, and no run changes the originals.",
        'a list such as ["mesh", "materials.db"]',
        [],
        alias="copy",
    )
    output_file: str | None = setting(
        "With `command`: the file that holds the outputs. Without it, they are what the program prints.",
        FILE,
        None,
    )
    output_column: str | int | None = setting(
        "With `command`: the column that holds the outputs, if they come as a table and the data name no `output`.",
        COLUMN,
        None,
    )
    model: str | None = setting(
        "With `umbridge`: the model to use, if the server offers several.", "a name, in quotes", None
    )
    config: dict[str, Any] = setting(
        "With `umbridge`: settings that go to the model with each run.", "a table", {}
    )
    jacobian: bool = setting(
        "With `python`: the function returns a pair `(outputs, jacobian)`. With `umbridge`: the server is asked for "
        "the derivatives. They save most of the runs.",
        "true or false",
        False,
    )
    timeout: float | None = setting(
        "The time limit of one run of a program, of a server, or of a function.",
        "a positive number of seconds",
        None,
        gt=0,
    )
    version: str | None = setting(
        "Your own name for this state of the simulator. Runs of different versions are never mixed.",
        "a text, in quotes",
        None,
    )


class CoarseSettings(SimulatorSettings):
    """A cheap, biased version of the simulator. Give `set`, to call the simulator itself with other fixed values, or
    the keys of another simulator, or both. The table may be left out."""

    set: dict[str, Any] = setting(
        "Other values for fixed parameters, in every call of the coarse model.",
        "a table such as { cells = 10 }",
        {},
    )
    runs: int = setting(
        "The most runs of the coarse model. They do not count towards those under `[run]`.",
        "a whole number of at least 1",
        5000,
        ge=1,
    )


class ParameterSettings(Section):
    """Each key is a parameter. `name = [low, high]` gives it a uniform prior, `name = [low, high, "log"]` a prior
    that is uniform in its logarithm, and `name = 2.5` fixes it. For more, write `name = { bounds = [low, high], ... }`
    with these keys."""

    bounds: Any = setting(
        "Its range, or its fixed value. With `normal` or `lognormal` it may be left out.",
        "what would stand there alone",
        None,
    )
    normal: Any = setting(
        'A normal prior, cut off at the bounds. With it, `"log"` only says on which scale runs are placed.',
        "[mean, sd]",
        None,
    )
    lognormal: Any = setting(
        "The same for a prior that is normal in the logarithm, with an sd of ln(factor).",
        "[median, factor]",
        None,
    )
    count: Any = setting(
        "It makes the parameter a vector of this many elements, each with those bounds and that prior. They are "
        "called `name[0]`, `name[1]` and so on.",
        "a whole number",
        None,
    )
    positions: Any = setting(
        "A table with a row for each element, and its coordinates in the columns `x`, `y` and `z`. With `length`, it "
        "correlates a `normal` or `lognormal` prior as exp(−distance / length).",
        FILE,
        None,
    )
    length: Any = setting(
        "The distance over which that correlation falls to 1/e, in the unit of the first coordinate.",
        "a positive number",
        None,
    )
    correlation: Any = setting(
        "In place of `positions` and `length`: a table with the correlation of each pair of elements.",
        FILE,
        None,
    )
    unit: str | None = setting("It labels tables and plots. Nothing is converted.", "a text, in quotes", None)


class OutputSettings(Section):
    set: dict[str, Any] = setting(
        "Other values for parameters: the conditions of this table. A number changes a fixed parameter. The name of a "
        "free parameter, in quotes, gives this experiment an unknown value of its own. The simulator is called once "
        "for each distinct `set`, and all its calls at one point are one run.",
        "a table such as { temperature = 350 }",
        {},
    )
    output_x: str | int | None = setting("The simulator's own name for `x`, if it differs.", COLUMN, None)
    output_file: str | None = setting(
        "With `command`: another file of the same run, which holds this output.", FILE, None
    )
    where: dict[str, Any] = setting(
        "It picks the rows of a table in long form, in the data and in the simulator's table, wherever it has those "
        "columns.",
        'a table such as { station = "B" }',
        {},
    )
    zone: str | None = setting(
        "The time zone of the dates, of the data or of the simulator, that state none themselves.",
        'a text such as "UTC", "-04:00" or "Europe/Berlin"',
        None,
    )
    day_first: bool | None = setting(
        "Whether a date such as 03/04/2024 starts with its day, where the column itself does not show it.",
        "true or false",
        None,
    )


class DataSettings(TableSource, OutputSettings):
    """The measurements. Repeat the table for each experiment or quantity. A single one may be headed `[data]`."""

    file: str = setting("The table of measurements: CSV, TSV, text separated by spaces, or xlsx.", FILE)
    column: str | int | list[str | int] = setting(
        "The measured column. A cell such as `<0.5` or `>100` is a limit.", f"{COLUMN}, or a list of those"
    )
    name: str | None = setting(
        "It labels the plot and the noise. By default it is the column's name.",
        "a text, in quotes",
        None,
        min_length=1,
    )
    output: str | int | list[str | int] | None = setting(
        "Which of the simulator's outputs this is: a column of a program's table, or a key of what a function "
        "returns. Without it, the columns of one `set` take the outputs one after another, one for each data row, "
        "gaps included.",
        f"{COLUMN}, or a list with one for each column",
        None,
    )
    x: str | int | None = setting(
        "The column, of numbers, dates or names, that the data are plotted against. If the simulator gives it too, "
        "the rows are matched by it: by linear interpolation with `output`, and exactly without, or for names.",
        COLUMN,
        None,
    )
    sigma: float | str | list[float | str] | None = setting(
        "The standard deviation of the measurement errors. When it is left out, one is inferred for each column.",
        "a positive number, or a column's name, or a list with one of those for each column",
        None,
    )
    transform: Literal["log", "sqrt"] | None = setting(
        "Compare data and outputs by their natural logarithms or their square roots. `sigma` is on that scale too, "
        "unless it is a column with the data's unit.",
        '"log" or "sqrt"',
        None,
    )
    correlated: bool = setting(
        "Whether a share `rho` of each row's error carries over to the next. `sigma` is then the sd of the rest.",
        "true or false",
        False,
    )
    robust: bool = setting(
        "Whether the errors have heavy tails, so that outliers count for little.", "true or false", False
    )


class ForecastSettings(OutputSettings):
    """An output to predict, for which there are no data. The table may be repeated, or left out."""

    name: str | None = setting(
        "It labels the plot and the results. By default it is the output's name.",
        "a text, in quotes",
        None,
        min_length=1,
    )
    output: str | int | None = setting(
        "Which of the simulator's outputs it is. By default it is all those that have no name.", COLUMN, None
    )
    x: str | int | None = setting(
        "The simulator's column that it is plotted against. By default it is the data's.", COLUMN, None
    )
    at: Any = setting(
        "The values of `x` at which it is wanted, in the unit of the data's `x`. By default they are all those that "
        "the simulator gives in every run.",
        "a list of numbers, dates or names",
        None,
    )


class CandidateSettings(ForecastSettings):
    """A measurement that you could make next. It takes the keys of `[[forecast]]` too. The table may be repeated, or
    left out."""

    sigma: float | list[float] | None = setting(
        "The standard deviation that its errors would have. By default it is that of the data of the same output.",
        "a positive number, or a list with one for each value of `at`",
        None,
    )
    transform: Literal["log", "sqrt"] | None = setting(
        "The scale on which its errors have that size.", '"log" or "sqrt"', None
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
        "How many runs are made at once, which is also the most calls that `pck ask` gives. By default it is one, or "
        "all that the scheduler has room for.",
        "a whole number of at least 1",
        None,
        ge=1,
    )
    asynchronous: bool = setting(
        "Whether a free worker gets work at once, and no straggler is waited for. That is much quicker where run "
        "times vary, but the draws then depend on the order in which runs end.",
        "true or false",
        False,
    )
    sampler: Literal["auto", "dram", "nuts", "nutpie", "smc"] = setting(
        "The method that draws from the posterior.", '"auto", "dram", "nuts", "nutpie" or "smc"', "auto"
    )
    draws: int = setting("The draws in each of four chains.", "a whole number of at least 10", 1000, ge=10)
    exact: int = setting(
        "Run the simulator on this many draws, and correct the posterior by them.", "a whole number", 0, ge=0
    )
    previous: str | None = setting(
        "A table of runs that were made elsewhere. It has a column for each parameter, by name, and the outputs in "
        "the others, in the data's order. They count as runs, and one is repeated to see that the "
        "simulator is the same. A row without outputs is left out.",
        FILE,
        None,
    )
    scheduler: str | None = setting(
        "The Dask cluster that makes the runs.", "a Dask scheduler's address, in quotes", None
    )


class StudyFile(Document):
    simulator: SimulatorSettings | None = None
    coarse: CoarseSettings | None = None
    parameters: dict[str, Any]
    data: list[DataSettings] = Field(min_length=1, description="one or more tables, each headed [[data]]")
    forecast: list[ForecastSettings] = Field([], description="tables that are each headed [[forecast]]")
    candidate: list[CandidateSettings] = Field([], description="tables that are each headed [[candidate]]")
    run: StudyRun = StudyRun()

    _listed = field_validator("data", "forecast", "candidate", mode="before")(listed)
