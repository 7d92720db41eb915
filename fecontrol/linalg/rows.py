"""Linear maps that mix the rows of a trajectory, and treat all of its columns alike."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.matrices import from_entries, offset
from fecontrol.parallel import Array


class RowMap:
    """Combines the rows of a trajectory with the entries of a small matrix.

    Args:
        combinations: A row of factors for each combination. If there are several combinations for each row of the
            image, they lie side by side in it.
        source_weights: Those of the rows in the inner product of the trajectories that are mapped.
        image_weights: Those of the image.
    """

    def __init__(self, combinations: scipy.sparse.sparray, source_weights: Array, image_weights: Array) -> None:
        self._combinations = scipy.sparse.csr_array(combinations)
        self._read_rows = np.unique(self._combinations.indices)
        self._of_read_rows = self._combinations[:, self._read_rows]
        self._image_rows = len(image_weights)
        self._copies = self._combinations.shape[0] // self._image_rows
        weights = scipy.sparse.diags_array(np.repeat(image_weights, self._copies))
        self._adjoint = (scipy.sparse.diags_array(1 / source_weights) @ self._combinations.T @ weights).tocsr()

    @classmethod
    def picking(cls, sources: Sequence[Array], weights: Array) -> "RowMap":
        """Puts side by side in each row those that the `sources` name for it."""
        picked = np.column_stack(sources).ravel()
        entries = np.ones(len(picked)), (np.arange(len(picked)), picked)
        return cls(scipy.sparse.csr_array(entries, (len(picked), len(weights))), weights, weights)

    def apply(self, trajectory: Array) -> Array:
        # SciPy would copy a steady trajectory whole, of which the end value needs one row.
        combined = self._of_read_rows @ trajectory[self._read_rows]
        return combined.reshape(self._image_rows, self._copies * trajectory.shape[1])

    def adjoint(self, image: Array) -> Array:
        """The transpose in the weighted inner products."""
        return self._adjoint @ np.reshape(image, (self._image_rows * self._copies, image.shape[1] // self._copies))

    def squares(self, row: int) -> list[tuple[int, float]]:
        """The rows of the image that read this `row`, each with the factor there and back. Wide images have none."""
        if self._copies > 1:
            return []
        back = self._adjoint[[row]]
        pairs = zip(back.indices, back.data, strict=True)
        return [(int(image_row), float(factor * self._combinations[image_row, row])) for image_row, factor in pairs]

    def matrix(self, width: int, comm: MPI.Comm) -> PETSc.Mat:
        """The matrix on flattened trajectories, of which this rank has `width` columns."""
        entries = scipy.sparse.kron(self._combinations, scipy.sparse.eye_array(width), format="coo")
        height, length = entries.shape
        rows = entries.row + offset(height, comm)
        columns = entries.col + offset(length, comm)
        return from_entries(rows, columns, entries.data, (height, length), comm)
