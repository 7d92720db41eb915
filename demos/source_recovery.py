"""Recover a piecewise constant source from a noisy observation of its state, with a total variation cost."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from ufl import SpatialCoordinate, TestFunction, TrialFunction, conditional, dot, dx, grad, max_value

import fecontrol as fc

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 64, 64, dolfinx.mesh.CellType.quadrilateral)
x = SpatialCoordinate(mesh)
truth = conditional(max_value(abs(x[0] - 5 / 16), abs(x[1] - 5 / 8)) < 3 / 16, 20, 0)
truth += conditional(max_value(abs(x[0] - 3 / 4), abs(x[1] - 5 / 16) / 1.5) < 1 / 8, 10, 0)

# Synthetic data: the state on a finer space than we invert with, plus about one percent of noise.
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
y, v = TrialFunction(space), TestFunction(space)
wall = dolfinx.fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
data = dolfinx.fem.petsc.LinearProblem(
    dot(grad(y), grad(v)) * dx,
    truth * v * dx,
    bcs=[dolfinx.fem.dirichletbc(0.0, wall, space)],
    petsc_options_prefix="data_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()
points = space.tabulate_dof_coordinates()
data.x.array[:] += 5e-3 * np.sin(1e4 * (points[:, 0] + np.sqrt(2) * points[:, 1]) ** 2)  # the same on any ranks

solution = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=data), fc.Control(tv=3e-8, lower=0)).solve()
solution.save("out/source_recovery")
