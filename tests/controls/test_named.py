"""Several controls by name, steady ones, and controls in the data, against dense and exact optima."""

import dense
import dolfinx
import numpy as np
import pytest
import ufl
from dense import CELL_LOADS, LENGTHS, MASS, NODES, STIFFNESS, TIMES, least, least_quadratic, march, square
from inputs import INSULATED, lagrange, lines, stiffness
from support import WORLD, box, distance, gathered, integral, on_one_rank, unstructured

import fecontrol as fc

MESH = box("interval", dense.CELLS)
X = ufl.SpatialCoordinate(MESH)[0]
K, Q = fc.Symbol(MESH, "k"), fc.Symbol(MESH, "q")
STEPS = len(LENGTHS)
TARGET = fc.Tracking(state=2 * X)


def heat(initial=0.0, **options):
    rod = fc.Elliptic(MESH, **{"reaction": lambda y: y, "boundary": INSULATED} | options)
    return fc.Parabolic(rod, TIMES, initial=initial)


def misfit(states):
    return square(states - 2 * NODES)


def passes(problem):
    test = fc.taylor_test(problem)
    return test.passed and test.gradient_order == pytest.approx(2, abs=0.1)


@pytest.mark.quick
@pytest.mark.parametrize("wall_cost", [0.01, 0])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "interior-point"}, on_one_rank({"kkt": "direct"}), on_one_rank({"method": "trust-region"})],
)
def test_a_steady_field_and_a_wall_flux_have_the_dense_optimum(options, wall_cost):
    controls = {
        "layer": fc.Control(space="constant", steady=True, on=X < 0.5, l2=0.02, l1=1e-3, lower=-1, upper=0),
        "wall": fc.Control(space="scalar", on="xmax", l2=wall_cost, upper=3),
    }
    solution = fc.Problem(heat(), TARGET, controls).solve(**options)

    def objective(x):
        layer, wall = x[:4], x[4:]
        loads = CELL_LOADS[:, :4] @ layer + np.outer(wall, NODES == 1)
        return misfit(march(loads)) + np.sum(0.01 * layer**2 - 1e-3 * layer) / 8 + wall_cost / 2 * LENGTHS @ wall**2

    expected = least_quadratic(objective, 4 + STEPS, [(-1, 0)] * 4 + [(None, 3)] * STEPS)
    summary = solution.summary()
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    assert sum(summary["terms"].values()) == pytest.approx(solution.objective, rel=1e-12)
    assert summary["controls"]["wall"]["integral"] == pytest.approx(LENGTHS @ solution.controls["wall"])
    assert summary["controls"]["layer"]["integral"] == pytest.approx(integral(solution.controls["layer"], MESH))
    assert summary["unknowns"] == STEPS * (2 * len(NODES) + 1) + 4
    assert solution.control is None


@pytest.mark.parametrize("equation", [fc.Elliptic, on_one_rank(fc.MixedElliptic)])
def test_a_steady_source_approaches_the_exact_optimum(equation):
    errors = []
    for cells in 6, 12:
        mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [np.pi, np.pi]], [cells, cells])
        x, y = ufl.SpatialCoordinate(mesh)
        wave = ufl.sin(x) * ufl.sin(y)
        stationary = equation(mesh, degree=2 - equation.mixed, source=2 * fc.Symbol(mesh, "q"))
        problem = fc.Problem(
            fc.Parabolic(stationary, np.linspace(0, 1, cells**2 // 4 + 1) ** 1.5, initial=wave),
            fc.Tracking(final_state=wave * (2 * np.e**2 - 1) / (np.e**2 - 1)),
            {"q": fc.Control(steady=True, l2=1)},
        )
        errors.append(distance(problem.solve().controls["q"], wave, mesh))
    assert errors[1] < 0.02
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)
    assert passes(problem)


def test_two_variational_controls_add_up_like_one():
    """u and w with the costs 3 and 6 act as their sum does with the cost 2."""
    pair = fc.Problem(heat(source=Q), TARGET, {"q": fc.Control(l2=0.03), "other": fc.Control(l2=0.06)})
    solution = pair.solve()
    single = fc.Problem(heat(), TARGET, fc.Control(l2=0.02)).solve()
    assert solution.objective == pytest.approx(single.objective, rel=1e-9)
    assert distance(1.5 * solution.controls["q"][2], single.control[2], MESH) < 1e-7
    assert pair.solve(start=solution).iterations == 0


@pytest.mark.parametrize("method", ["automatic", "interior-point"])
def test_controls_in_every_datum_have_the_dense_optimum(method):
    """A conductivity, a capacity, a part of the initial value and a part of the target, beside a load."""
    capacity, level = fc.Symbol(MESH, "c"), fc.Symbol(MESH, "level")
    controls = {
        "k": fc.Control(space="scalar", steady=True, l2=0.01, reference=1, lower=0.1),
        "c": fc.Control(space="scalar", l2=0.1, reference=1, lower=0.1),
        "q": fc.Control(space="scalar", steady=True, start=1),
        "level": fc.Control(space="scalar", steady=True, l2=0.5),
        "wall": fc.Control(space="scalar", steady=True, on="xmax", l2=0.01),
    }
    objective = [TARGET, fc.Tracking(final_state=level + 3)]
    problem = fc.Problem(heat(Q**2 * X, diffusion=K, capacity=capacity), objective, controls)

    def dense_objective(x):
        k, q, level, wall, *capacities = x
        states = [q**2 * NODES]
        for length, c in zip(LENGTHS, capacities, strict=True):
            mass = c * MASS / length
            states.append(np.linalg.solve(mass + k * STIFFNESS + MASS, mass @ states[-1] + wall * (NODES == 1)))
        final = states[-1] - level - 3
        costs = 0.01 * (k - 1) ** 2 + 0.1 * LENGTHS @ (np.array(capacities) - 1) ** 2 + 0.5 * level**2 + 0.01 * wall**2
        return misfit(np.array(states[1:])) + (final @ MASS @ final + costs) / 2

    bounds = [(0.1, None)] + [(None, None)] * 3 + [(0.1, None)] * STEPS
    assert problem.solve(method=method).objective == pytest.approx(least(dense_objective, np.ones(9), bounds), rel=1e-7)
    assert method != "automatic" or passes(problem)


def written(mesh, degree=1, **options):
    return fc.Equation(lagrange(mesh, degree), lambda y, u, v: (stiffness(y, v) + y * v) * ufl.dx, **options)


@pytest.mark.parametrize("method", ["automatic", "interior-point"])
@pytest.mark.parametrize("own", [False, True])
def test_a_dirichlet_control_is_imposed_at_the_nodes(own, method):
    boundary = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": Q + Q**3}}
    equation = written(MESH, boundary=boundary) if own else fc.Elliptic(MESH, reaction=lambda y: y, boundary=boundary)
    problem = fc.Problem(fc.Parabolic(equation, TIMES), TARGET, {"q": fc.Control(l2=0.01, upper=1.2)})
    solution = problem.solve(method=method)

    def objective(wall):
        states = [0 * NODES]
        for length, value in zip(LENGTHS, wall, strict=True):
            matrix = MASS / length + STIFFNESS + MASS
            load = MASS @ states[-1] / length
            matrix[[0, -1]] = np.eye(len(NODES))[[0, -1]]
            load[[0, -1]] = 1, value + value**3
            states.append(np.linalg.solve(matrix, load))
        return misfit(np.array(states[1:])) + 0.005 * LENGTHS @ wall**2

    assert solution.objective == pytest.approx(least(objective, np.ones(STEPS), [(None, 1.2)] * STEPS), rel=1e-7)
    assert gathered(solution.adjoint[1])[1][-1] == 0
    assert method != "automatic" or passes(problem)


@pytest.mark.parametrize("equation", [fc.Elliptic, on_one_rank(fc.MixedElliptic)])
def test_a_dirichlet_field_recovers_a_harmonic_state_in_3d(equation):
    mesh = unstructured(3, 2)
    x, y, z = ufl.SpatialCoordinate(mesh)
    harmonic = 293 + x * y - z
    stationary = equation(mesh, degree=2, boundary={"all": {"dirichlet": fc.Symbol(mesh, "wall")}})
    control = fc.Control(space="quadratic", l2=1e-9, reference=293)
    solution = fc.Problem(stationary, fc.Tracking(state=harmonic), {"wall": control}).solve()
    assert integral((solution.controls["wall"] - harmonic) ** 2, mesh, ufl.ds, degree=4) < 1e-10


@pytest.mark.parametrize("options", [{}, {"method": "interior-point"}])
def test_point_sources_have_the_dense_optimum(options):
    """One lies on the node that two ranks share."""
    places = [0.5, 0.83, 1]
    wells = fc.Control(points=places, l2=0.01, lower=[0, -1, -1], integral_upper=2.5)
    problem = fc.Problem(heat(), TARGET, wells)
    solution = problem.solve(**options)

    def objective(x):
        rates = x.reshape(STEPS, 3)
        return misfit(march(rates @ dense.at(places))) + 0.01 * square(rates, np.eye(3))

    bounds = [(0, None), (-1, None), (-1, None)] * STEPS
    expected = least_quadratic(objective, 3 * STEPS, bounds, lambda x: 2.5 - x.reshape(STEPS, 3).sum(axis=1))
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    assert solution.amplitudes.shape == (STEPS, 3)
    assert passes(problem)


@pytest.mark.parametrize("place", [[0.5, 0.5], [0.3, 0.41]], ids=["vertex", "inside"])
def test_a_point_source_in_the_mixed_method_leaves_through_the_boundary(place):
    mesh = box("triangle", 4)
    solution = fc.Problem(fc.MixedElliptic(mesh), control=fc.Control(points=[place], start=3)).simulate()
    assert integral(ufl.dot(solution.flux, ufl.FacetNormal(mesh)), mesh, ufl.ds) == pytest.approx(3)


@pytest.mark.parametrize(
    ("kind", "space"),
    [
        ("lagrange", "variational"),
        ("lagrange", "constant"),
        on_one_rank("lagrange", "linear"),
        ("mixed", "constant"),
        ("load", "constant"),
        ("dS", "linear"),
    ],
)
def test_a_control_on_an_interface_makes_a_tent(kind, space):
    """A source u on the line x = 1/2 gives y = u min(x, 1 - x) / 2."""
    mesh = box("quadrilateral", 4)
    x = ufl.SpatialCoordinate(mesh)[0]
    middle = lines(mesh, 0.5)
    ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}}
    along = ufl.dS(1, subdomain_data=middle)
    equation = {
        "lagrange": lambda: fc.Elliptic(mesh, boundary=INSULATED | ends),
        "mixed": lambda: fc.MixedElliptic(mesh, degree=2, boundary=INSULATED | ends),
        "load": lambda: fc.Equation(lagrange(mesh), lambda y, u, v: stiffness(y, v) * ufl.dx, boundary=ends),
        "dS": lambda: fc.Equation(
            lagrange(mesh), lambda y, u, v: stiffness(y, v) * ufl.dx - ufl.avg(u * v) * along, boundary=ends
        ),
    }[kind]()
    control = fc.Control(space=space, on=(middle, 1), l2=1 / 48)
    solution = fc.Problem(equation, fc.Tracking(state=ufl.min_value(x, 1 - x)), control).solve()
    # The objective is (u - 2)^2 / 96 + u^2 / 96. The mixed method smears the source over two cells.
    tolerance = 1e-2 if kind == "mixed" else 1e-8
    assert solution.objective == pytest.approx(1 / 48, rel=tolerance)
    assert solution.summary()["control"]["integral"] == pytest.approx(1, rel=tolerance)


def test_a_written_equation_gets_its_controls_by_name():
    def residual(y, u, v):
        return (u["k"] * stiffness(y, v) + y * v - Q * v) * ufl.dx

    controls = {"k": fc.Control(space="scalar", l2=0.1, reference=1, lower=0.1), "q": fc.Control(l2=0.01)}
    own = fc.Problem(fc.Equation(lagrange(MESH), residual), TARGET, controls).solve()
    built_in = fc.Elliptic(MESH, diffusion=K, reaction=lambda y: y, boundary=INSULATED)
    assert own.objective == pytest.approx(fc.Problem(built_in, TARGET, controls).solve().objective, rel=1e-9)
    assert own.controls["k"] < 0.99


def test_the_reduced_objective_has_a_steady_control_once():
    controls = {"q": fc.Control(space="scalar", steady=True, l2=2), "wall": fc.Control(space="scalar", on="xmax")}
    reduced = fc.Problem(heat(source=Q), TARGET, controls).reduced()
    x = np.arange(1.0, reduced.lower.size + 1)
    assert WORLD.allreduce(x.size) == 1 + STEPS
    wall = np.arange(2.0, STEPS + 2)
    assert reduced.value(x) == pytest.approx(misfit(march(dense.LUMPED + np.outer(wall, NODES == 1))) + 1)
    assert reduced.control(x)["q"] == 1
    assert reduced.control(x)["wall"] == pytest.approx(wall)
    assert reduced.riesz(x) == pytest.approx((np.append(1, wall / LENGTHS))[: x.size])
