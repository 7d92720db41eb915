"""What stands under the time derivative of a marching scheme: a mass matrix, or forms for each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import dolfinx
import numpy as np
import ufl

from fecontrol.fem import forms
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.marching import MarchingScheme
from fecontrol.time.scheme import Inertia, Masses, TimeScheme


@dataclass(frozen=True)
class Gains:
    """What the stored quantity, such as the enthalpy, has gained since the step began, tested with the state's space.

    Attributes:
        first: The form of the first step, which begins at the initial value.
        later: That of the others.
        earlier: The function from which `later` reads the state at the end of the step before.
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
        result = scheme.differences.matrix() @ np.asarray(self._mass.apply(states))
        for row in np.flatnonzero(scheme.initial_shares):
            result[row] -= scheme.initial_shares[row] * self._initial_load
        return result

    def rate_in(self, states: Array, row: int) -> Array:
        scheme = self._scheme
        rate = np.sum([factor * states[other] for other, factor in scheme.differences.entries(row)], axis=0)
        return self._mass.apply(rate) - scheme.initial_shares[row] * self._initial_load

    def masses(self, states: Array) -> Masses:
        return Masses.alike(Blocks.repeating(self._mass))


@dataclass(frozen=True, eq=False)
class Rise:
    """One term in the rate of each row: the `gains` up to a row of its step, with a factor.

    Attributes:
        gains: The forms. They take the data and the controls of the row whose rate they enter.
        state: The function that they read the later state from.
        sources: For each row, the one that has that state.
        origins: For each row, the last of the step before. Those of the first step have no use for theirs.
        factors: For each row, the entry of D in the column of its source.
    """

    gains: Gains
    state: dolfinx.fem.Function
    sources: Array
    origins: Array
    factors: Array

    @cached_property
    def derivatives(self) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        return self.gains.derivatives(self.state)


def rises(gains: Gains, state: dolfinx.fem.Function, assembler: Assembler) -> list[Rise]:
    """That up to each row's own state, and then that up to its partner's, if it has one."""
    scheme = assembler.scheme
    assert isinstance(scheme, MarchingScheme)
    rows = np.arange(scheme.rows)
    origins = np.maximum(rows - rows % scheme.stages - 1, 0)
    result = [Rise(gains, state, rows, origins, scheme.differences.shifts)]
    if scheme.degree:
        partners = np.array([scheme.partner(row) for row in range(scheme.rows)])
        factors = scheme.differences.matrix()[rows, partners]
        result.append(Rise(gains.mapped(assembler.clock.at_partner), state, partners, origins, factors))
    return result


class VaryingInertia(Inertia):
    """The sum of some `rises`, for a scheme that looks back by one row, with the `values` of the controls in them."""

    def __init__(self, rises: Sequence[Rise], values: Values, assembler: Assembler) -> None:
        self._rises = rises
        self._control_values = values
        self._assembler = assembler

    def rate(self, states: Array) -> Array:
        return np.array([self.rate_in(states, row) for row in range(len(states))])

    def rate_in(self, states: Array, row: int) -> Array:
        terms = []
        for rise in self._rises:
            form = rise.gains.first if self._is_first(row) else rise.gains.later
            terms.append(rise.factors[row] * self._assembler.vector(form, self._values(rise, states, row), row))
        return np.sum(terms, axis=0)

    def masses(self, states: Array) -> Masses:
        own = self._rises[0]
        partner = self._rises[-1]

        def by_source(rise: Rise, row: int) -> Operator:
            first, later, _ = rise.derivatives
            return self._assembler.operator(
                first if self._is_first(row) else later, self._values(rise, states, row), row
            )

        def by_origin(rise: Rise, row: int) -> Operator:
            return self._assembler.operator(rise.derivatives[2], self._values(rise, states, row), row)

        def earlier(row: int) -> Operator:
            """The entry of D in its column is minus the sum of the factors, so this is a weighted mean."""
            mass = by_origin(own, row)
            if partner is own:
                return mass
            share = partner.factors[row] / (own.factors[row] + partner.factors[row])
            return mass.plus(share, by_origin(partner, row).plus(-1.0, mass))

        return Masses(
            own=Blocks(partial(by_source, own), constant=False),
            earlier=Blocks(earlier, constant=False),
            partner=Blocks(partial(by_source, partner), constant=False),
        )

    def _is_first(self, row: int) -> bool:
        return row < self._assembler.scheme.stages

    def _values(self, rise: Rise, states: Array, row: int) -> Values:
        steady = self._assembler.steady
        new = steady(states[rise.sources[row]])
        old = steady(states[rise.origins[row]])
        return {**self._control_values, rise.state: new, rise.gains.earlier: old}
