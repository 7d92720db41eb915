"""The mesh and the time steps of a case, at any level of refinement."""

from mpi4py import MPI

import numpy as np

from fecontrol.arguments import integer
from fecontrol.cases.case_file import Table
from fecontrol.cases.entries import Constants, word
from fecontrol.equations.parabolic import MAX_STEPS
from fecontrol.errors import InputError
from fecontrol.mesh.boxes import box_mesh, interval_mesh
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.mesh.files import checked_scale, read_mesh
from fecontrol.mesh.refinement import MOST_HALVINGS, refine
from fecontrol.parallel import Array
from fecontrol.text import naming


def build_mesh(table: Table, constants: Constants, comm: MPI.Comm, *, halvings: int) -> GroupedMesh:
    """The mesh of a `[mesh]` table, with every edge halved `halvings` times more than it says."""
    halvings += integer(table.get("refine", 0), "mesh.refine", 0, MOST_HALVINGS)
    if "file" in table:
        scale = checked_scale(constants.numbers(table.get("scale", 1), "mesh.scale"), "mesh.scale")
        with naming("mesh.file"):
            mesh = read_mesh(table["file"], comm, scale=scale)
    elif "scale" in table:
        raise InputError("mesh.scale: applies to a mesh file; write a box or nodes in the unit that is wanted")
    elif "nodes" in table:
        mesh = interval_mesh(comm, constants.numbers(table["nodes"], "mesh.nodes"))
    else:
        return _box(table, constants, comm, factor=2**halvings)
    return refine(mesh, halvings)


def evaluated_entries(table: Table, constants: Constants) -> Table:
    """A `[mesh]` table with numbers in place of its formulas. Equal ones give the same mesh."""
    formulas = table.keys() & {"box", "cells", "nodes", "scale"}
    return table | {key: constants.numbers(table[key], f"mesh.{key}") for key in sorted(formulas)}


def time_points(table: Table, constants: Constants, *, halvings: int) -> Array:
    """The ends of the steps of a `[time]` table, with every step halved `halvings` times."""
    if "points" in table:
        return _listed_times(table, constants, factor=2**halvings)
    return _uniform_times(table, constants, factor=2**halvings)


def _box(table: Table, constants: Constants, comm: MPI.Comm, factor: int) -> GroupedMesh:
    for key in "box", "cells":
        if key not in table:
            raise InputError(f"mesh.{key}: is missing; a mesh is a box with cells, or nodes, or a file")
    box = constants.numbers(table["box"], "mesh.box")
    cells = constants.numbers(table["cells"], "mesh.cells")
    if isinstance(cells, list):
        cells = [count * factor for count in cells]
    else:
        cells *= factor
    return box_mesh(comm, box, cells, word(table.get("shape")))


def _listed_times(table: Table, constants: Constants, factor: int) -> Array:
    points = constants.numbers(table["points"], "time.points")
    if not isinstance(points, list) or len(points) < 2 or not all(isinstance(point, float) for point in points):
        raise InputError("time.points: expected two or more finite times in increasing order")
    steps = integer((len(points) - 1) * factor, "time.points (the number of steps)", 1, MAX_STEPS)
    return np.interp(np.arange(steps + 1) / factor, np.arange(len(points)), points)


def _uniform_times(table: Table, constants: Constants, factor: int) -> Array:
    for key in "end", "steps":
        if key not in table:
            raise InputError(f"time.{key}: is missing; give end and steps, or points")
    end = constants.numbers(table["end"], "time.end")
    if not isinstance(end, float) or end <= 0:
        raise InputError(f"time.end: must be a positive number, but is {end}")
    given_steps = integer(table["steps"], "time.steps", 1, MAX_STEPS)
    steps = integer(given_steps * factor, "time.steps", 1, MAX_STEPS)
    return np.linspace(0, end, steps + 1)
