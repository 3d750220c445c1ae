"""Models of our own: six rough ones, six with several modes, and a smooth one.

Each function returns the simulator, the bounds and the noise's sd.
"""

import numpy as np
from numba import njit


@njit(cache=True)
def _slider(x):
    static, kinetic_share, stiffness, creep, gain = x
    position, forces = 0.0, np.empty(60)
    for step in range(len(forces)):
        pulled = 0.05 * (step + 1)
        position += creep * (pulled - position)
        if stiffness * (pulled - position) > static:
            position = pulled - kinetic_share * static / stiffness
        forces[step] = gain * stiffness * (pulled - position)
    return forces


def stick_slip():
    """A block on a spring, which slips at once whenever the force exceeds static friction."""
    bounds = {"static": (0.5, 2), "kinetic_share": (0.3, 0.9), "stiffness": (0.5, 2, "log")}
    return _slider, bounds | {"creep": (0.001, 0.05, "log"), "gain": (0.8, 1.2)}, 0.08


@njit(cache=True)
def _room(x):
    loss, power, target, band, lag = x
    room, radiator, heating, readings = 15.0, 0.0, True, np.empty(48)
    for step in range(4 * len(readings)):
        heating = room < target + (band if heating else -band)
        radiator += (power * heating - radiator) / lag
        room += radiator - loss * (room - 8 - 5 * np.sin(step / 30))
        readings[step // 4] = room
    return readings


def thermostat():
    """A room whose heating is switched with hysteresis. A weak heater never switches off."""
    bounds = {"loss": (0.003, 0.03, "log"), "power": (0.05, 0.4, "log"), "target": (18, 23)}
    return _room, bounds | {"band": (0.5, 2), "lag": (2, 20, "log")}, 0.3


@njit(cache=True)
def _bars(x):
    hardening, breaking = x[4:]
    forces = np.zeros(60)
    for modulus, strength, limit in ((x[0], x[1], np.inf), (x[2], x[3], breaking)):
        plastic = travelled = 0.0
        for step in range(len(forces)):
            strain = (0.3 + step / 30) * np.sin(step / 3)
            relative = modulus * (strain - plastic - hardening * plastic)
            flow = max(abs(relative) - strength, 0.0) / (modulus * (1 + hardening))
            plastic, travelled = plastic + np.sign(relative) * flow, travelled + flow
            forces[step] += modulus * (strain - plastic) * (travelled < limit)
    return forces


def plasticity():
    """Two bars under a growing cyclic strain. Either may never yield, and the second may break."""
    bounds = {"E1": (0.5, 2), "yield1": (0.3, 3, "log"), "E2": (2, 5), "yield2": (1, 10, "log")}
    return _bars, bounds | {"hardening": (0, 0.3), "breaking": (1, 20, "log")}, 0.1


@njit(cache=True)
def _cell(x):
    leak, gain, threshold, reset, adaptation, recovery = x
    voltage, fatigue, trace = 0.0, 0.0, np.empty(50)
    for step in range(3 * len(trace)):
        voltage += gain * (0.5 + np.sin(step / 17) ** 2) - leak * voltage - fatigue
        fatigue *= 1 - recovery
        if voltage > threshold:
            voltage, fatigue = reset, fatigue + adaptation
        trace[step // 3] = voltage
    return trace


def neuron():
    """A leaky integrate-and-fire cell with adaptation. If it never fires, four parameters do nothing."""
    bounds = {"leak": (0.01, 0.05, "log"), "gain": (0.015, 0.05), "threshold": (0.8, 1.5), "reset": (0, 0.5)}
    return _cell, bounds | {"adaptation": (0, 0.02), "recovery": (0.01, 0.2, "log")}, 0.08


@njit(cache=True)
def _ponds(x):
    catchment, crest, seepage, start, pump, outlet = x
    first, second, pumping, levels = 0.2, 0.2, False, np.empty((2, 40))
    for step in range(80):
        first += catchment * max(np.sin(step / 4) + np.sin(step / 9), 0.0) - seepage * first
        spill = max(first - crest, 0.0)
        pumping = second > (0.5 * start if pumping else start)
        first, second = first - spill, max(second + spill - pump * pumping - outlet * second, 0.0)
        levels[:, step // 2] = first, second
    return levels.ravel()


def ponds():
    """One pond spills into another, whose pump starts at one level and stops at a lower one."""
    bounds = {"catchment": (0.05, 0.3), "crest": (0.5, 2), "seepage": (0.01, 0.1, "log"), "start": (0.5, 2)}
    return _ponds, bounds | {"pump": (0.05, 0.3), "outlet": (0.005, 0.05, "log")}, 0.08


@njit(cache=True)
def _outbreak(x):
    contact, recovery, ill, trigger, effect, duration = x
    well, closed_until, cases = 1.0, 0.0, np.empty(50)
    for day in range(2 * len(cases)):
        if ill > trigger and day >= closed_until:
            closed_until = day + duration
        new = contact * (1 - effect * (day < closed_until)) * well * ill
        well, ill = well - new, ill + new - recovery * ill
        cases[day // 2] = np.sqrt(new)
    return cases


def lockdown():
    """An epidemic in which contacts are cut for whole days whenever prevalence passes a trigger."""
    bounds = {"contact": (0.2, 0.5), "recovery": (0.08, 0.18), "seed": (1e-4, 3e-3, "log")}
    return _outbreak, bounds | {"trigger": (0.02, 0.3, "log"), "effect": (0.2, 0.8), "days": (10, 40)}, 0.008


def two_peaks():
    """Two spectral lines with the same bounds, which can swap places."""
    axis, bounds = np.linspace(0, 1, 50)[:, None], {}
    for line in "12":
        bounds |= {f"height{line}": (0.5, 2), f"place{line}": (0.1, 0.9), f"width{line}": (0.04, 0.15)}
    return lambda x: np.exp(-0.5 * ((axis - x[1::3]) / x[2::3]) ** 2) @ x[::3], bounds, 0.04


def aliased():
    """A wave that is sampled almost evenly, and too slowly for the higher frequencies."""
    time = np.arange(16) + 0.004 * np.sin(np.arange(16) ** 2)
    bounds = {"size": (0.5, 2), "frequency": (0.1, 0.9), "level": (-1, 1), "decay": (0.1, 0.5)}
    return lambda x: x[0] * np.exp(-x[3] * time) * np.cos(2 * np.pi * x[1] * time) + x[2], bounds, 0.05


def epicentre():
    """Arrival times at stations that stand almost in a line, and so hardly tell one side from the other."""
    along = np.linspace(-5, 5, 10)
    across = 0.03 * np.cos(2 * along)
    bounds = {"east": (-4, 4), "north": (-4, 4), "time": (-1, 1), "speed": (1, 3)}
    return lambda x: x[2] + np.hypot(along - x[0], across - x[1]) / x[3], bounds, 0.03


def flip_flop():
    """A drug's concentration stays the same if absorption and elimination swap, and the volume follows."""
    hours, rate = np.geomspace(0.25, 24, 14), (0.05, 3, "log")

    def simulator(x):
        slow, fast = sorted(x[:2])
        gap = max(fast - slow, 1e-100)
        return -10 * x[0] / x[2] * np.exp(-slow * hours) * np.expm1(-gap * hours) / gap

    return simulator, {"absorption": rate, "elimination": rate, "volume": (0.3, 10, "log")}, 0.05


def thin_film():
    """A film's reflectance in a narrow band, which several orders of interference fit."""
    wavelength = np.linspace(0.58, 0.62, 20)

    def simulator(x):
        top, bottom = (1 - x[1]) / (1 + x[1]), (x[1] - 3.9) / (x[1] + 3.9)
        wave = bottom * np.exp(-4j * np.pi * x[1] * x[0] / wavelength)
        return x[2] * np.abs((top + wave) / (1 + top * wave)) ** 2

    return simulator, {"thickness": (0.1, 0.8), "index": (1.3, 1.8), "gain": (0.9, 1.1)}, 0.004


def robot_arm():
    """The path of a two-link arm's tip while its shoulder turns. The elbow may point either way."""
    turn = np.linspace(0, 1, 10)

    def simulator(x):
        tip = np.exp(1j * (x[0] + x[3] * turn)) * (1 + x[2] * np.exp(1j * x[1]))
        return np.append(tip.real, tip.imag)

    bounds = {"shoulder": (-1.5, 1.5), "elbow": (-2.5, 2.5), "forearm": (0.78, 0.82), "sweep": (0.5, 2)}
    return simulator, bounds, 0.02


def adsorption():
    """Langmuir's isotherm at three temperatures, with linear uptake beside it."""
    pressure, coldness = np.geomspace(0.02, 20, 10), np.array([[-0.5], [0], [0.5]])

    def simulator(x):
        load = x[1] * np.exp(x[2] * coldness) * pressure
        return np.ravel(x[0] * load / (1 + load) + x[3] * pressure)

    bounds = {"capacity": (0.5, 5), "affinity": (0.03, 30, "log"), "heat": (0.5, 4), "uptake": (0, 0.1)}
    return simulator, bounds, 0.04
