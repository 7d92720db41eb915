"""Baselines for mixed control: what a DOLFINx user writes by hand, solved with MUMPS.

    python textbook_mixed.py forward|kkt DIMENSION CELLS DEGREE

`forward` is one solve of the mixed Poisson equation. `kkt` is the whole optimality system of
mixed-linear-1.toml (its integral constraint is inactive) as one matrix.
Prints JSON. `seconds` runs from the finished mesh to the solution, compiled forms cached.
"""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import ufl

mode, (dimension, cells, degree) = sys.argv[1], map(int, sys.argv[2:])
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
    a, load = ufl.dot(p, v) - y * ufl.div(v) + ufl.div(p) * w, source * w
    if mode == "kkt":
        (q, z), (r, s) = adjoint, tests
        a += z * w + ufl.dot(q + p, r) - z * ufl.div(r) + (ufl.div(q) - y) * s
        load += ufl.dot(flux_target, r) - target * s
    else:
        load += bump * w
    dx = ufl.dx(degree=2 * degree + 4)
    solution = dolfinx.fem.petsc.LinearProblem(
        a * ufl.dx,
        load * dx,
        petsc_options_prefix=f"baseline{cells}_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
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
