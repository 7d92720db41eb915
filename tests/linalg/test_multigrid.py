"""Multigrid on known levels, against factorisations, and the estimates that choose between the two."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box, bump, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.linalg import costs
from fecontrol.linalg.matrices import from_rows
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.plans import Plan, Structure
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.mesh.hierarchy import Hierarchy, inherit

ON_LEVELS = {"fecontrol_pde_pc_type": "mg"}
FACTORIZED = {"fecontrol_pde_pc_type": "lu"}


def stretched():
    """A plate in metres, far from the origin, whose cells are eight times as long as wide."""
    return dolfinx.mesh.create_rectangle(WORLD, [[1000, 5], [1000.4, 5.04]], [37, 30])


def graded():
    mesh = box("quadrilateral", 33)
    mesh.geometry.x[:] **= 1.5
    return mesh


def locally_refined():
    mesh = fc.refine(unstructured(2, 6))
    for _ in range(3):
        edges = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] + x[1] < 0.5)
        mesh = inherit(GroupedMesh(dolfinx.mesh.refine(mesh, edges)[0], {}), mesh)
    return mesh


MESHES = {
    "odd box": lambda: box("triangle", 45),
    "stretched": stretched,
    "graded": graded,
    "hexahedra": lambda: box("hexahedron", 9),
    "refined": lambda: fc.refine(unstructured(2, 8), 2),
    "refined tetrahedra": lambda: fc.refine(unstructured(3, 3), 2),
    "locally refined": locally_refined,
}


@pytest.mark.parametrize("name", MESHES)
def test_the_levels_hold_the_linear_functions(name):
    """Each interpolation has a row for every vertex, and its weights make that vertex of the coarser ones."""
    hierarchy = Hierarchy(MESHES[name]())
    space = hierarchy.linear
    values = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local] @ [1.0, 2.0, 3.0]
    interpolations = hierarchy.interpolations()
    assert interpolations
    for matrix in interpolations:
        operator = SparseOperator(matrix)
        assert matrix.getSize()[0] > 1.3 * matrix.getSize()[1]
        assert operator.apply(np.ones(operator.shape[1])) == pytest.approx(1, rel=1e-12)
        # A coarse vertex is the fine one in which its function is one.
        pointers, columns, weights = matrix.getValuesCSR()
        nested = SparseOperator(from_rows(pointers, columns, 1.0 * (weights > 1 - 1e-9), operator.shape[1], WORLD))
        coarse_values = nested.apply(values, transpose=True)
        assert operator.apply(coarse_values) == pytest.approx(values, rel=1e-12, abs=1e-12)
        values = coarse_values


@pytest.mark.parametrize(
    ("name", "kind", "data", "most"),
    [
        ("odd box", fc.Elliptic, {}, 9),
        ("stretched", fc.Elliptic, {"diffusion": 45, "boundary": {"all": {"robin": 10, "neumann": 2931.5}}}, 12),
        ("graded", fc.Elliptic, {"degree": 2}, 25),
        on_one_rank("odd box", fc.Elliptic, {"advection": [20, -8]}, 12),
        ("odd box", fc.MixedElliptic, {"degree": 1, "advection": [3, 1]}, 16),
        on_one_rank("hexahedra", fc.Elliptic, {}, 9),
        on_one_rank("hexahedra", fc.MixedElliptic, {"degree": 0}, 25),
        ("refined", fc.MixedElliptic, {"degree": 0}, 25),
        on_one_rank("refined tetrahedra", fc.Elliptic, {}, 40),
        ("locally refined", fc.Elliptic, {}, 20),
    ],
)
def test_few_cycles_give_the_optimum_of_the_factorisation(name, kind, data, most):
    mesh = MESHES[name]()
    equation = kind(mesh, **data)
    problem = fc.Problem(equation, fc.Tracking(state=bump(mesh)), fc.Control(l2=1e-3, upper=2))
    expected = problem.solve(petsc=FACTORIZED).objective
    assert problem.solve(petsc=ON_LEVELS).objective == pytest.approx(expected, rel=1e-9)
    (kept,) = equation.factorizations.values()
    ksp = kept.solver._solver.ksp
    load, result = ksp.getOperators()[0].createVecs()
    load.setArray(np.random.default_rng(0).standard_normal(load.local_size))
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(load, result)
    # Theory says only that the count does not grow with the mesh. These bounds guard the counts that are reached.
    assert 0 < ksp.getIterationNumber() <= most


def test_an_unstructured_mesh_has_no_levels():
    hierarchy = Hierarchy(unstructured(2, 30))
    assert (hierarchy.interpolations(), hierarchy.coarsest) == ([], 31**2)


def test_anisotropy_that_defeats_the_levels_is_factorised():
    mesh = box("triangle", 200)
    equation = fc.Elliptic(mesh, diffusion=ufl.as_matrix([[1, 0], [0, 1e-5]]))
    problem = fc.Problem(equation, fc.Tracking(state=1), fc.Control(space="constant", l2=1e-2))
    found = problem.solve().objective
    (kept,) = equation.factorizations.values()
    assert kept.solver._solver.ksp.pc.getType() == "cholesky"
    assert found == pytest.approx(problem.solve(petsc=FACTORIZED).objective, rel=1e-9)


class Known:
    def __init__(self, coarsest):
        self.coarsest = coarsest


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("dimension", "unknowns", "coarsest", "solves", "memory", "plan"),
    [
        (1, 10**6, None, 10, 1e10, Plan.OWN_FACTORS),
        (2, 10**3, 400, 10, 1e10, Plan.OWN_FACTORS),
        (2, 10**6, 400, 10, 1e10, Plan.LEVELS),
        (2, 10**6, None, 40, 1e10, Plan.CONDENSATION),
        (2, 10**6, None, 40, 1e9, Plan.ALGEBRAIC),
        (2, 10**4, 400, 1000, 1e10, Plan.OWN_FACTORS),
        (3, 10**5, None, 10, 1e10, Plan.ALGEBRAIC),
        (3, 10**6, 400, 1000, 1e10, Plan.LEVELS),
    ],
)
def test_the_plan_follows_size_levels_use_and_memory(dimension, unknowns, coarsest, solves, memory, plan):
    entries = costs.LINEAR_STENCILS[dimension] * unknowns
    estimates = costs.Estimates(unknowns, entries, dimension, symmetric=True, ranks=1, memory=memory)
    structure = Structure(dimension, elliptic=True, solves=solves, patches=list, levels=Known(coarsest))
    assert Plan.choose(None, estimates, structure, plain=False) is plan
