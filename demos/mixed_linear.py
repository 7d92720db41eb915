"""Mixed elements with a variational control: all five fields converge as h^(k+1)."""

from mpi4py import MPI

import dolfinx
from ufl import SpatialCoordinate, div, grad, pi, sin

import fecontrol as fc


def example(cells, degree):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    x = SpatialCoordinate(mesh)
    u = sin(pi * x[0]) * sin(pi * x[1])
    y, z = 2 * u, -u
    p, q = -grad(y), -grad(z)
    problem = fc.Problem(
        fc.MixedElliptic(mesh, degree=degree, source=div(p) - u),
        fc.Tracking(state=y - div(q), flux=p),
        fc.Control(space="variational", l2=1, integral_lower=0),
    )
    return problem, {"control": u, "state": y, "flux": p, "adjoint": z, "adjoint_flux": q}


studies = [fc.convergence_study(lambda cells, k=k: example(cells, k), [8, 16, 32, 64]) for k in (0, 1)]
for k, study in enumerate(studies):
    study.plot(f"out/mixed_linear/RT{k}.png")
    if MPI.COMM_WORLD.rank == 0:
        print(f"RT{k}\n{study}\n")
