"""The stiffness L'DL of the terms on the state, cut into the steps of the trajectory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fecontrol.constraints.terms import Term
from fecontrol.linalg.blocks import unflattened
from fecontrol.linalg.matrices import from_rows, to_scipy
from fecontrol.linalg.operators import SparseOperator
from fecontrol.optimization.steps.newton_system import Stiffnesses
from fecontrol.parallel import Array, anywhere
from fecontrol.system.system import System


class _Share(NamedTuple):
    """The `points` of a term that lie in one row, and their `operator` on that row with its ghosts."""

    points: Array
    operator: scipy.sparse.csr_array


class Springs:
    """Each point of the `terms` reads one step of the state, and perhaps ghosts: coefficients that other ranks own.

    Here the rows of a step lie end to end, and count as one.
    """

    def __init__(self, terms: Sequence[Term], system: System) -> None:
        comm = system.assembler.comm
        self._size = system.assembler.scheme.stages * system.equation.size
        self._rows = system.assembler.scheme.steps
        self._starts = np.cumsum([0, *comm.allgather(self._size)])
        self._first = self._starts[comm.rank]
        foreign = [np.zeros(0, dtype=int)]
        for term in terms:
            _, columns = unflattened(term.operator.matrix.getValuesCSR()[1], self._starts, self._rows)
            foreign.append(columns[~self._owns(columns)])
        self._ghosts = np.unique(np.concatenate(foreign))
        self._fetch = None
        count = len(self._ghosts)
        if anywhere(comm, count):
            self._fetch = SparseOperator(
                from_rows(np.arange(count + 1), self._ghosts, np.ones(count), self._size, comm)
            )
        self._shares = {term.name: self._cut(term) for term in terms}

    def with_ghosts(self, values: Array) -> Array:
        """A vector of the state, or each row of `values`, followed by its ghosts."""
        return values if self._fetch is None else np.hstack([values, self._fetch.apply(values)])

    def roots(self, stiffnesses: Stiffnesses) -> list[scipy.sparse.csr_array]:
        """For each row, this rank's rows of a matrix F with F'F = L'DL. Its columns include the ghosts."""
        parts = [[scipy.sparse.csr_array((0, self._size + len(self._ghosts)))] for _ in range(self._rows)]
        for term, stiffness in stiffnesses:
            roots = _roots(stiffness)
            for of_row, (points, operator) in zip(parts, self._shares[term.name], strict=True):
                if len(points):
                    places = np.arange(len(points) + 1)
                    of_row.append(scipy.sparse.bsr_array((roots[points], places[:-1], places)).tocsr() @ operator)
        return [scipy.sparse.vstack(of_row, format="csr") for of_row in parts]

    def force(self, root: scipy.sparse.csr_array, state: Array) -> Array:
        """F'F times a `state`, for the `root` F of its row."""
        force = (root @ self.with_ghosts(state)) @ root
        if self._fetch is None:
            return force
        return force[: self._size] + self._fetch.apply(force[self._size :], transpose=True)

    def _owns(self, columns: Array) -> Array:
        return (columns >= self._first) & (columns < self._first + self._size)

    def _cut(self, term: Term) -> list[_Share]:
        matrix = to_scipy(term.operator.matrix)
        rows, columns = unflattened(matrix.indices, self._starts, self._rows)
        local = np.where(
            self._owns(columns), columns - self._first, self._size + np.searchsorted(self._ghosts, columns)
        )
        shape = matrix.shape[0], self._size + len(self._ghosts)
        operator = scipy.sparse.csr_array((matrix.data, local.astype(matrix.indices.dtype), matrix.indptr), shape)
        row_of_point = np.zeros(shape[0] // term.width, dtype=int)
        row_of_point[matrix.tocoo().row // term.width] = rows
        return [
            _Share(points, operator[(term.width * points[:, None] + np.arange(term.width)).ravel()])
            for points in grouped(row_of_point, self._rows)
        ]


def grouped(labels: Array, count: int) -> list[Array]:
    """For each of so many labels, the places that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _roots(stiffness: Array) -> Array:
    """For each point a matrix R with R'R = D."""
    if stiffness.shape[1] == 1:
        return np.sqrt(stiffness)
    values, vectors = np.linalg.eigh(stiffness)
    return np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1)
