"""The keys of a study file."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from pymc_ext.study.settings import (
    Document,
    RunSettings,
    Section,
    TableSource,
)

COLUMN = "a column's name in quotes, or its number counting from 1"


class SimulatorSettings(Section):
    command: list[str | int | float] | None = Field(
        None, description='a list, such as ["python", "model.py", "{k}"]'
    )
    python: str | None = Field(
        None, pattern=r".+\.py:\w+$", description='a file and a function, as in "model.py:simulate"'
    )
    umbridge: str | None = Field(
        None, pattern="^https?://", description="a URL in quotes, starting with http"
    )
    templates: dict[str, str] = Field({}, description='a table such as { "input.txt" = "input.template" }')
    output_file: str | None = Field(None, description="a file's name, in quotes")
    output_column: str | int | None = Field(None, description=COLUMN)
    model: str | None = Field(None, description="a name, in quotes")
    config: dict[str, Any] = Field({}, description="a table")
    timeout: float | None = Field(None, gt=0, description="a positive number of seconds")
    version: str | None = Field(None, description="a text, in quotes")


class DataSettings(TableSource):
    file: str = Field(description="a file's name, in quotes")
    column: str | int | list[str | int] = Field(description=f"{COLUMN}, or a list of those")
    sigma: float | str | None = Field(None, description="a positive number, or a column's name")
    x: str | int | None = Field(None, description=COLUMN)


class StudyRun(RunSettings):
    sampler: Literal["auto", "dram", "nuts", "smc"] = Field(
        "auto", description='"auto", "dram", "nuts" or "smc"'
    )
    draws: int = Field(1000, ge=10, description="a whole number of at least 10")
    exact: int = Field(0, ge=0, description="a whole number")
    scheduler: str | None = Field(None, description="a Dask scheduler's address, in quotes")


class StudyFile(Document):
    simulator: SimulatorSettings
    parameters: dict[str, Any]
    data: DataSettings
    run: StudyRun = StudyRun()
