"""Meshes, integrals and process launching for the tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl

# Users are handed these types, and never construct them.
HANDED = {"Field", "Jumps", "Measurements", "ReducedFunctional", "Solution", "Study", "Sweep", "TaylorTest"}
WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
CASES = ROOT / "demos" / "cases"
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def on_one_rank(*values, **options):
    """Parameters for which the run on two ranks would only repeat others."""
    return pytest.param(*values, marks=pytest.mark.one_rank, **options)


def box(shape, cells, comm=WORLD):
    if shape == "interval":
        return dolfinx.mesh.create_unit_interval(comm, cells)
    create = dolfinx.mesh.create_unit_square if DIMENSIONS[shape] == 2 else dolfinx.mesh.create_unit_cube
    return create(comm, *[cells] * DIMENSIONS[shape], dolfinx.mesh.to_type(shape))


def from_arrays(points, cells, comm=WORLD):
    """Without ghost cells, which no feature may rely on."""
    dimension = points.shape[1]
    element = basix.ufl.element(
        "Lagrange", ["interval", "triangle", "tetrahedron"][dimension - 1], 1, shape=(dimension,)
    )
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, np.array(cells[mine], dtype=np.int64), ufl.Mesh(element), points[mine])


def interval(nodes, comm=WORLD):
    """With every other cell reversed."""
    cells = np.arange(len(nodes) - 1)[:, None] + [0, 1]
    cells[::2] = cells[::2, ::-1]
    return from_arrays(np.array(nodes, dtype=float)[:, None], cells, comm)


def unstructured(dimension, cells, comm=WORLD):
    """A Delaunay mesh of a lattice whose inner coordinates are shaken."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * dimension), axis=-1).reshape(-1, dimension)
    points += np.random.default_rng(1).uniform(-0.3, 0.3, points.shape) / cells * (points > 0) * (points < 1)
    simplices = scipy.spatial.Delaunay(points).simplices
    solid = abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) > 1e-12
    return from_arrays(points, simplices[solid], comm)


def bump(mesh, waves=1):
    result = 1
    for coordinate in ufl.SpatialCoordinate(mesh):
        result *= ufl.sin(waves * ufl.pi * coordinate)
    return result


def integral(value, mesh, measure=ufl.dx, degree=8):
    form = dolfinx.fem.form(value * measure(domain=mesh, degree=degree))
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def distance(first, second, mesh):
    return integral(ufl.inner(first - second, first - second), mesh) ** 0.5


def gathered(function):
    """The nodes and values of a Lagrange function, on every rank and sorted by position."""
    space = function.function_space
    size, comm = space.dofmap.index_map.size_local, space.mesh.comm
    points = np.concatenate(comm.allgather(space.tabulate_dof_coordinates()[:size]))
    values = np.concatenate(comm.allgather(function.x.array.reshape(-1, space.dofmap.bs)[:size]))
    order = np.lexsort(np.round(points, 10).T[::-1])
    return points[order], values[order].squeeze(axis=1) if space.dofmap.bs == 1 else values[order]


def command(*words, ranks=1):
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def run(*words, ranks=1, environment=None, **options):
    """Run Python with these arguments in processes of its own."""
    return subprocess.run(
        command(*words, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | (environment or {}),
        **options,
    )


def fecontrol(*words, **options):
    return run("-m", "fecontrol", *words, **options)


def summary_of(*words, **options):
    done = fecontrol(*words, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def state_solver(problem):
    """The linear solver of a problem's state equation at zero, and the number of this rank's unknowns."""
    system = problem._discretize().system()
    equation = system.equation
    return equation.jacobian(equation.lifting, system.control.zeros()).first_block().solver, equation.size


def thorough(*values):
    """Parameters that take long for what they add."""
    return pytest.param(*values, marks=[pytest.mark.one_rank, pytest.mark.thorough])


def corner(dimension=2, cells=2, comm=WORLD):
    """The cube (-1, 1)^d without one orthant: an L, or Fichera's corner. Each unit has so many `cells` a side."""
    cube = box("triangle" if dimension == 2 else "tetrahedron", 2 * cells, MPI.COMM_SELF)
    points, simplices = 2 * cube.geometry.x[:, :dimension] - 1, cube.geometry.dofmaps[0]
    centres = points[simplices].mean(axis=1)
    used, numbers = np.unique(simplices[(centres[:, 0] < 0) | (centres[:, 1:] > 0).any(axis=1)], return_inverse=True)
    return from_arrays(points[used], numbers.reshape(-1, dimension + 1), comm)
