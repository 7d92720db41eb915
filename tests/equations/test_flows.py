"""Slip walls and an enclosed flow's pressure, for Stokes' equations."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from inputs import lagrange, stiffness
from support import box, distance, integral, on_one_rank

import fecontrol as fc

MESH = box("triangle", 3)
X, Y = ufl.SpatialCoordinate(MESH)
ELEMENTS = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
SPACE = dolfinx.fem.functionspace(MESH, basix.ufl.mixed_element(ELEMENTS))
WALLS = {"all": {"dirichlet": [0, 0], "component": 0}}


def stokes(state, force, test):
    (velocity, pressure), (v, q) = ufl.split(state), ufl.split(test)
    return (stiffness(velocity, v) - pressure * ufl.div(v) - q * ufl.div(velocity) - ufl.inner(force, v)) * ufl.dx


def test_a_slip_wall_fixes_one_component_of_the_velocity():
    """Between a wall and a slip wall, a unit force drives half of a parabola."""
    boundary = {"ymin": {"dirichlet": [0, 0], "component": 0}, "ymax": {"dirichlet": 0, "component": (0, 1)}}
    channel = fc.Equation(SPACE, stokes, boundary=boundary)
    flow = fc.Problem(channel, control=fc.Control(space="scalar", shape=(2,))).simulate([1, 0]).state
    assert distance(ufl.split(flow)[0], ufl.as_vector([Y - Y**2 / 2, 0]), MESH) < 1e-11


@pytest.mark.parametrize(
    ("times", "method"), [(None, "automatic"), (None, "interior-point"), on_one_rank([0, 0.3, 1], "automatic")]
)
def test_an_enclosed_pressure_has_mean_zero_and_can_be_tracked(times, method, caplog):
    """A uniform force (u, 0) gives p = u (x - 1/2), so the objective is (u - 2)^2 / 24 + 1/8 + u^2 / 24."""
    cavity = fc.Equation(SPACE, stokes, boundary=WALLS, null_space=1)
    if times:
        cavity.mass = lambda y, v: ufl.inner(ufl.split(y)[0], ufl.split(v)[0]) * ufl.dx
    problem = fc.Problem(
        fc.Parabolic(cavity, times) if times else cavity,
        lambda y, u: (ufl.split(y)[1] - 2 * X + 0.5) ** 2 / 2 * ufl.dx,
        fc.Control(space="scalar", shape=(2,), l2=1 / 12),
    )
    solution = problem.solve(method=method)
    assert solution.objective == pytest.approx(1 / 12 + 1 / 8, rel=1e-8)
    assert np.atleast_2d(solution.amplitudes)[-1] == pytest.approx([1, 0], abs=1e-7)
    assert fc.taylor_test(problem).passed
    assert caplog.text == ""


def test_a_lid_is_controlled_through_one_component_of_the_velocity():
    def navier_stokes(state, controls, test):
        velocity = ufl.split(state)[0]
        return stokes(state, -ufl.dot(ufl.grad(velocity), velocity), test)

    lid = {"ymax": {"dirichlet": fc.Symbol(MESH, "lid") * X * (1 - X), "component": (0, 0)}}
    cavity = fc.Equation(SPACE, navier_stokes, boundary=WALLS | lid, null_space=1)
    problem = fc.Problem(cavity, control={"lid": fc.Control(space="scalar")})
    wanted = problem.simulate({"lid": 40}).state
    assert integral(wanted[2], MESH) == pytest.approx(0, abs=1e-11)
    problem.objective = fc.Tracking(state=wanted)
    assert problem.solve().controls["lid"] == pytest.approx(40, rel=1e-7)
    assert fc.taylor_test(problem).passed


def test_a_null_space_that_is_none_or_that_the_data_defy_is_refused():
    def insulated(reaction, source):
        factor = dolfinx.fem.Constant(MESH, float(reaction))
        residual = lambda y, u, v: (stiffness(y, v) + factor * y * v - (X - source) * v) * ufl.dx  # noqa: E731
        return fc.Problem(fc.Equation(lagrange(MESH), residual, null_space=())).simulate()

    assert integral(insulated(0, 0.5).state, MESH) == pytest.approx(0, abs=1e-14)
    with pytest.raises(fc.InputError, match="null_space: the equation changes"):
        insulated(1e-3, 0.5)
    with pytest.raises(fc.ConvergenceError, match="must add up to zero"):
        insulated(0, 0.49)
