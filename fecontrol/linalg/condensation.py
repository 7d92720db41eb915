"""Static condensation of small patches, which leaves MUMPS only the skeleton between them.

MUMPS spends most of a 2D analysis and back-substitution on the tiny fronts at the bottom of its tree,
and analyses on one rank. PETSc's own factors are several times faster there, and need no message.
With I the patches' interiors and B the skeleton, the system that remains is
    S = A_BB - A_BI inv(A_II) A_IB.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.matrices import from_scipy, offset, to_scipy
from fecontrol.linalg.operators import Transfer
from fecontrol.linalg.stages import in_blocks
from fecontrol.parallel import Array, anywhere

LONGEST_BORDER = 96
"""A patch with more neighbours on the skeleton, which is a thin one, is left to MUMPS."""
BATCH = 12_000
"""How many unknowns are factorised together, so that their factors stay in the cache."""
MOST_GROWTH = 100
"""In a definite matrix, the Schur update stays below the diagonal. This far above it, a patch is near resonance."""


class Condensation:
    """Eliminates the interiors of the patches from a matrix whose pattern is symmetric.

    Args:
        matrix: The matrix A.
        patches: A label for each of this rank's unknowns. Any labels give the right answer.
        symmetric: Whether its entries are symmetric too.
        stages: How many copies of each unknown it has.

    Attributes:
        skeleton: The matrix S, or None if some patch is nearly singular or there is no skeleton.
    """

    def __init__(self, matrix: PETSc.Mat, patches: Array, symmetric: bool, stages: int = 1) -> None:
        comm = matrix.comm.tompi4py()
        diagonal = matrix.getDiagonal().array.copy()
        block, coupled_to_other_ranks = _own_block(matrix)
        separating = _separating(block, patches, coupled_to_other_ranks | (diagonal == 0), stages * LONGEST_BORDER)
        separating = separating.reshape(-1, stages).any(axis=1).repeat(stages)
        inner = np.flatnonzero(~separating)
        self._inner = inner[np.argsort(patches[inner], kind="stable")]
        self._outer = np.flatnonzero(separating)

        # These are the rows [A_II, A_IB], patch by patch.
        inner_rows = block[self._inner][:, np.concatenate([self._inner, self._outer])]
        inner_patches = patches[self._inner]
        coupling = inner_rows[:, len(inner) :]
        # This is the transpose of A_BI, which has the pattern of A_IB.
        back = coupling if symmetric else block[self._outer][:, self._inner].T.tocsr()
        self._batches = _batches(inner_patches)
        self._solvers = [_InnerSolver(inner_rows[batch, batch], symmetric, stages) for batch in self._batches]
        del inner_rows, block
        # The skeleton is the shorter side to loop over.
        to_inner = coupling.tocsc()
        self._couplings = {False: to_inner, True: to_inner if symmetric else back.tocsc()}

        update = self._schur_update(coupling.sorted_indices(), back.sorted_indices(), inner_patches)
        bounded = abs(update.diagonal()) <= MOST_GROWTH * abs(diagonal[self._outer])
        self.skeleton: PETSc.Mat | None = None
        if not anywhere(comm, ~bounded) and anywhere(comm, separating):
            self.skeleton = self._skeleton(matrix, update)

    def solve(self, load: Array, solve_skeleton: Callable[[Array], Array], transpose: bool) -> Array:
        """The solution with A, given a solver for S. Both may be transposed."""
        inner_load = load.take(self._inner)
        passed_on = self._couplings[not transpose].T @ self._solve_inner(inner_load, transpose)
        outer_solution = solve_skeleton(load.take(self._outer) - passed_on)
        inner_load -= self._couplings[transpose] @ outer_solution
        result = np.empty(len(load))
        result[self._inner] = self._solve_inner(inner_load, transpose)
        result[self._outer] = outer_solution
        return result

    def _solve_inner(self, load: Array, transpose: bool) -> Array:
        result = np.empty(len(load))
        for batch, solver in zip(self._batches, self._solvers, strict=True):
            solver.solve(load[batch], result[batch], transpose=transpose)
        return result

    def _schur_update(
        self, coupling: scipy.sparse.csr_array, back: scipy.sparse.csr_array, patches: Array
    ) -> scipy.sparse.csr_array:
        """A_BI inv(A_II) A_IB, as the sum of the patches' shares."""
        size = len(self._outer)
        if not self._batches:
            return scipy.sparse.csr_array((size, size))
        # The shares are those of the transpose, since transposing their sum is the fastest way to sort its columns.
        pieces = [
            _shares(back[batch].tocoo(), coupling[batch].data, patches[batch], partial(solver.solve, transpose=True))
            for batch, solver in zip(self._batches, self._solvers, strict=True)
        ]
        adding = scipy.sparse.eye_array(size, format="csr")[np.concatenate([targets for targets, _ in pieces])]
        shares = scipy.sparse.vstack([rows for _, rows in pieces], format="csr")
        del pieces
        return (adding.T.tocsr() @ shares).T.tocsr()

    def _skeleton(self, matrix: PETSc.Mat, update: scipy.sparse.csr_array) -> PETSc.Mat:
        comm = matrix.comm.tompi4py()
        size = len(self._outer)
        first, _ = matrix.getOwnershipRange()
        kept = PETSc.IS().createGeneral((self._outer + first).astype(PETSc.IntType), comm)
        own = to_scipy(matrix.createSubMatrix(kept, kept))
        update = scipy.sparse.csr_array((update.data, update.indices + offset(size, comm), update.indptr), own.shape)
        return from_scipy(own - update, size, comm)


def _own_block(matrix: PETSc.Mat) -> tuple[scipy.sparse.csr_array, Array]:
    """This rank's diagonal block, and a mask of the rows that have entries outside it."""
    rows = to_scipy(matrix)
    block = rows
    if matrix.comm.size > 1:
        first, end = matrix.getOwnershipRange()
        block = rows[:, first:end]
    return block, np.diff(block.indptr) < np.diff(rows.indptr)


def _batches(patches: Array) -> list[slice]:
    """Runs of about `BATCH` unknowns that cut no patch. The labels in `patches` are sorted."""
    starts = np.searchsorted(patches, patches[::BATCH])
    cuts = np.unique(np.append(starts, len(patches)))
    return [slice(start, end) for start, end in pairwise(cuts)]


def _separating(block: scipy.sparse.csr_array, patches: Array, required: Array, longest_border: int) -> Array:
    """Marks the skeleton: the `required` unknowns, those coupled to a later patch, and all of a thin patch."""
    latest_neighbour = np.maximum.reduceat(np.append(patches[block.indices], 0), block.indptr[:-1])
    separating = required | (latest_neighbour > patches)
    # Each patch gets a row, with an entry for each of its neighbours on the skeleton.
    touched = block[np.flatnonzero(separating)].tocoo()
    shape = (patches.max(initial=0) + 1, len(patches))
    borders = scipy.sparse.csr_array((np.ones(touched.nnz), (patches[touched.col], touched.row)), shape)
    thin = np.diff(borders.indptr) > longest_border
    return separating | thin[patches]


class _InnerSolver:
    """Solves with a `block` on this rank. If that is singular, the solutions are not finite."""

    def __init__(self, block: scipy.sparse.csr_array, symmetric: bool, stages: int) -> None:
        self._symmetric = symmetric
        self._order: Array | None = None
        if symmetric and stages > 1:
            matrix, self._order = in_blocks(block, stages, "nd")
        else:
            matrix = from_scipy(block, block.shape[1], MPI.COMM_SELF)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(matrix)
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorOrdering("nd" if self._order is None else "natural")
        pc.setFactorPivot(zeropivot=0.0)  # The default is an absolute threshold.
        pc.setUp()
        self._plain = Transfer(pc.apply, block.shape, MPI.COMM_SELF)
        self._transposed = Transfer(pc.applyTranspose, block.shape, MPI.COMM_SELF)

    def solve(self, load: Array, result: Array | None = None, *, transpose: bool) -> Array:
        """The solution goes into `result`, if that is given."""
        if self._order is None:
            return (self._transposed if transpose and not self._symmetric else self._plain)(load, result)
        if result is None:
            result = np.empty(len(load))
        result[self._order] = self._plain(load.take(self._order))
        return result


def _shares(
    coupling: scipy.sparse.coo_array, back: Array, patches: Array, solve: Callable[[Array], Array]
) -> tuple[Array, scipy.sparse.csr_array]:
    """Each patch's share of A_BI inv(A_II) A_IB, as the skeleton's unknowns and a row for each.

    `coupling` is A_IB, and `back` holds the entries of A_BI that mirror it. The patches' interiors are apart, so one
    solve finds a column of every share.
    """
    size = coupling.shape[1]
    # A pair is a patch and an unknown on its border. Sorted, the pairs of each patch lie together.
    keys = patches[coupling.row].astype(np.int64) * size + coupling.col
    pairs, pair_of_entry = np.unique(keys, return_inverse=True)
    del keys
    owners, unknowns = np.divmod(pairs, size)
    starts = np.searchsorted(owners, owners)
    lengths = np.searchsorted(owners, owners, side="right") - starts
    places = np.arange(len(pairs)) - starts

    # Load k holds the column of A_IB for the k-th unknown on the border of every patch.
    columns = np.arange(lengths.max(initial=0))
    loads = np.zeros((len(columns), len(patches)))
    loads[places[pair_of_entry], coupling.row] = coupling.data
    rows = scipy.sparse.csr_array((back, (pair_of_entry, coupling.row)), (len(pairs), len(patches)))
    values = np.array([rows @ solve(load) for load in loads]).reshape(len(columns), len(pairs))

    # A patch with a short border has no part in the last loads.
    present = columns < lengths[:, None]
    targets = unknowns.astype(np.int32)[(starts[:, None] + columns)[present]]
    pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return unknowns, scipy.sparse.csr_array((values.T[present], targets, pointers), (len(pairs), size))
