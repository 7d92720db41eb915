"""The time derivative's part of the discrete equation, which mostly is one mass matrix."""

from functools import cached_property

import dolfinx
import numpy as np

from fecontrol.equations.shares import Share
from fecontrol.fem import forms, spaces
from fecontrol.fem.symbolic import depends
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.inertia import FixedInertia, Gains, VaryingInertia, rises
from fecontrol.time.scheme import Inertia
from fecontrol.time.variables import Variable


class Storage:
    """The `gains` of the steps, in the function `state` and those of the `control`.

    Attributes:
        derivatives: Their forms by the states.
        affine: Whether these depend on no state.
    """

    def __init__(self, gains: Gains, state: dolfinx.fem.Function, control: Variable, assembler: Assembler) -> None:
        self._gains = gains
        self._state = state
        self._control = control
        self._assembler = assembler
        self._rises = rises(gains, state, assembler)
        self.derivatives = self._rises[0].derivatives
        self.affine = not any(depends(form, state, gains.earlier) for form in self.derivatives)
        self._mass_form = self.derivatives[1]
        varying = [piece.function for piece in control.pieces if not piece.steady]
        steady = not assembler.clock.varies(gains.later) and not depends(self._mass_form, *varying)
        if assembler.scheme.degree and depends(gains.first, *varying):
            # Each row of the first step then has an initial value of its own.
            steady = False
        self._one_matrix = self.affine and steady

    def inertia(self, controls: Array) -> Inertia:
        assembler = self._assembler
        values = self._control.values(controls)
        if not self._one_matrix:
            return VaryingInertia(self._rises, values, assembler)
        if not self._control.occurs_in(self._gains.first):
            return self._without_controls
        mass = assembler.operator(self._mass_form, values) if self._control.occurs_in(self._mass_form) else self._mass
        return FixedInertia(assembler.scheme, mass, self._initial_load(values))

    def shares(self, scale: Array | None) -> list[Share]:
        """Those of the gains that are not linear in the states alone. Their vectors are multiplied by a `scale`."""
        scheme = self._assembler.scheme
        first = np.arange(scheme.rows) < scheme.stages
        candidates = []
        for rise in self._rises:
            reads = {self._state: rise.sources}
            of_first = None if rise is self._rises[0] else reads
            candidates.append(Share(rise.gains.first, self._control, first * rise.factors, scale, of_first))
            if scheme.steps > 1:
                of_later = reads | {rise.gains.earlier: rise.origins}
                candidates.append(Share(rise.gains.later, self._control, ~first * rise.factors, scale, of_later))
        return [share for share in candidates if not self.affine or self._control.occurs_in(share.form)]

    @cached_property
    def _without_controls(self) -> Inertia:
        return FixedInertia(self._assembler.scheme, self._mass, self._initial_load({}))

    def _initial_load(self, values: Values) -> Array:
        if self._initial_form is None:
            return np.zeros(spaces.owned_size(self._assembler.space))
        return self._assembler.vector(self._initial_form, values)

    @cached_property
    def _mass(self) -> Operator:
        return self._assembler.operator(self._mass_form, {})

    @cached_property
    def _initial_form(self) -> forms.Form:
        return forms.without(-self._gains.first, self._state)
