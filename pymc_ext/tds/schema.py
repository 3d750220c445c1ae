"""The keys of an experiment file."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from pymc_ext.study import Document, RunSettings, Section, TableSource


def _needed(example: str) -> Any:
    return Field(description=f'a quantity such as "{example}"')


class Material(Section):
    diffusivity: Any = _needed("7.23e-8 m^2/s")
    activation_energy: Any = _needed("5.69 kJ/mol")
    lattice_sites: Any = _needed("8.47e5 mol/m^3")
    density: Any = None


class Specimen(Section):
    thickness: Any = _needed("6.3 mm")
    initial_concentration: Any = _needed("0.06 mol/m^3")
    start_temperature: Any = _needed("293.15 K")
    rest: Any = "0 s"
    isotope: Any = "H"


class SpectrumSettings(TableSource):
    file: str | None = Field(None, description="a file's name, in quotes")
    data: Any = None
    heating_rate: Any = Field(description='a quantity such as "200 K/h"')
    units: list[str] | None = Field(
        None, min_length=2, max_length=2, description='two units, such as ["K", "wppm/s"]'
    )
    columns: list[str | int] | None = Field(
        None, min_length=2, max_length=2, description="two names or numbers"
    )
    end_temperature: Any = None
    sigma: Any = None


class Traps(Section):
    count: int | list[int] = Field(description="a whole number, or a list of those to compare")
    binding_energy: Any = Field(description='a range such as ["30 kJ/mol", "120 kJ/mol"]')
    density: Any = Field(description='a range such as ["0.1 mol/m^3", "30 mol/m^3"]')


class Errors(Section):
    correlated: bool = Field(False, description="true or false")


class Conditions(Document):
    material: Material
    specimen: Specimen


class ExperimentFile(Conditions):
    spectrum: list[SpectrumSettings] = Field(
        min_length=1, description="one or more tables, each headed [[spectrum]]"
    )
    traps: Traps
    errors: Errors = Errors()
    run: RunSettings = RunSettings()
