"""Steady flow in a valley's confined aquifer, by MODFLOW 6. Rain feeds it, and a river in the west drains it."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

ROWS, COLUMNS, CELL = 20, 36, 100.0
FOLDER = Path(__file__).parent
POINTS = pd.read_csv(FOLDER / "points.csv").iloc[:, 1:].to_numpy()
WELLS = pd.read_csv(FOLDER / "heads.csv")
# The new well, and the spring that it may dry up, as (x, y).
PUMP, SPRING = (2250, 1050), (2850, 650)

# Simple kriging carries the logarithms at the pilot points to the cells.
CENTRES = CELL * (np.indices((ROWS, COLUMNS)).reshape(2, -1).T[:, ::-1] + 0.5)
KRIGING = np.linalg.solve(*(np.exp(-cdist(POINTS, places) / 1000) for places in (POINTS, CENTRES))).T


def cell(x, y):
    """The layer, row and column."""
    return f"1 {int(y // CELL) + 1} {int(x // CELL) + 1}"


def blocks(**named):
    """An input file. A digit at the end of a block's name is its number."""
    heads = (name.replace("_", " ") for name in named)
    return "".join(
        f"BEGIN {head}\n{body}\nEND {head.split()[0]}\n"
        for head, body in zip(heads, named.values(), strict=True)
    )


def input_files(conductivity, pumping):
    places = [*WELLS.iloc[:, 1:3].to_numpy(), SPRING]
    packages = "\n".join(
        f"{kind.upper()}6 {kind}" for kind in ("dis", "ic", "npf", "riv", "rch", "wel", "obs")
    )
    values = "\n".join(" ".join(f"{k:.12e}" for k in row) for row in conductivity.reshape(ROWS, COLUMNS))
    return {
        "mfsim.nam": blocks(
            timing="TDIS6 tdis", models="GWF6 nam valley", exchanges="", solutiongroup_1="IMS6 ims valley"
        ),
        "tdis": blocks(dimensions="NPER 1", perioddata="1 1 1"),
        "ims": blocks(
            nonlinear="OUTER_DVCLOSE 1e-7\nOUTER_MAXIMUM 50",
            linear="INNER_DVCLOSE 1e-8\nINNER_RCLOSE 1e-6\nINNER_MAXIMUM 300",
        ),
        "nam": blocks(packages=packages),
        "dis": blocks(
            dimensions=f"NLAY 1\nNROW {ROWS}\nNCOL {COLUMNS}",
            griddata=f"DELR\nCONSTANT {CELL}\nDELC\nCONSTANT {CELL}\nTOP\nCONSTANT 0\nBOTM\nCONSTANT -40",
        ),
        "ic": blocks(griddata="STRT\nCONSTANT 25"),
        "npf": blocks(griddata=f"ICELLTYPE\nCONSTANT 0\nK\nINTERNAL\n{values}"),
        "riv": blocks(
            dimensions=f"MAXBOUND {ROWS}",
            period_1="\n".join(f"1 {row + 1} 1 {20 + 0.05 * row} 500 0" for row in range(ROWS)),
        ),
        "rch": blocks(options="READASARRAYS", period_1="RECHARGE\nCONSTANT 4e-4"),
        "wel": blocks(dimensions="MAXBOUND 1", period_1=f"{cell(*PUMP)} {-pumping}"),
        "obs": blocks(
            options="DIGITS 12",
            continuous_FILEOUT_heads="\n".join(f"h{i} HEAD {cell(*place)}" for i, place in enumerate(places)),
        ),
    }


def simulate(x):
    """`x` has the conductivity at each pilot point, in m/d, and then the pumping rate, in m³/d."""
    conductivity = 10 * np.exp(KRIGING @ np.log(x[:-1] / 10))
    with tempfile.TemporaryDirectory() as name:
        for file, text in input_files(conductivity, x[-1]).items():
            (Path(name) / file).write_text(text)
        subprocess.run(["mf6"], cwd=name, check=True, capture_output=True)
        heads = np.loadtxt(Path(name) / "heads", delimiter=",", skiprows=1)[1:]
    return {"well": WELLS["well"], "head (m)": heads[:-1], "spring (m)": heads[-1:]}
