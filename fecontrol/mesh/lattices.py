"""Coarser levels of a mesh whose vertices are the crossings of lines along the axes, as those of a box are.

A level keeps every second line and the last, so any number of cells will do. An axis whose lines are already further
apart than the others' keeps them all, which evens out stretched cells. No coarser mesh is ever built: multigrid needs
only the multilinear interpolation between the levels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.cellwise import Cells
from fecontrol.linalg.matrices import from_scipy, offset
from fecontrol.parallel import Array, anywhere

SAME_LINE = 1e-9
"""Coordinates that differ by less than this share of the mesh's extent lie on one line."""
STRETCH = 1.5
"""An axis is coarsened if its lines are at most this many times as far apart as the closest."""
COARSEST_SIZE = 400
"""A level with so few vertices is the last."""


@dataclass(frozen=True)
class Lattice:
    """All crossings of some lines, shared out among the ranks of `comm`.

    Attributes:
        lines: Their increasing coordinates, for each axis.
        indices: For each axis, the line on which each of this rank's vertices lies.
    """

    lines: list[Array]
    indices: list[Array]
    comm: MPI.Comm

    @classmethod
    def of(cls, coordinates: Array, comm: MPI.Comm) -> "Lattice | None":
        """The lattice of the vertices that have a row of `coordinates` for each axis, if they form one."""
        count = comm.allreduce(coordinates.shape[1])
        own_lines = [_distinct(axis) for axis in coordinates]
        if anywhere(comm, math.prod(map(len, own_lines)) > count):
            return None
        lines = [_distinct(np.concatenate(comm.allgather(own))) for own in own_lines]
        if math.prod(map(len, lines)) != count:
            return None
        midpoints = [(line[:-1] + line[1:]) / 2 for line in lines]
        indices = [np.searchsorted(*pair).astype(np.int32) for pair in zip(midpoints, coordinates, strict=True)]
        return cls(lines, indices, comm)

    @property
    def size(self) -> int:
        return math.prod(map(len, self.lines))

    def interpolations(self) -> Iterator[PETSc.Mat]:
        """From each coarser level to the one before it."""
        lattice = self
        while lattice.size > COARSEST_SIZE:
            coarse = lattice._coarser()
            yield lattice._interpolation(coarse)
            lattice = coarse

    def _coarser(self) -> "Lattice":
        spacings = [np.ptp(line) / (len(line) - 1) if len(line) > 2 else np.inf for line in self.lines]
        lines = []
        indices = []
        staying = np.ones(len(self.indices[0]), dtype=bool)
        for line, index, spacing in zip(self.lines, self.indices, spacings, strict=True):
            kept = np.full(len(line), spacing > STRETCH * min(spacings))
            kept[::2] = True
            kept[-1] = True
            lines.append(line[kept])
            indices.append(np.cumsum(kept, dtype=np.int32) - 1)
            staying &= kept[index]
        indices = [numbers[index[staying]] for numbers, index in zip(indices, self.indices, strict=True)]
        return Lattice(lines, indices, self.comm)

    def _interpolation(self, coarse: "Lattice") -> PETSc.Mat:
        """Each axis in turn splits the entries whose vertex lies between two coarse lines."""
        count = len(self.indices[0])
        rows = np.arange(count, dtype=np.int32)
        places = np.zeros(count, dtype=np.int32)
        weights = np.ones(count)
        for line, index, coarse_line in zip(self.lines, self.indices, coarse.lines, strict=True):
            position = np.interp(line, coarse_line, np.arange(len(coarse_line)))
            below = position.astype(np.int32)
            on_line = index.take(rows)
            places = places * len(coarse_line) + below.take(on_line)
            share = weights * (position - below).take(on_line)
            between = np.flatnonzero(share)
            rows = np.concatenate([rows, rows.take(between)])
            places = np.concatenate([places, places.take(between) + 1])
            weights = np.concatenate([weights - share, share.take(between)])
        matrix = scipy.sparse.csr_array((weights, (rows, coarse._numbers(places))), (count, coarse.size))
        return from_scipy(matrix, len(coarse.indices[0]), self.comm)

    def _numbers(self, places: Array) -> Array:
        """The global numbers of the vertices at these lexicographic `places`.

        Each rank keeps a slice of the directory, so none holds all of it.
        """
        comm = self.comm
        own_places = np.ravel_multi_index(self.indices, [len(line) for line in self.lines])
        own_numbers = offset(len(own_places), comm) + np.arange(len(own_places), dtype=float)
        share = len(range(comm.rank, self.size, comm.size))
        directory = Cells(own_places[None], share, comm).scatter(own_numbers)
        return Cells(places[None], share, comm).gather(directory)[0].astype(np.int32)


def _distinct(coordinates: Array) -> Array:
    values = np.unique(coordinates)
    if not values.size:
        return values
    return values[np.append(True, np.diff(values) > SAME_LINE * np.ptp(values))]
