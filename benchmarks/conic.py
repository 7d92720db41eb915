"""The discrete problems in sparse form for CVXPY and Clarabel: the tests' reference, and the benchmarks' peer.

It assembles with plain DOLFINx on one rank, and shares no code with fecontrol.
"""

import cvxpy as cp
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl


def conic_optimum(
    method,
    mesh,
    target,
    times=None,
    *,
    l2=0,
    l1=0,
    tv=0,
    lower=None,
    upper=None,
    integral_upper=None,
    state_lower=None,
    state_upper=None,
    flux_norm=None,
    tolerance=1e-10,
    degree=4,
    record=None,
):
    """The least objective for -laplace y = u with y = 0 on the walls: u cellwise constant, y in P1 or RT0."""
    dimension, lengths = mesh.topology.dim, np.ones(1) if times is None else np.diff(times)
    cells = dolfinx.fem.functionspace(mesh, ("DG", 0))
    means = dolfinx.fem.functionspace(mesh, ("DG", 0, (dimension,)))
    states = cells if method == "mixed" else dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    y, v, dx = ufl.TrialFunction(states), ufl.TestFunction(states), ufl.dx(domain=mesh, degree=degree)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    volumes, free = _vector(ufl.TestFunction(cells) * ufl.dx), slice(None)
    if method == "mixed":
        fluxes = dolfinx.fem.functionspace(mesh, ("RT", 1) if dimension > 1 else ("Lagrange", 1, (1,)))
        p, q = ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes)
        flux_mass, divergence = _matrix(ufl.dot(p, q) * ufl.dx), _matrix(ufl.div(p) * v * ufl.dx)
    else:
        wall = dolfinx.fem.locate_dofs_topological(
            states, dimension - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
        )
        free, p = np.setdiff1d(np.arange(states.dofmap.index_map.size_local), wall), -ufl.grad(y)
        stiffness = _matrix(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx)[free][:, free]
    mass, load = _matrix(y * v * ufl.dx)[free][:, free], _matrix(ufl.TrialFunction(cells) * v * ufl.dx)[free]
    moments, square = _vector(target * v * dx)[free], dolfinx.fem.assemble_scalar(dolfinx.fem.form(target**2 * dx))
    if tv:
        jump, areas = _jumps(mesh, cells)
    if flux_norm is not None:
        mean_flux = scipy.sparse.diags(np.repeat(1 / volumes, dimension)) @ _matrix(
            ufl.dot(p, ufl.TestFunction(means)) * ufl.dx
        )

    # Clarabel's tolerances are absolute as well as relative, so rows and objective are scaled to order one.
    rows, cost, conditions, previous = 1 / volumes.mean(), 0, [], 0
    for length in lengths:
        state, control = cp.Variable(mass.shape[0]), cp.Variable(len(volumes))
        flux = cp.Variable(flux_mass.shape[0]) if method == "mixed" else state
        balance = (divergence @ flux if method == "mixed" else stiffness @ state) - load @ control
        if times is not None:
            balance, previous = balance + mass @ (state - previous) / length, state
        conditions += [rows * balance == 0] + ([flux_mass @ flux == divergence.T @ state] if method == "mixed" else [])
        step = cp.quad_form(state, mass, assume_PSD=True) / 2 - moments @ state
        step += l2 / 2 * cp.quad_form(control, scipy.sparse.diags(volumes), assume_PSD=True) if l2 else 0
        step += l1 * volumes @ cp.abs(control) if l1 else 0
        step += tv * areas @ cp.abs(jump @ control) if tv else 0
        cost += length * step
        conditions += [value >= bound for value, bound in [(control, lower), (state, state_lower)] if bound is not None]
        uppers = [(control, upper), (state, state_upper), (volumes @ control, integral_upper)]
        conditions += [value <= bound for value, bound in uppers if bound is not None]
        if flux_norm is not None:
            vectors = cp.reshape(
                (mean_flux if method == "mixed" else mean_flux[:, free]) @ flux, (len(volumes), dimension), order="C"
            )
            conditions.append(cp.SOC(np.full(len(volumes), flux_norm), vectors, axis=1))
    scale = rows / square
    problem = cp.Problem(cp.Minimize(scale * cost), conditions)
    factorization = "faer" if tv and dimension > 1 else "qdldl"  # whichever of Clarabel's two is faster
    problem.solve(
        solver=cp.CLARABEL,
        direct_solve_method=factorization,
        tol_gap_abs=tolerance,
        tol_gap_rel=tolerance,
        tol_feas=max(tolerance, 1e-9),
    )
    if record is not None:
        record.update(iterations=problem.solver_stats.num_iters, status=problem.status)
    return problem.value / scale + lengths.sum() * square / 2


def _matrix(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
    matrix.assemble()
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def _vector(form):
    return dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array.copy()


def _jumps(mesh, cells):
    """The differences across interior facets, and the facets' areas, from the off-diagonal of a DG matrix."""
    u, v = ufl.TrialFunction(cells), ufl.TestFunction(cells)
    pairs = scipy.sparse.triu(_matrix(-ufl.jump(u) * ufl.jump(v) * ufl.dS), k=1).tocoo()
    identity = scipy.sparse.eye_array(pairs.shape[0], format="csr")
    return identity[pairs.row] - identity[pairs.col], pairs.data
