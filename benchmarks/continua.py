"""An elastic body or a Stokes flow in 3D under a force, in SI units. Prints the figures as JSON.

python continua.py elasticity|stokes CELLS
"""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl

import fecontrol as fc
from fecontrol.linalg.iterative import Iteration

SIDE = 0.1
SHEAR_MODULUS = 8e10
LAME = 1.2e11
VISCOSITY = 1e-3


def elasticity(mesh):
    """A steel block that is clamped on one side is bent by a tenth of a millimetre."""

    def residual(y, u, v):
        stress = 2 * SHEAR_MODULUS * ufl.sym(ufl.grad(y)) + LAME * ufl.div(y) * ufl.Identity(3)
        return (ufl.inner(stress, ufl.grad(v)) - ufl.dot(u, v)) * ufl.dx

    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    x = ufl.SpatialCoordinate(mesh) / SIDE
    body = fc.Equation(space, residual, boundary={"xmin": {"dirichlet": [0, 0, 0]}})
    return fc.Problem(body, fc.Tracking(state=[0, 0, 1e-4 * x[0] ** 2]), fc.Control(shape=(3,), l2=1e-25))


def stokes(mesh):
    """Water in a closed box is stirred, with Taylor-Hood elements."""

    def residual(y, u, v):
        (velocity, pressure), (w, q) = ufl.split(y), ufl.split(v)
        viscous = VISCOSITY * ufl.inner(ufl.grad(velocity), ufl.grad(w))
        return (viscous - pressure * ufl.div(w) - q * ufl.div(velocity) - ufl.dot(u, w)) * ufl.dx

    cell = mesh.basix_cell()
    elements = [basix.ufl.element("Lagrange", cell, 2, shape=(3,)), basix.ufl.element("Lagrange", cell, 1)]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    x = ufl.SpatialCoordinate(mesh) / SIDE
    swirl = 1e-3 * ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0])
    flow = fc.Equation(space, residual, boundary={"all": {"component": 0, "dirichlet": [0, 0, 0]}}, null_space=1)
    return fc.Problem(flow, lambda y, u: (ufl.split(y)[0] - swirl) ** 2 / 2 * ufl.dx, fc.Control(shape=(3,), l2=0.1))


def counting(counts):
    """A state solve that appends its Krylov steps, which the summary does not hold, to the `counts`."""
    solve = Iteration.solve

    def counted(self, *arguments):
        result = solve(self, *arguments)
        counts.append(self.ksp.getIterationNumber())
        return result

    return counted


if __name__ == "__main__":
    build = {"elasticity": elasticity, "stokes": stokes}[sys.argv[1]]
    counts = [0]
    Iteration.solve = counting(counts)
    for cells in 2, int(sys.argv[2]):
        mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [SIDE] * 3], [cells] * 3)
        started = time.perf_counter()
        problem = build(mesh)
        solution = problem.solve(verbose=False)
        seconds = time.perf_counter() - started
    dofmap = problem.equation.space.dofmap
    figures = {"seconds": seconds, "krylov": max(counts), "states": dofmap.index_map.size_global * dofmap.index_map_bs}
    figures = solution.summary() | figures
    if mesh.comm.rank == 0:
        print(json.dumps(figures))
