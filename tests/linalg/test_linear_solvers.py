"""The default PDE solvers for larger meshes, against plain factorisations."""

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from petsc4py import PETSc
from support import WORLD, box, bump, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.linalg import condensation, costs
from fecontrol.linalg.hybridization import _invert
from fecontrol.linalg.iterative import Iteration
from fecontrol.linalg.matrices import from_scipy
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.solvers import LinearSolveError, SparseSolver


def solver_after_comparison(equation, steps=None, petsc=None):
    """The default solver of a problem whose optimum MUMPS confirms."""
    timed = fc.Parabolic(equation, np.linspace(0, 0.1, steps + 1)) if steps else equation
    problem = fc.Problem(timed, fc.Tracking(state=bump(equation.mesh)), fc.Control(l2=1e-3))
    default = problem.solve(petsc=petsc)
    (kept,) = equation.factorizations.values()
    mumps = problem.solve(petsc={"fecontrol_pde_pc_type": "lu"})
    assert default.objective == pytest.approx(mumps.objective, rel=1e-9)
    return kept.solver._solver


def graded(cells):
    mesh = box("triangle", cells)
    mesh.geometry.x[:, 0] **= 4
    return mesh


@pytest.fixture
def condensing(monkeypatch):
    monkeypatch.setattr(costs.Estimates, "condensation", costs.Cost(0, 0))


@pytest.mark.parametrize(
    ("kind", "data", "mesh", "steps"),
    [
        (fc.Elliptic, {}, lambda: box("quadrilateral", 100), 3),
        on_one_rank(fc.Elliptic, {"degree": 2}, lambda: unstructured(2, 50), None),
        (fc.Elliptic, {"advection": [30, 10]}, lambda: unstructured(2, 90), None),
        (fc.MixedElliptic, {"degree": 0}, lambda: graded(60), None),
        (fc.MixedElliptic, {"degree": 1, "advection": [5, -2]}, lambda: unstructured(2, 40), None),
    ],
)
def test_condensation_leaves_a_small_skeleton(kind, data, mesh, steps, condensing):
    solver = solver_after_comparison(kind(mesh(), **data), steps)
    inner = WORLD.allreduce(len(solver._method._condensation._inner))
    assert solver.ksp.getOperators()[0].getSize()[0] < 0.4 * inner


def grid_system(side, shift=0.0, cut=0.5):
    line = scipy.sparse.diags_array([-1.0, 2.0 + shift / 2, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    whole = scipy.sparse.kronsum(line, line, format="csr")
    mine = np.split(np.arange(side**2), [int(cut * side**2)] * (WORLD.size - 1))[WORLD.rank]
    return whole, mine, from_scipy(whole[mine], len(mine), WORLD)


@pytest.mark.parametrize(
    "labels",
    [
        pytest.param(lambda i: i // 150 // 8 * 19 + i % 150 // 8, id="squares"),
        pytest.param(lambda i: i // 450, id="strips too long to condense"),
        pytest.param(lambda i: np.random.default_rng(0).integers(0, 900, len(i)), id="scattered"),
        pytest.param(lambda i: i * 0, id="one patch"),
    ],
)
@pytest.mark.parametrize("cut", [0.5, 0], ids=["halves", "an empty rank"])
def test_any_patches_give_the_same_solution(labels, cut, monkeypatch, condensing):
    monkeypatch.setattr(condensation, "BATCH", 1000)
    whole, mine, matrix = grid_system(150, cut=cut)
    solver = SparseSolver(matrix, True, Structure(2, True, patches=lambda: labels(mine)))
    load = np.random.default_rng(1).standard_normal(whole.shape[0])
    assert solver.solve(load[mine]) == pytest.approx(scipy.sparse.linalg.spsolve(whole, load)[mine], abs=1e-9)


@pytest.mark.parametrize("shift", [-2.0, -2 + 1e-13])
def test_patches_that_resonate_are_not_condensed(shift, condensing):
    """Two by two inner unknowns have the eigenvalue 2, which the whole grid has not."""
    whole, mine, matrix = grid_system(150, shift)
    patches = mine // 150 // 3 * 50 + mine % 150 // 3
    result = SparseSolver(matrix, True, Structure(2, True, patches=lambda: patches)).solve(np.ones(len(mine)))
    assert result == pytest.approx(scipy.sparse.linalg.spsolve(whole, np.ones(150**2))[mine], abs=1e-7)


def layered(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return {"diffusion": ufl.conditional(ufl.sin(3 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) > 0, 1e3, 1)}


@pytest.mark.parametrize(
    ("mesh", "degree", "data"),
    [
        (lambda: box("tetrahedron", 12), 0, layered),
        (lambda: box("tetrahedron", 12), 0, lambda mesh: {"advection": [5, 2, 0]}),
        on_one_rank(
            lambda: box("tetrahedron", 12), 0, lambda mesh: {"boundary": {"all": {"neumann": 0, "robin": 0.1}}}
        ),
        (lambda: box("hexahedron", 20), 0, lambda mesh: {}),
        (lambda: box("tetrahedron", 8), 1, lambda mesh: {"boundary": {"xmin": {"neumann": 0}}}),
    ],
)
def test_the_3d_facet_system_takes_few_steps_of_multigrid_on_the_vertices(mesh, degree, data):
    mesh = mesh()
    equation = fc.MixedElliptic(mesh, degree=degree, **data(mesh))
    ksp = solver_after_comparison(equation, petsc={"fecontrol_pde_pc_type": "mg"}).ksp
    assert ksp.pc.getType() == "mg"
    load, result = ksp.getOperators()[0].createVecs()
    load.set(1.0)
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(load, result)
    # This bound is no independent result. It guards the step counts that this preconditioner is known to reach.
    assert 0 < ksp.getIterationNumber() <= 22


@pytest.mark.parametrize("bounds", [on_one_rank({}), {"upper": 0.02}])
def test_multigrid_reaches_the_tolerance_on_a_graded_mesh(bounds):
    mesh = box("tetrahedron", 12)
    mesh.geometry.x[:] **= 4
    problem = fc.Problem(fc.MixedElliptic(mesh, degree=0), fc.Tracking(state=1.0), fc.Control(l2=1, **bounds))
    direct = problem.solve(petsc={"fecontrol_pde_pc_type": "lu"})
    assert problem.solve().objective == pytest.approx(direct.objective, rel=1e-10)


def test_a_plate_that_defeats_multigrid_is_factorised():
    mesh = dolfinx.mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.01]], [12, 12, 12])
    equation = fc.MixedElliptic(mesh, degree=0, boundary={"zmin": {"neumann": 0}, "zmax": {"neumann": 0}})
    assert solver_after_comparison(equation).ksp.pc.getType() == "cholesky"
    with pytest.raises(fc.ConvergenceError, match=r"DIVERGED_MAX_IT.*fecontrol_pde_pc_type lu"):
        fc.Problem(equation, fc.Tracking(state=1.0), fc.Control(l2=1)).solve(petsc={"fecontrol_pde_ksp_max_it": 5})


def test_multigrid_in_time():
    assert solver_after_comparison(fc.MixedElliptic(box("tetrahedron", 18), degree=0), steps=2).ksp.pc.getType() == "mg"


@pytest.mark.one_rank
def test_a_slab_one_cell_thick_has_a_coarse_space():
    mesh = dolfinx.mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.025]], [40, 40, 1])
    assert solver_after_comparison(fc.MixedElliptic(mesh, degree=0)).ksp.pc.getType() == "mg"


def test_options_for_multigrid_reach_it_on_the_whole_facet_system(caplog):
    equation = fc.MixedElliptic(box("tetrahedron", 12), degree=0)
    problem = fc.Problem(equation, fc.Tracking(state=1.0), fc.Control(l2=1e-3))
    problem.solve(petsc={"fecontrol_pde_pc_gamg_threshold": 0.01})
    (kept,) = equation.factorizations.values()
    assert (kept.solver._solver.ksp.pc.getType(), caplog.text) == (PETSc.PC.Type.GAMG, "")


@pytest.mark.parametrize("size", [3, 6, 11])
@pytest.mark.parametrize("corner", [1.0, 1e-14, 0.0])
def test_cell_matrices_are_inverted_whatever_their_first_pivot(size, corner):
    matrices = np.random.default_rng(size).standard_normal((50, size, size))
    matrices[7, 0, 0] *= corner
    inverse = _invert(matrices.transpose(1, 2, 0), WORLD).transpose(2, 0, 1)
    assert inverse == pytest.approx(np.linalg.inv(matrices), rel=1e-7)
    matrices[9, 1] = 0
    with pytest.raises(LinearSolveError, match="singular"):
        _invert(matrices.transpose(1, 2, 0), WORLD)


def test_a_solve_on_a_long_interval_keeps_its_digits():
    """The mixed state of -y'' = 2 has the integral 1/6, up to h^2."""
    cells = 250_000
    control = fc.Control(space="constant", l2=1)
    equation = fc.MixedElliptic(box("interval", cells))
    reduced = fc.Problem(equation, lambda y, u: y * ufl.dx, control).reduced()
    assert reduced.value(np.full(reduced.lower.size, 2.0)) - 2 == pytest.approx(1 / 6, rel=1e-9)


def test_multigrid_that_is_used_often_gives_way_to_factors(monkeypatch):
    def objective():
        body = fc.Elliptic(box("tetrahedron", 6), diffusion=45)
        return fc.Problem(body, fc.Tracking(state=1), fc.Control(l2=1e-7)).solve(kkt="reduced").objective

    factorized = objective()
    iterations = []
    solve = Iteration.solve
    monkeypatch.setattr(Iteration, "solve", lambda *arguments: iterations.append(1) or solve(*arguments))
    monkeypatch.setattr(costs.Estimates, "multigrid", lambda *arguments: costs.Cost(0, 0))
    assert objective() == pytest.approx(factorized, rel=1e-9)
    assert 0 < len(iterations) < 20
