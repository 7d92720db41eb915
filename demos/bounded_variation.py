"""Controls of bounded variation: the two examples of Herberg and Hinze, with their tables beside ours."""

from mpi4py import MPI

import dolfinx
import numpy as np
from published import TABLES, show
from ufl import SpatialCoordinate, conditional, cos, max_value, pi, sin

import fecontrol as fc

TV, C = 1e-5, 12 - 4 * np.sqrt(8)
FIRST = np.arccos(C / 4) / (2 * np.pi)
JUMPS = {FIRST: 1.0, 0.5: -2.0, 1 - FIRST: 1.5}


def solve(cells, known):
    """The solution, and for the first example the exact u, y, z and Phi."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    x = SpatialCoordinate(mesh)[0]
    u = 0.5 + sum(conditional(x > at, height, 0) for at, height in JUMPS.items())
    y = (x - x**2) / 4 + sum(
        height / 2 * ((1 - at) ** 2 * x - max_value(x - at, 0) ** 2) for at, height in JUMPS.items()
    )
    phi = TV / (2 * C) * (1 - cos(4 * pi * x) - C * (1 - cos(2 * pi * x)))
    target = y + phi.dx(0, 0, 0) if known else sin(pi * x) ** 2 / pi**2
    equation, breaks = fc.MixedElliptic(mesh, degree=0), list(JUMPS) if known else []
    problem = fc.Problem(equation, fc.Tracking(state=target), fc.Control(tv=TV), quadrature_breaks=breaks)
    return problem.solve(verbose=False), (u, y, phi.dx(0), phi)


def errors(solution, u, y, z, phi):
    norms, ours = fc.error_norms(solution, control=u, state=y, adjoint=z), solution.multipliers["tv"]
    difference = dolfinx.fem.Function(ours.function_space)
    difference.interpolate(dolfinx.fem.Expression(ours - phi, ours.function_space.element.interpolation_points))
    at_nodes = MPI.COMM_WORLD.allreduce(abs(difference.x.array).max(initial=0), MPI.MAX)
    return norms["control"]["L1"], norms["control"]["L2"], norms["state"]["L2"], norms["adjoint"]["Linf"], at_nodes


known = {cells: solve(cells, True) for cells in TABLES["bv-1"]["cells"]}
reference = solve(1024, False)[0]  # the second example has no closed form
coarse = [solve(cells, False)[0] for cells in TABLES["bv-2"]["cells"]]
names = "control", "state", "adjoint", "multiplier_tv"
measured = {
    "bv-1": [errors(solution, *exact) for solution, exact in known.values()],
    "bv-2": [errors(reference, *(solution.transfer(name, reference.mesh) for name in names)) for solution in coarse],
}
slopes, tables = {}, []
for number, (name, rows) in enumerate(measured.items(), 1):
    cells = TABLES[name]["cells"]
    slopes[name] = np.polyfit(-np.log(cells), np.log(rows), 1)[0]
    rates, columns = [*-np.diff(np.log2(rows), axis=0), slopes[name]], ["u L1", "u L2", "y L2", "z max", "Phi max"]
    tables.append(show(f"Table {number}: rates in Example {number}", name, columns, rates, [*cells[1:], "fit"], ".2f"))
known[2048][0].save("out/bounded_variation/known")
reference.save("out/bounded_variation/cosine")
