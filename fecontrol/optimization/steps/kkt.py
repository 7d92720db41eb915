"""The KKT system of all time steps as one matrix, perhaps with the stiffness D of barrier terms.

    [ W + L'DL   -K'     Wyu               ] [y]
    [ -K          0      B                 ] [z]
    [ Wuy         B'     l2 M + Wuu + L'DL ] [u]

A control whose block is diagonal is eliminated first. The unknowns of a steady control are those of its first row.
Each term of rank one in W adds a row and a column.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from fecontrol.constraints.terms import Kind
from fecontrol.controls.base import CoefficientControl, with_coefficients
from fecontrol.linalg.components import scrambled
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.matrices import block_diagonal, diagonal_matrix, from_entries, matrix_sum, offset
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.saddle import SaddleSolver
from fecontrol.linalg.scaling import or_one
from fecontrol.optimization.steps.newton_system import VARIABLES, Border, NewtonSystem, Stiffnesses
from fecontrol.parallel import Array, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

type Rows = list[list[PETSc.Mat | None]]


class KKTSystem(NewtonSystem):
    """It is factorised whole, or in windows of time that precondition a Krylov method.

    Args:
        system: The problem.
        often: Whether the matrix is factorised many times.
        paired: Whether to keep each y_i next to its z_i in the ordering. That costs up to half as much again where
            both have a diagonal entry to pivot on, and saves nine tenths where they have none.
        window: The rows of the time scheme that are factorised together. The default is all.
    """

    def __init__(self, system: System, *, often: bool = True, paired: bool = False, window: int | None = None) -> None:
        self._paired = paired and system.assembler.scheme.rows == 1
        self._system = system
        self._assembler = system.assembler
        self._comm = system.assembler.comm
        self._fixed_states = self._assembler.steady(system.equation.fixed).ravel()
        self._fixed_adjoints = self._fixed_states
        self._inverse: Array | None = None
        self._evolution: object = None
        self._costs: tuple[CoefficientControl, PETSc.Mat, PETSc.Mat | None] | None = None
        rows = self._assembler.scheme.rows
        window = window or rows
        self._windows = None if window >= rows else np.arange(rows) // window
        self.solver = SaddleSolver(self._assembler.mesh.topology.dim + (window > self._assembler.scheme.stages), often)

    def close(self) -> None:
        self.solver.close()

    def pin_free_mode(self, model: Model) -> None:
        """Such a mode, as the constant in an enclosed pressure, would make the matrix singular.

        The equation's own solver drops it, which shows where it is largest.
        """
        equation = self._system.equation
        components = equation.components
        if equation.stationary.elliptic:
            return
        try:
            states, adjoints, _ = model.respond(model.control.steepest(scrambled(np.ones(model.controls.shape))))
        except LinearSolveError:
            # The control or the objective does see it, and so determines it.
            return
        if not equation.solvers.has_free_mode:
            return
        pins = []
        for transpose, response in (False, states), (True, adjoints):
            sizes = or_one(components.norms(response))[components.labels]
            probe = self._assembler.steady(abs(scrambled(sizes)) * equation.free)
            dropped = probe - model.jacobian.solve(model.jacobian.apply(probe, transpose) * equation.free, transpose)
            shares = abs(dropped[0]) / sizes
            leader = np.argmax(self._comm.allgather(shares.max(initial=0.0)))
            pin = np.zeros(equation.size, dtype=bool)
            if self._comm.rank == leader:
                pin[shares.argmax()] = True
            pins.append(self._assembler.steady(pin).ravel())
        self._fixed_states = self._fixed_states | pins[0]
        self._fixed_adjoints = self._fixed_adjoints | pins[1]

    def linearize(self, model: Model) -> None:
        self._hessian = model.hessian.matrices()
        if self._evolution is not model.jacobian:
            self._evolution = model.jacobian
            jacobian = model.jacobian.matrix()
            self._zero = self._shared_pattern(jacobian)
            jacobian.scale(-1.0)
            self._jacobian = matrix_sum([self._zero, jacobian]) if self._paired else jacobian
            self._jacobian_transpose = _transpose(self._jacobian)
        if model.coupling is not None:
            self._load = self._of_unknowns(model.coupling.matrix(-self._assembler.scheme.weights))
            self._load_transpose = _transpose(self._load)

    def factorize(
        self,
        l2: float,
        stiffnesses: Stiffnesses,
        borders: Sequence[Border] = (),
        held: Array | None = None,
    ) -> None:
        """The control's coefficients stay as they are where they are `held`, or where their bounds coincide."""
        control = self._control
        hessian = self._hessian
        repeated = ~control.variable.distinct(self._assembler.scheme.rows)
        fixed_controls = (repeated | (control.lower >= control.upper if held is None else held)).ravel()
        mass, further_cost = self._cost_matrices()
        control_control = hessian.control_control
        if control_control is not None and self._repetition is not None:
            control_control = control_control.ptap(self._repetition)
        diagonals = {
            "state": [hessian.state_state, self._zero],
            "control": [mass * l2, further_cost, control_control, diagonal_matrix(0.0 * fixed_controls, self._comm)],
        }
        for term, stiffness in stiffnesses:
            diagonals[term.variable].append(block_diagonal(stiffness, self._comm).ptap(term.operator.matrix))
        control_block = matrix_sum(diagonals["control"])
        assert control_block is not None
        coupled = hessian.state_control is not None or hessian.control_control is not None
        coupled |= any(term.kind is Kind.VARIATION for term, _ in stiffnesses)
        coupled |= any(border.variable == "control" for border in borders)
        coupled |= any(dyad.by_control is not None for dyad in hessian.dyads)

        rows: Rows = [[matrix_sum(diagonals["state"]), self._jacobian_transpose], [self._jacobian, self._zero]]
        fixed = [self._fixed_states, self._fixed_adjoints]
        self._inverse = None
        if control.separate and not coupled:
            diagonal = control_block.getDiagonal().array
            self._inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=~fixed_controls)
            adjoint_block = diagonal_matrix(-self._inverse, self._comm).ptap(self._load_transpose)
            rows[1][1] = matrix_sum([adjoint_block, self._zero])
        else:
            _extend(rows, [_transpose(self._of_unknowns(hessian.state_control)), self._load_transpose], control_block)
            fixed.append(fixed_controls)
        self._factorize(rows, fixed, borders)

    def factorize_eliminated(self, adjoint_block: PETSc.Mat, borders: Sequence[Border]) -> None:
        """For a control without coefficients, which leaves this block on the adjoint."""
        rows: Rows = [
            [matrix_sum([self._hessian.state_state, self._zero]), self._jacobian_transpose],
            [self._jacobian, matrix_sum([adjoint_block, self._zero])],
        ]
        self._factorize(rows, [self._fixed_states, self._fixed_adjoints], borders)

    def convex(self) -> bool:
        return self.solver.negative_eigenvalues() in (self._constraints, None)

    def solve(self, loads: Sequence[Array], accuracy: float = 0.0) -> list[Array]:
        solve = partial(self._solve, accuracy=accuracy)
        if self._repetition is not None:
            repetition = SparseOperator(self._repetition)
            state, adjoint, control, *rest = loads
            state, adjoint, control, *rest = solve([state, adjoint, repetition.apply(control, True), *rest])
            return [state, adjoint, repetition.apply(control), *rest]
        if self._inverse is None:
            return solve(loads)
        state, adjoint, control, *rest = loads
        load = SparseOperator(self._load)
        state, adjoint, *rest = solve([state, adjoint - load.apply(self._inverse * control), *rest])
        return [state, adjoint, self._inverse * (control - load.apply(adjoint, transpose=True)), *rest]

    @property
    def _control(self) -> CoefficientControl:
        return with_coefficients(self._system.control)

    def _cost_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        """That of the control's norm, and that of its further costs."""
        control = self._control
        if self._costs is None or self._costs[0] is not control:
            self._costs = control, control.gram_matrix(), control.further_cost_matrix()
        return self._costs[1:]

    @cached_property
    def _repetition(self) -> PETSc.Mat | None:
        """Copies the first row of each steady control to all rows. None if there is no such control."""
        variable = self._system.control.variable
        if not variable.has_steady:
            return None
        size = self._assembler.scheme.rows * variable.size
        entries = offset(size, self._comm) + np.arange(size).reshape(self._assembler.scheme.rows, variable.size)
        return from_entries(entries, variable.completed(entries.copy()), np.ones(1), (size, size), self._comm)

    def _of_unknowns(self, matrix: PETSc.Mat | None) -> PETSc.Mat | None:
        """A `matrix` on the control's trajectory, as one on its unknowns."""
        return matrix if matrix is None or self._repetition is None else matrix.matMult(self._repetition)

    def _solve(self, loads: Sequence[Array], accuracy: float) -> list[Array]:
        of_dyads = [np.zeros(self._dyad_count * (self._comm.rank == 0))] if self._dyad_count else []
        results = self.solver.solve([*loads, *of_dyads], accuracy, self.budget)
        self.iterations = self.solver.iterations
        return results[: len(loads)]

    def _add_dyads(self, rows: Rows, fixed: list[Array], with_control: bool) -> None:
        """Each  c g g'  becomes the row  g' x - m / c = 0,  which the first rank owns."""
        dyads = self._hessian.dyads
        weights = self._assembler.scheme.weights[:, None]
        owned = len(dyads) * (self._comm.rank == 0)

        def block(gradients: list[Array | None], width: int) -> PETSc.Mat:
            values = np.array(
                [np.broadcast_to(0.0 if g is None else g * weights, (len(weights), width)).ravel() for g in gradients]
            )
            numbers = np.where(values != 0, np.arange(len(dyads))[:, None], -1)
            columns = offset(values.shape[1], self._comm) + np.arange(values.shape[1])
            return from_entries(numbers, columns, values, (owned, values.shape[1]), self._comm)

        row: list[PETSc.Mat | None] = [None] * len(rows)
        row[0] = block([dyad.by_state for dyad in dyads], self._system.equation.size)
        if with_control:
            row[2] = self._of_unknowns(block([dyad.by_control for dyad in dyads], self._system.control.size))
        curvatures = np.array([dyad.curvature for dyad in dyads])
        _extend(rows, row, diagonal_matrix(-1 / curvatures[:owned], self._comm))
        fixed.append(np.zeros(owned, dtype=bool))
        self._constraints += np.count_nonzero(curvatures > 0)

    def _shared_pattern(self, jacobian: PETSc.Mat) -> PETSc.Mat:
        """Zeros that the four blocks of state and adjoint all store.

        They include the diagonal. An ordering keeps two unknowns together if they have the same neighbours.
        """
        blocks = [diagonal_matrix(np.ones(len(self._fixed_states)), self._comm)]
        if self._paired:
            blocks += [jacobian, _transpose(jacobian)]
        pattern = matrix_sum(blocks)
        assert pattern is not None
        pattern.zeroEntries()
        return pattern

    def _factorize(self, rows: Rows, fixed: list[Array], borders: Sequence[Border]) -> None:
        left_out = [self._fixed_states]
        with_control = len(rows) == len(VARIABLES)
        for border in borders:
            row: list[PETSc.Mat | None] = [None] * len(rows)
            row[VARIABLES.index(border.variable)] = border.matrix
            _extend(rows, row, diagonal_matrix(-border.compliance, self._comm))
            idle = np.zeros(len(border.compliance), dtype=bool) if border.idle is None else border.idle
            fixed.append(idle)
            left_out.append(idle)
        self._constraints = total(self._comm, sum(np.sum(~mask) for mask in left_out))
        self._dyad_count = len(self._hessian.dyads)
        if self._dyad_count:
            self._add_dyads(rows, fixed, with_control)
        windows = None
        if self._windows is not None:
            masks = fixed[: len(VARIABLES) if with_control else 2]
            windows = np.concatenate([np.repeat(self._windows, len(mask) // len(self._windows)) for mask in masks])
        self.solver.factorize(rows, fixed, windows)
        PETSc.garbage_cleanup(self._comm)


def _extend(rows: Rows, row: list[PETSc.Mat | None], corner: PETSc.Mat) -> None:
    for existing, block in zip(rows, row, strict=True):
        existing.append(_transpose(block))
    rows.append([*row, corner])


def _transpose(matrix: PETSc.Mat | None) -> PETSc.Mat | None:
    return None if matrix is None else matrix.transpose(PETSc.Mat())
