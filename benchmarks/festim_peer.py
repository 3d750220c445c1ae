"""Implanted tungsten in FESTIM 2. `benchmarks.stages` runs this with the Python of FESTIM's own environment.

Its arguments are the growth of the cells and the longest step on the ramp. It prints the seconds that
solving took, without building and compiling, and then the ramp's times and fluxes, as JSON.
"""

import json
import sys
import time

import festim
import numpy as np
import ufl

GROWTH, RAMP_STEP = map(float, sys.argv[1:])
THICKNESS, HOST, IMPLANTED, RAMP, DEPTH = 5e-4, 6.3e28, 400.0, 450.0, 4.5e-9
TRAPS = [(0.87, 1.3e-3, 1.0), (1.0, 4e-4, 1.0), (1.5, 3.2e-5, 1e-6), (1.5, 8.6e-3, 1e-8)]

# Nodes lie on each end of the source and of the two shallow traps.
breaks = [1e-8, 1e-6, THICKNESS]
nodes = [np.linspace(0, 1e-8, 11)]
for start, end in zip(breaks, breaks[1:], strict=False):  # noqa: RUF007
    nodes.append(np.geomspace(start, end, int(np.log(end / start) / GROWTH) + 2)[1:])

model = festim.HydrogenTransportProblem()
model.mesh = festim.Mesh1D(np.concatenate(nodes))
plate = festim.VolumeSubdomain1D(1, [0, THICKNESS], festim.Material(D_0=4.1e-7, E_D=0.39))
front, back = festim.SurfaceSubdomain1D(1, 0), festim.SurfaceSubdomain1D(2, THICKNESS)
mobile = festim.Species("mobile")
model.subdomains, model.species, model.reactions = [plate, front, back], [mobile], []
for number, (energy, share, depth) in enumerate(TRAPS):
    model.species.append(trapped := festim.Species(f"trapped_{number}", mobile=False))

    def sites(x, share=share, depth=depth):
        return ufl.conditional(ufl.lt(x[0], depth), share * HOST, 0.0)

    empty = festim.ImplicitSpecies(sites, [trapped], f"empty_{number}")
    model.reactions.append(festim.Reaction([mobile, empty], 8.96e-17, 0.39, plate, [trapped], 1e13, energy))


def source(x, t):
    inside = ufl.And(ufl.lt(abs(x[0] - DEPTH), 0.5e-9), ufl.le(t, IMPLANTED))
    return ufl.conditional(inside, 2.5e19 / 1e-9, 0.0)


model.sources = [festim.ParticleSource(source, plate, mobile)]
model.boundary_conditions = [festim.FixedConcentrationBC(face, 0, mobile) for face in (front, back)]
model.temperature = lambda t: 293.0 + 8 * max(t - RAMP, 0.0)
model.exports = [flux := festim.SurfaceFlux(mobile, front)]
steps = festim.Stepsize(
    0.5,
    1.2,
    0.8,
    8,
    max_stepsize=lambda t: RAMP_STEP if t >= RAMP - 1e-6 else 10.0 if t < IMPLANTED else 2.0,
    milestones=[IMPLANTED, RAMP],
)
model.settings = festim.Settings(
    atol=1e10, rtol=1e-8, max_iterations=50, final_time=RAMP + 57.5, stepsize=steps
)
model.show_progress_bar = False
model.initialise()
begun = time.perf_counter()
model.run()
print(json.dumps([time.perf_counter() - begun, (np.array(flux.t) - RAMP).tolist(), list(flux.data)]))
