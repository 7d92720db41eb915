"""Capacity, conductivity by temperature, radiation and SUPG, against exact solutions."""

import dolfinx
import numpy as np
import pytest
import scipy.optimize
import ufl
from inputs import INSULATED, lagrange, stiffness
from support import WORLD, box, distance, gathered, integral, on_one_rank, unstructured

import fecontrol as fc

MESH = box("interval", 8)
X = ufl.SpatialCoordinate(MESH)[0]
T = fc.Symbol(MESH, "state")
TIMES = np.array([0, 10, 15, 40, 60])
BOTH = [fc.Elliptic, fc.MixedElliptic]
RADIATION = 5e-8


def simulate(equation):
    return fc.Problem(equation).simulate()


def mean_states(solution):
    return np.array([integral(state, MESH) for state in solution.state])


def has_orders(problem):
    test = fc.taylor_test(problem)
    return [test.gradient_order, test.hessian_order] == pytest.approx([2, 3], abs=0.2)


CAPACITIES = {
    "polynomial": (3e6 + 2 * (T - 300) ** 2, lambda y: 3e6 * y + 2 / 3 * (y - 300) ** 3),
    "latent heat": (
        3e6 + ufl.conditional(abs(T - 400) < 1, 1e8, 0),
        lambda y: 3e6 * y + 1e8 * np.clip(y, 399, 401),
    ),
    "ramp from the start": (
        3e6 + 1e4 * ufl.max_value(0, ufl.min_value(T - 300, 50)),
        lambda y: 3e6 * y + 5e3 * np.clip(y - 300, 0, 50) ** 2 + 5e5 * np.maximum(y - 350, 0),
    ),
    "smooth": (3e6 * ufl.exp(T / 1000), lambda y: 3e9 * np.exp(y / 1000)),
}


@pytest.mark.parametrize(
    ("equation", "name"),
    [
        (fc.MixedElliptic, "polynomial"),
        (fc.Elliptic, "latent heat"),
        *(on_one_rank(fc.Elliptic, name) for name in CAPACITIES if name != "latent heat"),
    ],
)
def test_the_enthalpy_is_the_heat_that_was_put_in(equation, name, caplog):
    capacity, enthalpy = CAPACITIES[name]
    rod = equation(MESH, diffusion=50, capacity=capacity, source=2e7, boundary=INSULATED)
    states = mean_states(simulate(fc.Parabolic(rod, TIMES, initial=300)))
    assert enthalpy(states) - enthalpy(300) == pytest.approx(2e7 * TIMES[1:], rel=1e-10)
    assert caplog.text == ""


@pytest.mark.one_rank
def test_a_peak_that_the_rule_misses_draws_a_warning(caplog):
    capacity = 3e6 + 3e6 * ufl.exp(-(((T - 450) / 20) ** 2))
    simulate(fc.Parabolic(fc.Elliptic(MESH, capacity=capacity, source=2e7, boundary=INSULATED), TIMES, initial=300))
    assert "equation.capacity: changes so sharply" in caplog.text


@pytest.mark.parametrize("equation", BOTH)
def test_a_capacity_in_time_multiplies_the_rate(equation):
    """In each step the mean of c, which is its value at the midpoint, times the rise is the heat."""
    rod = equation(MESH, capacity=2 + fc.Time(MESH), source=1, boundary=INSULATED)
    rises = np.diff(TIMES) / (2 + (TIMES[1:] + TIMES[:-1]) / 2)
    assert mean_states(simulate(fc.Parabolic(rod, TIMES, initial=5))) == pytest.approx(5 + np.cumsum(rises))


def test_a_mass_in_time_stands_under_the_derivative():
    """(c y + t^2)_t = 1 holds exactly at the end of each step, even across a jump of c."""
    t = fc.Time(MESH)
    capacity = ufl.conditional(t < 12, 2 + t, 5)
    rod = fc.Equation(
        lagrange(MESH),
        lambda y, u, v: (stiffness(y, v) - (1 + u) * v) * ufl.dx,
        mass=lambda y, v: (capacity * y + t**2) * v * ufl.dx,
    )
    problem = fc.Problem(fc.Parabolic(rod, TIMES, initial=3), fc.Tracking(state=X), fc.Control(space="constant", l2=1))
    ends = TIMES[1:]
    assert mean_states(problem.simulate()) == pytest.approx((6 + ends - ends**2) / np.where(ends < 12, 2 + ends, 5))
    assert fc.taylor_test(problem).passed
    assert problem.solve().objective == pytest.approx(problem.solve(method="interior-point").objective, rel=1e-8)


def test_a_nonlinear_mass_is_the_enthalpy_of_a_capacity():
    steps = [0, 0.1, 0.3, 0.4]
    parts = (fc.Tracking(state=2 * X), fc.Control(space="constant", l2=1e-2), fc.Constraints(state_upper=1.2))
    written = fc.Equation(
        lagrange(MESH), lambda y, u, v: (stiffness(y, v) - u * v) * ufl.dx, mass=lambda y, v: (y + y**3) * v * ufl.dx
    )
    built_in = fc.Elliptic(MESH, capacity=1 + 3 * T**2, boundary=INSULATED)
    problems = [fc.Problem(fc.Parabolic(equation, steps, initial=X), *parts) for equation in (written, built_in)]
    assert problems[0].solve().objective == pytest.approx(problems[1].solve().objective, rel=1e-7)
    assert has_orders(problems[0])


@pytest.mark.parametrize("equation", BOTH)
def test_a_radiating_wall_with_a_conductivity_by_temperature(equation):
    """Kirchhoff's transform 60 T - 0.015 T^2 falls linearly, and the far face radiates what comes in."""
    wall = dolfinx.mesh.create_interval(WORLD, 16, [0, 0.1])
    temperature = fc.Symbol(wall, "state")
    boundary = {
        "xmin": {"neumann": 5e4},
        "xmax": {"robin": 10, "neumann": 2930, "reaction": lambda y: RADIATION * (y**4 - 293.0**4)},
    }
    solution = simulate(equation(wall, degree=1, diffusion=60 - 0.03 * temperature, boundary=boundary))
    face = scipy.optimize.brentq(lambda y: RADIATION * (y**4 - 293.0**4) + 10 * (y - 293) - 5e4, 293, 2000)
    transform = 60 * face - 0.015 * face**2 + 5e4 * (0.1 - ufl.SpatialCoordinate(wall)[0])
    exact = (60 - ufl.sqrt(3600 - 0.06 * transform)) / 0.03
    assert distance(solution.state, exact, wall) < 0.02 * 0.1**0.5
    assert integral(solution.flux[0], wall) == pytest.approx(5e3, rel=1e-9)


@pytest.mark.parametrize("equation", [fc.Elliptic, on_one_rank(fc.MixedElliptic)])
def test_all_material_laws_together_have_right_derivatives(equation):
    emissivity = fc.Symbol(MESH, "emissivity")
    rod = equation(
        MESH,
        diffusion=60 - 0.03 * T,
        capacity=3e3 + 5 * T,
        boundary={"all": {"reaction": emissivity * RADIATION * (T**4 - 293.0**4)}},
    )
    controls = {
        "emissivity": fc.Control(space="scalar", steady=True, start=0.8),
        "heater": fc.Control(space="scalar", on="xmin", start=5e4),
    }
    assert has_orders(fc.Problem(fc.Parabolic(rod, TIMES, initial=600), fc.Tracking(state=700), controls))


def test_a_linear_reaction_on_the_boundary_is_a_robin_condition_in_the_mixed_method():
    conditions = [{"robin": 3, "neumann": 1}, {"reaction": lambda y: 3 * y - 1}]
    robin, reaction = (simulate(fc.MixedElliptic(MESH, source=X, boundary={"all": given})) for given in conditions)
    assert distance(robin.state, reaction.state, MESH) < 1e-12


@pytest.mark.parametrize("equation", BOTH)
def test_the_guess_picks_the_solution(equation):
    for guess in -2, 2:
        bistable = equation(MESH, reaction=lambda y: y**3 - y, boundary=INSULATED, guess=guess)
        assert integral(simulate(bistable).state, MESH) == pytest.approx(guess / 2)


@pytest.mark.parametrize("diffusion", [1e-3, 0.1, 100])
def test_supg_is_exact_at_the_nodes_of_an_interval(diffusion, caplog):
    solution = simulate(fc.Elliptic(MESH, diffusion=diffusion, advection=[1], source=1, stabilization="supg"))
    points, values = gathered(solution.state)
    x = points[:, 0]
    exact = x - (np.expm1((x - 1) / diffusion) - np.expm1(-1 / diffusion)) / -np.expm1(-1 / diffusion)
    assert values == pytest.approx(exact, abs=1e-9 * exact.max())
    assert caplog.text == ""


def test_a_large_peclet_number_draws_a_warning(caplog):
    simulate(fc.Elliptic(MESH, diffusion=1e-3, advection=[1], source=1))
    assert WORLD.rank > 0 or "the cell Péclet number reaches 62.5" in caplog.text


def test_supg_is_consistent_in_time_with_a_control():
    """The state t x y lies in the discrete space at the ends of the steps, for this source."""
    mesh = unstructured(2, 3)
    x, y = ufl.SpatialCoordinate(mesh)
    ends = np.array([0, 0.5, 1.5])
    now = ufl.conditional(fc.Time(mesh) < 0.5, 0.5, 1.5)
    plate = fc.Elliptic(
        mesh,
        degree=2,
        diffusion=0.01 * (1 + x),
        advection=[y, 0],
        capacity=2,
        source=now * (y**2 - 0.01 * y),
        boundary={"all": {"dirichlet": now * x * y}},
        stabilization="supg",
    )
    problem = fc.Problem(fc.Parabolic(plate, ends), fc.Tracking(state=now * x * y), fc.Control(space="quadratic", l2=1))
    assert problem.simulate(2 * x * y).summary()["terms"]["state"] < 1e-25
    assert fc.taylor_test(problem).passed
