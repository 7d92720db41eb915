"""Operators on whole trajectories: one block for each step, and the implicit time stepping that couples them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.operators import Operator, from_entries, offset
from fecontrol.linalg.solvers import Solver
from fecontrol.parallel import Array, anywhere, largest

KEPT_ENTRIES = 8_000_000
"""Matrix entries per rank up to which the operators of different steps, and their factors, are kept."""
KEPT_IN_PARALLEL = 200
"""Each parallel factorisation holds MPI communicators, of which there are few."""


def capacity(operator: Operator) -> int:
    """How many steps' worth of such an operator to keep. Later steps are rebuilt in each sweep."""
    count = max(4, int(KEPT_ENTRIES // max(1, largest(operator.comm, operator.entries.size))))
    return count if operator.comm.size == 1 else min(count, KEPT_IN_PARALLEL)


def is_zero(trajectory: Array, comm: MPI.Comm) -> bool:
    """Starting points are, and are then worth no product. A sample spares all others the full search."""
    return not anywhere(comm, trajectory[-1, ::64].any() or trajectory.any())


class Blocks:
    """A block-diagonal operator, whose blocks are built on demand."""

    def __init__(self, build: Callable[[int], Operator], constant: bool) -> None:
        self._build, self.constant = build, constant
        self._kept: dict[int, Operator] = {}
        self._capacity = 1

    def __getitem__(self, step: int) -> Operator:
        step = 0 if self.constant else step
        if step in self._kept:
            return self._kept[step]
        operator = self._build(step)
        if not self._kept and not self.constant:
            self._capacity = capacity(operator)
        if len(self._kept) < self._capacity:
            self._kept[step] = operator
        return operator

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        if is_zero(trajectory, self[0].comm):
            return np.zeros((len(trajectory), self[0].shape[transpose]))
        if self.constant:
            return self[0].apply(trajectory, transpose)
        return np.array([self[step].apply(row, transpose) for step, row in enumerate(trajectory)])

    def matrix(self, weights: Array) -> PETSc.Mat:
        """The sparse matrix of all steps, with the rows of each multiplied by its weight."""
        return space_time([(step, step, weight, self[step]) for step, weight in enumerate(weights)], len(weights))


class Evolution:
    """The operator  y -> K_m y_m + M (y_m - y_(m-1)) / k_m,  or K y without a mass matrix M.

    Its transpose is taken in the inner product that weights step m by k_m, and runs backwards in time.
    `factorize` receives each distinct diagonal block once, with its step length; `count` is called for each solve.
    """

    def __init__(
        self,
        stiffness: Blocks,
        mass: Operator | None,
        lengths: Array,
        factorize: Callable[[Operator, float], Solver],
        count: Callable[[], None],
    ) -> None:
        self._count = count
        self.stiffness, self.mass, self.lengths, self._factorize = stiffness, mass, lengths, factorize
        self._solvers: dict[float, Solver] = {}
        self._latest: dict[float, Solver] = {}
        self._capacity = 1

    def solver(self, step: int) -> Solver:
        length = self.lengths[step]
        key = length if self.stiffness.constant else step
        if found := self._solvers.get(key) or self._latest.get(key):
            return found
        block = self.stiffness[step] if self.mass is None else self.stiffness[step].plus(1 / length, self.mass)
        if not self._solvers and len(self.lengths) > 1:
            self._capacity = capacity(block)
        self._latest = {key: self._factorize(block, length)}
        if len(self._solvers) < self._capacity:
            self._solvers |= self._latest
        return self._latest[key]

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = self.stiffness.apply(trajectory, transpose)
        if self.mass is not None and not is_zero(trajectory, self.mass.comm):
            change = trajectory.copy()
            if transpose:
                change[:-1] -= trajectory[1:]
            else:
                change[1:] -= trajectory[:-1]
            change /= self.lengths[:, None]
            result += self.mass.apply(change, transpose)
        return result

    def solve(self, loads: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        self._count()
        result, previous = np.empty(loads.shape), None
        for step in reversed(range(len(loads))) if transpose else range(len(loads)):
            load = loads[step]
            if self.mass is not None and previous is not None:
                load = load + self.mass.apply(previous, transpose) / self.lengths[step]
            result[step] = previous = self.solver(step).solve(load, transpose, accuracy)
        return result

    def matrix(self) -> PETSc.Mat:
        """The sparse matrix of all steps, with the rows of each multiplied by its length."""
        steps = len(self.lengths)
        terms = [(step, step, length, self.stiffness[step]) for step, length in enumerate(self.lengths)]
        if self.mass is not None:
            terms += [(step, step, 1.0, self.mass) for step in range(steps)]
            terms += [(step, step - 1, -1.0, self.mass) for step in range(1, steps)]
        return space_time(terms, steps)


def space_time(terms: list[tuple[int, int, float, Operator]], steps: int) -> PETSc.Mat:
    """Sum (row step, column step, factor, operator) into a matrix that acts on flattened trajectories."""
    first = terms[0][3]
    if steps == len(terms) == 1:
        matrix = first.matrix.copy()
        matrix.scale(terms[0][2])
        return matrix
    comm: MPI.Comm = first.comm
    (height, width), starts = first.shape, first.matrix.getOwnershipRangesColumn()
    top, rows, columns, values = offset(height * steps, comm), [], [], []
    for row_step, column_step, factor, operator in terms:
        pointers, indices, entries = operator.matrix.getValuesCSR()
        owner = np.searchsorted(starts, indices, side="right") - 1
        rows.append(top + row_step * height + np.repeat(np.arange(height), np.diff(pointers)))
        columns.append(indices + starts[owner] * (steps - 1) + column_step * np.diff(starts)[owner])
        values.append(factor * entries)
    entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
    return from_entries(*entries, (height * steps, width * steps), comm)
