"""The keys of an experiment file."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from pymc_ext.study import Document, RunSettings, Section, TableSource, setting


def _quantity(meaning: str, example: str, default: Any = ...) -> Any:
    return setting(meaning, f'a quantity such as "{example}"', default)


class Material(Section):
    """The metal without its traps."""

    diffusivity: Any = _quantity("D₀ in the lattice's diffusivity, D = D₀ exp(−Q/RT).", "7.23e-8 m^2/s")
    activation_energy: Any = _quantity("Q in the same formula.", "5.69 kJ/mol")
    lattice_sites: Any = _quantity(
        "The density of the sites that hydrogen diffuses through.", "8.47e5 mol/m^3"
    )
    density: Any = _quantity("The mass density. It is needed only to convert wppm.", "7.8474 g/cm^3", None)


class Specimen(Section):
    """The plate, and its state before it is heated."""

    thickness: Any = _quantity("The whole thickness, from face to face.", "6.3 mm")
    initial_concentration: Any = _quantity(
        "The hydrogen in the lattice, not in the traps, before the rest. A range `[low, high]` infers it.",
        "0.06 mol/m^3",
    )
    start_temperature: Any = _quantity("The temperature of the rest, at which the ramp starts.", "293.15 K")
    rest: Any = _quantity("The time between charging and the ramp.", "2700 s", "0 s")
    isotope: Any = setting(
        "It converts wppm, and does not rescale the diffusivity.", '"H", "D", "T" or a molar mass', "H"
    )


class SpectrumSettings(TableSource):
    """One measured spectrum. Repeat the table to fit several heating rates with shared traps."""

    file: str | None = setting(
        "The table of temperatures and desorption rates.", "a file's name, in quotes", None
    )
    data: Any = setting("From Python only, in place of `file`.", "a pair (temperatures, rates)", None)
    heating_rate: Any = _quantity("How fast the temperature rises.", "200 K/h")
    units: list[str] | None = setting(
        "The units of the temperature and the rate, where the file's header does not give them.",
        'two units, such as ["K", "wppm/s"]',
        None,
        min_length=2,
        max_length=2,
    )
    columns: list[str | int] | None = setting(
        "The columns of the temperature and the rate, where the file has more than two.",
        "two names or numbers",
        None,
        min_length=2,
        max_length=2,
    )
    end_temperature: Any = _quantity("Points beyond it are left out.", "873 K", None)
    sigma: Any = _quantity(
        "The standard deviation of the errors. By default it is inferred for each spectrum.",
        "1e-5 wppm/s",
        None,
    )


class Traps(Section):
    """What is known of the traps beforehand."""

    count: int | list[int] = setting(
        "How many traps there are, up to 8.", "a whole number, or a list of those to compare"
    )
    binding_energy: Any = setting(
        "The prior is uniform in it.", 'a range such as ["30 kJ/mol", "120 kJ/mol"]'
    )
    density: Any = setting(
        "The prior is uniform in its logarithm.", 'a range such as ["0.1 mol/m^3", "30 mol/m^3"]'
    )


class Errors(Section):
    """The measurement errors. The whole table may be left out."""

    correlated: bool = setting(
        "Whether the errors of neighbouring points move together.", "true or false", False
    )


class ExperimentRun(RunSettings):
    """How the fits are carried out. The whole table may be left out."""

    runs: int | None = setting(
        "The most solver runs for each count. By default they are 2,000, and 1,000 more for each trap, or 2,000 "
        "more with correlated errors.",
        "a whole number of at least 5",
        None,
        ge=5,
    )
    workers: int | None = setting(
        "How many counts are fitted at once. By default it is one for each core.",
        "a whole number of at least 1",
        None,
        ge=1,
    )


class Conditions(Document):
    material: Material
    specimen: Specimen


class ExperimentFile(Conditions):
    spectrum: list[SpectrumSettings] = Field(
        min_length=1, description="one or more tables, each headed [[spectrum]]"
    )
    traps: Traps
    errors: Errors = Errors()
    run: ExperimentRun = ExperimentRun()
