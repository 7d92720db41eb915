"""Dirichlet data, masses and symbolic derivatives in users' forms."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from inputs import INSULATED, held, lagrange, optimum, simulate, stiffness, total_state
from support import box, distance, integral

import fecontrol as fc

MESH = box("triangle", 3)
X = ufl.SpatialCoordinate(MESH)
TIME = fc.Time(MESH)
SPACE = lagrange(MESH)
LINEAR = basix.ufl.element("Lagrange", "triangle", 1)
PAIR = dolfinx.fem.functionspace(MESH, basix.ufl.mixed_element([LINEAR, LINEAR]))


def poisson(y, u, v):
    return (stiffness(y, v) - u * v) * ufl.dx


def laplacians(y, u, v):
    return (stiffness(y, v) - u * v[0]) * ufl.dx


def heated(y, u, v):
    return (stiffness(y, v) - (1 + u) * v) * ufl.dx


def wall(value, space):
    MESH.topology.create_connectivity(1, 2)
    dofs = dolfinx.fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(MESH.topology))
    return dolfinx.fem.dirichletbc(value, dofs, space)


@pytest.mark.parametrize("space", [PAIR, lagrange(MESH, 1, (2,))], ids=["mixed", "vector"])
def test_components_take_numbers_and_expressions(space):
    boundary = {"all": {"dirichlet": 2, "component": 0}, fc.Boundary("all"): {"dirichlet": X[0], "component": 1}}
    state = simulate(fc.Equation(space, laplacians, boundary=boundary))
    assert distance(state, ufl.as_vector([2, X[0]]), MESH) < 1e-12


def test_a_component_may_be_mixed_itself():
    space = dolfinx.fem.functionspace(MESH, basix.ufl.mixed_element([LINEAR, PAIR.ufl_element()]))
    boundary = {"all": {"dirichlet": 1, "component": 0}, fc.Boundary("all"): {"dirichlet": [X[1], 3], "component": 1}}
    state = simulate(fc.Equation(space, laplacians, boundary=boundary))
    assert distance(state, ufl.as_vector([1, X[1], 3]), MESH) < 1e-12


def test_conditions_on_sub_spaces_and_on_twins_hold():
    twin = dolfinx.fem.functionspace(MESH, PAIR.ufl_element())
    state = simulate(fc.Equation(PAIR, laplacians, bcs=[wall(1.0, PAIR.sub(0)), wall(2.0, twin.sub(1))]))
    assert distance(state, ufl.as_vector([1, 2]), MESH) < 1e-12


def test_the_later_of_two_conditions_holds():
    assert total_state(fc.Equation(SPACE, poisson, bcs=[wall(1.0, SPACE), wall(2.0, SPACE)])) == pytest.approx(2)


def test_a_condition_may_hold_the_time():
    """With next to no mass, the state is the mean of t over the last step."""
    equation = fc.Equation(SPACE, poisson, bcs=[wall(fc.Time(MESH), SPACE)], mass=lambda y, v: 1e-12 * y * v * ufl.dx)
    assert total_state(fc.Parabolic(equation, [0, 1, 4])) == pytest.approx(2.5)


def test_a_reduced_functional_keeps_the_constants_it_was_made_with():
    value, capacity, load = (dolfinx.fem.Constant(MESH, 1.0) for _ in range(3))
    equation = fc.Equation(
        SPACE,
        lambda y, u, v: (stiffness(y, v) - (load + u) * v) * ufl.dx,
        bcs=[wall(value, SPACE)],
        mass=lambda y, v: capacity * y * v * ufl.dx,
    )
    problem = fc.Problem(fc.Parabolic(equation, [0, 1]), lambda y, u: load * y**2 * ufl.dx, held())
    expected = problem.solve(verbose=False).objective
    reduced = problem.reduced()
    value.value = capacity.value = load.value = 5
    assert reduced.value(reduced.lower) == pytest.approx(expected)


@pytest.mark.parametrize("mass", [lambda y, v: 4 * y * v * ufl.dx, lambda y, v: 4 * (y - 293) * v * ufl.dx])
def test_a_mass_may_be_assigned_and_may_have_an_offset(mass):
    equation = fc.Equation(SPACE, heated)
    timed = fc.Parabolic(equation, [0, 1], initial=2)
    equation.mass = mass
    assert total_state(timed) == pytest.approx(2.25)
    equation.mass = None
    assert total_state(timed) == pytest.approx(3)


def test_an_unsymmetric_mass_has_the_right_optimum():
    """(y0 + 3 y1)' = 0 and y1' = a give y0 = -3 a t, so J = (1 + 3 a)^2 + a^2 / 2 for a steady a."""
    equation = fc.Equation(
        PAIR,
        lambda y, u, v: (stiffness(y, v) - u * v[1]) * ufl.dx,
        mass=lambda y, v: (ufl.dot(y, v) + 3 * y[1] * v[0]) * ufl.dx,
    )
    objective = fc.Functional(final=lambda y: (y[0] - 1) ** 2 * ufl.dx)
    found = optimum(fc.Parabolic(equation, [0, 0.3, 1]), objective, fc.Control(actuators=[1], l2=1))
    assert found == pytest.approx(1 / 19)


def by_diff(function, value):
    variable = ufl.variable(value)
    return ufl.diff(function(variable), variable)


def from_flux_energy(y, u, v):
    return (ufl.dot(by_diff(lambda g: ufl.dot(g, g) / 2, ufl.grad(y)), ufl.grad(v)) + (y - 1 - u) * v) * ufl.dx


def from_energy(y, u, v):
    return ufl.derivative((stiffness(y, y) / 2 + y**2 / 2 - (1 + u) * y) * ufl.dx, y, v)


def from_potential(y):
    return by_diff(lambda w: w**2 / 2 + w**4 / 4, y)


DIFFERENTIATED = {
    "flux": fc.Equation(SPACE, from_flux_energy),
    "residual": fc.Equation(SPACE, from_energy),
    "reaction": fc.Elliptic(MESH, reaction=from_potential, source=2, boundary=INSULATED),
    "mixed reaction": fc.MixedElliptic(MESH, reaction=from_potential, source=2, boundary=INSULATED),
    "source": fc.Parabolic(fc.Elliptic(MESH, source=by_diff(lambda t: t**3, TIME), boundary=INSULATED), [0, 0.5, 1]),
    "dirichlet": fc.Elliptic(MESH, boundary={"all": {"dirichlet": by_diff(lambda x: x**2, X[0])}}),
    "constant": fc.Elliptic(MESH, boundary={"all": {"dirichlet": by_diff(lambda x: x, X[0])}}),
    "mass": fc.Parabolic(fc.Equation(SPACE, heated, mass=lambda y, v: ufl.derivative(y**2 / 2 * ufl.dx, y, v)), [0, 1]),
}


@pytest.mark.one_rank
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_symbolic_derivatives_are_carried_out(name):
    assert total_state(DIFFERENTIATED[name]) == pytest.approx(1)


def test_an_objective_may_hold_a_symbolic_derivative():
    control = fc.Control(l2=1e-2)
    written = optimum(fc.Elliptic(MESH), lambda y, u: by_diff(lambda w: (w - 1) ** 3 / 6, y) * ufl.dx, control)
    assert written == pytest.approx(optimum(fc.Elliptic(MESH), fc.Tracking(state=1), control))


@pytest.mark.parametrize("kind", [fc.Elliptic, fc.MixedElliptic])
def test_a_gradient_cost_sees_a_linear_control(kind):
    """So dear a gradient leaves the control a constant, like one actuator."""
    objective = [fc.Tracking(state=X[0]), lambda y, u: 1e2 * stiffness(u, u) * ufl.dx]
    uniform = optimum(kind(MESH), objective[0], fc.Control(actuators=[1], l2=1e-2))
    assert optimum(kind(MESH), objective, fc.Control(space="linear", l2=1e-2)) == pytest.approx(uniform, rel=1e-5)


def test_the_gradient_of_a_boundary_control_is_tangential():
    """u = 3 y on the side x = 1."""
    control = held(3 * X[1], space="linear", on="xmax", l2=0)
    reduced = fc.Problem(fc.Elliptic(MESH), lambda y, u: stiffness(u, u) * ufl.ds, control).reduced()
    assert reduced.value(reduced.lower) == pytest.approx(9)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("load", [0.0, -8.0])
@pytest.mark.one_rank
def test_a_cubic_reaction_starts_in_any_units(unit, load):
    """y^3 = load + u is uniform, so the optimum is that of one number, here scaled by the `unit`."""
    scale = dolfinx.fem.Constant(MESH, unit)
    equation = fc.Elliptic(MESH, reaction=lambda y: y**3 / scale**2, source=load * unit, boundary=INSULATED)
    target = 1.0 if load == 0 else -1.0
    control = fc.Control(l2=1e-3, lower=0.1 * unit)
    solution = fc.Problem(equation, fc.Tracking(state=target * unit), control).solve(verbose=False)
    roots = np.roots([3e-3, 0, 0, -3e-3 * load, 1, -target])
    assert integral(solution.state, MESH) / unit == pytest.approx(roots[abs(roots.imag).argmin()].real)
