"""Six published problems with measured data, written from their equations. docs/benchmarks/data.md credits them.

Each function returns the simulator, the bounds, the measurements and their sd.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from numba import njit
from numpy.polynomial.polynomial import polyval
from scipy.integrate import odeint

# The data and the reference posteriors are not part of this repository.
FOLDER = Path(os.environ.get("PCK_PROBLEMS", Path(__file__).parents[2] / "shared" / "problems"))


def table(name):
    return pd.read_csv(FOLDER / "data" / f"{name}.csv")


def numbered(*limits):
    return {f"b{i}": pair for i, pair in enumerate(limits, 1)}


def polynomial_ratio(name, bounds, sigma):
    x, y = table(name).to_numpy().T
    upper = len(bounds) // 2 + 1
    return lambda b: polyval(x, b[:upper]) / polyval(x, [1, *b[upper:]]), bounds, y, sigma


def kirby2():
    bounds = numbered((-5, 20), (-1, 0.2), (0, 0.02), (-0.01, 0.002), (0, 1e-4))
    return polynomial_ratio("kirby2", bounds, 0.16354535131)


def thurber():
    bounds = numbered((0, 2000), (0, 5000), (0, 2500), (-200, 200), (0, 3), (0, 2), (-0.2, 0.15))
    return polynomial_ratio("thurber", bounds, 13.714600784)


def enso():
    month, pressure = table("enso").to_numpy().T

    def cycle(period, even, odd):
        angle = 2 * np.pi * month / period
        return even * np.cos(angle) + odd * np.sin(angle)

    bounds = numbered(
        (0, 30), (-10, 10), (-5, 10), (33, 100), (-10, 10), (-10, 5), (13, 33), (-5, 10), (-10, 10)
    )
    return (
        lambda b: b[0] + cycle(12, *b[1:3]) + cycle(*b[3:6]) + cycle(*b[6:]),
        bounds,
        pressure,
        2.2269642403,
    )


def solve(slope, start, times, parameters):
    """The states at `times`, by LSODA, whose adaptive steps leave a little noise in them."""
    path, report = odeint(
        slope, start, [0, *times], (parameters,), rtol=1e-7, atol=1e-11, mxstep=20_000, full_output=True
    )
    if "successful" not in report["message"]:
        raise ArithmeticError(report["message"])
    return path[1:].T


@njit(cache=True)
def _stat5(state, time, rates):
    """Two monomers, then the dimers AA, AB and BB in the cytoplasm and in the nucleus."""
    fading, export_mixed, export_alike, import_mixed, import_alike, phosphorylation = rates
    a, b = state[:2]
    formed = phosphorylation * 1.25e-7 * np.exp(-fading * time) * np.array([a * a, a * b, b * b])
    imported = np.array([import_alike, import_mixed, import_alike]) * state[2:5]
    exported = np.array([export_alike, export_mixed, export_alike]) * state[5:]
    freed = exported - formed
    monomers = np.array([2 * freed[0] + freed[1], 2 * freed[2] + freed[1]])
    return np.concatenate((monomers, formed - imported, imported - exported))


def boehm(solve=solve):
    time, *measured = table("boehm").to_numpy().T
    start, labelled = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]), 0.107

    def simulator(rates):
        a, b, aa, ab, bb = solve(_stat5, start, time, rates)[:5]
        active = np.array([2 * labelled * aa + ab, 2 * (1 - labelled) * bb + ab])
        total = active + np.array([labelled * a, (1 - labelled) * b])
        return 100 * np.append(active / total, total[0] / total.sum(axis=0))

    names = "Epo_degradation", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos"
    sigma = np.repeat([3.85261197844677, 6.59147818673419, 3.15271275648527], len(time))
    return simulator, dict.fromkeys(names, (1e-5, 1e5, "log")), np.ravel(measured), sigma


@njit(cache=True)
def _hiv(people, _time, rates):
    """The susceptible; the infected with normal, moderate and weak immunity; and those three under treatment."""
    ill, treated = people[1:4], people[4:]
    carriers = people[1:].sum()
    contagious = rates[0] * ill[0] + ill[1] + rates[2] * ill[2] + 0.04 * treated.sum()
    infection = rates[1] * contagious / people.sum() * np.exp(-rates[8] * carriers)
    # People pass along one chain: they worsen twice, are treated, and improve twice.
    onward = np.array([infection, rates[4], rates[5], rates[3], 0, rates[6], rates[7]]) * people
    arriving = np.array([1032672, onward[0], onward[1], onward[2], onward[5], onward[6], onward[3]])
    return arriving - onward - np.array([0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752]) * people


def rahman():
    year, prevalence = table("rahman").to_numpy().T

    def simulator(rates):
        people = solve(_hiv, [17940000.0, 16300, 9000, 11000, 0, 0, 0], year, rates)
        return 100 * people[1:].sum(axis=0) / people.sum(axis=0)

    ratio, rate = (0.1, 1000, "log"), (1e-4, 1, "log")
    bounds = {"normal_transmission_ratio": ratio, "moderate_transmission": rate}
    bounds |= {"weak_transmission_ratio": ratio, "weak_treatment": rate}
    changes = "normal_worsening", "moderate_worsening", "moderate_improvement", "weak_improvement"
    bounds |= dict.fromkeys(changes, rate) | {"behavioural_change": (1e-9, 1e-5, "log")}
    return simulator, bounds, prevalence, 1.0


def bruno():
    assay, species, time, measured, sigma = (column.to_numpy() for _, column in table("bruno").items())
    curves = {key: (assay == key[0]) & (species == key[1]) for key in set(zip(assay, species, strict=True))}
    starts = [f"init_{name}" for name in ("b10", "bcar1", "bcar2", "bcry", "ohb10", "zea")]
    names = [*starts, "k5", "kb1", "kb2", "kc1", "kc2", "kc4", "szea"]

    def simulator(x):
        k5, kb1, kb2, kc1, kc2, kc4, enzyme = x[6:]
        own_loss = {"b10": kb2, "ohb10": kc4}
        # For each assay: its substrate, the enzyme's activity, and the rate at which each product forms.
        assays = {
            1: ("b10", 1, {"": kb2}),
            2: ("bcar", 1, {"b10": kb1}),
            3: ("bcar", enzyme, {"b10": kb1}),
            4: ("bcry", 1, {"b10": kc1, "ohb10": kc2}),
            5: ("ohb10", 1, {"": kc4}),
            6: ("zea", enzyme, {"ohb10": k5}),
        }
        amounts = np.empty(len(time))
        for (number, name), rows in curves.items():
            substrate, activity, products = assays[number]
            t, loss = activity * time[rows], sum(products.values())
            if name == substrate:
                amounts[rows] = x[number - 1] * np.exp(-loss * t)
            else:
                slow, fast = sorted([loss, own_loss[name]])
                gap = max(fast - slow, 1e-100)
                amounts[rows] = x[number - 1] * products[name] * np.exp(-slow * t) * -np.expm1(-gap * t) / gap
        return amounts

    return simulator, dict.fromkeys(names, (1e-5, 1e3, "log")), measured, sigma


MODELS = {model.__name__: model for model in (kirby2, boehm, thurber, enso, rahman, bruno)}
