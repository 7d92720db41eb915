"""The same problems in dolfinx-adjoint 0.4: the peer that a DOLFINx user would pick.

    python peer_adjoint.py METHOD poisson CELLS         # poisson-box.toml
    python peer_adjoint.py METHOD heat CELLS STEPS      # heat-box.toml, its data taken at the steps' midpoints
    python peer_adjoint.py lbfgs part HALVINGS          # demos/part/heating.toml without the limits on the rates

METHOD is `lbfgs` for SciPy's L-BFGS-B, or `newton` for Newton-CG with the tape's Hessian. SciPy's own Newton-CG takes
no bounds, so it is that of the other peers' active sets, which need a quadratic problem.
A tiny problem is solved first. Prints JSON, in which `seconds` runs from the finished mesh to the solution.
"""

import json
import sys
import time
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from active_sets import active_sets
from pages import ROOT

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
CG = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-11}
"""For the part's short steps, this is faster than any factorisation."""
NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-12, "snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
TOLERANCE = 1e-8
"""That of the projected gradient, relative to the first."""
PART_TOLERANCE = 1e-6
"""The part's objective then has seven digits."""
PI = ufl.pi


@dataclass
class Taped:
    """A problem on the tape, as a function of the controls' coefficients over their `scale`.

    Attributes:
        equation: The tape reuses its solvers for as long as it lives.
        l2: The cost of a quadratic problem.
        weight: The share of space and time that each of its coefficients stands for.
        constant: What the objective has beyond the tape's.
    """

    objective: pyadjoint.AdjFloat
    equation: adjoint.LinearProblem | adjoint.NonlinearProblem
    controls: list[adjoint.Function]
    bounds: tuple[float, float]
    l2: float | None = None
    weight: float = 1.0
    scale: np.ndarray | float = 1.0
    constant: float = 0.0
    sweeps: int = 1

    def __post_init__(self) -> None:
        pyadjoint.pause_annotation()
        self.start = self._joined(self.controls) / self.scale
        self._reduced = pyadjoint.ReducedFunctional(self.objective, [pyadjoint.Control(u) for u in self.controls])

    def value(self, x: np.ndarray) -> float:
        if self.sweeps == 1 and np.array_equal(x, self.start):
            return float(self.objective)
        self.sweeps += 1
        return float(self._reduced(self._split(x)))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self.value(x)
        self.sweeps += 1
        return value, self.scale * self._joined(self._reduced.derivative())

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """Its action at the point of the last gradient."""
        self.sweeps += 2
        return self.scale * self._joined(self._reduced.hessian(self._split(direction)))

    def _split(self, x: np.ndarray) -> list[adjoint.Function]:
        functions = [control.copy_data() for control in self._reduced.controls]
        for function, share in zip(functions, np.split(x * self.scale, len(functions)), strict=True):
            function.x.array[:] = share
        return functions

    @staticmethod
    def _joined(items: list) -> np.ndarray:
        return np.concatenate([getattr(item, "x", item).array for item in items])


def on_square(mesh: dolfinx.mesh.Mesh) -> tuple[dolfinx.fem.FunctionSpace, dolfinx.fem.FunctionSpace, ufl.Form, dict]:
    """The spaces of state and control, the bump, and the arguments of a linear problem with zero boundary values."""
    states = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(1, 2)
    wall = dolfinx.fem.locate_dofs_topological(states, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    arguments = dict.fromkeys(["petsc_options", "adjoint_petsc_options", "tlm_petsc_options"], MUMPS)
    arguments["bcs"] = [dolfinx.fem.dirichletbc(dolfinx.fem.Constant(mesh, 0.0), wall, states)]
    x = ufl.SpatialCoordinate(mesh)
    return states, dolfinx.fem.functionspace(mesh, ("DG", 0)), ufl.sin(PI * x[0]) * ufl.sin(PI * x[1]), arguments


def poisson(mesh: dolfinx.mesh.Mesh) -> Taped:
    states, controls, bump, arguments = on_square(mesh)
    y = adjoint.Function(states)
    u = adjoint.Function(controls)
    v = ufl.TestFunction(states)
    stiffness = ufl.dot(ufl.grad(ufl.TrialFunction(states)), ufl.grad(v))
    equation = adjoint.LinearProblem(stiffness * ufl.dx, u * v * ufl.dx, u=y, **arguments)
    equation.solve()
    objective = adjoint.assemble_scalar(0.5 * ((y - bump) ** 2 + 1e-4 * u**2) * ufl.dx(degree=4))
    return Taped(objective, equation, [u], (0, 15), l2=1e-4, weight=1 / len(u.x.array))


def heat(mesh: dolfinx.mesh.Mesh, steps: int) -> Taped:
    states, controls, bump, arguments = on_square(mesh)
    rate = -(5**0.5)
    end = 0.1
    length = end / steps
    y, old = (adjoint.Function(states) for _ in range(2))
    u, t = (adjoint.Function(controls) for _ in range(2))
    old.interpolate(dolfinx.fem.Expression(-(PI**2) / (2 + rate) * bump, states.element.interpolation_points))
    wave, last = (ufl.exp(rate * PI**2 * instant) * bump for instant in (t, end))
    source = -(PI**4) * wave - ufl.max_value(-70, ufl.min_value(-1, -(PI**4) * (wave - last)))
    trial = ufl.TrialFunction(states)
    v = ufl.TestFunction(states)
    dx = ufl.dx(degree=4)
    block = (trial * v + length * ufl.dot(ufl.grad(trial), ufl.grad(v))) * ufl.dx
    equation = adjoint.LinearProblem(block, (old + length * (source + u)) * v * dx, u=y, **arguments)
    unknowns = [adjoint.Function(controls) for _ in range(steps)]
    objective = 0
    for step, control in enumerate(unknowns):
        now = adjoint.Function(controls)
        now.x.array[:] = (step + 0.5) * length
        control.x.array[:] = -1.0
        adjoint.assign(now, t)
        adjoint.assign(control, u)
        equation.solve()
        objective += adjoint.assemble_scalar(0.5 * length * ((y - 2 * PI**2 * last) ** 2 + u**2 / PI**4) * dx)
        adjoint.assign(y, old)
    return Taped(objective, equation, unknowns, (-70, -1), l2=PI**-4, weight=length / len(u.x.array))


def part(mesh: dolfinx.mesh.Mesh, steps: int = 20) -> Taped:
    room = 293.15
    times = np.linspace(0, 1200, steps + 1)
    length = times[1]
    recipe = np.interp(times, [0, 120, 600, 1200], [room, room, 500, 500])
    numbers = {name: number for number, name in enumerate(["steel", "copper", "holes", "top", "ends"], 1)}
    mesh.topology.create_connectivity(2, 3)
    cells = np.zeros(mesh.topology.index_map(3).size_local, dtype=np.int32)
    facets = np.zeros(mesh.topology.index_map(2).size_local, dtype=np.int32)
    for name, number in numbers.items():
        dimension, members = mesh.groups[name]
        (cells if dimension == 3 else facets)[members] = number
    dx, ds = (
        ufl.Measure(kind, mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, dimension, np.arange(len(tags)), tags))
        for kind, dimension, tags in (("dx", 3, cells), ("ds", 2, facets))
    )
    steel, copper, holes, top, ends = numbers.values()

    states = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    y, old = (adjoint.Function(states) for _ in range(2))
    y.x.array[:] = old.x.array[:] = room
    block, clamps, wanted = (adjoint.Constant(mesh, 0.0) for _ in range(3))
    v = ufl.TestFunction(states)
    residual = (10 * (y - room) + 0.8 * 5.670374e-8 * (y**4 - room**4)) * v * ds((0, top, ends))
    residual += 60 * (y - room) * v * ds(holes) - block * v * ds(top) - clamps * v * ds(ends)
    for region, conductivity, capacity in (steel, 45, 7850 * 475), (copper, 398, 8960 * 385):
        residual += (capacity * (y - old) / length * v + conductivity * ufl.dot(ufl.grad(y), ufl.grad(v))) * dx(region)
    equation = adjoint.NonlinearProblem(
        residual, y, petsc_options=CG | NEWTON, adjoint_petsc_options=CG, tlm_petsc_options=CG
    )
    volume = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * dx(steel)))
    cost = 0.5 * length * ((y - wanted) ** 2 + 1e-13 * (block**2 + clamps**2) / volume) * dx(steel)
    unknowns = []
    objective = 0
    for mean in (recipe[:-1] + recipe[1:]) / 2:
        unknowns += [adjoint.Constant(mesh, 0.0) for _ in range(2)]
        for value, symbol in (unknowns[-2], block), (unknowns[-1], clamps), (adjoint.Constant(mesh, mean), wanted):
            adjoint.assign(value, symbol)
        equation.solve()
        objective += adjoint.assemble_scalar(cost)
        adjoint.assign(y, old)
    # The recipe varies within a step, which adds its variance.
    variance = volume * length * np.sum(np.diff(recipe) ** 2) / 24
    return Taped(objective, equation, unknowns, (0, 1), scale=np.tile([1.5e5, 6e4], steps), constant=variance)


def lbfgs(problem: Taped) -> np.ndarray:
    first = problem.value_and_gradient(problem.start)
    tolerance = (TOLERANCE if problem.l2 else PART_TOLERANCE) * abs(first[1]).max()

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        return first if np.array_equal(x, problem.start) else problem.value_and_gradient(x)

    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": 2000, "maxcor": 10 if problem.l2 else 40}
    bounds = scipy.optimize.Bounds(*problem.bounds)
    return scipy.optimize.minimize(
        evaluate, problem.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def newton(problem: Taped) -> np.ndarray:
    def hessian(direction: np.ndarray) -> np.ndarray:
        return problem.hessian(direction) / problem.weight - problem.l2 * direction

    _, gradient = problem.value_and_gradient(np.zeros(len(problem.start)))
    return active_sets(hessian, gradient / problem.weight, problem.l2, problem.bounds, problem.weight)


def mesh_for(name: str, size: int) -> dolfinx.mesh.Mesh:
    if name != "part":
        shape = dolfinx.mesh.CellType.quadrilateral if name == "heat" else dolfinx.mesh.CellType.triangle
        return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, size, size, shape)
    import fecontrol as fc  # It only reads the mesh.

    return fc.refine(fc.read_mesh(ROOT / "demos/part/part.msh"), size)


def run(method: str, name: str, size: int, *steps: int) -> dict[str, float]:
    pyadjoint.get_working_tape().clear_tape()
    pyadjoint.continue_annotation()
    mesh = mesh_for(name, size)
    start = time.perf_counter()
    problem = {"poisson": poisson, "heat": heat, "part": part}[name](mesh, *steps)
    best = {"lbfgs": lbfgs, "newton": newton}[method](problem)
    result = {"seconds": time.perf_counter() - start, "pde_solves": problem.sweeps}
    return result | {"objective": problem.value(best) + problem.constant}


if __name__ == "__main__":
    method, name, *sizes = sys.argv[1:]
    run(method, name, *{"poisson": [3], "heat": [3, 2], "part": [0, 2]}[name])
    print(json.dumps(run(method, name, *map(int, sizes))))
