"""Diffusion out of a plate whose traps are in local (Oriani) equilibrium with the lattice.

With u the lattice concentration over its initial value, and x in plate thicknesses,

    d/dt [u + sum_i capacity_i a_i u / (1 + a_i u)] = D d²u/dx²,     u = 0 at the faces.

Finite volumes on half the plate, graded towards the face; variable-step BDF2; a tridiagonal
Newton solve. The grids are fixed, so the result is smooth in the parameters.
"""

import numpy as np
from numba import njit
from scipy.interpolate import CubicSpline

from pcksurrogate._support import cached_kernel
from pcksurrogate.space import Array

CELLS = 48
STEPS = 520


def graded_times(duration: float, steps: int) -> Array:
    """Times from 0 whose steps start tiny, for the initial boundary layer, and level off."""
    sizes = 1 / (1 + 2e3 * np.exp(-np.arange(steps) * max(0.075, 12 / steps)))
    # Weak traps empty in the first tenth of a ramp, which needs shorter steps than the rest.
    sizes *= np.linspace(0.5, 1.0, steps)
    return np.append(0.0, np.cumsum(sizes)) * (duration / sizes.sum())


def solve(times: Array, diffusivities: Array, affinities: Array, capacities: Array) -> tuple[Array, Array]:
    """Return the flux through one face (t,), and the plate's mean content (t, 1 + traps).

    `diffusivities` (t,) and `affinities` (t, traps) are given at `times`. The content's first
    column is the lattice; all are in units of the initial lattice concentration.
    """
    spacing = np.linspace(0, 1, CELLS + 1)
    edges = 0.5 * (0.04 * spacing + 0.96 * spacing**2)
    return _march(times, diffusivities, np.ascontiguousarray(affinities), capacities, edges)


def sample(times: Array, values: Array, wanted: Array) -> Array:
    """Interpolate a solution. The flux is infinite at time 0, so the first step stands in for it."""
    return CubicSpline(times[1:], values[1:])(np.maximum(wanted, times[1]))


@cached_kernel(njit, nogil=True, error_model="numpy", fastmath={"contract"})
def _storage(u: Array, affinities: Array, capacities: Array, stored: Array, slope: Array) -> None:
    for i in range(len(u)):
        stored[i], slope[i] = u[i], 1.0
    for trap in range(len(capacities)):
        affinity, capacity = affinities[trap], capacities[trap]
        for i in range(len(u)):
            empty = 1.0 / (1.0 + affinity * u[i])
            stored[i] += capacity * affinity * u[i] * empty
            slope[i] += capacity * affinity * empty * empty


@cached_kernel(njit, nogil=True, error_model="numpy", fastmath={"contract"})
def _march(
    times: Array, diffusivities: Array, affinities: Array, capacities: Array, edges: Array
) -> tuple[Array, Array]:
    cells = len(edges) - 1
    widths, centres = edges[1:] - edges[:-1], (edges[1:] + edges[:-1]) / 2
    # Conductance of each cell's outer edge; the mid-plane, last, passes nothing.
    links = np.zeros(cells + 1)
    links[0], links[1:cells] = 1 / centres[0], 1 / (centres[1:] - centres[:-1])
    u, earlier_u = np.ones(cells), np.ones(cells)
    stored, slope, history, ratio, update = np.empty((5, cells))
    flux, content = np.zeros(len(times)), np.zeros((len(times), 1 + len(capacities)))
    _storage(u, affinities[0], capacities, stored, slope)
    before, scale = stored.copy(), stored[0]

    for step in range(len(times)):
        if step:
            dt = times[step] - times[step - 1]
            growth = dt / (times[step - 1] - times[step - 2]) if step > 1 else 0.0
            if growth > 2.0:  # BDF2 is unstable after so sudden a change; take one Euler step.
                growth = 0.0
            lag = growth * growth / (1 + 2 * growth)
            rate = diffusivities[step] * dt * (1 + growth) / (1 + 2 * growth)
            for i in range(cells):
                history[i] = stored[i] + lag * (stored[i] - before[i])
                before[i] = stored[i]
                trend = min(max(u[i] / earlier_u[i], 0.5), 2.0) if earlier_u[i] > 0 else 1.0
                earlier_u[i] = u[i]
                u[i] *= 1 + min(growth, 1.0) * (trend - 1)
            for _ in range(200):
                _storage(u, affinities[step], capacities, stored, slope)
                # Newton's step, written for the new values and solved by Thomas's algorithm.
                carried, previous = 0.0, 0.0
                for i in range(cells):
                    pivot = 1 / (widths[i] * slope[i] + rate * (links[i] * (1 - previous) + links[i + 1]))
                    source = widths[i] * (history[i] - stored[i] + slope[i] * u[i])
                    carried = update[i] = (source + rate * links[i] * carried) * pivot
                    previous = ratio[i] = rate * links[i + 1] * pivot
                inner, settled = 0.0, True
                for i in range(cells - 1, -1, -1):
                    inner = update[i] + ratio[i] * inner
                    new = inner if inner > 1e-200 else 0.0
                    change = abs(new - u[i])
                    settled &= change <= 1e-5 * new or (change * slope[i] <= 1e-14 * scale and change < 1e-14)
                    u[i] = new
                if settled:
                    break
            _storage(u, affinities[step], capacities, stored, slope)
            flux[step] = diffusivities[step] * links[0] * u[0]
        for i in range(cells):
            content[step, 0] += 2 * widths[i] * u[i]
        for trap in range(len(capacities)):
            total = 0.0
            for i in range(cells):
                filled = affinities[step, trap] * u[i]
                total += widths[i] * filled / (1 + filled)
            content[step, 1 + trap] = 2 * capacities[trap] * total
    return flux, content
