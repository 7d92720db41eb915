"""A copy on every rank of what a reduced Newton system holds of a control with few unknowns."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.matrices import offset, to_scipy
from fecontrol.optimization.interior_point.reduced import ReducedSystem
from fecontrol.parallel import Array


class Gathered:
    """A whole vector has the unknowns of all ranks in their order, and then the multipliers of the dense rows.

    Attributes:
        rows: The row of the trajectory of each unknown.
        on_state: The dense rows, on this rank's flattened trajectory of the state.
        on_control: The same rows on all unknowns.
    """

    def __init__(self, system: ReducedSystem) -> None:
        coordinates = system.coordinates
        self._comm = system.comm
        self._count = coordinates.count
        self._own_count = len(coordinates.rows)
        self._first = offset(self._own_count, self._comm)
        self.rows = np.concatenate(self._comm.allgather(coordinates.rows))
        length = len(system.row_weights) * system.system.equation.size
        on_state = [scipy.sparse.csr_array((0, length))]
        on_control = [scipy.sparse.csr_array((0, self._count))]
        for term in system.dense_terms:
            matrix = term.operator.matrix
            height = matrix.getSize()[0]
            if term.variable == "state":
                on_state.append(to_scipy(matrix.transpose(PETSc.Mat())).T)
                on_control.append(scipy.sparse.csr_array((height, self._count)))
            else:
                on_state.append(scipy.sparse.csr_array((height, length)))
                on_control.append(self.matrix(coordinates.columns_of(matrix)))
        self.on_state = scipy.sparse.vstack(on_state, format="csr")
        self.on_control = scipy.sparse.vstack(on_control, format="csr")

    def vector(self, own: Array) -> Array:
        """The whole of a vector."""
        parts = self._comm.allgather(np.split(own, [self._own_count]))
        return np.concatenate([*(unknowns for unknowns, _ in parts), parts[0][1]])

    def share(self, whole: Array) -> Array:
        """This rank's part of a `whole` vector."""
        unknowns = whole[self._first : self._first + self._own_count]
        return np.concatenate([unknowns, whole[self._count :] if self._comm.rank == 0 else []])

    def matrix(self, matrix: PETSc.Mat) -> scipy.sparse.csr_array:
        return scipy.sparse.vstack(self._comm.allgather(to_scipy(matrix)), format="csr")

    def compliances(self, system: ReducedSystem) -> Array:
        """Those of the dense rows that the `system` has at present."""
        return self._comm.bcast(np.concatenate([[], *(border.compliance for border in system.borders)]))
