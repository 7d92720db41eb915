"""Choose the cells and the steps to refine."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.adaptivity.estimate import Estimate
from fecontrol.parallel import Array, largest, total

BULK = 0.8
"""The marked entries hold at most this share of the sum of all sizes, in Dörfler's criterion."""
LEAST_BULK = 0.2
"""They hold at least this, however near the goal is."""
AIM = 0.8
"""The last refinement aims for this share of the goal, so that it seldom falls just short."""
CELL_GAIN = 0.75
STEP_GAIN = 0.5
"""Halving removes at least about these shares of an error."""
CANCELLATION = 0.2
"""An error is taken to be at least this share of the sum of its shares' sizes. They may cancel by chance."""
BALANCE = 3
"""Of mesh and steps, one is left as it is while the other's error is larger by this factor."""
MOST_HALVINGS = 3
BISECTIONS = 30
SMALLEST_SHARE = 1e-12
"""The search for the threshold of the marks begins at this share of the largest size."""


@dataclass(frozen=True)
class Errors:
    """The sizes of an estimate's parts for the `mesh` and for the `steps`, without any luck in their signs."""

    mesh: float
    steps: float

    @classmethod
    def of(cls, estimate: Estimate, comm: MPI.Comm) -> "Errors":
        mesh = max(abs(estimate.mesh), CANCELLATION * total(comm, abs(estimate.by_cell)))
        steps = max(abs(estimate.steps), CANCELLATION * abs(estimate.by_step).sum())
        return cls(mesh, steps)

    @property
    def both(self) -> float:
        return self.mesh + self.steps


def marks(estimate: Estimate, goal: float, mesh: dolfinx.mesh.Mesh) -> tuple[Array, Array]:
    """How often to halve each of this rank's cells, and a mask of the steps to halve, to come nearer to the `goal`."""
    comm = mesh.comm
    errors = Errors.of(estimate, comm)

    def chosen(shares: Array, own: float, other: float, gain: float, comm: MPI.Comm) -> Array:
        allowed = goal - min(other, goal / 2)
        if own <= allowed or BALANCE * own < other:
            return np.zeros(len(shares), dtype=bool)
        return _largest(abs(shares), np.clip((1 - AIM * allowed / own) / gain, LEAST_BULK, BULK), comm)

    cells = chosen(estimate.by_cell, errors.mesh, errors.steps, CELL_GAIN, comm)
    halvings = cells * _depths(abs(estimate.by_cell), mesh)
    return halvings, chosen(estimate.by_step, errors.steps, errors.mesh, STEP_GAIN, MPI.COMM_SELF)


def _depths(sizes: Array, mesh: dolfinx.mesh.Mesh) -> Array:
    """The error at a singularity falls slowly, so a cell may get as many pieces as it has times the mean error."""
    dimension = mesh.topology.dim
    mean = total(mesh.comm, sizes) / mesh.topology.index_map(dimension).size_global
    pieces = 2 ** (dimension * np.arange(2, MOST_HALVINGS + 1))
    return 1 + (sizes[:, None] > mean * pieces).sum(axis=1)


def _largest(sizes: Array, bulk: float, comm: MPI.Comm) -> Array:
    """Marks the fewest `sizes` that make up a `bulk` of their sum over all ranks."""
    wanted = bulk * total(comm, sizes)
    above = largest(comm, sizes)
    below = SMALLEST_SHARE * above
    for _ in range(BISECTIONS):
        middle = np.sqrt(below) * np.sqrt(above)
        if total(comm, sizes[sizes >= middle]) >= wanted:
            below = middle
        else:
            above = middle
    return sizes >= below
