"""The manual's pictures, each drawn from a real calibration."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pymc_ext as px
from docs.tools.examples import DOCS

PICTURES = DOCS / "pictures"


def of_tutorial(results: Path) -> None:
    for name in ("fit", "pair", "check"):
        shutil.copy(results / f"{name}.png", PICTURES / f"tutorial_{name}.png")
    if browser := shutil.which("chromium"):
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,430"]
        picture = f"--screenshot={PICTURES / 'tutorial_report.png'}"
        subprocess.run(
            [browser, *options, picture, (results / "report.html").as_uri()], check=True, capture_output=True
        )
    else:
        print("The picture of the report is left as it was, because Chromium is not installed.")


def of_readme() -> None:
    """The fit and the posterior of the README's example."""
    t = np.linspace(0, 4, 20)
    observed = 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, 20)
    result = px.calibrate(
        lambda x: x[0] * np.exp(-x[1] * t),
        {"a": (0, 5), "k": (0.01, 10, "log")},
        observed,
        0.05,
        random_seed=0,
    )
    a, k = (result.idata.posterior[name].to_numpy().ravel() for name in "ak")
    figure = Figure((9, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.7, 1])
    band = np.quantile(result.surrogate.predict(np.column_stack([a, k])), [0.05, 0.95], axis=0)
    left.fill_between(t, *band, alpha=0.6, label="90% of the fitted curves")
    left.errorbar(t, observed, 0.05, fmt=".", color="k", linewidth=0.8, label="measurements")
    left.set(xlabel="t", ylabel="y", title="The fit")
    left.legend(frameon=False)
    right.plot(a, k, ".", markersize=1.5, alpha=0.3)
    right.set(xlabel="a", ylabel="k", title="The posterior")
    figure.savefig(PICTURES / "example.png", dpi=100, metadata={"Software": None})


def of_stages() -> None:
    """Where each stage puts its runs, on a curved ridge."""
    result = px.calibrate(
        lambda x: [x[0], x[1] - x[0] ** 2],
        {"a": (-4, 4), "b": (-4, 8)},
        [0.3, 0],
        [0.45, 0.15],
        random_seed=0,
    )
    x, stages = (result.runs[name].to_numpy() for name in ("x", "purpose"))
    points = {stage: x[stages == stage].T for stage in set(stages)}
    points["sampling"] = np.array([result.idata.posterior[name].to_numpy().ravel() for name in "ab"])
    a, b = np.meshgrid(np.linspace(-4, 4, 500), np.linspace(-4, 8, 700))
    distance = np.hypot((a - 0.3) / 0.45, (b - a**2) / 0.15)
    figure = Figure((10, 3), layout="constrained")
    order = ("search", "refinement", "sampling", "check")
    for number, (ax, stage) in enumerate(zip(figure.subplots(1, 4), order, strict=True), 1):
        drawn = stage == "sampling"
        ax.contourf(a, b, distance, [0, 3], colors="0.85")
        ax.plot(*points[stage], ".", color="C0" if drawn else "C3", markersize=1 if drawn else 5)
        count = "no runs" if drawn else f"{points[stage].shape[1]} runs"
        ax.set(
            title=f"{number}. {stage.capitalize()}: {count}", xlabel="a", ylabel="b" if number == 1 else ""
        )
        if number > 1:
            ax.set(xlim=(-1.6, 2.1), ylim=(-0.8, 4))
    figure.savefig(PICTURES / "stages.png", dpi=100, metadata={"Software": None})
