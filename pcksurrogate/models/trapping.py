"""Diffusion through a plate with traps, which may fill and empty at a finite rate.

With c the lattice's concentration, and θ the filled share of a trap's n sites,

    d/dt (c + Σ n θ) = D d²c/dx² + source,        dθ/dt = p (a c (1 − θ) − θ).

A trap whose release rate p is infinite is in Oriani's equilibrium, θ = a c / (1 + a c).

The method is finite volumes with variable-step BDF2. Each θ is eliminated, so that Newton's system is
tridiagonal. The grids are given, so the result is smooth in the parameters. What is carried from step to
step is each cell's total, exactly as the last linear system balanced it, so hydrogen is conserved to rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcksurrogate._support import compiled
from pcksurrogate.space import Array

# Newton's method stops when its linear model misplaces less than this share of the hydrogen.
TOLERANCE = 1e-10
# It may take this many steps, and this many more for each cell, since a front moves one cell in a few steps.
MOST_STEPS = 100, 12
# Smaller numbers are taken for zero. The processor is very slow near its own limit.
TINY = 1e-200


class Schedule(NamedTuple):
    """What holds during a step of each of the (t,) `durations`. The first is 0, and stands for the start.

    `affinities` and `releases` are the (t, traps) a and p. `held` is the (t, 2) concentration at which the front
    and the back are held. Where it is NaN, that face loses `recombination` times the square of its own.
    Implanted atoms arrive at the rate `sources`, and stop at `depths`.
    """

    durations: Array
    diffusivities: Array
    affinities: Array
    releases: Array
    held: Array
    recombination: Array
    sources: Array
    depths: Array


@dataclass(frozen=True)
class Solution:
    """The (t, 2) `fluxes` out of the front and the back.

    A detailed one has, for each unit of area, the (t,) `totals` and the (t, 1 + traps) `contents` of the lattice
    and of each trap. It also has their (1 + traps, cells) concentrations at one moment, as the `profile`.
    """

    fluxes: Array
    totals: Array
    contents: Array
    profile: Array


def solve(
    schedule: Schedule,
    edges: Array,
    mirrored: bool,
    sites: Array,
    start: float,
    filled: Array,
    moment: int = -1,
) -> Solution:
    """March from the concentration `start`, with these (traps, cells) `sites` and (traps,) `filled` shares.

    If the plate is `mirrored`, the cells' `edges` end at its middle. Name the step of a `moment` to get the
    details. If Newton's method fails, the fluxes are NaN from there on.
    """
    fluxes, totals, contents, profile = _march(
        *schedule, edges, bool(mirrored), sites, float(start), filled, moment
    )
    if mirrored:
        fluxes[:, 1] = fluxes[:, 0]
    return Solution(fluxes, (1 + mirrored) * totals, (1 + mirrored) * contents, profile)


@compiled(reorders=True)
def _store(
    c: Array, sites: Array, affinities: Array, kept: Array, shares: Array, stored: Array, slope: Array
) -> None:
    """Each trap's filled `shares`, and each cell's total with its slope by c. A trap has `kept` some from before.

    Below zero, where a step may overshoot, the total goes on in a straight line.
    """
    for i in range(len(c)):
        stored[i], slope[i] = max(c[i], 0.0), 1.0
    for trap in range(len(affinities)):
        affinity, own, old, new = affinities[trap], sites[trap], kept[trap], shares[trap]
        for i in range(len(c)):
            drive = affinity * max(c[i], 0.0)
            empty = 1.0 / (1.0 + drive)
            new[i] = (old[i] + drive) * empty
            stored[i] += own[i] * new[i]
            slope[i] += own[i] * affinity * empty * (1.0 - old[i]) * empty
    for i in range(len(c)):
        stored[i] += slope[i] * min(c[i], 0.0)


@compiled(reorders=True)
def _outflow(c: float, link: float, held: float, recombination: float) -> tuple[float, float]:
    """The flux out of a face beside a cell at c, and its slope by c. `link` is the half cell's conductance."""
    if not np.isnan(held):
        return link * (c - held), link
    speed = recombination * 2 * abs(c) / (1 + np.sqrt(1 + 4 * recombination * abs(c) / link))
    return speed * c / (1 + speed / link), 2 * speed / (1 + 2 * speed / link)


@compiled()
def _balance(own: Array, links: Array, rate: float, right: Array, ratio: Array, c: Array) -> None:
    """Solve ``own c + rate × (the flows to both neighbours) = right``.

    This is Thomas's algorithm without a subtraction, which cells a million times apart in size would spoil.
    """
    inward, carried = 0.0, 0.0
    for i in range(len(c)):
        link, ground = rate * links[i], own[i] + inward
        pivot = 1 / (ground + link)
        gathered = right[i] + carried
        gathered = gathered if abs(gathered) > TINY else 0.0
        ratio[i], c[i] = link * pivot, gathered * pivot
        inward, carried = ground * ratio[i], gathered * ratio[i]
    for i in range(len(c) - 2, -1, -1):
        c[i] += ratio[i] * c[i + 1]


@compiled(allocates=True, reorders=True)
def _march(
    durations: Array,
    diffusivities: Array,
    affinities: Array,
    releases: Array,
    held: Array,
    recombination: Array,
    sources: Array,
    depths: Array,
    edges: Array,
    mirrored: bool,
    sites: Array,
    start: float,
    filled: Array,
    moment: int,
) -> tuple[Array, Array, Array, Array]:
    cells, traps, faces = len(edges) - 1, len(sites), 1 if mirrored else 2
    widths, centres, links = edges[1:] - edges[:-1], (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    links[:-1] = 1 / (centres[1:] - centres[:-1])
    c, earlier_c, new_c = np.full(cells, start), np.full(cells, start), np.empty(cells)
    stored, slope, history, own, right, ratio = np.empty((6, cells))
    shares, kept, step_affinities = np.empty((traps, cells)), np.zeros((traps, cells)), np.empty(traps)
    total = c.copy()
    for trap in range(traps):
        shares[trap] = filled[trap]
        total += sites[trap] * filled[trap]
    earlier_total, earlier_shares = total.copy(), shares.copy()
    fluxes, totals, outflows = np.zeros((len(durations), 2)), np.zeros(len(durations)), np.zeros((2, 2))
    contents, profile = np.zeros((len(durations) * (moment >= 0), 1 + traps)), np.zeros((1 + traps, cells))
    for step in range(len(durations)):
        if step:
            dt = durations[step]
            growth = dt / durations[step - 1] if step > 1 else 0.0
            if growth > 2.0:  # BDF2 is unstable after so sudden a change; take one Euler step.
                growth = 0.0
            lag, span = growth * growth / (1 + 2 * growth), dt * (1 + growth) / (1 + 2 * growth)
            for i in range(cells):
                history[i] = widths[i] * (total[i] + lag * (total[i] - earlier_total[i]))
                earlier_total[i] = total[i]
                trend = min(max(c[i] / earlier_c[i], 0.5), 2.0) if earlier_c[i] > 0 else 1.0
                earlier_c[i] = c[i]
                c[i] = max(c[i] * (1 + min(growth, 1.0) * (trend - 1)), 0.0)
            if sources[step]:
                # Shared between two cells so that its mean depth is right.
                below = min(max(np.searchsorted(centres, depths[step]) - 1, 0), cells - 2)
                beyond = min(max((depths[step] - centres[below]) * links[below], 0.0), 1.0)
                history[below] += span * sources[step] * (1 - beyond)
                history[below + 1] += span * sources[step] * beyond
            for trap in range(traps):
                step_affinities[trap] = affinities[step, trap]
                if releases[step, trap] < np.inf:
                    memory = 1 / (1 + span * releases[step, trap])
                    step_affinities[trap] *= span * releases[step, trap] * memory
                    now, before, remembered = shares[trap], earlier_shares[trap], kept[trap]
                    for i in range(cells):
                        # BDF2 would carry a trap that fills quickly beyond full. The total keeps the excess.
                        share = memory * min(now[i] + lag * (now[i] - before[i]), 1.0)
                        remembered[i], before[i] = share if share > TINY else 0.0, now[i]
            _store(c, sites, step_affinities, kept, shares, stored, slope)
            for _ in range(MOST_STEPS[0] + MOST_STEPS[1] * cells):
                for i in range(cells):
                    own[i] = widths[i] * slope[i]
                    right[i] = history[i] - widths[i] * (stored[i] - slope[i] * c[i])
                for face in range(faces):
                    i = face * (cells - 1)
                    link = 2 * diffusivities[step] / widths[i]
                    flux, rise = _outflow(c[i], link, held[step, face], recombination[step])
                    outflows[face, 0], outflows[face, 1] = flux - rise * c[i], rise
                    own[i] += span * rise
                    right[i] -= span * outflows[face, 0]
                _balance(own, links, span * diffusivities[step], right, ratio, new_c)
                for i in range(cells):
                    total[i] = stored[i] + slope[i] * (new_c[i] - c[i])
                    c[i] = new_c[i]
                _store(c, sites, step_affinities, kept, shares, stored, slope)
                misplaced, amount = 0.0, 0.0
                for i in range(cells):
                    misplaced += widths[i] * abs(stored[i] - total[i])
                    amount += widths[i] * abs(total[i])
                for face in range(faces):
                    i = face * (cells - 1)
                    fluxes[step, face] = outflows[face, 0] + outflows[face, 1] * c[i]
                    if np.isnan(held[step, face]):
                        link = 2 * diffusivities[step] / widths[i]
                        error = (
                            _outflow(c[i], link, held[step, face], recombination[step])[0]
                            - fluxes[step, face]
                        )
                        misplaced += span * abs(error)
                        amount += span * abs(fluxes[step, face])
                if misplaced <= TOLERANCE * amount + TINY:
                    break
            else:
                fluxes[step:] = np.nan
                break
        for i in range(cells * (moment >= 0)):
            totals[step] += widths[i] * total[i]
            for part in range(1 + traps):
                amount = sites[part - 1, i] * shares[part - 1, i] if part else c[i]
                contents[step, part] += widths[i] * amount
                if step == moment:
                    profile[part, i] = amount
    return fluxes, totals, contents, profile
