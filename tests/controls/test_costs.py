"""The reference, the H1 cost and the rate of change, against dense and exact optima."""

import dense
import numpy as np
import pytest
import ufl
from dense import CELL_LOADS, LENGTHS, LUMPED, MASS, NODES, SPANS, STIFFNESS, TIMES, least_quadratic, march, square
from inputs import INSULATED
from support import box, bump, distance, integral, on_one_rank, unstructured

import fecontrol as fc

MESH = box("interval", dense.CELLS)
X = ufl.SpatialCoordinate(MESH)[0]
ROD = fc.Elliptic(MESH, reaction=lambda y: y, boundary=INSULATED)
HEAT = fc.Parabolic(ROD, TIMES)
TARGET = fc.Tracking(state=4 * X)
STEPS = len(LENGTHS)
METHODS = [{}, {"method": "interior-point"}]


def rates(values):
    return np.diff(values, axis=0) / SPANS[:, None]


@pytest.mark.parametrize("options", [*METHODS, on_one_rank({"kkt": "direct"})])
@pytest.mark.parametrize("l2", [1e-2, on_one_rank(0)])
def test_a_linear_control_with_all_quadratic_costs(l2, options):
    control = fc.Control(space="linear", l2=l2, h1=1e-3, rate_l2=1e-4, l1=0.02, reference=X**2, lower=0, upper=9)
    problem = fc.Problem(HEAT, TARGET, control)
    solution = problem.solve(**options)
    # The reference is its interpolant less a bubble in each cell.
    width = 1 / dense.CELLS

    def objective(x):
        u = x.reshape(STEPS, -1)
        miss = u - NODES**2
        l2_cost = square(miss) + LENGTHS @ miss @ LUMPED * width**2 / 6 + width**4 / 60
        h1_cost = square(miss, STIFFNESS) + width**2 / 6
        costs = l2 * l2_cost + 1e-3 * h1_cost + 1e-4 * square(rates(u), MASS, SPANS) + 0.02 * LENGTHS @ u @ LUMPED
        return square(march(u @ MASS) - 4 * NODES) + costs

    assert solution.objective == pytest.approx(least_quadratic(objective, 9 * STEPS, [(0, 9)] * 9 * STEPS), rel=1e-7)
    assert solution.summary()["terms"].keys() >= {"state", "h1", "rate_l2", "l1"}
    assert options or fc.taylor_test(problem).passed


@pytest.mark.quick
@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize(("l2", "rate_l2"), [(1e-3, 0), (1e-3, 1e-4), on_one_rank(1e-12, 0), on_one_rank(0, 0)])
def test_a_rate_bound_on_a_cellwise_control(l2, rate_l2, options):
    control = fc.Control(on=X > 0.6, l2=l2, rate=20, rate_l2=rate_l2, lower=0, upper=16)
    solution = fc.Problem(HEAT, TARGET, control).solve(**options)

    def objective(x):
        u = x.reshape(STEPS, 3)
        costs = l2 * square(u, np.eye(3) / 8) + rate_l2 * square(rates(u), np.eye(3) / 8, SPANS)
        return square(march(u @ CELL_LOADS[:, 5:].T) - 4 * NODES) + costs

    def room(x):
        return 20 + np.multiply.outer([1, -1], rates(x.reshape(STEPS, 3)))

    expected = least_quadratic(objective, 3 * STEPS, [(0, 16)] * 3 * STEPS, room)
    assert solution.objective == pytest.approx(expected, rel=1e-7)
    assert expected > 1.01 * least_quadratic(objective, 3 * STEPS, [(0, 16)] * 3 * STEPS)


def test_a_rate_bound_on_a_linear_control_takes_the_interior_point_method():
    solution = fc.Problem(HEAT, TARGET, fc.Control(space="linear", l2=1e-2, rate=5)).solve()

    def objective(x):
        u = x.reshape(STEPS, -1)
        return square(march(u @ MASS) - 4 * NODES) + 1e-2 * square(u)

    expected = least_quadratic(
        objective, 9 * STEPS, None, lambda x: 5 + np.multiply.outer([1, -1], rates(x.reshape(STEPS, -1)))
    )
    assert solution.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("space", ["variational", "constant", "linear", "quadratic", "scalar"])
def test_a_reference_shifts_the_control(space):
    """u = w + 293 with a source of -293 is the problem of w without a reference."""
    plain = fc.Problem(ROD, TARGET, fc.Control(space=space, l2=0.1, upper=1.7)).solve()
    cooled = fc.Elliptic(MESH, reaction=lambda y: y, source=-293, boundary=INSULATED)
    problem = fc.Problem(cooled, TARGET, fc.Control(space=space, l2=0.1, upper=294.7, reference=293))
    shifted = problem.solve()
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-9)
    assert distance(shifted.control - 293, plain.control, MESH) < 1e-6
    assert fc.taylor_test(problem).passed


def test_the_l1_cost_stays_on_the_control_beside_a_reference():
    """For a uniform state, y = u minimises (u - 3)^2 / 2 + (u - 1)^2 / 2 + |u|."""
    solution = fc.Problem(ROD, fc.Tracking(state=3), fc.Control(l2=1, l1=1, reference=1)).solve()
    assert solution.summary()["terms"] == pytest.approx({"state": 1.125, "l2": 0.125, "l1": 1.5})


def test_a_quadratic_control_converges_at_third_order():
    errors = []
    for cells in 4, 8:
        mesh = unstructured(2, cells)
        wave = bump(mesh)
        target = (1 / (2 * np.pi**2) + 2e-2 * np.pi**2) * wave
        control = fc.Control(space="quadratic", l2=1e-2, lower=-1, integral_upper=1)
        solution = fc.Problem(fc.Elliptic(mesh, degree=2), fc.Tracking(state=target), control).solve()
        errors.append(distance(solution.control, wave, mesh))
    assert np.log2(errors[0] / errors[1]) > 2.6
    control.integral_upper = 0.3
    solution = fc.Problem(fc.Elliptic(mesh, degree=2), fc.Tracking(state=target), control).solve()
    assert integral(solution.control, mesh) == pytest.approx(0.3)


@pytest.mark.parametrize("l2", [0, 1e-6])
@pytest.mark.one_rank
def test_iterations_with_an_h1_cost_do_not_grow_with_the_mesh(l2):
    counts = []
    for cells in 8, 48:
        mesh = box("triangle", cells)
        control = fc.Control(l2=l2, h1=1e-5, lower=0, upper=12)
        summary = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=bump(mesh)), control).solve().summary()
        counts.append(summary["pde_solves"])
        assert summary["control"]["max"] == 12
    assert counts[1] <= 1.5 * counts[0]


def test_an_h1_cost_on_a_boundary_is_that_along_it():
    mesh = box("triangle", 6)
    x, y = ufl.SpatialCoordinate(mesh)
    plate = fc.Elliptic(mesh, boundary={"xmax": {"neumann": 0}})
    target = fc.Tracking(state=x * y)
    ours = fc.Problem(plate, target, fc.Control(on="xmax", l2=1e-3, h1=1e-3)).solve()
    as_form = [target, lambda y, u: 5e-4 * u.dx(1) ** 2 * ufl.ds]
    theirs = fc.Problem(plate, as_form, fc.Control(space="linear", on="xmax", l2=1e-3)).solve()
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
