"""The terms of an objective that are UFL forms: one integrated over time, and one taken at the last time."""

from functools import cached_property

import numpy as np
import scipy.sparse
import ufl

from fecontrol.fem.forms import Form
from fecontrol.fem.symbolic import has_kinks
from fecontrol.linalg.blocks import Blocks, RowwiseOperator, Weighted
from fecontrol.linalg.rows import RowMap
from fecontrol.objectives.hessians import MappedHessian
from fecontrol.objectives.term import Hessian, HessianMatrices, ObjectiveTerm, RowCurvature, sum_in_place
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.terminals import frozen
from fecontrol.time.variables import Variable, tiled


class SecondDerivatives:
    """The forms of the first and second derivatives of a `functional`, by each piece of `state` and `control`."""

    def __init__(self, functional: Form, state: Variable, control: Variable) -> None:
        self.by_state = state.derivatives(functional)
        self.by_control = control.derivatives(functional)
        self._state = state
        self._control = control

    @cached_property
    def constant(self) -> bool:
        """Whether the Hessian is the same at every point."""
        second = [form for _, _, grid in self._blocks for row in grid for form in row]
        return not any(self._state.occurs_in(form) or self._control.occurs_in(form) for form in second)

    @property
    def curved_in_control(self) -> bool:
        """Whether it has a second derivative by the control alone."""
        _, _, grid = self._blocks[-1]
        return any(form is not None for row in grid for form in row)

    def at(
        self, values: Values, assembler: Assembler, *, by_control: bool = True, factors: Array | None = None
    ) -> Hessian:
        """Each row is multiplied by its entry of any `factors`. Without `by_control`, the block uu is left out."""

        def tile(form: Form) -> RowwiseOperator | None:
            blocks = assembler.operators(form, values)
            return blocks if blocks is None or factors is None else Weighted(blocks, factors)

        operators = []
        for image, source, grid in self._blocks:
            tiles = [[tile(form) for form in row] for row in grid]
            operators.append(tiled(tiles, image, source))
        state_state, state_control, control_control = operators
        return _RowwiseHessian(state_state, state_control, control_control if by_control else None, assembler.scheme)

    @cached_property
    def _blocks(self) -> list[tuple[Variable, Variable, list[list[Form]]]]:
        """The blocks yy, yu and uu, each with a form for each pair of pieces."""
        state = self._state
        control = self._control
        return [
            (state, state, [state.derivatives(form) for form in self.by_state]),
            (state, control, [control.derivatives(form) for form in self.by_state]),
            (control, control, [control.derivatives(form) for form in self.by_control]),
        ]


class RunningIntegral(ObjectiveTerm):
    """The integral over time of a `form` in the functions of `state` and `control`."""

    def __init__(self, form: ufl.Form, state: Variable, control: Variable, assembler: Assembler) -> None:
        self._form = form
        self._state = state
        self._control = control
        self._assembler = assembler
        self._derivatives = SecondDerivatives(form, state, control)
        self._hessian: Hessian | None = None
        functions = [piece.function for piece in [*state.pieces, *control.pieces]]
        self.quadratic = self._derivatives.constant and not has_kinks(form, functions)

    def value(self, states: Array, controls: Array) -> float:
        rows = self._assembler.scalars(self._form, self._values(states, controls))
        return float(self._assembler.scheme.weights @ rows)

    def state_gradient(self, states: Array, controls: Array) -> Array | None:
        return self._state.gradient(self._derivatives.by_state, self._values(states, controls), self._assembler)

    def control_gradient(self, states: Array, controls: Array) -> Array | None:
        return self._control.gradient(self._derivatives.by_control, self._values(states, controls), self._assembler)

    def hessian(self, states: Array, controls: Array) -> Hessian:
        if not self._derivatives.constant:
            return self._derivatives.at(self._values(states, controls), self._assembler)
        if self._hessian is None:
            self._hessian = self._derivatives.at({}, self._assembler)
        return self._hessian

    def _values(self, states: Array, controls: Array) -> Values:
        return {**self._state.values(states), **self._control.values(controls)}


class FinalIntegral(ObjectiveTerm):
    """A `form` in the functions of `state` and `control`, at the last time."""

    def __init__(self, form: ufl.Form, state: Variable, control: Variable, assembler: Assembler) -> None:
        scheme = assembler.scheme
        assert scheme.times is not None
        self._at_end = RunningIntegral(frozen(form, scheme.times[-1]), state, control, assembler.timeless)
        self._widths = state.size, control.size
        self.quadratic = self._at_end.quadratic
        shares = np.zeros((1, scheme.rows))
        shares[0, list(scheme.end_weights)] = list(scheme.end_weights.values())
        self._end = RowMap(scipy.sparse.csr_array(shares), scheme.weights, np.ones(1))

    def value(self, states: Array, controls: Array) -> float:
        return self._at_end.value(self._end.apply(states), self._end.apply(controls))

    def state_gradient(self, states: Array, controls: Array) -> Array | None:
        return self._spread(self._at_end.state_gradient(self._end.apply(states), self._end.apply(controls)))

    def control_gradient(self, states: Array, controls: Array) -> Array | None:
        return self._spread(self._at_end.control_gradient(self._end.apply(states), self._end.apply(controls)))

    def hessian(self, states: Array, controls: Array) -> Hessian:
        at_end = self._at_end.hessian(self._end.apply(states), self._end.apply(controls))
        return MappedHessian(at_end, self._end, self._end, self._widths)

    def _spread(self, derivative: Array | None) -> Array | None:
        return None if derivative is None else self._end.adjoint(derivative)


class _RowwiseHessian(Hessian):
    """One that does not couple different times."""

    def __init__(
        self,
        state_state: RowwiseOperator | None,
        state_control: RowwiseOperator | None,
        control_control: RowwiseOperator | None,
        scheme: TimeScheme,
    ) -> None:
        self._state_state = state_state
        self._state_control = state_control
        self._control_control = control_control
        self._weights = scheme.weights
        self.separable = state_control is None and control_control is None
        self.state_blocks = state_state if isinstance(state_state, Blocks) else None
        self.only_state_blocks = self.separable and self.state_blocks is not None

    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        return sum_in_place([_applied(self._state_state, states), _applied(self._state_control, controls)])

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        by_state = _applied(self._state_control, states, transpose=True)
        return sum_in_place([by_state, _applied(self._control_control, controls)])

    def within(self, row: int) -> RowCurvature:
        return [] if self.state_blocks is None else [(1.0, self.state_blocks[row])]

    def matrices(self) -> HessianMatrices:
        blocks = (self._state_state, self._state_control, self._control_control)
        state_state, state_control, control_control = (block and block.matrix(self._weights) for block in blocks)
        return HessianMatrices(state_state, state_control, control_control)


def _applied(blocks: RowwiseOperator | None, trajectory: Array | None, transpose: bool = False) -> Array | None:
    if blocks is None or trajectory is None:
        return None
    return blocks.apply(trajectory, transpose)
