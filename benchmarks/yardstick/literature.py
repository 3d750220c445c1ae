"""Eight published models, written from their equations. docs/benchmarks/data.md credits them.

Each function returns the simulator, the bounds and the noise's sd. Some take their design, such as the times of
the measurements, from other people's tables.
"""

import numpy as np
from numba import njit
from scipy.linalg import eigvalsh_tridiagonal

from benchmarks.published import table


def rat43():
    age = table("rat43").iloc[:, 0].to_numpy()
    bounds = {"b1": (50, 2000), "b2": (-10, 30), "b3": (0.01, 10, "log"), "b4": (0.01, 100, "log")}
    return lambda b: b[0] * np.exp(-np.logaddexp(0, b[1] - b[2] * age) / b[3]), bounds, 28.262414662


def mgh17():
    time, size, rate = 10.0 * np.arange(33), (0.01, 200, "log"), (1e-4, 3, "log")
    bounds = {"b1": (-10, 60), "b2": size, "minus_b3": size, "b4": rate, "b5": rate}
    return lambda b: b[0] + np.exp(-np.outer(time, b[3:])) @ [b[1], -b[2]], bounds, 1.3970497866e-3


def lanczos3():
    time, bounds = 0.05 * np.arange(24), {}
    for term in "123":
        bounds |= {f"a{term}": (0, 10), f"k{term}": (0.1, 30, "log")}
    return lambda b: np.exp(-np.outer(time, b[1::2])) @ b[::2], bounds, 2.9923229172e-5


@njit(cache=True)
def _generated_runoff(x, precipitation, temperature, demand):
    freezing, melting, capacity, wilting, shape, percolation, outlet, fast, medium, slow = x
    snow, soil, upper, lower = 0.0, 0.7 * capacity, 0.0, 10.0
    runoff = np.empty(len(precipitation))
    for day, fallen in enumerate(precipitation):
        snow += fallen
        thaw = temperature[day] - freezing
        water = 0.0 if thaw < 0 else min(snow, fallen + melting * thaw)
        snow -= water
        kept = min(water * (1 - (soil / capacity) ** shape), capacity - soil)
        soil += kept
        soil = max(soil - demand[day] * min(soil / capacity / wilting, 1.0), 0.0)
        upper += water - kept
        lower += min(upper, percolation)
        upper = max(upper - percolation, 0.0)
        drained = min(medium * upper + fast * max(upper - outlet, 0.0), upper)
        runoff[day] = drained + slow * lower
        upper, lower = upper - drained, (1 - slow) * lower
    return runoff


def hbv():
    weather = np.ascontiguousarray(table("hbv").iloc[:, 1:4].to_numpy(float).T)

    def simulator(x):
        routed = np.convolve(_generated_runoff(x, *weather), [0.32, 0.6, 0.08])
        return np.sqrt(routed[122:-2])

    bounds = {"TT": (-3, 3), "CFMAX": (0.5, 10), "FC": (30, 700), "LP": (0.3, 1), "BETA": (1, 6)}
    bounds |= {"PERC": (0, 6), "UZL": (0, 100), "K0": (0.05, 0.9)}
    return simulator, bounds | {"K1": (0.01, 0.5, "log"), "K2": (0.001, 0.2, "log")}, 0.35


def refraction():
    offsets = 2.5 * np.arange(1, 49)

    def simulator(x):
        slowness, thickness = 1 / x[:4], x[4:]
        refracting = [n for n in range(4) if np.all(slowness[n] < slowness[:n])]
        intercepts = [2 * thickness[:n] @ np.sqrt(slowness[:n] ** 2 - slowness[n] ** 2) for n in refracting]
        return np.min(np.outer(offsets, slowness[refracting]) + intercepts, axis=1)

    speeds = dict.fromkeys(["v1", "v2", "v3", "v4"], (0.2, 7, "log"))
    return simulator, speeds | dict.fromkeys(["h1", "h2", "h3"], (0.5, 50, "log")), 0.5


def k2_24():
    day, _, error = table("k2_24").to_numpy().T

    def orbit(period, even, odd):
        phase = 2 * np.pi * (day - 2415) / period
        return even * np.cos(phase) + odd * np.sin(phase)

    bounds = dict.fromkeys(["offset", "P1", "A1", "B1", "P2", "A2", "B2"], (-20, 20))
    bounds |= {"P1": (3, 30, "log"), "P2": (30, 200, "log")}
    return lambda x: x[0] + orbit(*x[1:4]) + orbit(*x[4:]), bounds, np.hypot(error, 3)


def shear():
    def frequencies(k):
        return 6.6 * np.sqrt(eigvalsh_tridiagonal(k + np.append(k[1:], 0), -k[1:]))

    return frequencies, {f"k{storey}": (0.1, 3) for storey in range(1, 7)}, 0.003 * frequencies(np.ones(6))


def theoph():
    dose, hours = (column.reshape(12, 11) for column in table("theoph").to_numpy().T[1:3])

    def simulator(x):
        absorption, elimination, volume = x.reshape(12, 3).T[:, :, None]
        curves = (np.exp(-elimination * hours) - np.exp(-absorption * hours)) / (1 - elimination / absorption)
        return np.ravel(dose / volume * curves)

    bounds = {}
    for i in range(1, 13):
        bounds |= {f"ka{i}": (0.3, 30, "log"), f"ke{i}": (0.003, 0.29, "log"), f"V{i}": (0.05, 5, "log")}
    return simulator, bounds, 0.7
