"""Solve a mixed system through the smaller, definite system that cell-by-cell elimination leaves on the facets.

With A the cells' matrices and C the jump of the flux coefficients across facets,
    A x + C' m = b,  C x = 0    becomes    S m = -C inv(A) b,  S = -C inv(A) C'.
The solution is that of the assembled system.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.cellwise import Cells, CellwiseOperator, batches, multiply_blocks, unit_sizes
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.matrices import as_vec, from_cells, from_entries, offset
from fecontrol.linalg.operators import SKEW
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.solvers import SparseSolver
from fecontrol.parallel import Array, anywhere

NEGLIGIBLE_MOMENT = 1e-10
"""A moment this much smaller than those of its cell's first basis function is a zero with rounding."""
NEGLIGIBLE_COUPLING = 1e-14
"""Facets at right angles are coupled by rounding only, which would cause fill. This is relative to the diagonal."""
LARGEST_ELIMINATION = 20
"""Cell matrices of up to this many rows are inverted all at once, and larger ones by LAPACK."""
LEAST_PIVOT = 1e-3
"""A pivot below this share of the terms that it sums has lost too many digits to go on without pivoting."""


class Facets:
    """Numbers a multiplier for each flux coefficient that two cells share or a boundary condition fixes.

    Args:
        cells: The coefficients of each cell. Those on its facets come first.
        outflow: The flux of each local basis function out of its cell.
        facets: The number of facets of a cell.
        per_facet: The number of coefficients on a facet.
        fixed: Marks the coefficients that a boundary condition fixes.

    Attributes:
        width: The number of a cell's coefficients that lie on its facets.
        share: The weight of each of a coefficient's copies in the cells, which is zero if it is fixed.
        size: The number of multipliers that this rank owns.
        multipliers: The multipliers of each cell.
        signs: The sign with which each cell's coefficients enter the jump.
        constant: The multipliers of a constant state.
    """

    def __init__(self, cells: Cells, outflow: Array, facets: int, per_facet: int, fixed: Array) -> None:
        self.cells = cells
        self.width = facets * per_facet
        copies = cells.scatter(np.ones((cells.width, cells.count)))
        self.share = ~fixed / copies
        shared = copies > 1
        constrained = shared | fixed
        self._one_sided = ~shared[constrained]

        self.size = int(constrained.sum())
        first = offset(self.size, cells.comm)
        numbers = np.full(cells.size, -1.0)
        numbers[constrained] = np.arange(first, first + self.size)
        self.multipliers = Cells(cells.gather(numbers)[: self.width].astype(PETSc.IntType), self.size, cells.comm)

        # The two cells at a facet see opposite outflows, which orients the jump without a message.
        flux = outflow[: self.width].reshape(facets, per_facet, cells.count)
        self.signs = np.repeat(np.sign(flux.sum(axis=1)), per_facet, axis=0).astype(np.int8)
        self.constant = (cells.scatter(np.abs(outflow)) / copies)[constrained]

    def interpolation(self, moments: Array, kinds: Array, vertices: Array, size: int) -> PETSc.Mat:
        """The multipliers of the hat functions, of which this rank owns `size`.

        `moments[i, j, kinds[cell]]` is the signed outflow of basis function i, weighted by the hat function
        `vertices[j, cell]`.
        """
        multipliers = self.multipliers
        # Both cells at a facet would give the same row, so it is left to the one with the positive sign.
        giving = (self.signs > 0) & (multipliers.dofs >= 0)
        if anywhere(multipliers.comm, self._one_sided):
            giving |= multipliers.gather(self._one_sided) > 0
        present = abs(moments) > NEGLIGIBLE_MOMENT * abs(moments[0]).max(axis=0)
        nothing = np.zeros(0, dtype=PETSc.IntType)
        pieces: list[tuple[Array, Array, Array]] = [(nothing, nothing, nothing)]
        for i, gives in enumerate(giving):
            cells = np.flatnonzero(gives)
            numbers = multipliers.dofs[i].take(cells)
            own_kinds = kinds.take(cells)
            for j in np.flatnonzero(present[i].any(axis=1)):
                rows = np.where(present[i, j].take(own_kinds), numbers, -1)
                pieces.append((rows, vertices[j].take(cells), moments[i, j].take(own_kinds)))
        rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        return from_entries(rows, columns, values, (self.size, size), multipliers.comm)


class HybridSolver:
    """Solves with a mixed `operator`. The `structure` is that of the system S on its `facets`."""

    def __init__(self, operator: CellwiseOperator, facets: Facets, structure: Structure) -> None:
        comm = operator.comm
        self._facets = facets
        self._inverse = _invert(operator.blocks, comm, facets.width)
        self._solver: SparseSolver | None = None
        if anywhere(comm, facets.size):
            matrix, symmetric = self._facet_matrix()
            # Multigrid must know the multipliers of a constant state.
            copies = np.tile(np.eye(structure.stages), facets.size // structure.stages)
            constants = [as_vec(facets.constant * copy, comm) for copy in copies]
            for constant in constants:
                constant.normalize()
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=constants, comm=comm))
            self._solver = SparseSolver(matrix, symmetric, structure)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        facets = self._facets
        cell_loads = facets.cells.gather(load * facets.share)
        if self._solver is not None:
            multipliers = self._solver.solve(self._jumps(cell_loads, transpose), transpose, accuracy)
            traces = facets.multipliers.gather(multipliers)
            traces *= facets.signs
            cell_loads[: facets.width] += traces
        result = facets.cells.scatter(multiply_blocks(self._inverse, cell_loads, transpose))
        result *= facets.share
        return result

    def _jumps(self, cell_loads: Array, transpose: bool) -> Array:
        """C inv(A) b: the jumps of the flux if each cell is solved on its own."""
        facets = self._facets
        if transpose:
            blocks = self._inverse[:, : facets.width]
        else:
            blocks = self._inverse[: facets.width]
        outflows = multiply_blocks(blocks, cell_loads, transpose)
        outflows *= facets.signs
        return facets.multipliers.scatter(outflows)

    def _facet_matrix(self) -> tuple[PETSc.Mat, bool]:
        """S = -C inv(A) C', and whether each cell's share of it is symmetric."""
        facets = self._facets
        width = facets.width
        # With the cell as the first index, the entries of a row lie together, and are summed twice as fast.
        values = np.empty((facets.cells.count, width, width))
        skew = False
        for batch in batches(self._inverse[:width, :width]):
            signs = facets.signs[batch[1:]]
            blocks = self._inverse[:width, :width][batch] * (-signs[:, None] * signs)
            roots = np.sqrt(abs(np.einsum("iic->ic", blocks)))
            sizes = roots[:, None] * roots
            skew = skew or bool((blocks - blocks.swapaxes(0, 1) > SKEW * sizes).any())
            blocks *= ~(abs(blocks) < NEGLIGIBLE_COUPLING * sizes)
            values[batch[2]] = blocks.transpose(2, 0, 1)
        comm = facets.cells.comm
        return from_cells(facets.multipliers.dofs.T, values, facets.size, comm), not anywhere(comm, skew)


def _invert(blocks: Array, comm: MPI.Comm, fluxes: int | None = None) -> Array:
    """The inverse of each cell's matrix. Its first `fluxes` coefficients, by default all, share a unit."""
    if fluxes is None:
        fluxes = len(blocks)
    inverse = np.empty(blocks.shape)
    singular = False
    try:
        for batch in batches(blocks):
            eliminated = False
            if len(blocks) <= LARGEST_ELIMINATION:
                eliminated = _eliminate(blocks[batch], inverse[batch], fluxes)
            if not eliminated:
                inverse[batch] = _invert_with_pivoting(blocks[batch], fluxes)
    except np.linalg.LinAlgError:
        singular = True
    if anywhere(comm, singular):
        raise LinearSolveError("the mixed system of a cell is singular")
    return inverse


def _invert_with_pivoting(blocks: Array, fluxes: int) -> Array:
    """Pivots are chosen by their size, which must not depend on the units."""
    factors = 1 / unit_sizes(blocks, fluxes)
    scale = factors[:, None] * factors
    return np.linalg.inv((blocks * scale).transpose(2, 0, 1)).transpose(1, 2, 0) * scale


def _eliminate(blocks: Array, inverse: Array, fluxes: int) -> bool:
    """Fill `inverse` by bordering on all cells at once, and return whether that was safe.

    The inverse of the leading block grows by a row and a column at a time. This spares a LAPACK call for each tiny
    matrix. With the definite flux block first no pivoting is needed, unless a pivot loses digits by cancellation.
    """
    work = blocks.copy()
    for k in range(len(work)):
        leading = work[:k, :k]
        column = multiply_blocks(leading, work[:k, k], transpose=False)
        row = multiply_blocks(leading, work[k, :k], transpose=True)
        terms = work[k, :k] * column
        pivot = work[k, k] - terms.sum(axis=0)
        # Among definite rows the terms stay below the diagonal, so larger ones come from a tiny earlier pivot.
        least = np.minimum(abs(pivot), abs(work[k, k])) if k < fluxes else abs(pivot)
        if not (least > LEAST_PIVOT * (abs(work[k, k]) + abs(terms).sum(axis=0))).all():
            return False
        work[k, k] = 1 / pivot
        np.multiply(column, -work[k, k], out=work[:k, k])
        np.multiply(row, -work[k, k], out=work[k, :k])
        leading -= work[:k, k, None] * row
    inverse[:] = work
    return True
