"""Coefficient controls, problems without a cost and designs: where they start, and that each method converges."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.optimize
import survey
import ufl
from support import box, bump, on_one_rank, thorough, unstructured
from ufl import div, dot, ds, dx, grad, inner

import fecontrol as fc

WALL = {"all": {"dirichlet": 0}}
GENERAL = "trust-region", "interior-point"


def conduction(**control):
    """-(u y')' = 1 has y = x (1 - x) / (2 u) at the nodes, so u = 2 meets the target."""
    space = dolfinx.fem.functionspace(box("interval", 8), ("Lagrange", 1))
    target = dolfinx.fem.Function(space)
    target.interpolate(lambda x: x[0] * (1 - x[0]) / 4)
    equation = fc.Equation(space, lambda y, u, v: (u * dot(grad(y), grad(v)) - v) * dx, boundary=WALL)
    return fc.Problem(equation, fc.Tracking(state=target), fc.Control(**{"lower": 0.1, "upper": 10} | control))


@pytest.mark.quick
@pytest.mark.parametrize("method", ["automatic", *GENERAL])
@pytest.mark.parametrize(("l2", "start"), [(1e-10, 1), (1e-10, None), (0, 9), (0, 2)])
def test_a_conductivity_is_found(method, l2, start):
    solution = conduction(actuators=[1], l2=l2).solve(start=start, method=method)
    assert solution.amplitudes == pytest.approx([2], rel=1e-5)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}, {"lower": 0, "upper": None}], ids=["inside", "zero", "open"])
@pytest.mark.one_rank
def test_a_field_of_conductivities_needs_no_start(bounds):
    problem = conduction(space="constant", l2=1e-10, **bounds)
    assert problem.solve().objective <= 1e-10 / 2 * 2**2
    assert fc.taylor_test(problem).passed


@pytest.mark.parametrize("space", ["constant", "variational"])
@pytest.mark.parametrize("on", [None, "xmax"])
@pytest.mark.one_rank
def test_the_start_picks_the_well(space, on):
    """The objective has a minimum for each sign of the state, and the one that a start lies in is kept."""

    def wells(cells):
        equation = fc.Elliptic(box("triangle", cells), reaction=lambda y: y, boundary={"all": {"neumann": 0}})
        return fc.Problem(equation, lambda y, u: (y**2 - 1) ** 2 * dx, fc.Control(space=space, on=on, l2=1e-4))

    for sign in 1, -1:
        coarse = wells(3).solve(start=0.7 * sign)
        fine = wells(4).solve(start=coarse)
        assert [each.summary()["control"]["integral"] for each in (coarse, fine)] == pytest.approx([sign] * 2, abs=0.05)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("bounds", [{}, {"lower": -1e3, "upper": 1e3}], ids=["free", "far bounds"])
def test_least_squares_without_a_cost(method, bounds):
    """On an interval, the states of the loads 1 and x are known at the nodes, and NumPy fits them."""
    mesh = box("interval", 8)
    x = ufl.SpatialCoordinate(mesh)[0]
    solution = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=x), fc.Control(actuators=[1, x], **bounds)).solve(
        method=method
    )
    nodes = np.linspace(0, 1, 9)
    mass = (np.diag([2, *[4] * 7, 2]) + np.eye(9, k=1) + np.eye(9, k=-1)) / 48
    states = np.transpose([nodes * (1 - nodes) / 2, nodes * (1 - nodes**2) / 6])
    assert solution.amplitudes == pytest.approx(np.linalg.solve(states.T @ mass @ states, states.T @ mass @ nodes))
    assert solution.summary()["constraints"]["violation"] < 1e-8


@pytest.mark.parametrize("method", GENERAL)
def test_two_conductivities_in_si_units(method):
    """The data come from k = 20 + 100 x under a flux of 2e4."""
    mesh = box("interval", 8)
    x = ufl.SpatialCoordinate(mesh)[0]
    equation = fc.Equation(
        dolfinx.fem.functionspace(mesh, ("Lagrange", 3)),
        lambda y, u, v: u * dot(grad(y), grad(v)) * dx - 2e4 * v * ds,
        boundary={"xmin": {"dirichlet": 293}},
    )
    control = fc.Control(actuators=[1, x], lower=1, upper=1000)
    solution = fc.Problem(equation, fc.Tracking(state=293 + 200 * ufl.ln(1 + 5 * x)), control).solve(method=method)
    assert solution.amplitudes == pytest.approx([20, 100], rel=1e-4)


def test_the_methods_agree_on_a_sparse_coefficient_in_3d():
    mesh = unstructured(3, 3)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    equation = fc.Equation(space, lambda y, u, v: (dot(grad(y), grad(v)) + (u * y - 20) * v) * dx, boundary=WALL)
    control = fc.Control(space="constant", l2=1e-7, l1=1e-5, lower=0, upper=60, integral_upper=8)
    problem = fc.Problem(equation, fc.Tracking(state=bump(mesh) / 2), control)
    objectives = [problem.solve(method=method).objective for method in GENERAL]
    assert objectives == pytest.approx([problem.solve(method="newton").objective] * 2, rel=1e-7)


def heat_sink(cells, **control):
    space = dolfinx.fem.functionspace(box("triangle", cells), ("Lagrange", 1))
    equation = fc.Equation(
        space,
        lambda y, u, v: ((1e-3 + (1 - 1e-3) * u**5) * dot(grad(y), grad(v)) - 1e-2 * v) * dx,
        boundary={"xmin": {"dirichlet": 0}, "ymax": {"dirichlet": 0}},
    )
    design = fc.Control(space="linear", lower=0, upper=1, **control)
    return fc.Problem(equation, lambda y, u: (1e-2 * y + 1e-8 * dot(grad(u), grad(u))) * dx, design)


@pytest.mark.parametrize("method", ["automatic", thorough("trust-region")])
def test_a_heat_sink_beats_the_uniform_design(method):
    solution = heat_sink(8, integral_upper=0.4).solve(start=0.4, method=method)
    uniform = 1e-4 * 0.1406 / (1e-3 + 0.4**5)
    assert 0 < solution.objective < uniform / 5
    assert solution.summary()["control"]["integral"] == pytest.approx(0.4, rel=1e-6)


@pytest.mark.one_rank
def test_a_heat_sink_is_a_local_minimum_for_scipy():
    solution = heat_sink(6, integral_upper=0.4).solve(start=0.4)
    problem = heat_sink(6)
    reduced = problem.reduced()
    space = reduced.control(reduced.lower).function_space
    weights = dolfinx.fem.assemble_vector(dolfinx.fem.form(ufl.TestFunction(space) * dx)).array
    result = scipy.optimize.minimize(
        lambda x: (1e4 * reduced.value(x), 1e4 * reduced.gradient(x)),
        solution.control.x.array,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0, 1),
        constraints=scipy.optimize.LinearConstraint(weights, ub=0.4),
    )
    assert result.fun / 1e4 == pytest.approx(solution.objective, rel=1e-5)


def test_navier_stokes_with_a_small_cost():
    mesh = box("triangle", 6)
    x = ufl.SpatialCoordinate(mesh)
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]

    def flow(y, u, test):
        w, p = ufl.split(y)
        v, q = ufl.split(test)
        return (0.01 * inner(grad(w), grad(v)) + dot(grad(w) * w - u, v) - p * div(v) - q * div(w)) * dx

    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    enclosed = fc.Equation(space, flow, boundary={"all": {"dirichlet": (0, 0), "component": 0}})
    stream = (4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2 / 4
    swirl = ufl.as_vector((stream.dx(1), -stream.dx(0)))
    problem = fc.Problem(enclosed, lambda y, u: (ufl.split(y)[0] - swirl) ** 2 * dx, fc.Control(shape=(2,), l2=1e-6))
    assert problem.solve().iterations <= 12


def test_an_objective_without_a_lower_bound_is_named():
    problem = fc.Problem(fc.Elliptic(box("interval", 8)), lambda y, u: (y - y**2) * dx, fc.Control(l2=1e-4))
    with pytest.raises(fc.ConvergenceError, match="no lower bound"):
        problem.solve()


@pytest.mark.parametrize("seed", [*map(on_one_rank, [4, 7, 8, 10, 13, 29]), 33, *map(thorough, [50, 91])])
def test_a_sample_of_the_survey_descends_to_the_optimum_of_another_method(seed):
    problem = survey.Draw(seed).problem()
    solution = problem.solve()
    other = problem.solve(start=solution, method="interior-point")
    assert other.objective == pytest.approx(solution.objective, rel=1e-5)
