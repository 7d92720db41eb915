"""What multigrid must know of a system of several unknowns to a node, and of one with a pressure beside them.

Aggregation needs the motions that cost no energy. For a vector in space these are taken to be the rigid ones, as in
elasticity and with a symmetric gradient. With a pressure, the system  [[A, B'], [B, C]]  is preconditioned by its upper
block triangle. One cycle stands for A, and the diagonal of  C - B inv(diag A) B'  for the Schur complement. For Stokes'
equations that is about the pressure's mass matrix over the viscosity, whatever the mesh.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.components import scrambled
from fecontrol.linalg.matrices import as_vec, offset
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.scaling import Scaling, magnitudes, or_one, power_of_two
from fecontrol.parallel import Array, anywhere, summed

SPACE = 3
"""The dimension in which these solvers are used."""
FREE = 1e-7
"""A mode is free if the forces that it causes are below this share of their terms."""


@dataclass(frozen=True)
class Layout:
    """Where the unknowns of the main field lie on this rank.

    Attributes:
        nodes: A row for each node, with the indices of its components.
        points: The nodes' coordinates.
        split: Whether the other unknowns are a pressure. Otherwise there are none.
        stages: How many copies of each component lie side by side.
    """

    nodes: Array
    points: Array
    split: bool
    stages: int = 1

    def repeated(self, stages: int) -> "Layout":
        count, width = self.nodes.shape
        copies = stages * self.nodes[:, :, None] + np.arange(stages)
        return Layout(copies.reshape(count, stages * width), self.points, self.split, stages)

    def suits(self, matrix: PETSc.Mat) -> bool:
        """Whether the main field's block can be definite, and a pressure's own is no more than a stabilisation.

        A free motion or a free constant in the pressure is left to a factorisation, which can solve around it.
        """
        comm = matrix.comm.tompi4py()
        diagonal = matrix.getDiagonal().array
        if anywhere(comm, diagonal[self.nodes] <= 0) or self._has_free_mode(matrix):
            return False
        if not self.split:
            return True
        reach = self._reach(matrix)
        coupling = reach.rows * reach.columns
        return not anywhere(comm, (coupling > 0) & (abs(diagonal) > coupling))

    def scaling(self, matrix: PETSc.Mat) -> Scaling:
        """Gives the pressure's rows and columns the size of the others, so that one norm serves in any units."""
        main = matrix.getDiagonal().array[self.nodes]
        logarithm, count = summed(matrix.comm.tompi4py(), [np.log(main).sum(), main.size])
        root = np.exp(logarithm / count / 2)
        reach = self._reach(matrix)
        rows = power_of_two(np.where(reach.rows > 0, root / or_one(reach.rows), 1))
        columns = power_of_two(np.where(reach.columns > 0, root / or_one(reach.columns), 1))
        return Scaling(rows, columns)

    def describe_to(self, pc: PETSc.PC) -> None:
        """Tell a preconditioner of the nodes and their free motions, before it is set up."""
        matrix = pc.getOperators()[0]
        comm = matrix.comm.tompi4py()
        width = self.nodes.shape[1]
        motions = PETSc.NullSpace().create(vectors=[as_vec(motion, comm) for motion in self._motions(comm)], comm=comm)
        if not self.split:
            matrix.setBlockSize(width)
            matrix.setNearNullSpace(motions)
            return
        size = matrix.getLocalSize()[0]
        first = offset(size, comm)
        indices = self.nodes.ravel(), np.setdiff1d(np.arange(size), self.nodes)
        main, pressure = (PETSc.IS().createGeneral((first + part).astype(PETSc.IntType), comm) for part in indices)
        main.setBlockSize(width)
        main.compose("nearnullspace", motions)
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(("0", main), ("1", pressure))

    def _has_free_mode(self, matrix: PETSc.Mat) -> bool:
        operator = SparseOperator(matrix)
        comm = operator.comm
        main = self.nodes.ravel()
        diagonal = operator.diagonal()[main]
        strains = []
        for motion in self._motions(comm):
            values = np.zeros(operator.shape[0])
            values[main] = motion
            strains.append(operator.apply(values)[main] / diagonal)
        if np.linalg.eigvalsh(summed(comm, np.inner(strains, strains)))[0] < FREE**2:
            return True
        if not self.split:
            return False
        constant = np.ones(operator.shape[0])
        constant[main] = 0
        forces = [operator.apply(pressure)[main] for pressure in (constant, scrambled(constant))]
        of_constant, of_noise = summed(comm, [force @ force for force in forces])
        return bool(of_constant <= FREE**2 * of_noise)

    def _reach(self, matrix: PETSc.Mat) -> Scaling:
        """The sums of each pressure's row and column over the main field, if that has a unit diagonal."""
        diagonal = matrix.getDiagonal().array
        units = np.zeros(len(diagonal))
        units[self.nodes] = diagonal[self.nodes] ** -0.5
        sizes = magnitudes(matrix)
        reach = Scaling(sizes.apply(units) * (units == 0), sizes.apply(units, transpose=True) * (units == 0))
        sizes.matrix.destroy()
        return reach

    def _motions(self, comm: MPI.Comm) -> list[Array]:
        """An orthonormal basis of the translations, and for a vector in space of the rotations too."""
        count = len(self.nodes)
        width = self.nodes.shape[1] // self.stages
        candidates = [np.tile(axis, count) for axis in np.eye(width)]
        if width == SPACE:
            sums = summed(comm, [*self.points.sum(axis=0), count])
            arms = self.points - sums[:-1] / sums[-1]
            candidates += [np.cross(axis, arms).ravel() for axis in np.eye(SPACE)]
        in_each_stage = [np.kron(motion, copy) for motion in candidates for copy in np.eye(self.stages)]
        basis: list[Array] = []
        for motion in in_each_stage:
            for earlier in basis:
                motion = motion - summed(comm, [earlier @ motion]) * earlier
            basis.append(motion / np.sqrt(summed(comm, [motion @ motion])))
        return basis
