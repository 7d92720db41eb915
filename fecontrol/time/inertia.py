"""What stands under the time derivative of a marching scheme: a mass matrix, or forms for each row."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from fecontrol.fem import forms
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.rows import RowMap
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.marching import MarchingScheme
from fecontrol.time.scheme import Inertia, Masses, TimeScheme


@dataclass(frozen=True)
class Gains:
    """What a step adds to the stored quantity, such as the enthalpy, tested with the state's space.

    Attributes:
        first: The form of the first step, which begins at the initial value.
        later: That of the others.
        earlier: The function from which `later` reads the state of the step before.
    """

    first: ufl.Form
    later: ufl.Form
    earlier: dolfinx.fem.Function

    def mapped(self, change: Callable[[ufl.Form], ufl.Form]) -> "Gains":
        return Gains(change(self.first), change(self.later), self.earlier)

    def derivatives(self, state: dolfinx.fem.Function) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """That of `first` by the `state`, that of `later`, and minus that of `later` by the earlier state."""
        first = forms.derivative(self.first, state)
        later = forms.derivative(self.later, state)
        earlier = forms.derivative(-self.later, self.earlier)
        assert first is not None and later is not None and earlier is not None
        return first, later, earlier


class FixedInertia(Inertia):
    """M y_t with one matrix M, the `mass`. The `initial_load` is M times the initial value."""

    def __init__(self, scheme: TimeScheme, mass: Operator, initial_load: Array) -> None:
        assert isinstance(scheme, MarchingScheme)
        self._scheme = scheme
        self._mass = mass
        self._initial_load = initial_load

    def rate(self, states: Array) -> Array:
        scheme = self._scheme
        result = scheme.derivative() @ np.asarray(self._mass.apply(states))
        for row in np.flatnonzero(scheme.initial_shares):
            result[row] -= scheme.initial_shares[row] * self._initial_load
        return result

    def rate_in(self, states: Array, row: int) -> Callable[[Array], Array]:
        scheme = self._scheme
        known = -scheme.initial_shares[row] * self._initial_load
        history = scheme.history(states, row)
        if history is not None:
            known += self._mass.apply(history)
        return lambda state: known + scheme.shifts[row] * self._mass.apply(state)

    def mass_in(self, states: Array, row: int, state: Array) -> Operator:
        return self._mass

    def masses(self, states: Array) -> Masses:
        blocks = Blocks.repeating(self._mass)
        return Masses(blocks, blocks)


class VaryingInertia(Inertia):
    """The `gains` over the lengths of the steps, for a scheme that looks back by one row.

    Args:
        gains: The forms.
        derivatives: Theirs, as `Gains.derivatives` returns them.
        state: The function that they read the state from.
        values: Those of the controls in them.
        assembler: That of the state's space.
    """

    def __init__(
        self,
        gains: Gains,
        derivatives: tuple[ufl.Form, ufl.Form, ufl.Form],
        state: dolfinx.fem.Function,
        values: Values,
        assembler: Assembler,
    ) -> None:
        self._gains = gains
        self._first_mass, self._later_mass, self._earlier_mass = derivatives
        self._state = state
        self._control_values = values
        self._assembler = assembler

    def rate(self, states: Array) -> Array:
        return np.array([self.rate_in(states, row)(state) for row, state in enumerate(states)])

    def rate_in(self, states: Array, row: int) -> Callable[[Array], Array]:
        form = self._gains.later if row else self._gains.first
        length = self._assembler.scheme.weights[row]
        return lambda state: self._assembler.vector(form, self._values(states, row, state), row) / length

    def mass_in(self, states: Array, row: int, state: Array) -> Operator:
        form = self._later_mass if row else self._first_mass
        return self._assembler.operator(form, self._values(states, row, state), row)

    def masses(self, states: Array) -> Masses:
        def earlier(row: int) -> Operator:
            return self._assembler.operator(self._earlier_mass, self._values(states, row, states[row]), row)

        return Masses(Blocks(lambda row: self.mass_in(states, row, states[row]), False), Blocks(earlier, False))

    def _values(self, states: Array, row: int, state: Array) -> Values:
        steady = self._assembler.steady
        earlier = states[max(row - 1, 0)]
        return {**self._control_values, self._state: steady(state), self._gains.earlier: steady(earlier)}


def with_earlier(scheme: TimeScheme) -> RowMap:
    """Puts each row beside the one before it. The first stands beside itself."""
    rows = np.arange(scheme.rows)
    sources = np.column_stack([rows, np.maximum(rows - 1, 0)]).ravel()
    pairs = scipy.sparse.csr_array((np.ones(len(sources)), (np.arange(len(sources)), sources)))
    return RowMap(pairs, scheme.weights, scheme.weights)
