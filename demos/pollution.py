"""Trace a steady leak into a river from the concentrations at a grid of sensors.

The leak lies somewhere upstream of them. The readings are those of an exact plume, with 2% of noise.
An L1 cost keeps the recovered source small in extent.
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

river = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, -100], [600, 300]], [90, 60])
transport = fc.Elliptic(
    river,
    diffusion=MIXING,
    advection=[SPEED, 0],
    boundary={"all": {"neumann": 0}, "xmin": {"dirichlet": 0}},
    stabilization="supg",
)

points = np.array([(x, y) for x in (230, 280, 380, 500) for y in np.linspace(30, 210, 10)])
decay = SPEED / (2 * MIXING)
offsets = points - LEAK
plume = np.exp(decay * offsets[:, 0]) * scipy.special.k0(decay * np.linalg.norm(offsets, axis=1))
readings = DISCHARGE / (2 * np.pi * MIXING) * plume * np.random.default_rng(0).normal(1, 0.02, len(points))

source = fc.Control(space="constant", on=lambda x: x[0] < 200, lower=0, l1=1e-4, l2=1e-4)
solution = fc.Problem(transport, fc.Sensors(points=points, values=readings), source).solve()
solution.save("out/pollution")
total = solution.summary()["control"]["integral"]
if river.comm.rank == 0:
    print(f"discharge {total:.3g}, and truly {DISCHARGE}")
