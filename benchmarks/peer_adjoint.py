"""The same problems in dolfinx-adjoint 0.4, with L-BFGS-B: the peer a DOLFINx user would pick.

    python peer_adjoint.py poisson CELLS         # poisson-box.toml
    python peer_adjoint.py heat CELLS STEPS      # heat-box.toml, its data taken at step midpoints

Install beside DOLFINx (its metadata asks for a fenics-dolfinx that PyPI lacks):
    pip install --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat && pip install pyadjoint-ad packaging h5py scipy
Prints JSON. `seconds` runs from the finished mesh to the solution, compiled forms cached.
The gradient tolerance is scaled by the cell size: with SciPy's default it stops at iteration 0.
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import dolfinx_adjoint as adjoint
import pyadjoint
import ufl

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}


def run(name: str, cells: int, steps: int = 1) -> dict:
    pyadjoint.get_working_tape().clear_tape()
    pyadjoint.continue_annotation()
    shape = dolfinx.mesh.CellType.quadrilateral if name == "heat" else dolfinx.mesh.CellType.triangle
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, shape)
    start = time.perf_counter()
    states, controls = (dolfinx.fem.functionspace(mesh, element) for element in [("Lagrange", 1), ("DG", 0)])
    mesh.topology.create_connectivity(1, 2)
    wall = dolfinx.fem.locate_dofs_topological(states, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    bcs = [dolfinx.fem.dirichletbc(dolfinx.fem.Constant(mesh, 0.0), wall, states)]
    trial, test, x = ufl.TrialFunction(states), ufl.TestFunction(states), ufl.SpatialCoordinate(mesh)
    bump, stiffness = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), ufl.dot(ufl.grad(trial), ufl.grad(test))
    y, u, dx, pi = adjoint.Function(states), adjoint.Function(controls), ufl.dx(degree=4), ufl.pi

    def equation(a, load):
        return adjoint.LinearProblem(
            a * ufl.dx,
            load * dx,
            u=y,
            bcs=bcs,
            petsc_options=DIRECT,
            adjoint_petsc_options=DIRECT,
            tlm_petsc_options=DIRECT,
        )

    if name == "poisson":
        unknowns, bounds, size = [u], (0.0, 15.0), 1 / cells**2
        poisson = equation(stiffness, u * test)
        poisson.solve()
        cost = adjoint.assemble_scalar(0.5 * ((y - bump) ** 2 + 1e-4 * u**2) * dx)
    else:
        a, end, k = -(5**0.5), 0.1, 0.1 / steps
        unknowns, bounds, size = [adjoint.Function(controls) for _ in range(steps)], (-70.0, -1.0), k / cells**2
        old, t, cost = adjoint.Function(states), adjoint.Function(controls), 0
        old.interpolate(dolfinx.fem.Expression(-(pi**2) / (2 + a) * bump, states.element.interpolation_points))
        w, w_end = ufl.exp(a * pi**2 * t) * bump, ufl.exp(a * pi**2 * end) * bump
        source = -(pi**4) * w - ufl.max_value(-70, ufl.min_value(-1, -(pi**4) * (w - w_end)))
        target = (a * a - 5) / (2 + a) * pi**2 * w + 2 * pi**2 * w_end
        step = equation(trial * test + k * stiffness, (old + k * (source + u)) * test)
        for m, control in enumerate(unknowns):
            now = adjoint.Function(controls)
            now.x.array[:], control.x.array[:] = (m + 0.5) * k, -1.0
            adjoint.assign(now, t)
            adjoint.assign(control, u)
            step.solve()
            cost += adjoint.assemble_scalar(0.5 * k * ((y - target) ** 2 + u**2 / pi**4) * dx)
            adjoint.assign(y, old)
    sweeps = ["the taping"]
    reduced = pyadjoint.ReducedFunctional(
        cost,
        [pyadjoint.Control(c) for c in unknowns],
        eval_cb_pre=lambda controls: sweeps.append("state"),
        derivative_cb_pre=lambda controls: sweeps.append("adjoint") or controls,
    )
    pyadjoint.pause_annotation()
    iterations = []
    best = pyadjoint.minimize(
        reduced,
        method="L-BFGS-B",
        bounds=[[b] * len(unknowns) for b in bounds],
        options={"gtol": 1e-8 * size, "ftol": 0.0, "maxiter": 500},
        callback=iterations.append,
    )
    seconds, solves = time.perf_counter() - start, len(sweeps)
    return {"seconds": seconds, "iterations": len(iterations), "pde_solves": solves, "objective": float(reduced(best))}


name, *sizes = sys.argv[1:]
run(name, 2, *map(int, sizes[1:]))
print(json.dumps(run(name, *map(int, sizes))))
