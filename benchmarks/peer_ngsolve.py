"""The same discrete problems as an expert would script them in NGSolve, which is the fastest peer found.

    python peer_ngsolve.py mixed CELLS DEGREE          # mixed-linear-1: hybridised, one Cholesky, reduced CG
    python peer_ngsolve.py poisson DIMENSION CELLS     # poisson-box: active sets; SuperLU in 2D, multigrid in 3D
    python peer_ngsolve.py heat CELLS STEPS            # heat-box: likewise, with the data separated by hand

A tiny problem is solved first. Prints JSON, in which `seconds` runs from the finished mesh to the solution.
"""

import functools
import json
import sys
import time

import ngsolve as ng
import numpy as np
import pyamg
import scipy.sparse
import scipy.sparse.linalg
from active_sets import TOLERANCE, Map, active_sets, conjugate_gradients, norm
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

PI = np.pi
ROUNDING = 1e-14
COARSEST_CELLS = 6
CYCLE_TOLERANCE = 1e-10
"""The relative residual at which multigrid stops. A looser one costs the optimum its ninth digit."""
DATA = ng.dx(bonus_intorder=2)


def bump(dimension: int) -> ng.CoefficientFunction:
    return np.prod([ng.sin(PI * axis) for axis in (ng.x, ng.y, ng.z)[:dimension]])


def on_arrays(operator: ng.BaseMatrix) -> Map:
    source = operator.CreateRowVector()
    image = operator.CreateColVector()

    def apply(values: np.ndarray) -> np.ndarray:
        source.FV().NumPy()[:] = values
        image.data = operator * source
        return image.FV().NumPy().copy()

    return apply


def load(form: ng.comp.SumOfIntegrals) -> np.ndarray:
    return ng.LinearForm(form).Assemble().vec.FV().NumPy().copy()


def matrix(form: ng.comp.SumOfIntegrals) -> scipy.sparse.csr_array:
    assembled = ng.BilinearForm(form).Assemble().mat
    values, columns, pointers = assembled.CSR()
    arrays = np.array(values), np.array(columns, dtype=np.int32), np.array(pointers, dtype=np.int32)
    result = scipy.sparse.csr_array(arrays, shape=assembled.shape)
    result.data[abs(result.data) < ROUNDING * result.data.max()] = 0
    result.eliminate_zeros()
    return result


def factors(block: scipy.sparse.csr_array) -> Map:
    """SuperLU's, whose repeated solves are faster than those of NGSolve's own factorisations."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def multigrid(block: scipy.sparse.csr_array, cells: int, dimension: int) -> Map:
    """CG with geometric V-cycles and Gauss-Seidel, for the inner vertices of a box in lexicographic order."""
    levels = [pyamg.MultilevelSolver.Level()]
    levels[0].A = block
    while cells > COARSEST_CELLS and cells % 2 == 0:
        stencil = scipy.sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(cells - 1, cells - 1))
        line = stencil.tocsr()[:, 1::2]
        finer = levels[-1]
        finer.P = functools.reduce(scipy.sparse.kron, [line] * dimension).tocsr()
        finer.P.eliminate_zeros()
        finer.R = finer.P.T.tocsr()
        levels.append(pyamg.MultilevelSolver.Level())
        levels[-1].A = finer.R @ (finer.A @ finer.P)
        cells //= 2
    solver = pyamg.MultilevelSolver(levels, coarse_solver="splu")
    smoother = "gauss_seidel", {"sweep": "symmetric"}
    pyamg.relaxation.smoothing.change_smoothers(solver, smoother, smoother)
    cycle = solver.aspreconditioner()
    return lambda force: scipy.sparse.linalg.cg(block, force, rtol=CYCLE_TOLERANCE, M=cycle)[0]


def mixed(cells: int, degree: int) -> dict[str, float]:
    mesh = MakeStructured2DMesh(False, cells, cells)
    start = time.perf_counter()
    eigenvalue = 2 * PI**2
    wave = bump(2)
    fluxes = ng.HDiv(mesh, order=degree, RT=True, discontinuous=True)
    states = ng.L2(mesh, order=degree)
    space = fluxes * states * ng.FacetFESpace(mesh, order=degree, dirichlet=".*")
    (p, y, trace), (v, w, test) = space.TnT()
    normal = ng.specialcf.normal(2)
    inside = (-p * v + y * ng.div(v) + ng.div(p) * w) * ng.dx
    across = (trace * v * normal + test * p * normal) * ng.dx(element_boundary=True)
    form = ng.BilinearForm(inside - across, condense=True).Assemble()
    on_facets = form.mat.Inverse(space.FreeDofs(True), "sparsecholesky")
    identity = ng.IdentityMatrix(space.ndof)
    extended = (identity + form.harmonic_extension) @ on_facets @ (identity + form.harmonic_extension_trans)
    solve = on_arrays(extended + form.inner_solve)
    flux, state = (slice(space.Range(index).start, space.Range(index).stop) for index in (0, 1))
    flux_mass = on_arrays(ng.BilinearForm(fluxes.TrialFunction() * fluxes.TestFunction() * ng.dx).Assemble().mat)
    weights = on_arrays(states.Mass(1))(1.0)
    source = load(((2 * eigenvalue - 1) * wave).Compile() * w * DATA)
    slope = ng.CF((wave.Diff(ng.x), wave.Diff(ng.y)))
    target = load(((2 + eigenvalue) * wave * w - 2 * slope * v).Compile() * DATA)

    def forward(u: np.ndarray) -> np.ndarray:
        force = np.zeros(space.ndof)
        force[state] = weights * u
        return force

    def adjoint(unknowns: np.ndarray, force: np.ndarray) -> np.ndarray:
        force[flux] += flux_mass(unknowns[flux])
        force[state] += weights * unknowns[state]
        return solve(force)[state]

    def hessian(u: np.ndarray) -> np.ndarray:
        return adjoint(solve(forward(u)), np.zeros(space.ndof))

    gradient = adjoint(solve(source), -target)
    u, _ = conjugate_gradients(hessian, 1.0, -gradient, 1.0, weights, TOLERANCE * norm(gradient, weights))
    solution = ng.GridFunction(space)
    solution.vec.FV().NumPy()[:] = solve(source + forward(u))
    seconds = time.perf_counter() - start
    error = ng.Integrate((solution.components[1] - 2 * wave) ** 2, mesh, order=6) ** 0.5
    return {"seconds": seconds, "state_L2": error}


class Lagrange:
    """Linear states that vanish on the boundary, and cellwise constant controls. Matrices hold the free rows alone."""

    def __init__(self, mesh: ng.Mesh) -> None:
        self.space = ng.H1(mesh, order=1, dirichlet=".*")
        self.free = np.flatnonzero(np.array(self.space.FreeDofs()))
        y, self.test = self.space.TnT()
        self.mass = matrix(y * self.test * ng.dx)[self.free][:, self.free]
        self.stiffness = matrix(ng.grad(y) * ng.grad(self.test) * ng.dx)[self.free][:, self.free]
        coupling = matrix(ng.L2(mesh, order=0).TrialFunction() * self.test * ng.dx)
        self.volumes = coupling.sum(axis=0)
        self.coupling = coupling[self.free]

    def load(self, value: ng.CoefficientFunction) -> np.ndarray:
        return load(value.Compile() * self.test * DATA)[self.free]


def poisson(dimension: int, cells: int) -> dict[str, float]:
    mesh = MakeStructured2DMesh(False, cells, cells) if dimension == 2 else MakeStructured3DMesh(False, cells)
    start = time.perf_counter()
    l2 = 1e-4
    parts = Lagrange(mesh)
    solve = factors(parts.stiffness) if dimension == 2 else multigrid(parts.stiffness, cells, dimension)
    target = parts.load(bump(dimension))

    def adjoint(force: np.ndarray) -> np.ndarray:
        return solve(force) @ parts.coupling / parts.volumes

    def hessian(u: np.ndarray) -> np.ndarray:
        return adjoint(parts.mass @ solve(parts.coupling @ u))

    u = active_sets(hessian, adjoint(-target), l2, (0, 15), parts.volumes)
    y = solve(parts.coupling @ u)
    objective = y @ (parts.mass @ y / 2 - target) + 0.5 ** (dimension + 1) + l2 / 2 * parts.volumes @ u**2
    return {"seconds": time.perf_counter() - start, "objective": objective}


def heat(cells: int, steps: int) -> dict[str, float]:
    mesh = MakeStructured2DMesh(True, cells, cells)
    start = time.perf_counter()
    rate = -(5**0.5)
    end = 0.1
    length = end / steps
    bounds = -70, -1
    parts = Lagrange(mesh)
    solve = factors(parts.mass + length * parts.stiffness)

    # The source does not separate, so it is evaluated at the quadrature points, and one matrix integrates it.
    points = ng.comp.IntegrationRuleSpace(mesh, order=2)
    rule = ng.dx(intrules=points.GetIntegrationRules())
    integrate = matrix(points.TrialFunction() * parts.test * rule)[parts.free]
    wave = ng.GridFunction(points)
    wave.Interpolate(bump(2))
    samples = wave.vec.FV().NumPy()
    wave_load = parts.load(bump(2))
    last = np.exp(rate * PI**2 * end)
    nodes, shares = np.polynomial.legendre.leggauss(3)
    sources = np.empty((steps, len(parts.free)))
    for step in range(steps):
        factor = np.exp(rate * PI**2 * (step + (1 + nodes) / 2) * length)
        best = shares / 2 @ np.clip(np.outer(-(PI**4) * (factor - last), samples), *bounds)
        sources[step] = -(PI**4) * (shares / 2 @ factor) * wave_load - integrate @ best

    def sweep(forces: np.ndarray, inertia: np.ndarray | float = 0.0) -> np.ndarray:
        result = np.empty(forces.shape)
        for step, force in enumerate(forces):
            result[step] = solve(inertia + length * force)
            inertia = parts.mass @ result[step]
        return result

    def adjoint(states: np.ndarray, target: np.ndarray | float = 0.0) -> np.ndarray:
        forces = np.array([parts.mass @ row - target for row in states[::-1]])
        return np.array([row @ parts.coupling for row in sweep(forces)[::-1]]) / parts.volumes

    def hessian(u: np.ndarray) -> np.ndarray:
        return adjoint(sweep(np.array([parts.coupling @ row for row in u])))

    uncontrolled = sweep(sources, -(PI**2) / (2 + rate) * wave_load)
    gradient = adjoint(uncontrolled, 2 * PI**2 * last * wave_load)
    u = active_sets(hessian, gradient, PI**-4, bounds, length * parts.volumes)
    return {"seconds": time.perf_counter() - start, "control_integral": length * (u @ parts.volumes).sum()}


if __name__ == "__main__":
    ng.SetNumThreads(1)
    name, *words = sys.argv[1:]
    sizes = [int(word) for word in words]
    task, tiny = {"mixed": (mixed, [4, sizes[1]]), "poisson": (poisson, [sizes[0], 4]), "heat": (heat, [4, 2])}[name]
    task(*tiny)
    print(json.dumps(task(*sizes)))
