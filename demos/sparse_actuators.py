"""Where to place heaters and coolers: an L1 cost makes the control exactly zero where it would gain little."""

from mpi4py import MPI

import dolfinx
from ufl import SpatialCoordinate, exp, pi, sin

import fecontrol as fc

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 96, 96)
x = SpatialCoordinate(mesh)
target = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6
control = fc.Control(space="constant", l2=1e-5, l1=3e-3, lower=-40, upper=40)
solution = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=target), control).solve()
solution.save("out/sparse_actuators")
