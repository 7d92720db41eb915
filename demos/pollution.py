"""Find out which of fifteen outfalls pollutes a river, from the concentrations at sensors downstream.

The readings are those of one outfall's exact plume, with 2% of noise.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.special

import fecontrol as fc

SPEED = 0.5  # m/s
MIXING = 2.0  # m²/s
LEAK = np.array([150.0, 120.0])  # m
DISCHARGE = 10.0  # g/s for each metre of depth

river = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, -100], [600, 300]], [120, 80])
transport = fc.Elliptic(
    river,
    diffusion=MIXING,
    advection=[SPEED, 0],
    boundary={"all": {"neumann": 0}, "xmin": {"dirichlet": 0}},
    stabilization="supg",
)

sensors = np.array([(x, y) for x in (280, 380, 500) for y in np.linspace(30, 210, 10)])
decay = SPEED / (2 * MIXING)
offsets = sensors - LEAK
plume = np.exp(decay * offsets[:, 0]) * scipy.special.k0(decay * np.linalg.norm(offsets, axis=1))
readings = DISCHARGE / (2 * np.pi * MIXING) * plume * np.random.default_rng(0).normal(1, 0.02, len(sensors))

outfalls = [(x, y) for x in (70, 150, 230) for y in (40, 80, 120, 160, 200)]
discharges = fc.Control(points=outfalls, lower=0)
solution = fc.Problem(transport, fc.Sensors(points=sensors, values=readings), discharges).solve()
solution.save("out/pollution")
if river.comm.rank == 0:
    for outfall, discharge in zip(outfalls, solution.amplitudes, strict=True):
        print(f"outfall at {outfall}: {discharge:.2f}")
