"""A nonlinear residual whose affine integrals are assembled once.

Radiation on a boundary, say, leaves the conduction in all cells a product with one matrix.
"""

from functools import cached_property
from itertools import compress

import dolfinx
import numpy as np
import ufl

from fecontrol.fem import forms, spaces
from fecontrol.fem.symbolic import depends, has_kinks
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.variables import Variable

LEAST_CELLS = 20_000
"""With fewer in all steps together, the further forms take longer to compile than they save."""


class SplitResidual:
    """A `residual` in the function `state` and those of a `control`, one row at a time."""

    def __init__(
        self, residual: ufl.Form, state: dolfinx.fem.Function, control: Variable, assembler: Assembler
    ) -> None:
        self._state = state
        self._assembler = assembler
        self._affine: forms.Form = None
        self._rest: forms.Form = residual
        cells = assembler.mesh.topology.index_map(assembler.mesh.topology.dim).size_global
        if (
            assembler.scheme.rows > 1
            and assembler.scheme.rows * cells >= LEAST_CELLS
            and not assembler.spatial.cellwise
        ):
            pieces = [ufl.Form([integral]) for integral in residual.integrals()]
            affine = [self._is_affine(piece, control) for piece in pieces]
            rest = forms.add(piece for piece, taken in zip(pieces, affine, strict=True) if not taken)
            if forms.derivative(rest, state) is not None:
                self._affine = forms.add(compress(pieces, affine))
                self._rest = rest
        self._slope = forms.derivative(self._rest, state)

    def vector(self, values: Values, row: int) -> Array:
        assert self._rest is not None
        result = self._assembler.vector(self._rest, values, row)
        if self._affine is not None:
            result += self._matrix.apply(values[self._state][row])
            result += self._load
        return result

    def stiffness(self, values: Values, row: int) -> Operator:
        """The derivative by the state."""
        assert self._slope is not None
        operator = self._assembler.operator(self._slope, values, row)
        return operator if self._affine is None else self._matrix.plus(1.0, operator)

    def _is_affine(self, piece: ufl.Form, control: Variable) -> bool:
        """Whether it has a derivative by the state that is the same at every point and in every row."""
        if control.occurs_in(piece) or self._assembler.clock.varies(piece) or has_kinks(piece, [self._state]):
            return False
        slope = forms.derivative(piece, self._state)
        return slope is not None and not depends(slope, self._state)

    @cached_property
    def _matrix(self) -> Operator:
        return self._assembler.operator(forms.derivative(self._affine, self._state), {})

    @cached_property
    def _load(self) -> Array:
        zero = self._assembler.steady(np.zeros(spaces.owned_size(self._assembler.space)))
        return self._assembler.vector(self._affine, {self._state: zero})
