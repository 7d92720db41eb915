"""The forms that the residual of all rows is the sum of, as far as their derivatives are needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import ufl

from fecontrol.fem.forms import Form
from fecontrol.linalg.blocks import RowwiseOperator, Scaled, Weighted
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.variables import Variable


@dataclass(frozen=True, eq=False)
class Share:
    """One such form.

    Attributes:
        form: It is linear in the test function.
        control: The controls that it may hold.
        factors: What it is multiplied with in each row of the scheme, if anything.
        scale: What each entry of its vector is multiplied with, if anything.
        reads: If it reads the states of other rows: for each of its functions, the row that it holds in each row.
    """

    form: ufl.Form
    control: Variable
    factors: Array | None = None
    scale: Array | None = None
    reads: Mapping[dolfinx.fem.Function, Array] | None = None

    @cached_property
    def by_control(self) -> list[Form]:
        """Its derivative by each piece of the control."""
        return self.control.derivatives(self.form)

    def values(self, values: Values, states: Array) -> Values:
        """The `values` of state and control, with those that it reads besides."""
        if self.reads is None:
            return values
        return {**values, **{function: states[rows] for function, rows in self.reads.items()}}

    def couplings(self, values: Values, assembler: Assembler) -> list[RowwiseOperator | None]:
        """The operators of `by_control`."""
        result: list[RowwiseOperator | None] = []
        for form in self.by_control:
            blocks = assembler.operators(form, values)
            operator: RowwiseOperator | None = blocks
            if blocks is not None and self.factors is not None:
                operator = Weighted(blocks, self.factors)
            if operator is not None and self.scale is not None:
                operator = Scaled(operator, self.scale)
            result.append(operator)
        return result
