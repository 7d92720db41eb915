"""Hessians that are made from others, or from a gradient."""

from petsc4py import PETSc

from fecontrol.linalg.rows import RowMap
from fecontrol.objectives.term import Dyad, Hessian, HessianMatrices, RowCurvature
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler


class ScaledHessian(Hessian):
    def __init__(self, hessian: Hessian, factor: float) -> None:
        self._hessian = hessian
        self._factor = factor
        self.separable = hessian.separable

    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        return self._scaled(self._hessian.state_row(states, controls))

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        return self._scaled(self._hessian.control_row(states, controls))

    def within(self, row: int) -> RowCurvature:
        return [(self._factor * factor, operator) for factor, operator in self._hessian.within(row)]

    def matrices(self) -> HessianMatrices:
        matrices = self._hessian.matrices()
        blocks = [None if block is None else block * float(self._factor) for block in matrices.blocks]
        dyads = [dyad._replace(curvature=self._factor * dyad.curvature) for dyad in matrices.dyads if self._factor]
        return HessianMatrices(blocks[0], blocks[1], blocks[2], dyads)

    def _scaled(self, row: Array | None) -> Array | None:
        return None if row is None else self._factor * row


class LowRankHessian(Hessian):
    """`curvature` g g', for the gradient g that is `by_state` and `by_control`. None stands for zero."""

    def __init__(
        self, curvature: float, by_state: Array | None, by_control: Array | None, assembler: Assembler
    ) -> None:
        self._dyad = Dyad(curvature, by_state, by_control)
        self._inner = assembler.inner
        self.separable = by_control is None

    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        gradient = self._dyad.by_state
        return None if gradient is None else self._amount(states, controls) * gradient

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        gradient = self._dyad.by_control
        return None if gradient is None else self._amount(states, controls) * gradient

    def matrices(self) -> HessianMatrices:
        return HessianMatrices(dyads=[self._dyad])

    def _amount(self, states: Array, controls: Array | None) -> float:
        curvature, by_state, by_control = self._dyad
        slope = 0.0 if by_state is None else self._inner(by_state, states)
        if by_control is not None and controls is not None:
            slope += self._inner(by_control, controls)
        return curvature * slope


class MappedHessian(Hessian):
    """That of a function which reads combinations of the rows.

    Args:
        hessian: The one by these combinations.
        of_state: Makes them from the state.
        of_control: Makes them from the control, or is None if the function reads its rows as they are.
        widths: The columns of state and control on this rank.
    """

    def __init__(self, hessian: Hessian, of_state: RowMap, of_control: RowMap | None, widths: tuple[int, int]) -> None:
        self._hessian = hessian
        self._of_state = of_state
        self._of_control = of_control
        self._widths = widths
        self.separable = hessian.separable

    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        row = self._hessian.state_row(*self._mapped(states, controls))
        return None if row is None else self._of_state.adjoint(row)

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        if self.separable:
            return None
        row = self._hessian.control_row(*self._mapped(states, controls))
        return row if row is None or self._of_control is None else self._of_control.adjoint(row)

    def within(self, row: int) -> RowCurvature:
        return [
            (share * factor, operator)
            for image_row, share in self._of_state.squares(row)
            for factor, operator in self._hessian.within(image_row)
        ]

    def matrices(self) -> HessianMatrices:
        state_state, state_control, control_control = self._hessian.matrices().blocks
        state_width, control_width = self._widths
        if state_state is not None:
            state_state = state_state.ptap(_matrix(self._of_state, state_width, state_state))
        if state_control is not None:
            state_control = _matrix(self._of_state, state_width, state_control).transposeMatMult(state_control)
        if self._of_control is not None:
            if state_control is not None:
                state_control = state_control.matMult(_matrix(self._of_control, control_width, state_control))
            if control_control is not None:
                control_control = control_control.ptap(_matrix(self._of_control, control_width, control_control))
        return HessianMatrices(state_state, state_control, control_control)

    def _mapped(self, states: Array, controls: Array | None) -> tuple[Array, Array | None]:
        if controls is not None and self._of_control is not None:
            controls = self._of_control.apply(controls)
        return self._of_state.apply(states), controls


def _matrix(rows: RowMap, width: int, beside: PETSc.Mat) -> PETSc.Mat:
    return rows.matrix(width, beside.comm.tompi4py())
