"""The bound y' <= 1 with C1 cubics: the two examples of Brenner, Sung and Wollner, with their tables beside ours."""

from mpi4py import MPI

import dolfinx
from published import TABLES, show
from ufl import SpatialCoordinate, conditional, cos, pi

import fecontrol as fc


def dirichlet(mesh, x):
    """The multiplier is a Dirac mass at 0."""
    s = conditional(x < 0, x + 1, x - 1)
    y = (s**3 - s) / 2 + (1 - x**2) ** 3 / 12
    equation = fc.Hermite(mesh, source=conditional(x < 0, 7 * (x**2 - 1), 0))
    return equation, y, y + conditional(x < 0, 14, 0) + 6 * (1 - 5 * x**2), 0


def neumann(mesh, x):
    """The multiplier has the density (9 pi / 4)^2 on [-1, 1/3]."""
    wave = cos(pi / 4 * (9 * x - 1))
    y = conditional(x < 1 / 3, 1 + x, 4 / 3 - 4 / (9 * pi) * wave)
    equation = fc.Hermite(mesh, boundary={"xmax": {"neumann": 0}})
    return equation, y, y - conditional(x < 1 / 3, 0, (9 * pi / 4) ** 3 * wave), 1 / 3


def solve(example, cells):
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, cells, [-1, 1])
    equation, y, target, kink = example(mesh, SpatialCoordinate(mesh)[0])
    bound = fc.Constraints(derivative_upper=1)
    problem = fc.Problem(equation, fc.Tracking(state=target), fc.Control(l2=1), bound, quadrature_breaks=[kink])
    solution = problem.solve(verbose=False)
    return solution, fc.error_norms(solution, state=y)["state"]


NORMS, measured, tables = ["L2", "Linf", "H1", "H2"], {}, []
for number, example in enumerate([dirichlet, dirichlet, neumann, neumann], 1):
    name = f"derivative-{number}"
    runs = [solve(example, cells) for cells in TABLES[name]["cells"]]
    measured[name] = [[errors[norm] for norm in NORMS] for _, errors in runs]
    tables.append(show(f"Table 4.{number}: errors of y, {example.__name__} example", name, NORMS, measured[name]))
    if number in (1, 4):
        runs[-1][0].save(f"out/derivative_bounds/{example.__name__}")
