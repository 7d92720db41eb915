"""dG(1): its order, its adjoint, and the equations and controls that it serves."""

import dolfinx
import numpy as np
import pytest
import scipy.optimize
import ufl
from inputs import lagrange, stiffness
from support import WORLD, box, integral, on_one_rank, thorough, unstructured

import fecontrol as fc

L2 = 1e-2
RADAU = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
HELD = {"all": {"dirichlet": 0}}


def written(mesh, source, degree=2):
    def residual(y, u, v):
        return (stiffness(y, v) - (source + u) * v) * ufl.dx

    return fc.Equation(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), residual, boundary=HELD)


def uneven(steps):
    places = np.linspace(0, 1, steps + 1)
    return places + 0.1 * np.sin(np.pi * places)


@pytest.mark.parametrize(
    "equation",
    [
        lambda mesh, source: fc.Elliptic(mesh, degree=2, source=source),
        lambda mesh, source: fc.MixedElliptic(mesh, degree=2, source=source),
        on_one_rank(written),
    ],
    ids=["lagrange", "mixed", "written"],
)
def test_the_order_is_two_over_space_and_time(equation):
    """The optimum is quadratic in x, so the steps make all of the error."""
    mesh = box("interval", 4)
    x, t = ufl.SpatialCoordinate(mesh)[0], fc.Time(mesh)
    arch = x * (1 - x)
    state, adjoint = arch * ufl.cos(3 * t), arch * ufl.sin(2 - 2 * t)
    source = -3 * arch * ufl.sin(3 * t) + 2 * ufl.cos(3 * t) + adjoint
    target = state - 2 * arch * ufl.cos(2 - 2 * t) - 2 * ufl.sin(2 - 2 * t)
    errors = []
    for steps in 32, 64:
        heat = fc.Parabolic(equation(mesh, source), uneven(steps), initial=arch, degree=1)
        solution = fc.Problem(heat, fc.Tracking(state=target), fc.Control(l2=1)).solve()
        norms = fc.error_norms(solution, state=state, adjoint=adjoint, control=-adjoint)
        errors.append([norms[name]["L2"] for name in ("state", "adjoint", "control")])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2, 2], abs=0.1)


def dense_optimum(times, cubic, cap, lower):
    """A uniform state obeys y' + cubic y^3 = t + u from y = 1. Butcher's tableau gives the control of any states."""
    lengths = np.diff(times)[:, None]
    instants = times[:-1, None] + lengths * RADAU.sum(axis=1)

    def controls(y):
        y = y.reshape(-1, 2)
        before = np.append(1, y[:-1, 1])[:, None]
        return (np.linalg.solve(RADAU, ((y - before) / lengths).T).T + cubic * y**3 - instants).ravel()

    def objective(y):
        return (lengths * RADAU[1]).ravel() @ ((y - 2) ** 2 + L2 * controls(y) ** 2) / 2 + y[-1] ** 2 / 2

    floor = [] if lower is None else [{"type": "ineq", "fun": lambda y: controls(y) - lower}]
    bounds = [(None, cap)] * instants.size
    start = np.ones(instants.size)
    return scipy.optimize.minimize(objective, start, method="SLSQP", bounds=bounds, constraints=floor, tol=1e-14).fun


@pytest.mark.parametrize(("cubic", "cap", "lower"), [(0, None, None), (1, None, -2), (0, 1.2, None), (1, 1.2, -2)])
def test_against_a_dense_runge_kutta_method(cubic, cap, lower):
    mesh = box("interval", 4)
    times = 0.6 * uneven(4)
    reaction = (lambda y: y**3) if cubic else None
    rod = fc.Elliptic(mesh, source=fc.Time(mesh), reaction=reaction, boundary={"all": {"neumann": 0}})
    problem = fc.Problem(
        fc.Parabolic(rod, times, initial=1, degree=1),
        fc.Tracking(state=2, final_state=0),
        fc.Control(l2=L2, lower=lower),
        fc.Constraints(state_upper=cap),
    )
    assert problem.solve().objective == pytest.approx(dense_optimum(times, cubic, cap, lower), rel=1e-6)


def plate(mesh, **options):
    return fc.Elliptic(mesh, source=ufl.sin(3 * fc.Time(mesh)), **options)


def warming(mesh, kind=fc.Elliptic):
    state = fc.Symbol(mesh, "state")
    radiating = {"xmax": {"neumann": 1, "robin": 1, "reaction": lambda y: y**4}}
    return kind(mesh, diffusion=1 + state**2, capacity=1 + state**2, boundary=radiating)


def with_mass(mesh):
    def residual(y, u, v):
        return (stiffness(y, v) + u * y * v - v) * ufl.dx

    return fc.Equation(lagrange(mesh), residual, mass=lambda y, v: (1 + fc.Time(mesh)) * (y + y**3) * v * ufl.dx)


def driven(mesh):
    return plate(mesh, boundary={"xmin": {"dirichlet": fc.Symbol(mesh, "wall")}})


def two_controls():
    return {"wall": fc.Control(space="scalar", l2=1), "load": fc.Control(steady=True, l2=L2, upper=2)}


def on_the_edge(mesh):
    return plate(mesh, boundary={"xmax": {"neumann": 0}})


PROBLEMS = {
    "variational": (plate, lambda: fc.Control(l2=L2, lower=0, upper=3)),
    "constant": (plate, lambda: fc.Control(space="constant", l2=L2, l1=1e-2, upper=3)),
    "linear": (plate, lambda: fc.Control(space="linear", l2=L2, upper=3)),
    "quadratic": (plate, lambda: fc.Control(space="quadratic", l2=L2)),
    "boundary": (on_the_edge, lambda: fc.Control(on="xmax", l2=L2, integral_upper=1)),
    "points": (plate, lambda: fc.Control(points=[[0.4, 0.5]], l2=L2)),
    "rate": (plate, lambda: fc.Control(actuators=[1], l2=L2, rate_l2=1e-3, rate=4)),
    "tv": (plate, lambda: fc.Control(l2=L2, tv=1e-3)),
    "several": (driven, two_controls),
    "advection": (lambda mesh: plate(mesh, advection=[5, 1], stabilization="supg"), lambda: fc.Control(l2=L2)),
    "mixed": (lambda mesh: fc.MixedElliptic(mesh, source=fc.Time(mesh)), lambda: fc.Control(l2=L2, upper=3)),
    "enthalpy": (warming, lambda: fc.Control(l2=L2)),
    "mixed enthalpy": (lambda mesh: warming(mesh, fc.MixedElliptic), lambda: fc.Control(l2=L2)),
    "mass": (with_mass, lambda: fc.Control(l2=L2)),
}
SLOW = ("quadratic", "tv", "advection", "mixed enthalpy")


def problem_of(name, mesh, steps, degree):
    equation, control = PROBLEMS[name]
    heat = fc.Parabolic(equation(mesh), np.linspace(0, 0.5, steps + 1), degree=degree)
    return fc.Problem(heat, fc.Tracking(state=fc.Time(mesh) + 0.5), control())


@pytest.mark.parametrize("name", [thorough(name) if name in SLOW else name for name in PROBLEMS])
def test_it_has_the_limit_of_the_first_order_method(name):
    mesh = unstructured(2, 3)
    first_order = np.array([problem_of(name, mesh, steps, 0).solve().objective for steps in (8, 16, 32)])
    limit = first_order @ [1 / 3, -2, 8 / 3]
    assert abs(problem_of(name, mesh, 16, 1).solve().objective - limit) < 0.2 * abs(first_order[0] - limit)


@pytest.mark.parametrize("name", ["several", "enthalpy", "mass", thorough("mixed enthalpy"), thorough("advection")])
def test_the_adjoint_is_exact(name):
    assert fc.taylor_test(problem_of(name, unstructured(2, 3), 3, 1)).passed


def test_a_sensor_reads_the_line_at_its_own_time():
    """The state is y = a t, so readings anywhere in the steps give the rate a."""
    mesh = box("interval", 4)
    heat = fc.Parabolic(fc.Elliptic(mesh, boundary={"all": {"neumann": 0}}), [0, 1, 3], degree=1)
    times = np.array([0.1, 1, 1.7])
    readings = fc.Sensors(points=[0.3] * 3, times=times, values=5 * times)
    solution = fc.Problem(heat, readings, fc.Control(space="scalar", steady=True)).solve()
    assert solution.amplitudes == pytest.approx([5])
    assert solution.instants == pytest.approx([1 / 3, 1, 5 / 3, 3])


def test_a_result_loads_and_serves_as_start_and_as_data(shared_path):
    mesh = unstructured(2, 3)
    problem = problem_of("variational", mesh, 3, 1)
    solution = problem.solve()
    solution.save(shared_path)
    loaded = fc.load(shared_path, WORLD)
    assert loaded.instants == pytest.approx(solution.instants)
    for name in "state", "control":
        fresh, stored = (getattr(result, name) for result in (solution, loaded))
        for row in 0, 3:
            assert integral(stored[row] ** 2, loaded.mesh) == pytest.approx(integral(fresh[row] ** 2, mesh))
    assert problem.solve(start=loaded).iterations <= 1
    assert fc.error_norms(solution, state=solution.state)["state"]["L2"] < 1e-14
    assert problem_of("variational", mesh, 5, 0).solve(start=loaded).converged


@pytest.mark.one_rank
@pytest.mark.parametrize("degree", [2, -1, 0.5, True])
def test_another_degree_is_refused(degree):
    with pytest.raises(fc.InputError, match=r"time\.degree"):
        fc.Parabolic(fc.Elliptic(box("interval", 2)), [0, 1], degree=degree)
