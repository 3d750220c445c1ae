"""The keys of an experiment file."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator

from pymc_ext.study import Document, RunSettings, Section, TableSource, listed, setting

Faces = Literal["front", "back", "both"]
FACES = '"front", "back" or "both"'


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
    host_atoms: Any = _quantity(
        "The density of the metal's own atoms. It is needed only to convert at.fr., at.% and appm.",
        "6.3e28 1/m^3",
        None,
    )
    recombination: Any = _quantity(
        "K₀, if a face loses K₀ exp(−Eᵣ/RT) c² atoms for each unit of area and time. It may also be in m^4/mol/s. "
        "A range `[low, high]` infers it. Without it, the faces are no barrier.",
        "3e-15 m^4/s",
        None,
    )
    recombination_energy: Any = _quantity(
        "Eᵣ in the same formula. It may be negative, and is 0 by default.", "1.2 eV", None
    )


class Specimen(Section):
    """The plate, and its state before it is heated."""

    thickness: Any = _quantity("The whole thickness, from face to face.", "6.3 mm")
    initial_concentration: Any = _quantity(
        "The hydrogen in the lattice, not in the traps, before the first stage. A range `[low, high]` infers it. "
        "It is 0 by default if a stage brings hydrogen in, or a trap is `filled`.",
        "0.06 mol/m^3",
        None,
    )
    start_temperature: Any = _quantity(
        "The temperature of the rest, at which a ramp starts. Only those two need it.", "293.15 K", None
    )
    rest: Any = _quantity("The time between the last stage and the measurement.", "2700 s", "0 s")
    area: Any = _quantity(
        "The area of one face. Only a signal such as D/s or mol/s needs it.", "1.8 cm^2", None
    )
    isotope: Any = setting(
        "It converts wppm, and does not rescale the diffusivity.", '"H", "D", "T" or a molar mass', "H"
    )


class StageSettings(Section):
    """What happens before the measurement, in order. A stage with only its first two keys is a rest."""

    duration: Any = _quantity("How long it lasts.", "72 h")
    temperature: Any = _quantity("The temperature throughout.", "370 K")
    flux: Any = _quantity(
        "The atoms that are implanted through the front, less those reflected.", "2.5e19 D/m^2/s", None
    )
    depth: Any = _quantity("With `flux`: the depth at which they stop.", "4.5 nm", None)
    concentration: Any = _quantity(
        "The lattice concentration at which charging holds the `faces`. A range `[low, high]` infers it.",
        "0.05 mol/m^3",
        None,
    )
    faces: Faces | None = setting(
        "With `concentration`: the faces that are charged. By default both are.", FACES, None
    )


class SpectrumSettings(TableSource):
    """One measured spectrum. Repeat the table to fit several heating rates, or several specimens, together."""

    file: str | None = setting(
        "The table of temperatures, or with a `programme` times, and desorption rates.",
        "a file's name, in quotes",
        None,
    )
    data: Any = setting("From Python only, in place of `file`.", "a pair (temperatures, rates)", None)
    heating_rate: Any = _quantity("How fast the temperature rises.", "200 K/h", None)
    programme: Any = setting(
        "In place of `heating_rate`: times and temperatures, with straight lines between them. The data then give "
        "the time on the same clock, or the temperature if that only rises.",
        'pairs such as [["0 s", "300 K"], ["10 min", "450 K"]], or the name of a table with units in its header',
        None,
    )
    faces: Faces | None = setting(
        "The faces whose fluxes the signal adds. By default a flux is that of one face, which is refused if the faces "
        "differ, and any other signal is of both.",
        FACES,
        None,
    )
    specimen: str | None = setting(
        "Which of the traps' densities are this spectrum's.", "a name, in quotes", None
    )
    units: list[str] | None = setting(
        "The units of the temperature or time and of the rate, where the file's header does not give them.",
        'two units, such as ["K", "wppm/s"]',
        None,
        min_length=2,
        max_length=2,
    )
    columns: list[str | int] | None = setting(
        "The columns of the temperature or time and of the rate, where the file has more than two.",
        "two names or numbers",
        None,
        min_length=2,
        max_length=2,
    )
    background: Literal["constant", "linear"] | None = setting(
        "A signal of the instrument's own, which is inferred with the traps. By default there is none.",
        '"constant" or "linear"',
        None,
    )
    end_temperature: Any = _quantity("Points beyond it are left out.", "873 K", None)
    sigma: Any = _quantity(
        "The standard deviation of the errors. By default it is inferred for each spectrum.",
        "1e-5 wppm/s",
        None,
    )


class CandidateSettings(Section):
    """A spectrum that you could measure next. Repeat the table for each. Without any, other heating rates and two holds
    are ranked."""

    name: str | None = setting("What the ranking calls it.", "a text, in quotes", None, min_length=1)
    heating_rate: Any = _quantity("How fast the temperature rises.", "600 K/h", None)
    programme: Any = setting("In place of `heating_rate`.", "as in a spectrum", None)
    end_temperature: Any = _quantity(
        "By default a ramp ends at the highest temperature of the measured spectrum.", "873 K", None
    )
    specimen: str | None = setting(
        "The specimen whose first spectrum it is like. By default it is like the first of all.",
        "a name, in quotes",
        None,
    )
    sigma: Any = _quantity(
        "The standard deviation of its errors. By default it is the same share of the peak as in that spectrum.",
        "1e-5 wppm/s",
        None,
    )


class TrapSettings(Section):
    """One trap. Repeat the table for each. Give one of its two energies. A range is fitted, and one value is fixed."""

    binding_energy: Any = setting(
        "The prior is uniform in it.", 'a quantity, or a range such as ["30 kJ/mol", "120 kJ/mol"]', None
    )
    detrapping_energy: Any = setting(
        "The binding energy plus the lattice's `activation_energy`.",
        'a quantity, or a range such as ["1.2 eV", "1.8 eV"]',
        None,
    )
    density: Any = setting(
        "Its sites in a unit of volume. The prior is uniform in the logarithm. A table, as in `{ A = ..., B = ... }`, "
        "gives each specimen its own.",
        'a quantity, or a range such as ["0.1 mol/m^3", "30 mol/m^3"]',
    )
    depth: Any = _quantity(
        "The depth below the front at which its sites end. By default they are uniform.", "2.5 um", None
    )
    edge: Any = _quantity(
        "It smooths that end, to the density over 1 + exp((x − depth)/edge).", "0.5 um", None
    )
    detrapping_prefactor: Any = _quantity(
        "p₀, which turns kinetics on. Without it the trap is in equilibrium.", "1e13 1/s", None
    )
    trapping_prefactor: Any = _quantity(
        "k₀, which is p₀ by default. In m^3/s it is k₀ over `lattice_sites`.", "1e13 1/s", None
    )
    filled: float | None = setting(
        "With kinetics: the share of its sites that is filled at the very start.",
        "a number from 0 to 1",
        None,
        ge=0,
        le=1,
    )


class Traps(TrapSettings):
    """Traps that are alike, and may be counted. It takes the keys of `[[trap]]` too, and may stand beside those."""

    count: int | list[int] = setting(
        "How many of these there are. There may be 8 traps in all.",
        "a whole number, or a list of those to compare",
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
    refinement: int = setting(
        "How many times finer than usual the solver's grids are. A warning says when to raise it.",
        "a whole number from 1 to 16",
        1,
        ge=1,
        le=16,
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
    stage: list[StageSettings] = Field([], description="tables that are each headed [[stage]]")


class ExperimentFile(Conditions):
    spectrum: list[SpectrumSettings] = Field(
        min_length=1, description="one or more tables, each headed [[spectrum]]"
    )
    trap: list[TrapSettings] = Field([], description="tables that are each headed [[trap]]")
    traps: Traps | None = None
    errors: Errors = Errors()
    candidate: list[CandidateSettings] = Field([], description="tables that are each headed [[candidate]]")
    run: ExperimentRun = ExperimentRun()

    _listed = field_validator("stage", "spectrum", "trap", "candidate", mode="before")(listed)
