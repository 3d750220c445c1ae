"""`pck init`: an example study or experiment, with synthetic data."""

import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np

from pcksurrogate._support import write_bytes
from pcksurrogate.errors import InputError


def write_example(folder: Path, tds: bool) -> Path:
    """Write the example's files, never over others, and return the path of its TOML file."""
    contents = _experiment() if tds else _study()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if taken := [name for name in contents if (folder / name).exists()]:
        raise InputError(
            f"{folder / taken[0]} exists already, and nothing was written. Name a new folder: pck init DIR"
        )
    for name, text in contents.items():
        write_bytes(folder / name, text.encode())
    return folder / next(iter(contents))


def _template(name: str) -> str:
    return (files("pymc_ext.cli") / "templates" / name).read_text(encoding="utf-8")


def _synthetic_table(header: str, x: np.ndarray, clean: np.ndarray, sigma: float) -> str:
    noisy = clean + sigma * np.random.default_rng(1).standard_normal(len(x))
    rows = (f"{a:g},{b:.5g}\n" for a, b in zip(x, noisy, strict=True))
    return "".join(
        ["# Synthetic data written by pck init. This is not a measurement.\n", f"{header}\n", *rows]
    )


def _study() -> dict[str, str]:
    times = 0.5 * np.arange(21)
    data = _synthetic_table("time,concentration", times, 0.3 + 1.7 * np.exp(-0.6 * times), 0.03)
    return {
        "study.toml": _template("study.toml"),
        "model.py": _template("model.py.txt"),
        "synthetic_data.csv": data,
    }


def _experiment() -> dict[str, str]:
    from pymc_ext.tds import simulate

    text, temperatures = _template("experiment.toml"), np.arange(300.0, 700.0, 5.0)
    settings = tomllib.loads(text)
    traps = [("50 kJ/mol", "6 mol/m^3"), ("75 kJ/mol", "2.5 mol/m^3")]
    rate = simulate(
        settings["material"], settings["specimen"], traps, "200 K/h", temperatures, ("K", "wppm/s")
    )
    data = _synthetic_table("temperature (K),rate (wppm/s)", temperatures, rate, 0.02 * rate.max())
    return {"experiment.toml": text, "synthetic_spectrum.csv": data}
