"""A symmetric indefinite block system, scaled so that it is the same in any units, and then factorised."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.indefinite import IndefiniteFactors
from fecontrol.linalg.matrices import as_vec, decoupled
from fecontrol.linalg.scaling import Scaling, equilibration, magnitudes, or_one, power_of_two
from fecontrol.linalg.windows import WindowedFactors
from fecontrol.parallel import Array, largest, summed

EQUILIBRATION_SWEEPS = 3
"""How often rows and columns are divided by the roots of their largest entries."""


class SaddleSolver:
    """The first two blocks of unknowns are a state and its adjoint, which a square matrix couples.

    What is factorised belongs to a mesh of this `dimension`, and is factorised `often`, or else about once.
    """

    def __init__(self, dimension: int, often: bool) -> None:
        self._dimension = dimension
        self._often = often
        self._factors: IndefiniteFactors | WindowedFactors | None = None
        self._coupling: tuple[PETSc.Mat, Scaling] | None = None

    @property
    def iterations(self) -> int:
        """Those of the Krylov method, in all solves."""
        return 0 if self._factors is None else self._factors.iterations

    def factorize(
        self, blocks: Sequence[Sequence[PETSc.Mat | None]], fixed: Sequence[Array], windows: Array | None = None
    ) -> None:
        """`fixed` marks the unknowns of each block that stay zero. The diagonal blocks must store their diagonals.

        With `windows`, the numbers of those in which the leading unknowns lie, each is factorised by itself.
        """
        self._free = ~np.concatenate(fixed)
        self._cuts = np.cumsum([len(mask) for mask in fixed])[:-1]
        comm = next(block.comm for block in blocks[0] if block is not None)
        nest = PETSc.Mat().createNest(blocks, comm=comm)
        matrix = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        free = as_vec(self._free, comm)
        matrix.diagonalScale(free, free)
        self._scale = self._units(matrix, self._coupling_scaling(blocks[1][0], fixed[0]))
        Scaling(self._scale, self._scale).apply_to(matrix)
        matrix.setDiagonal(as_vec(~self._free, comm), PETSc.InsertMode.ADD_VALUES)
        self._equilibrate(matrix)
        self._comm = comm.tompi4py()
        if windows is None:
            self._factors = self._factors or IndefiniteFactors(self._dimension, self._often)
        elif self._factors is None:
            self._factors = WindowedFactors(self._dimension, windows)
        self._factors.factorize(matrix)

    def solve(self, loads: Sequence[Array], accuracy: float = 0.0, budget: float = np.inf) -> list[Array]:
        """With windows, GMRES may stop at the relative residual `accuracy`, and fails after `budget` iterations."""
        assert self._factors is not None
        load = np.concatenate(loads) * self._free * self._scale
        size = power_of_two(or_one(largest(self._comm, abs(load))))
        if isinstance(self._factors, WindowedFactors):
            result = self._factors.solve(load / size, accuracy, budget)
        else:
            result = self._factors.solve(load / size)
        return np.split(result * (size * self._scale), self._cuts)

    def negative_eigenvalues(self) -> int | None:
        """How many the matrix has, or its windows together. None if the factorisation does not tell."""
        assert self._factors is not None
        return self._factors.negative_eigenvalues()

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()

    def _coupling_scaling(self, coupling: PETSc.Mat, fixed: Array) -> Scaling:
        if self._coupling is None or self._coupling[0] is not coupling:
            matrix = decoupled(coupling, fixed)
            self._coupling = coupling, equilibration(matrix, symmetric=False)
            matrix.destroy()
        return self._coupling[1]

    def _units(self, matrix: PETSc.Mat, coupling: Scaling) -> Array:
        """A scaling under which `matrix` is the same in any units, as a start for the equilibration.

        It gives the coupling the size one. A factor is left that can move between state and adjoint,
        and is set so that their own blocks, with the control eliminated, are equally large.
        """
        sizes = magnitudes(matrix)
        diagonal = sizes.diagonal()
        block = np.searchsorted(self._cuts, np.arange(len(diagonal)), side="right")
        scale = np.zeros(len(diagonal))
        scale[block == 0] = coupling.columns
        scale[block == 1] = coupling.rows

        controls = (block > 1) * (diagonal > 0) / np.sqrt(or_one(diagonal))
        eliminated = (diagonal + sizes.apply(controls) ** 2) * scale**2
        state_block = _typical(eliminated[block == 0], sizes.comm)
        adjoint_block = _typical(eliminated[block == 1], sizes.comm)
        shift = _balancing_factor(state_block, adjoint_block)
        scale[block == 0] *= shift
        scale[block == 1] /= shift

        for index in range(2, len(self._cuts) + 1):
            rows = np.maximum(np.sqrt(diagonal), sizes.apply(scale))
            scale[block == index] = 1 / or_one(rows[block == index])
        sizes.matrix.destroy()
        return scale

    def _equilibrate(self, matrix: PETSc.Mat) -> None:
        """Ruiz's scaling: the barrier's entries range over twenty orders of magnitude."""
        for _ in range(EQUILIBRATION_SWEEPS):
            pointers, _, values = matrix.getValuesCSR()
            largest_entries = np.ones(0)
            if len(values):
                largest_entries = np.maximum.reduceat(np.abs(values, out=values), pointers[:-1])
            factor = or_one(largest_entries) ** -0.5
            Scaling(factor, factor).apply_to(matrix)
            self._scale *= factor


def _typical(sizes: Array, comm: MPI.Comm) -> float:
    """The geometric mean of those `sizes` that are positive, or zero."""
    positive = sizes[sizes > 0]
    logarithm, count = summed(comm, [np.log(positive).sum(), len(positive)])
    if count == 0:
        return 0.0
    return float(np.exp(logarithm / count))


def _balancing_factor(state_block: float, adjoint_block: float) -> float:
    """The f for which f^2 `state_block` equals `adjoint_block` / f^2. If one is zero, the other becomes one."""
    if state_block and adjoint_block:
        return float((adjoint_block / state_block) ** 0.25)
    if state_block:
        return float(state_block**-0.5)
    if adjoint_block:
        return float(adjoint_block**0.5)
    return 1.0
