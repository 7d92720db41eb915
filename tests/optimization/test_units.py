"""A problem restated in other units, with an offset, or far from the origin takes the same steps to the same answer."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from restated import FAMILIES, Restated, Units
from support import WORLD, box, bump, gathered, integral

import fecontrol as fc

EXTREMES = [
    Units(length=1e-6, diffusion=1e-15, offset=1e5, worth=1e10, corner=1e-2),
    Units(length=1e4, diffusion=1e4, size=1e-3, offset=100, worth=1e-10, corner=5e8),
    Units(length=1e4, diffusion=1e-15, size=1e4, offset=1e5, worth=1e10, corner=5e6),
    Units(length=1e-6, diffusion=1e4, offset=293, worth=1e-10),
]
# Each family with each of its equations. The other choices take turns, since every one costs compilations.
CASES = [(family, kind) for family, kinds in FAMILIES.items() for kind in kinds]
QUICK = [("newton, sparse", "mixed"), ("jumps", "lagrange"), ("state bounds", "lagrange"), ("flux bound", "mixed")]


def assert_same(first, second):
    (solution, figures), (other, other_figures) = first, second
    assert other_figures["objective"] == pytest.approx(figures["objective"], rel=1e-7)
    assert other_figures == pytest.approx(figures, rel=1e-5)
    assert abs(other.iterations - solution.iterations) <= 2


def marked(seed, family, kind):
    """Every family runs on two ranks with its last equation. Those between its first and last add least."""
    marks = [] if kind == FAMILIES[family][-1] else [pytest.mark.one_rank]
    if (family, kind) in QUICK:
        marks.append(pytest.mark.quick)
    elif kind not in (FAMILIES[family][0], FAMILIES[family][-1]):
        marks.append(pytest.mark.thorough)
    return pytest.param(seed, family, kind, marks=marks)


@pytest.mark.parametrize(("seed", "family", "kind"), [marked(seed, *case) for seed, case in enumerate(CASES)])
def test_random_problems_in_random_units(seed, family, kind):
    stationary = family in ("jumps", "derivative bounds", "newton, small cost")
    options = {"dimension": 3 if seed % 7 == 1 and kind != "stokes" else 2, "timed": seed % 3 == 2 and not stationary}
    plain = Restated(family, kind, seed, Units(), **options).solve()
    for units in Units.random(np.random.default_rng(seed)), EXTREMES[seed % len(EXTREMES)]:
        assert_same(plain, Restated(family, kind, seed, units, **options).solve())


@pytest.mark.one_rank
@pytest.mark.parametrize("family", ["newton", "state bounds", "total variation"])
def test_a_constant_in_the_objective_changes_nothing(family):
    plain, shifted = (Restated(family, "lagrange", 1, Units(), constant=c).solve() for c in (0.0, 1e6))
    assert shifted[1]["control"] == pytest.approx(plain[1]["control"], rel=1e-6)
    assert abs(shifted[0].iterations - plain[0].iterations) <= 2


@pytest.mark.parametrize("kind", ["lagrange", "mixed"])
@pytest.mark.parametrize("units", EXTREMES[::2], ids=["small", "large"])
def test_a_taylor_test_has_the_same_orders_in_any_units(kind, units):
    test = fc.taylor_test(Restated("newton, semilinear", kind, 11, units).problem)
    assert test.gradient_order == pytest.approx(2, abs=0.1)
    assert test.hessian_order == pytest.approx(3, abs=0.25)


def steel_bar():
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [0.2, 0.05]], [16, 4])
    return fc.Elliptic(mesh, diffusion=50, boundary={"all": {"robin": 25, "neumann": 25 * 293}})


def test_a_floor_far_above_the_target_is_feasible():
    """The value is Clarabel's, for the dense quadratic programme."""
    control = fc.Control(space="constant", l2=1e-6, lower=0)
    problem = fc.Problem(steel_bar(), fc.Tracking(state=293), control, fc.Constraints(state_lower=900))
    assert problem.solve().objective == pytest.approx(4872.7365907, rel=1e-7)


@pytest.mark.parametrize("l2", [1e-11, 1e-20])
@pytest.mark.one_rank
def test_the_returned_control_gives_the_returned_state(l2, shared_path):
    steel = steel_bar()
    mesh = steel.mesh
    target = fc.Tracking(state=293 + 3000 * ufl.SpatialCoordinate(mesh)[0])
    control = fc.Control(l2=l2, lower=0, upper=2e6)
    solution = fc.Problem(steel, target, control, fc.Constraints(state_upper=643)).solve()
    y, v = ufl.TrialFunction(steel.space), ufl.TestFunction(steel.space)
    state = dolfinx.fem.petsc.LinearProblem(
        50 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 25 * y * v * ufl.ds,
        solution.control * v * ufl.dx(degree=4) + 25 * 293 * v * ufl.ds,
        petsc_options_prefix="check_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    assert gathered(state)[1] == pytest.approx(gathered(solution.state)[1], abs=1e-3)
    outside = ufl.max_value(ufl.max_value(-solution.control, solution.control - 2e6), 0)
    assert integral(outside, mesh) == 0
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    heat = solution.summary()["control"]["integral"]
    assert integral(loaded.control, loaded.mesh, degree=4) == pytest.approx(heat, rel=1e-6)


@pytest.mark.parametrize(("on", "shape"), [("xmax", "interval"), ("xmax", "quadrilateral"), (None, "tetrahedron")])
@pytest.mark.one_rank
@pytest.mark.thorough
def test_the_returned_control_balances_the_loss(on, shape, shared_path):
    """Testing the equation with one gives: the control's integral equals that of the state."""
    mesh = box(shape, 3)
    equation = fc.Elliptic(mesh, reaction=lambda y: y, boundary={"all": {"neumann": 0}})
    control = fc.Control(on=on, l2=1e-16, lower=0, upper=lambda x: 4 + x[0])
    solution = fc.Problem(equation, fc.Tracking(state=2 * bump(mesh)), control, fc.Constraints(state_upper=0.4)).solve()
    assert solution.summary()["control"]["integral"] == pytest.approx(integral(solution.state, mesh), rel=1e-6)
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    if shape != "interval":
        own_mesh = ufl.domain.extract_unique_domain(loaded.control)
        heat = WORLD.allreduce(
            dolfinx.fem.assemble_scalar(dolfinx.fem.form(loaded.control * ufl.dx(own_mesh, degree=4)))
        )
        assert heat == pytest.approx(integral(solution.state, mesh), rel=1e-6)


@pytest.mark.parametrize("corner", [0.0, 5e6])
def test_a_bound_may_meet_the_boundary_data(corner):
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[corner] * 2, [corner + 1] * 2], [8, 8])
    x = ufl.SpatialCoordinate(mesh) - dolfinx.fem.Constant(mesh, np.full(2, corner))
    floor = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    def objective(gap):
        bound = fc.Constraints(state_lower=floor - dolfinx.fem.Constant(mesh, gap))
        return fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=0), fc.Control(l2=1e-4), bound).solve().objective

    assert objective(0.0) == pytest.approx(objective(1e-7), rel=1e-6)
    with pytest.raises(fc.InfeasibleError, match="boundary data violate"):
        objective(-1e-5)


def test_an_interface_stays_in_place_in_map_coordinates():
    """Flow across two layers, whose heads follow from their resistances."""
    corner = np.array([5e5, 5e6])
    mesh = dolfinx.mesh.create_rectangle(WORLD, [corner, corner + 100], [4, 4])
    ends = {"all": {"neumann": 0}, "ymin": {"dirichlet": 0}, "ymax": {"dirichlet": 1}}
    ground = fc.Elliptic(mesh, diffusion=lambda x: np.where(x[1] < corner[1] + 50, 1e-3, 1.0), boundary=ends)
    solution = fc.Problem(ground, fc.Tracking(state=0), fc.Control(space="constant", l2=1, lower=0, upper=0)).solve()
    points, heads = gathered(solution.state)
    assert heads[points[:, 1] == corner[1] + 50] == pytest.approx(1000 / 1001, rel=1e-9)


@pytest.mark.parametrize("constraints", [None, fc.Constraints(state_upper=10)], ids=["newton", "interior point"])
@pytest.mark.one_rank
def test_an_unstable_equation_loses_no_digits(constraints):
    """Left alone, y' = 20 y + u grows by 1e12. A constant state obeys one equation a step."""
    steps, length, l2 = 40, 0.025, 1e-3
    mesh = box("interval", 4)
    growing = fc.Elliptic(mesh, reaction=lambda y: -20 * y, boundary={"all": {"neumann": 0}})
    equation = fc.Parabolic(growing, length * np.arange(steps + 1), initial=1)
    solution = fc.Problem(equation, fc.Tracking(state=0), fc.Control(space="constant", l2=l2), constraints).solve()
    # The control is u = D y - d.
    difference = (np.eye(steps) - np.eye(steps, k=-1)) / length - 20 * np.eye(steps)
    load = np.eye(steps)[0] / length
    y = np.linalg.solve(np.eye(steps) + l2 * difference.T @ difference, l2 * difference.T @ load)
    expected = length / 2 * (y @ y + l2 * np.sum((difference @ y - load) ** 2))
    assert solution.objective == pytest.approx(expected, rel=1e-7)
