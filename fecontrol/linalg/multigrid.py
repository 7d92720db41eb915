"""PETSc's PCMG on given levels, with Galerkin matrices on the coarser ones.

These need no coarse mesh and no second assembly, and they see every coefficient as the fine mesh does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.matrices import as_vec, diagonal_matrix
from fecontrol.linalg.scaling import or_one
from fecontrol.parallel import Array, anywhere, largest

REGULARIZATION = 1e-12
"""The share by which a coarse diagonal is raised. The interpolated functions need not be independent."""


class Levels(Protocol):
    """Smaller and smaller spaces that hold the smooth solutions of a system."""

    @property
    def coarsest(self) -> int | None:
        """About the size of the last, or None if there is none."""

    @property
    def interpolations(self) -> Sequence[PETSc.Mat]:
        """From each to the one before it, beginning with that to the system's own unknowns."""


@dataclass(frozen=True)
class KnownLevels:
    """Those of some `interpolations`."""

    interpolations: Sequence[PETSc.Mat]

    @property
    def coarsest(self) -> int | None:
        return self.interpolations[-1].getSize()[1] if self.interpolations else None


def without_fixed(interpolation: PETSc.Mat, fixed: Array | None) -> PETSc.Mat:
    """One whose functions vanish at any `fixed` unknowns."""
    if fixed is None:
        return interpolation
    result = interpolation.copy()
    result.diagonalScale(as_vec(~fixed, result.comm))
    return result


def galerkin(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    """P' A P, without the work arrays that PETSc would keep for computing it again."""
    product = matrix.ptap(interpolation)
    result = product.copy()
    product.destroy()
    return result


def regularized(matrix: PETSc.Mat) -> PETSc.Mat:
    """Make a Galerkin `matrix` regular, in place. A function that is zero where anything is free has an empty row."""
    comm = matrix.comm.tompi4py()
    diagonal = matrix.getDiagonal().array.copy()
    empty = diagonal == 0
    if anywhere(comm, empty):
        matrix.axpy(float(or_one(largest(comm, abs(diagonal)))), diagonal_matrix(empty, comm))
    matrix.setDiagonal(as_vec(REGULARIZATION * diagonal, comm), PETSc.InsertMode.ADD_VALUES)
    return matrix


def add_levels(interpolations: Sequence[PETSc.Mat], symmetric: bool, pc: PETSc.PC) -> None:
    """Make `pc` a cycle over the levels of these `interpolations`."""
    matrix = pc.getOperators()[1]
    block_size = matrix.getBlockSize()
    pc.setType("mg")
    pc.setMGLevels(len(interpolations) + 1)
    for level, interpolation in zip(np.arange(len(interpolations), 0, -1), interpolations, strict=True):
        pc.setMGInterpolation(level, interpolation)
        matrix = regularized(galerkin(matrix, interpolation))
        matrix.setBlockSize(block_size)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        pc.getMGSmoother(level - 1).setOperators(matrix)
