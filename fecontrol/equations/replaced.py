"""Rows of the discrete equation that a condition takes the place of.

Where a control gives Dirichlet values, the row of a node reads  y_i - g_i(u) = 0. Where a component is determined up
to a constant, one of its rows follows from the others, and sets the component's mean to zero instead. The solvers of
the other rows see these coefficients as fixed, so their matrices keep their symmetry.
"""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from petsc4py import PETSc

from fecontrol.fem import spaces
from fecontrol.fem.subspaces import Path, part_of, subspace
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.matrices import as_vec, diagonal_matrix, from_entries, matrix_sum, offset
from fecontrol.linalg.newton import Linearization
from fecontrol.linalg.operators import SparseOperator
from fecontrol.parallel import Array, total
from fecontrol.time.assembly import Assembler
from fecontrol.time.scheme import Evolution, Factorize


class FreeConstant:
    """The constant in the component at a `path` of the state's space.

    Attributes:
        mode: The coefficients of that constant, one.
        pin: Marks the one row that sets the mean.
        mean: Puts the component's mean into that row.
        spread: Multiplies the `mode` with the entry in that row.
    """

    def __init__(self, path: Path, assembler: Assembler) -> None:
        space = assembler.space
        comm = assembler.comm
        size = spaces.owned_size(space)
        self.mode = (spaces.owned(spaces.tally(space, subspace(space, path).dofmap.list)) > 0).astype(float)
        volumes = assembler.vector(part_of(ufl.TestFunction(space), path) * ufl.dx, {})
        members = np.flatnonzero(self.mode)
        numbers = members + offset(size, comm)
        pin = min(first for firsts in comm.allgather(numbers[:1]) for first in firsts)
        self.pin = np.zeros(size, dtype=bool)
        self.pin[members[numbers == pin]] = True
        shares = volumes[members] / total(comm, volumes)
        self.mean = SparseOperator(from_entries(pin, numbers, shares, (size, size), comm))
        self.spread = SparseOperator(from_entries(numbers, pin, np.ones(len(numbers)), (size, size), comm))

    def removed(self, states: Array) -> Array:
        """The `states` with a mean of zero."""
        return states - self.spread.apply(self.mean.apply(states))

    def pinned(self, adjoints: Array) -> Array:
        """The `adjoints` with the constant for which they vanish in the row of the mean."""
        return adjoints - self.spread.apply(adjoints)


class ReplacedRows:
    """Those that are `driven` by a control, and the one for a free `constant`.

    Attributes:
        rows: Marks all of them.
        kept: Is one for the other rows, and zero for these.
        condition: The derivative of these rows by the state.
    """

    def __init__(self, driven: Array, constant: FreeConstant | None, assembler: Assembler) -> None:
        self.driven = driven
        self.constant = constant
        self.weights = assembler.scheme.weights
        self.rows = driven if constant is None else driven | constant.pin
        self.kept = (~self.rows).astype(float)
        mean = None if constant is None else constant.mean.matrix
        self.condition = SparseOperator(matrix_sum([diagonal_matrix(driven, assembler.comm), mean]))


class WithReplacedRows(Evolution):
    """An `evolution` whose solvers take the `replaced` rows as fixed, with the conditions in those rows."""

    def __init__(self, evolution: Evolution, replaced: ReplacedRows) -> None:
        self.stiffness = evolution.stiffness
        self.stages = evolution.stages
        self.kinds = evolution.kinds
        self.plain = evolution
        self._replaced = replaced

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        replaced = self._replaced
        if transpose:
            return self.plain.apply(trajectory * replaced.kept, True) + replaced.condition.apply(trajectory, True)
        return self.plain.apply(trajectory) * replaced.kept + replaced.condition.apply(trajectory)

    def sweep(self, transpose: bool = False) -> Iterable[int]:
        return self.plain.sweep(transpose)

    def carried(self, read: Callable[[int], Array], step: int, transpose: bool = False) -> Array | None:
        kept = self._replaced.kept
        if transpose:
            return self.plain.carried(lambda other: read(other) * kept, step, True)
        carried = self.plain.carried(read, step)
        return None if carried is None else carried * kept

    def apply_step(self, values: Array, step: int, transpose: bool = False) -> Array:
        replaced = self._replaced
        if transpose:
            return self.plain.apply_step(values * replaced.kept, step, True) + replaced.condition.apply(values, True)
        return self.plain.apply_step(values, step) * replaced.kept + replaced.condition.apply(values)

    def solve_step(self, loads: Array, step: int, transpose: bool = False, accuracy: float = 0.0) -> Array:
        if transpose:
            return self._solve_transposed(loads, step, accuracy)
        replaced = self._replaced
        result = loads * replaced.driven
        result += self.plain.solve_step(loads - self.plain.apply_step(result, step), step, accuracy=accuracy)
        if replaced.constant is not None:
            result += replaced.constant.spread.apply(loads - replaced.condition.apply(result))
        return result

    def matrix(self) -> PETSc.Mat:
        replaced = self._replaced
        matrix = self.plain.matrix()
        matrix.diagonalScale(as_vec(np.tile(replaced.kept, len(replaced.weights)), matrix.comm))
        return matrix_sum([matrix, Blocks.repeating(replaced.condition).matrix(replaced.weights)])

    def shifted(self, shift: Blocks, factorize: Factorize) -> Evolution:
        return WithReplacedRows(self.plain.shifted(shift, factorize), self._replaced)

    def first_block(self) -> Linearization:
        return self.plain.first_block()

    def _solve_transposed(self, load: Array, step: int, accuracy: float) -> Array:
        replaced = self._replaced
        of_mean: Array | float = 0.0
        if replaced.constant is not None:
            of_mean = replaced.constant.spread.apply(load, transpose=True)
            load = load - replaced.condition.apply(of_mean, transpose=True)
        result = self.plain.solve_step(load, step, True, accuracy)
        return result + of_mean + (load - self.plain.apply_step(result, step, True)) * replaced.driven
