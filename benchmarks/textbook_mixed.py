"""Baselines for mixed control: what a DOLFINx user writes by hand, solved with MUMPS.

    python textbook_mixed.py forward|kkt lu|cholesky DIMENSION CELLS DEGREE

`forward` is one solve of the mixed Poisson equation. `kkt` is the whole optimality system of
mixed-linear-1.toml (its integral constraint is inactive) as one matrix. Both are symmetric, and `cholesky` is LDL'.
Prints JSON. `seconds` runs from the finished mesh to the solution, compiled forms cached.
"""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import ufl

mode, factorization = sys.argv[1:3]
dimension, cells, degree = map(int, sys.argv[3:])
create = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}[dimension]


def run(cells: int) -> dict:
    mesh = create(MPI.COMM_WORLD, *[cells] * dimension)
    start = time.perf_counter()
    bump = 1
    for coordinate in ufl.SpatialCoordinate(mesh):
        bump *= ufl.sin(ufl.pi * coordinate)
    eigenvalue = dimension * ufl.pi**2
    source, target, flux_target = (2 * eigenvalue - 1) * bump, (2 + eigenvalue) * bump, -2 * ufl.grad(bump)
    pair = [basix.ufl.element("RT", mesh.basix_cell(), degree + 1), basix.ufl.element("DG", mesh.basix_cell(), degree)]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(pair * (2 if mode == "kkt" else 1)))
    (p, y, *adjoint), (v, w, *tests) = ufl.TrialFunctions(space), ufl.TestFunctions(space)

    def equation(flux, state, flux_test, state_test):
        return -ufl.dot(flux, flux_test) + state * ufl.div(flux_test) + ufl.div(flux) * state_test

    if mode == "kkt":
        # These are the derivatives of the Lagrangian, with the control -z put in, so the matrix is symmetric.
        (q, z), (r, s) = adjoint, tests
        a = ufl.dot(p, v) + y * w - equation(q, z, v, w) - equation(p, y, r, s) - z * s
        load = ufl.dot(flux_target, v) + target * w - source * s
    else:
        a = equation(p, y, v, w)
        load = (source + bump) * w
    dx = ufl.dx(degree=2 * degree + 4)
    solution = dolfinx.fem.petsc.LinearProblem(
        a * ufl.dx,
        load * dx,
        petsc_options_prefix=f"baseline{cells}_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": factorization,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
            "mat_mumps_icntl_7": 2 if dimension == 2 else 7,
            "ksp_error_if_not_converged": True,
        },
    ).solve()
    seconds = time.perf_counter() - start
    error = dolfinx.fem.assemble_scalar(dolfinx.fem.form((ufl.split(solution)[1] - 2 * bump) ** 2 * dx))
    return {
        "seconds": seconds,
        "unknowns": space.dofmap.index_map.size_global,
        "state_L2": mesh.comm.allreduce(error) ** 0.5,
    }


run(2)
result = run(cells)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result))
