"""Schemes whose derivative is lower triangular, so that each row follows from earlier ones by one stationary solve."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol import progress
from fecontrol.linalg.blocks import Blocks, capacity, is_zero, space_time
from fecontrol.linalg.multigrid import galerkin
from fecontrol.linalg.newton import Linearization, damped_newton
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.solvers import Solver
from fecontrol.parallel import Array
from fecontrol.time.scheme import Evolution, Factorize, Inertia, Masses, NonlinearRows, TimeScheme
from fecontrol.time.trajectory import Trajectory


class MarchingScheme(TimeScheme):
    """A scheme with the rate  (D y)_i - s_i y(0)  in row i. Since a constant has no rate, s is D times one.

    Args:
        times: The ends of the steps, or None.
        weights: Those of the rows.
        derivative: The lower triangular matrix D.
    """

    def __init__(self, times: Array | None, weights: Array, derivative: scipy.sparse.csr_array) -> None:
        self.times = times
        self.weights = weights
        self.shifts = derivative.diagonal()
        """Row i is solved with K + shifts[i] M."""
        adjoint = scipy.sparse.diags_array(1 / weights) @ derivative.T @ scipy.sparse.diags_array(weights)
        self._derivatives = {False: derivative, True: adjoint.tocsr()}
        self._couplings = {
            False: scipy.sparse.tril(derivative, k=-1, format="csr"),
            True: scipy.sparse.triu(adjoint, k=1, format="csr"),
        }
        self.initial_shares = derivative @ np.ones(len(weights))
        """The s of each row."""

    def derivative(self, transpose: bool = False) -> scipy.sparse.csr_array:
        return self._derivatives[transpose]

    def passed(self, row: int, transpose: bool = False) -> Iterator[tuple[int, float]]:
        """The rows that a sweep has passed and that (D y)_row reads, each with its factor."""
        coupling = self._couplings[transpose]
        entries = slice(coupling.indptr[row], coupling.indptr[row + 1])
        return zip(coupling.indices[entries], coupling.data[entries], strict=True)

    def history(self, trajectory: Array, row: int) -> Array | None:
        """What the earlier rows add to (D y)_row, or None if they add nothing."""
        result = None
        for earlier, factor in self.passed(row):
            term = factor * trajectory[earlier]
            result = term if result is None else result + term
        return result

    def evolution(
        self, stiffness: Blocks, masses: Masses | None, factorize: Factorize, on_solve: Callable[[], None]
    ) -> Evolution:
        return _Sweep(self, stiffness, masses, factorize, on_solve)

    def march(
        self, equation: NonlinearRows, inertia: Inertia | None, guess: Array, jacobian: Linearization | None
    ) -> Array:
        states = np.array(guess)
        # A steady guess says less about a row than the row before it does.
        follow = Trajectory.of(guess).steady
        for row in range(self.rows):
            progress.report(f"nonlinear solve {row + 1} of {self.rows}")
            if row and follow:
                states[row] = np.where(equation.fixed, states[row], states[row - 1])
            rate = None if inertia is None else inertia.rate_in(states, row)
            residual = partial(self._residual, equation, rate, row)
            linearize = partial(self._linearize, equation, inertia, states, row)
            states[row], jacobian = damped_newton(
                residual, linearize, states[row].copy(), jacobian, equation.components
            )
        return states

    @staticmethod
    def _residual(equation: NonlinearRows, rate: Callable[[Array], Array] | None, row: int, state: Array) -> Array:
        result = equation.residual(state, row)
        return result if rate is None else result + rate(state)

    def _linearize(
        self, equation: NonlinearRows, inertia: Inertia | None, states: Array, row: int, state: Array
    ) -> Linearization:
        block = equation.stiffness(state, row)
        if inertia is not None:
            block = block.plus(self.shifts[row], inertia.mass_in(states, row, state))
        return Linearization(block, equation.factorize(block))


class _Sweep(Evolution):
    """Keeps as many factorisations as `capacity` allows, and makes the later ones anew in each sweep."""

    def __init__(
        self,
        scheme: MarchingScheme,
        stiffness: Blocks,
        masses: Masses | None,
        factorize: Factorize,
        on_solve: Callable[[], None],
    ) -> None:
        self.stiffness = stiffness
        self._scheme = scheme
        self._masses = masses
        self._factorize = factorize
        self._on_solve = on_solve
        self._kept: dict[float, Solver] = {}
        self._latest: dict[float, Solver] = {}
        self._capacity = 1
        self._alike = stiffness.constant and (masses is None or masses.constant)
        self.kinds = scheme.shifts if self._alike else np.arange(scheme.rows)

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = self.stiffness.apply(trajectory, transpose)
        masses = self._masses
        if masses is None or is_zero(trajectory, masses.own[0].comm):
            return result
        if masses.constant:
            result += masses.own[0].apply(self._scheme.derivative(transpose) @ np.asarray(trajectory), transpose)
            return result
        for row, shift in enumerate(self._scheme.shifts):
            result[row] += shift * masses.own[row].apply(trajectory[row], transpose)
            carried = self.carried(trajectory.__getitem__, row, transpose)
            if carried is not None:
                result[row] -= carried
        return result

    def sweep(self, transpose: bool = False) -> Iterable[int]:
        self._on_solve()
        rows = range(self._scheme.rows)
        return reversed(rows) if transpose else rows

    def carried(self, read: Callable[[int], Array], row: int, transpose: bool = False) -> Array | None:
        if self._masses is None:
            return None
        result = None
        for other, factor in self._scheme.passed(row, transpose):
            # Each coupling has the mass of its later row.
            term = self._masses.earlier[max(row, other)].apply(read(other), transpose)
            term *= -factor
            result = term if result is None else result + term
        return result

    def apply_row(self, values: Array, row: int, transpose: bool = False) -> Array:
        result = self.stiffness[row].apply(values, transpose)
        if self._masses is not None:
            result += self._scheme.shifts[row] * self._masses.own[row].apply(values, transpose)
        return result

    def solve_row(self, load: Array, row: int, transpose: bool = False, accuracy: float = 0.0) -> Array:
        return self._solver(row).solve(load, transpose, accuracy)

    def matrix(self) -> PETSc.Mat:
        weights = self._scheme.weights
        terms = [(row, row, weight, self.stiffness[row]) for row, weight in enumerate(weights)]
        if self._masses is not None:
            entries = self._scheme.derivative().tocoo()
            for row, column, value in zip(entries.row, entries.col, entries.data, strict=True):
                blocks = self._masses.own if row == column else self._masses.earlier
                terms.append((int(row), int(column), weights[row] * value, blocks[row]))
        return space_time(terms, len(weights))

    def shifted(self, shift: Blocks, factorize: Factorize) -> Evolution:
        stiffness = self.stiffness
        blocks = Blocks(lambda row: stiffness[row].plus(1.0, shift[row]), stiffness.constant and shift.constant)
        return _Sweep(self._scheme, blocks, self._masses, factorize, self._on_solve)

    def restricted(self, interpolation: PETSc.Mat, factorize: Factorize) -> Evolution | None:
        def coarse(blocks: Blocks) -> Blocks:
            return Blocks.repeating(SparseOperator(galerkin(blocks[0].matrix, interpolation)))

        if not self._alike:
            return None
        masses = None
        if self._masses is not None:
            mass = coarse(self._masses.own)
            masses = Masses(mass, mass)
        return _Sweep(self._scheme, coarse(self.stiffness), masses, factorize, lambda: None)

    def first_block(self) -> Linearization:
        return Linearization(self.stiffness[0], self._solver(0))

    def _solver(self, row: int) -> Solver:
        shift = self._scheme.shifts[row]
        key = self.kinds[row]
        for solvers in self._kept, self._latest:
            if key in solvers:
                return solvers[key]
        block = self.stiffness[row]
        if self._masses is not None:
            block = block.plus(shift, self._masses.own[row])
        if not self._kept and self._scheme.rows > 1:
            self._capacity = capacity(block)
        self._latest = {key: self._factorize(block, shift, int(np.sum(self.kinds == key)))}
        if len(self._kept) < self._capacity:
            self._kept |= self._latest
        return self._latest[key]
