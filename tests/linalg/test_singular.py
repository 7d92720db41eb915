"""Singular equations are refused by name, ill-conditioned ones are solved, and MUMPS's failures get their cause."""

from contextlib import nullcontext

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from support import WORLD, box, gathered, integral, on_one_rank, state_solver, unstructured
from ufl import div, dot, dx, grad, inner

import fecontrol as fc
from fecontrol.linalg import direct, failures, plans
from fecontrol.linalg.direct import Factorization
from fecontrol.linalg.matrices import from_scipy
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.plans import Structure, direct_options
from fecontrol.linalg.solvers import SparseSolver

SQUARE = box("triangle", 8)
X = ufl.SpatialCoordinate(SQUARE)
TAYLOR_HOOD = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
FLOW = dolfinx.fem.functionspace(SQUARE, basix.ufl.mixed_element(TAYLOR_HOOD))
WALLS = {"all": {"dirichlet": 0, "component": 0}}


def constant(value, mesh=SQUARE):
    return dolfinx.fem.Constant(mesh, float(value))


def neumann(mesh, diffusion=1.0, reaction=0.0):
    k, c = constant(diffusion, mesh), constant(reaction, mesh)
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    return fc.Equation(space, lambda y, u, v: k * (dot(grad(y), grad(v)) + (c * y - 1 - u) * v) * dx)


def assert_singular(equation, match="singular", shape=(), **options):
    problem = fc.Problem(equation, lambda y, u: (y[0] if y.ufl_shape else y) * dx, fc.Control(l2=1, shape=shape))
    with pytest.raises(fc.ConvergenceError, match=match):
        problem.solve(**options)


@pytest.mark.parametrize("mesh", [lambda: box("interval", 8), lambda: SQUARE, lambda: unstructured(3, 3)])
def test_a_pure_neumann_problem_is_singular_in_any_units(mesh):
    mesh = mesh()
    for diffusion in 1, 1e-15, 1e4:
        assert_singular(neumann(mesh, diffusion), "singular.*no boundary condition fixes")


def test_a_singular_equation_is_named_when_only_the_krylov_directions_have_no_solution():
    equation = fc.Equation(neumann(SQUARE).space, lambda y, u, v: (dot(grad(y), grad(v)) - u * v) * dx)
    problem = fc.Problem(equation, fc.Tracking(state=X[0] - 0.5), fc.Control(l2=1e-2, on=lambda x: x[0] < 0.3))
    with pytest.raises(fc.ConvergenceError, match="singular"):
        problem.solve()


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"pc_type": "jacobi", "ksp_type": "cg"}])
def test_a_krylov_method_does_not_hide_a_singular_matrix(options):
    assert_singular(neumann(SQUARE), petsc={f"fecontrol_pde_{name}": value for name, value in options.items()})


def test_a_body_that_nothing_holds_is_singular():
    space = dolfinx.fem.functionspace(SQUARE, ("P", 1, (2,)))
    assert_singular(fc.Equation(space, lambda y, u, v: (inner(ufl.sym(grad(y)), grad(v)) - dot(u, v)) * dx), shape=(2,))


def test_a_component_without_an_equation_is_counted():
    space = dolfinx.fem.functionspace(SQUARE, ("P", 1, (2,)))
    equation = fc.Equation(space, lambda y, u, v: (y[0] + y[1] - u) * v[0] * dx)
    assert_singular(equation, "singular: 81 of its 162 unknowns have no equation")


@pytest.mark.parametrize("kind", [fc.Elliptic, fc.MixedElliptic])
def test_a_reaction_that_is_zero_fixes_no_constant(kind):
    mesh = box("interval", 1000)
    zero = constant(0, mesh)
    problem = fc.Problem(
        kind(mesh, reaction=lambda y: zero * y, boundary={"all": {"neumann": 0}}),
        fc.Tracking(state=1),
        fc.Control(l2=1),
    )
    with pytest.raises((fc.ConvergenceError, fc.InputError), match=r"singular|not unique"):
        problem.solve()


def random_response(problem):
    solver, size = state_solver(problem)
    return solver.solve(np.random.default_rng(0).random(size))


@pytest.mark.quick
def test_helmholtz_is_singular_at_the_eigenvalues_and_not_beside_them():
    space = dolfinx.fem.functionspace(box("triangle", 8, MPI.COMM_SELF), ("P", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    inside = (abs(space.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.49).all(axis=1)
    stiffness, mass = (
        dolfinx.fem.assemble_matrix(dolfinx.fem.form(integrand * dx)).to_dense()[inside][:, inside]
        for integrand in (dot(grad(trial), grad(test)), trial * test)
    )
    shift = constant(0)
    built_in = fc.Elliptic(SQUARE, reaction=lambda y: -shift * y)
    general = fc.Equation(
        built_in.space,
        lambda y, u, v: (dot(grad(y), grad(v)) - (shift * y + u) * v) * dx,
        boundary={"all": {"dirichlet": 0}},
    )
    for eigenvalue in scipy.linalg.eigh(stiffness, mass, eigvals_only=True)[[0, 1, 24, -1]]:
        for equation in built_in, general:
            problem = fc.Problem(equation, fc.Tracking(state=X[0]), fc.Control(l2=1))
            shift.value = eigenvalue
            with pytest.raises(fc.ConvergenceError, match=r"singular.*eigenvalue"):
                random_response(problem)
            shift.value = eigenvalue * (1 + 1e-9)
            assert np.isfinite(random_response(problem)).all()


def cavity(viscosity=1.0, penalty=0.0, speed=0.0, pressure_weight=0.0, boundary=WALLS, bcs=()):
    mu, epsilon, weight = constant(viscosity), constant(penalty), constant(pressure_weight)

    def residual(state, force, test):
        (v, p), (w, q) = ufl.split(state), ufl.split(test)
        form = mu * (inner(grad(v), grad(w)) - dot(force, w)) - p * div(w) - q * div(v) - epsilon * p * q
        return (form + speed * dot(grad(v) * v, w) if speed else form) * dx

    def misfit(y, u):
        return ((y[0] - X[1] + 0.5) ** 2 + (y[1] + X[0] - 0.5) ** 2 + weight * (y[2] - 1) ** 2) / 2 * dx

    return fc.Problem(fc.Equation(FLOW, residual, boundary=boundary, bcs=bcs), misfit, fc.Control(shape=(2,), l2=1e-3))


def pinned_pressure():
    pressures = FLOW.sub(1).collapse()[0]
    corner = dolfinx.fem.locate_dofs_geometrical((FLOW.sub(1), pressures), lambda x: np.hypot(x[0], x[1]) < 1e-9)
    return [dolfinx.fem.dirichletbc(dolfinx.fem.Function(pressures), corner, FLOW.sub(1))]


@pytest.mark.parametrize(
    ("viscosity", "speed"),
    [(1, 0), on_one_rank(1e-15, 0), on_one_rank(1, 50)],
)
def test_an_enclosed_flow_has_the_optimum_of_one_with_a_pinned_pressure(viscosity, speed, caplog):
    expected = cavity(viscosity, speed=speed, bcs=pinned_pressure()).solve().objective
    assert caplog.text == ""
    assert cavity(viscosity, speed=speed).solve().objective == pytest.approx(expected, rel=1e-8)
    assert caplog.text.count("is singular") == (WORLD.rank == 0)


def test_factors_whose_zero_pivot_is_far_below_rounding_are_made_again(monkeypatch):
    expected = cavity(bcs=pinned_pressure()).solve().objective
    monkeypatch.setattr(direct, "GREATEST_GAIN", 0.0)
    assert cavity().solve().objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.quick
def test_an_enclosed_flow_is_refused_where_the_free_pressure_matters():
    with pytest.raises(fc.ConvergenceError, match=r"singular.*the objective depends on the part that is free"):
        cavity(pressure_weight=1).solve()
    leaking = {"all": {"dirichlet": [1e-6 * X[0], 0], "component": 0}}
    with pytest.raises(fc.ConvergenceError, match="singular: it has no solution"):
        cavity(boundary=leaking).solve()


def test_the_interior_point_method_solves_an_enclosed_flow():
    objectives = []
    for problem in cavity(), cavity(bcs=pinned_pressure()):
        problem.control = fc.Control(space="constant", shape=(2,), lower=-5, upper=5)
        objectives.append(problem.solve().objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


def test_a_small_penalty_fixes_the_pressure(caplog):
    solution = cavity(penalty=1e-8).solve()
    assert solution.objective == pytest.approx(cavity(bcs=pinned_pressure()).solve().objective, rel=1e-6)
    assert integral(solution.state[2], SQUARE) == pytest.approx(0, abs=1e-6)
    assert caplog.text == ""


def uncontrolled_state(equation):
    fixed = fc.Control(space="constant", l2=1)
    system = fc.Problem(equation, fc.Tracking(state=0), fixed)._discretize().system()
    state = dolfinx.fem.Function(equation.space)
    values = system.equation.solve(system.control.zeros(), system.equation.lifting)[0]
    state.x.array[: len(values)] = values
    return gathered(state)


def test_a_weak_reaction_is_not_taken_for_none():
    assert uncontrolled_state(neumann(SQUARE, reaction=1e-10))[1] == pytest.approx(1e10, rel=1e-2)


def test_a_nearly_singular_equation_draws_a_warning(caplog):
    uncontrolled_state(neumann(SQUARE, reaction=1e-8))
    assert caplog.text == ""
    assert uncontrolled_state(neumann(SQUARE, reaction=3e-12))[1] == pytest.approx(1 / 3e-12, rel=0.1)
    assert ("is nearly singular" in caplog.text) == (WORLD.rank == 0)


def test_a_graded_mesh_is_not_singular():
    mesh = box("interval", 1000)
    mesh.geometry.x[:] **= 5
    points, values = uncontrolled_state(fc.Elliptic(mesh, source=2, boundary={"xmax": {"neumann": 0}}))
    assert values == pytest.approx(points[:, 0] * (2 - points[:, 0]), abs=1e-6)


@pytest.mark.parametrize(("size", "held"), [on_one_rank(1_000_000, True), (200_000, False)])
def test_a_rod_of_very_many_cells_is_singular_only_if_no_end_is_held(size, held):
    diagonal = np.full(size, 2.0)
    diagonal[0] = 2 if held else 1
    diagonal[-1] = 1
    rod = scipy.sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr") / 3
    mine = np.array_split(np.arange(size), WORLD.size)[WORLD.rank]
    with nullcontext() if held else pytest.raises(fc.ConvergenceError, match="singular"):
        solver = SparseSolver(from_scipy(rod[mine], len(mine), WORLD), True, Structure(1, elliptic=True))
        assert abs(solver.solve((mine == size - 1) / 3) / (mine + 1) - 1).max() < 1e-3


def test_a_floating_inclusion_with_a_contrast_of_twelve_orders_is_not_singular():
    def state(contrast):
        diffusion = ufl.conditional(ufl.max_value(abs(X[0] - 0.5), abs(X[1] - 0.5)) < 0.25, constant(contrast), 1)
        return uncontrolled_state(fc.Elliptic(SQUARE, diffusion=diffusion, source=1))[1]

    assert state(1e12) == pytest.approx(state(1e6), rel=1e-2)


def bounded_heating(cells):
    equation = fc.Elliptic(box("triangle", cells))
    return fc.Problem(equation, fc.Tracking(state=1), fc.Control(l2=1e-3), fc.Constraints(state_upper=0.5))


@pytest.mark.parametrize(
    ("name", "problem"),
    [("pde", lambda: cavity(speed=50, bcs=pinned_pressure())), ("saddle", lambda: bounded_heating(40))],
)
def test_mumps_without_workspace_is_out_of_memory_and_not_singular(name, problem):
    with pytest.raises(
        MemoryError, match=rf"MUMPS ran out of memory \(error -\d+\).*fecontrol_{name}_mat_mumps_icntl_14"
    ):
        problem().solve(petsc={f"fecontrol_{name}_mat_mumps_icntl_14": -90})


def test_mumps_over_its_limit_names_the_limit():
    problem = fc.Problem(neumann(box("triangle", 100), reaction=1), fc.Tracking(state=0), fc.Control(l2=1))
    with pytest.raises(MemoryError, match=r"out of memory.*fecontrol_pde_mat_mumps_icntl_23"):
        problem.solve(petsc={"fecontrol_pde_mat_mumps_icntl_23": 1})


def test_mumps_gets_more_workspace_where_that_helps():
    solver, size = state_solver(cavity(bcs=pinned_pressure()))
    matrix = solver._solver.ksp.getOperators()[0]
    cramped = direct_options(True, 2) | {"mat_mumps_icntl_14": -90}
    factorization = Factorization(matrix.copy(), True, Structure(2, elliptic=False), cramped)
    assert factorization.ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0
    load = np.ones(size)
    assert SparseOperator(matrix).apply(factorization.solve(load)) == pytest.approx(load)


def test_a_factorisation_that_cannot_pivot_is_named():
    with pytest.raises(fc.InputError, match=r"MUMPS can pivot|PETSc refuses the options"):
        cavity(bcs=pinned_pressure()).solve(petsc={"fecontrol_pde_pc_factor_mat_solver_type": "petsc"})


@pytest.mark.one_rank
def test_without_mumps_a_breakdown_names_it_and_what_needs_no_pivoting_is_solved(monkeypatch):
    windy = fc.Problem(fc.Elliptic(SQUARE, advection=[1, 0]), fc.Tracking(state=1), fc.Control(l2=1e-3))
    expected = windy.solve().objective
    windy.equation = fc.Elliptic(SQUARE, advection=[1, 0])  # which has no factors yet
    for module in failures, plans:
        monkeypatch.setattr(module, "has_mumps", lambda: False)
    assert windy.solve().objective == pytest.approx(expected, rel=1e-10)
    swap = from_scipy(scipy.sparse.csr_array([[0.0, 1.0], [1.0, 0.0]]), 2, MPI.COMM_SELF)
    with pytest.raises(fc.InputError, match="this PETSc has no MUMPS"):
        SparseSolver(swap, True, Structure(1, elliptic=False))
    with pytest.raises(fc.InputError, match="this PETSc has no MUMPS"):
        cavity(bcs=pinned_pressure()).solve()


def test_the_interior_point_method_solves_an_enclosed_flow_again_and_again():
    free, pinned = cavity(), cavity(bcs=pinned_pressure())
    free.control = pinned.control = fc.Control(shape=(2,), space="constant", lower=-5, upper=5)
    expected = pinned.solve().objective
    assert [free.solve().objective for _ in range(2)] == pytest.approx([expected] * 2, rel=1e-7)
