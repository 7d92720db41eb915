"""The time to a given accuracy of the objective, as JSON. `seconds` runs from the first mesh to the solution.

python accuracy.py adaptive DIMENSION TOLERANCE   # the L-shaped plate, or Fichera's corner
python accuracy.py uniform DIMENSION HALVINGS     # one solve on the last mesh, as if its size had been known
python accuracy.py step KIND CELLS DEGREE         # a sweep of the heat equation, by dG(0) or dG(1)
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np

import fecontrol as fc

STEPS = 64


def corner(dimension):
    """The cube (-1, 1)^d without one orthant."""
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    cube = create(MPI.COMM_WORLD, [[-1] * dimension, [1] * dimension], [4] * dimension)
    cells = np.arange(cube.topology.index_map(dimension).size_local, dtype=np.int32)
    cube.topology.create_connectivity(dimension, dimension)
    centres = dolfinx.mesh.compute_midpoints(cube, dimension, cells)
    return dolfinx.mesh.create_submesh(cube, dimension, cells[(centres[:, 0] < 0) | (centres[:, 1:] > 0).any(axis=1)])[
        0
    ]


def solve(mesh, adapt=None):
    problem = fc.Problem(fc.Elliptic(mesh, degree=2), fc.Tracking(state=1), fc.Control(l2=1e-2, lower=0, upper=5))
    return problem.solve(adapt=adapt, verbose=False)


def timed(task):
    started = time.perf_counter()
    solution = task()
    seconds = time.perf_counter() - started
    return solution.summary() | {"seconds": seconds}


def adaptive(dimension, tolerance):
    solve(corner(int(dimension)), fc.Adapt(5e-3))
    mesh = corner(int(dimension))
    return timed(lambda: solve(mesh, fc.Adapt(float(tolerance))))


def uniform(dimension, halvings):
    solve(fc.refine(corner(int(dimension))))
    mesh = corner(int(dimension))
    return timed(lambda: solve(fc.refine(mesh, int(halvings))))


def step(kind, cells, degree):
    """An optimisation without bounds, whose number of sweeps does not depend on the degree."""

    def optimum(cells, steps):
        create = dolfinx.mesh.create_unit_cube if kind == "solid" else dolfinx.mesh.create_unit_square
        mesh = create(MPI.COMM_WORLD, *[cells] * (3 if kind == "solid" else 2))
        options = {"quadratic": {"degree": 2}, "cubic": {"reaction": lambda y: y**3}}.get(kind, {})
        plate = (fc.MixedElliptic if kind == "mixed" else fc.Elliptic)(mesh, source=10, **options)
        heat = fc.Parabolic(plate, np.linspace(0, 1, steps + 1), degree=int(degree))
        return timed(lambda: fc.Problem(heat, fc.Tracking(state=1), fc.Control(l2=1e-2)).solve(verbose=False))

    optimum(3, 2)
    return optimum(int(cells), STEPS)


if __name__ == "__main__":
    print(json.dumps({task.__name__: task for task in (adaptive, uniform, step)}[sys.argv[1]](*sys.argv[2:])))
