"""One tuned forward solve of Poisson's equation on a box, in DOLFINx and PETSc alone: assembly, and CG with PCMG.

    python forward.py DIMENSION CELLS

Of PETSc's solvers, geometric multigrid is the fastest here, several times ahead of GAMG and of MUMPS.
A tiny problem is solved first. Prints JSON, in which `seconds` runs from the finished mesh to the solution.
"""

import functools
import json
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

COARSEST_CELLS = 6
OPTIONS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_norm_type": "unpreconditioned",
    "ksp_error_if_not_converged": True,
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def interpolations(indices: np.ndarray, cells: int) -> list[PETSc.Mat]:
    """From the finest level down, for unknowns that lie on the lines with these `indices`."""
    order = np.ravel_multi_index(indices, [cells + 1] * len(indices))
    result = []
    while cells > COARSEST_CELLS and cells % 2 == 0:
        stencil = scipy.sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(cells + 1, cells + 1))
        line = scipy.sparse.diags_array(1.0 * (np.arange(cells + 1) % cells > 0)) @ stencil.tocsr()[:, ::2]
        rows = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), [line] * len(indices))
        rows = rows if result else rows[order]
        rows.sort_indices()
        result.append(PETSc.Mat().createAIJWithArrays(rows.shape, (rows.indptr, rows.indices, rows.data)))
        cells //= 2
    return result


def run(dimension: int, cells: int) -> dict[str, float]:
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[cells] * dimension)
    start = time.perf_counter()
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    wall = dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(space, dimension - 1, facets), space)
    y = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    source = np.prod([ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh)])
    assembled = dolfinx.fem.assemble_matrix(dolfinx.fem.form(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx), [wall])
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(source * v * ufl.dx(degree=4))).array
    wall.set(load)

    arrays = assembled.indptr.astype(PETSc.IntType), assembled.indices, assembled.data
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(PETSc.Mat().createAIJWithArrays((len(load), len(load)), arrays))
    levels = interpolations(np.rint(cells * space.tabulate_dof_coordinates().T[:dimension]).astype(int), cells)
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(len(levels) + 1)
    for level, interpolation in enumerate(reversed(levels), 1):
        ksp.pc.setMGInterpolation(level, interpolation)
    for name, value in OPTIONS.items():
        PETSc.Options()[name] = value
    ksp.setFromOptions()
    state = np.zeros(len(load))
    ksp.solve(PETSc.Vec().createWithArray(load), PETSc.Vec().createWithArray(state))
    return {"seconds": time.perf_counter() - start, "peak": state.max() * dimension * np.pi**2}


if __name__ == "__main__":
    dimension, cells = map(int, sys.argv[1:])
    run(dimension, 8)
    print(json.dumps(run(dimension, cells)))
