"""A semilinear state on RT1: a cellwise constant control is O(h), but O(h^2) after postprocessing."""

from mpi4py import MPI

import dolfinx
from ufl import SpatialCoordinate, div, grad, pi, sin

import fecontrol as fc


def example(cells, space):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    x = SpatialCoordinate(mesh)
    y, z = (sin(k * pi * x[0]) * sin(k * pi * x[1]) for k in (1, 2))
    problem = fc.Problem(
        fc.MixedElliptic(mesh, degree=1, reaction=lambda y: y**3, source=-div(grad(y)) + y**3 + z),
        fc.Tracking(state=y + div(grad(z)) - 3 * y**2 * z, flux=-grad(y)),
        fc.Control(space=space, l2=1, integral_lower=0),
    )
    return problem, {"control": -z, "state": y, "adjoint": z}


constant = fc.convergence_study(lambda cells: example(cells, "constant"), [8, 16, 32, 64])
linear = fc.convergence_study(lambda cells: example(cells, "linear"), [8, 16, 32, 64])
constant.plot("out/mixed_semilinear/constant.png")
linear.plot("out/mixed_semilinear/linear.png", "Linf")
if MPI.COMM_WORLD.rank == 0:
    print(f"Cellwise constant control\n{constant}\n\nCellwise linear control\n{linear.table('Linf')}")
