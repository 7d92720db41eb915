"""The unknowns of a control as a vector."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fecontrol.controls.base import with_coefficients
from fecontrol.linalg.matrices import diagonal_matrix, select_rows
from fecontrol.parallel import Array, summed
from fecontrol.system.system import System


class Coordinates:
    """The entries of the control's trajectory that can move. A steady control has those of its first row.

    Attributes:
        rows: That of each on this rank.
        counts: How many of them each row has, on all ranks.
        count: Their sum.
    """

    def __init__(self, system: System) -> None:
        control = with_coefficients(system.control)
        self._comm = system.assembler.comm
        self._variable = control.variable
        self._entries = control.variable.distinct(system.assembler.scheme.rows) & (control.lower < control.upper)
        self.rows = np.nonzero(self._entries)[0]
        self.counts = summed(self._comm, np.count_nonzero(self._entries, axis=1)).astype(int)
        self.count = int(self.counts.sum())

    def spread(self, vector: Array) -> Array:
        """The trajectory of the unknowns with which a `vector` begins."""
        trajectory = np.zeros(self._entries.shape)
        trajectory[self._entries] = vector[: len(self.rows)]
        return self._variable.completed(trajectory)

    def collect(self, loads: Array) -> Array:
        """The transpose of `spread`."""
        loads = loads.reshape(self._entries.shape)
        if self._variable.has_steady:
            loads = np.array(loads)
            loads[0, self._variable.steady] = loads[:, self._variable.steady].sum(axis=0)
        return loads[self._entries]

    def columns_of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Their columns of a `matrix` on the control's trajectory."""
        return matrix.matMult(self._embedding)

    def block_of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Their rows and columns of a square one."""
        return matrix.ptap(self._embedding)

    @cached_property
    def _embedding(self) -> PETSc.Mat:
        identity = diagonal_matrix(np.ones(self._entries.size), self._comm)
        return select_rows(identity, self._entries).transpose(PETSc.Mat())
