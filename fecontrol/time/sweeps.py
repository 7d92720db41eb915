"""The linearised equation of a marching scheme, which is solved step by step."""

from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.blocks import Blocks, capacity, is_zero, space_time
from fecontrol.linalg.multigrid import galerkin
from fecontrol.linalg.newton import Linearization
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.solvers import Solver
from fecontrol.parallel import Array
from fecontrol.time.differences import Differences
from fecontrol.time.scheme import Evolution, Factorize, Masses


class Sweep(Evolution):
    """Keeps as many factorisations as `capacity` allows, and makes the later ones anew in each sweep."""

    def __init__(
        self,
        differences: Differences,
        stiffness: Blocks,
        masses: Masses | None,
        factorize: Factorize,
        on_solve: Callable[[], None],
    ) -> None:
        self.stiffness = stiffness
        self.stages = differences.stages
        self._differences = differences
        self._masses = masses
        self._factorize = factorize
        self._on_solve = on_solve
        self._kept: dict[float, Solver] = {}
        self._latest: dict[float, Solver] = {}
        self._capacity = 1
        self._alike = stiffness.constant and (masses is None or masses.constant)
        self._shifts = differences.shifts[:: self.stages]
        self.kinds = self._shifts if self._alike else np.arange(len(self._shifts))

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = self.stiffness.apply(trajectory, transpose)
        masses = self._masses
        if masses is None or is_zero(trajectory, masses.own[0].comm):
            return result
        differences = self._differences
        if masses.constant:
            result += masses.own[0].apply(differences.matrix(transpose) @ np.asarray(trajectory), transpose)
            return result
        for row in range(len(result)):
            for other, factor in differences.entries(row, transpose):
                result[row] += factor * self._mass(row, other, transpose).apply(trajectory[other], transpose)
        return result

    def sweep(self, transpose: bool = False) -> Iterable[int]:
        self._on_solve()
        steps = range(len(self.kinds))
        return reversed(steps) if transpose else steps

    def carried(self, read: Callable[[int], Array], step: int, transpose: bool = False) -> Array | None:
        if self._masses is None:
            return None
        result = None
        # One matrix on one earlier row serves all rows of the step.
        products: dict[tuple[int, int | None], Array] = {}
        for stage, row in enumerate(self._differences.rows_of(step)):
            for other, factor in self._differences.passed(row, transpose):
                key = other, None if self._masses.constant else row
                if key not in products:
                    products[key] = self._mass(row, other, transpose).apply(read(other), transpose)
                if result is None:
                    result = np.zeros((self.stages, len(products[key])))
                result[stage] -= factor * products[key]
        return result

    def apply_step(self, values: Array, step: int, transpose: bool = False) -> Array:
        rows = self._differences.rows_of(step)
        result = np.array([self.stiffness[row].apply(values[stage], transpose) for stage, row in enumerate(rows)])
        for stage, row in enumerate(rows if self._masses is not None else ()):
            for other, factor in self._differences.entries(row, transpose):
                if other in rows:
                    result[stage] += factor * self._mass(row, other, transpose).apply(
                        values[other - rows[0]], transpose
                    )
        return result

    def solve_step(self, loads: Array, step: int, transpose: bool = False, accuracy: float = 0.0) -> Array:
        differences = self._differences
        return differences.unpacked(self._solver(step).solve(differences.weighted(loads), transpose, accuracy))

    def matrix(self) -> PETSc.Mat:
        weights = self._differences.weights
        terms = [(row, row, weight, self.stiffness[row]) for row, weight in enumerate(weights)]
        for row, weight in enumerate(weights if self._masses is not None else ()):
            for other, factor in self._differences.entries(row):
                terms.append((row, other, weight * factor, self._mass(row, other)))
        return space_time(terms, len(weights))

    def shifted(self, shift: Blocks, factorize: Factorize) -> Evolution:
        stiffness = self.stiffness
        blocks = Blocks(lambda row: stiffness[row].plus(1.0, shift[row]), stiffness.constant and shift.constant)
        return Sweep(self._differences, blocks, self._masses, factorize, self._on_solve)

    def restricted(self, interpolation: PETSc.Mat, factorize: Factorize) -> Evolution | None:
        def coarse(blocks: Blocks) -> Blocks:
            return Blocks.repeating(SparseOperator(galerkin(blocks[0].matrix, interpolation)))

        if not self._alike:
            return None
        masses = None if self._masses is None else Masses.alike(coarse(self._masses.own))
        return Sweep(self._differences, coarse(self.stiffness), masses, factorize, lambda: None)

    def first_block(self) -> Linearization:
        block = self.stiffness[0] if self.stages == 1 else self._block(0)
        return Linearization(block, self._solver(0))

    def _mass(self, row: int, other: int, transpose: bool = False) -> Operator:
        """That of the entry of D or of its transpose in this `row` and the column of the `other`."""
        assert self._masses is not None
        if transpose:
            return self._masses.between(other, row, self.stages)
        return self._masses.between(row, other, self.stages)

    def _block(self, step: int) -> Operator:
        return self._differences.block(step, self.stiffness.__getitem__, self._masses)

    def _solver(self, step: int) -> Solver:
        key = self.kinds[step]
        for solvers in self._kept, self._latest:
            if key in solvers:
                return solvers[key]
        block = self._block(step)
        if not self._kept and len(self.kinds) > 1:
            self._capacity = capacity(block)
        self._latest = {key: self._factorize(block, self._shifts[step], int(np.sum(self.kinds == key)))}
        if len(self._kept) < self._capacity:
            self._kept |= self._latest
        return self._latest[key]
