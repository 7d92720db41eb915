"""Heat a radiating plate from a strip, as fast as a cap on its temperature allows."""

from mpi4py import MPI

import dolfinx
import numpy as np

import fecontrol as fc

mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [24, 12], dolfinx.mesh.CellType.quadrilateral)
plate = fc.Elliptic(mesh, reaction=lambda y: y**3 / 4, boundary={"all": {"neumann": 0}, "ymin": {"robin": 1}})
solution = fc.Problem(
    fc.Parabolic(plate, np.linspace(0, 1, 13)),
    fc.Tracking(state=1.0, on=lambda x: x[0] > 1),
    fc.Control(space="constant", on=lambda x: x[0] < 0.5, l2=1e-3, lower=0, upper=25),
    fc.Constraints(state_upper=1.5),
).solve()
solution.save("out/temperature_cap")
