"""Heat the unit cube towards 1/2 + x, under a cap on its temperature. Prints the figures as JSON.

    python capped.py boundary|volume|heaters CELLS STEPS [KKT]

The control is constant on each facet of the top, in each cell, or on each of four heaters that share the top.
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fecontrol as fc

COST = 1e-3


def problem(kind, mesh, steps):
    x = ufl.SpatialCoordinate(mesh)
    if kind == "volume":
        control = fc.Control(space="constant", l2=COST, lower=0, upper=8)
    elif kind == "boundary":
        control = fc.Control(on="zmax", space="constant", l2=COST, lower=0, upper=6)
    else:
        strips = [ufl.conditional(abs(4 * x[0] - index - 0.5) < 0.5, 1.0, 0.0) for index in range(4)]
        control = fc.Control(on="zmax", actuators=strips, l2=COST, lower=0, upper=6)
    body = fc.Elliptic(mesh, boundary={"all": {"neumann": 0}, "zmin": {"robin": 1}})
    heat = fc.Parabolic(body, np.linspace(0, 1, steps + 1))
    cap = fc.Constraints(state_upper=0.8 if kind == "volume" else 1.2)
    return fc.Problem(heat, fc.Tracking(state=0.5 + x[0]), control, cap)


if __name__ == "__main__":
    kkt = sys.argv[4] if len(sys.argv) > 4 else "automatic"
    for cells, steps in (4, 2), map(int, sys.argv[2:4]):
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3, dolfinx.mesh.CellType.hexahedron)
        started = time.perf_counter()
        solution = problem(sys.argv[1], mesh, steps).solve(kkt=kkt, verbose=cells > 30)
        seconds = time.perf_counter() - started
    if mesh.comm.rank == 0:
        print(json.dumps(solution.summary() | {"seconds": seconds}))
