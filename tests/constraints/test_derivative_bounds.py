"""C1 cubics with bounds on y', checked against the textbook Hermite matrices."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import CASES, WORLD, box, distance, gathered, integral, interval

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables


def end_values(expression, mesh):
    """At the left and the right end of each cell, in order."""
    cells = np.arange(mesh.topology.index_map(1).size_local)
    both = ufl.as_vector([ufl.SpatialCoordinate(mesh)[0], expression])
    rows = np.concatenate(mesh.comm.allgather(dolfinx.fem.Expression(both, np.array([[0.0], [1.0]])).eval(mesh, cells)))
    rows = np.take_along_axis(rows, np.argsort(rows[:, :, :1], axis=1), axis=1)
    return rows[np.argsort(rows[:, 0, 0]), :, 1]


def hermite_gradient(nodes, unknowns, l2, target, source):
    """Of the objective, with respect to the values and slopes at the nodes."""
    points, weights = np.polynomial.legendre.leggauss(12)
    s, gradient = (points + 1) / 2, np.zeros(unknowns.size)
    for cell, h in enumerate(np.diff(nodes)):
        x, local = nodes[cell] + h * s, unknowns[2 * cell : 2 * cell + 4]
        basis = np.array([1 - 3 * s**2 + 2 * s**3, h * s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, h * s**2 * (s - 1)])
        second = np.array([12 * s - 6, h * (6 * s - 4), 6 - 12 * s, h * (6 * s - 2)]) / h**2
        gradient[2 * cell : 2 * cell + 4] += (
            (basis * (local @ basis - target(x)) + l2 * second * (local @ second + source(x))) @ weights * h / 2
        )
    return gradient.reshape(-1, 2)


@pytest.mark.parametrize("seed", range(9))
def test_optimality_conditions_on_random_data(seed):
    random = np.random.default_rng(seed)
    nodes = np.append(0, np.cumsum(random.uniform(0.02, 0.15, random.integers(3, 25))))
    a, l2 = random.normal(size=4) * [5, 5, 10, 0.1], 10 ** random.uniform(-4, -1)
    mesh = interval(nodes)
    x, c = ufl.SpatialCoordinate(mesh)[0], dolfinx.fem.Constant(mesh, a)
    natural = [[], ["xmax"], ["xmin", "xmax"]][seed % 3]
    equation = fc.Hermite(mesh, source=c[2] * ufl.cos(3 * x), boundary={end: {"neumann": 0.1} for end in natural})
    bounds = fc.Constraints(derivative_lower=-0.7, derivative_upper=0.5 + c[3] * ufl.sin(x))
    solution = fc.Problem(equation, fc.Tracking(state=c[0] * ufl.sin(c[1] * x)), fc.Control(l2=l2), bounds).solve()

    values, slopes = end_values(solution.state, mesh), end_values(solution.state.dx(0), mesh)
    assert values[1:, 0] == pytest.approx(values[:-1, 1], abs=1e-12)
    assert slopes[1:, 0] == pytest.approx(slopes[:-1, 1], abs=1e-11)  # C1 on unequal cells
    assert distance(solution.control, -solution.state.dx(0, 0) - c[2] * ufl.cos(3 * x), mesh) < 1e-8
    y, slope = (np.append(rows[:, 0], rows[-1, 1]) for rows in (values, slopes))
    gradient = hermite_gradient(
        nodes,
        np.column_stack([y, slope]).ravel(),
        l2,
        lambda x: a[0] * np.sin(a[1] * x),
        lambda x: a[2] * np.cos(3 * x),
    )
    lengths = np.convolve(np.diff(nodes), [0.5, 0.5])
    pushes = {side: gathered(solution.multipliers[f"derivative_{side}"])[1] * lengths for side in ("lower", "upper")}
    gradient[:, 1] += pushes["upper"] - pushes["lower"]
    for index, name, sign in (0, "xmin", -1), (-1, "xmax", 1):
        assert (slope[index] - 0.1 * sign if name in natural else y[index]) == pytest.approx(0, abs=1e-12)
        gradient[index, int(name in natural)] = 0
    assert abs(gradient).max() < 1e-8
    for side, room in ("lower", slope + 0.7), ("upper", 0.5 + a[3] * np.sin(nodes) - slope):
        active = gathered(solution.active_sets[f"derivative_{side}"])[1] == 1
        assert min(room.min(), pushes[side].min()) > -1e-10
        assert abs(room[active]).max(initial=0) < 1e-10
        assert not pushes[side][~active].any()


def example(name, cells):
    case = Case(read_tables(CASES / f"derivative-{name}.toml", [f"mesh.cells={cells}"]), WORLD)
    return case.problem.solve(), case


def test_the_multiplier_approaches_a_dirac_mass():
    solution, case = example("dirichlet", 256)
    density, x = solution.multipliers["derivative_upper"], ufl.SpatialCoordinate(case.mesh)[0]
    assert integral(density, case.mesh) == pytest.approx(1, rel=1e-5)
    assert integral(density * abs(x), case.mesh) < 1 / 256


@pytest.mark.one_rank
def test_the_multiplier_approaches_a_density_in_a_bounded_number_of_steps():
    steps = []
    for cells in 96, 768, 6144:
        solution, _ = example("neumann", cells)
        points, density = gathered(solution.multipliers["derivative_upper"])
        assert density[points[:, 0] < 0.25] == pytest.approx((9 * np.pi / 4) ** 2, rel=2 / cells)
        assert not density[points[:, 0] > 0.36].any()
        steps.append(solution.iterations)
    assert steps[-1] < 30


@pytest.mark.parametrize(
    ("boundary", "bounds", "reason"),
    [
        ({}, {"derivative_upper": -0.1}, "integral of constraints.derivative_upper is -0.1, below the rise 0"),
        (
            {"xmax": {"dirichlet": 1}},
            {"derivative_lower": 2},
            "integral of constraints.derivative_lower is 2, above the rise 1",
        ),
        ({"xmax": {"neumann": 2}}, {"derivative_upper": 1}, "boundary data violate constraints.derivative_upper"),
        (
            {"xmax": {"robin": 1}},
            {"derivative_lower": 1, "derivative_upper": 0},
            "derivative_lower exceeds derivative_upper",
        ),
    ],
)
def test_infeasible_bounds_are_reported_with_the_reason(boundary, bounds, reason):
    problem = fc.Problem(
        fc.Hermite(box("interval", 8), boundary=boundary),
        fc.Tracking(state=1.0),
        fc.Control(l2=1),
        fc.Constraints(**bounds),
    )
    with pytest.raises(fc.InfeasibleError, match=reason):
        problem.solve()


def test_without_bounds_the_cubics_converge_at_their_full_rate():
    def build(cells):
        mesh = box("interval", cells)
        y = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0])
        return fc.Problem(fc.Hermite(mesh), fc.Tracking(state=(1 + ufl.pi**4) * y), fc.Control(l2=1)), {"state": y}

    study = fc.convergence_study(build, [8, 16])
    assert [study.rates("state", norm)[0] for norm in ("L2", "H1", "H2")] == pytest.approx([4, 3, 2], abs=0.05)


def test_state_bounds_hold_at_the_nodes():
    mesh = box("interval", 20)
    solution = fc.Problem(
        fc.Hermite(mesh), fc.Tracking(state=1.0), fc.Control(l2=1e-4), fc.Constraints(state_upper=0.5)
    ).solve()
    assert end_values(solution.state, mesh).max() == pytest.approx(0.5, abs=1e-12)
