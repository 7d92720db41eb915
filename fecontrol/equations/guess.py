"""A constant state from which Newton's method can start on a stationary equation that is nonlinear.

It is read off the data, so that it changes with their units and offsets.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.data.symbols import is_open
from fecontrol.equations.boundary import Condition
from fecontrol.fem import forms, spaces
from fecontrol.fem.symbolic import Expression, depends, is_number
from fecontrol.mesh.parts import Part, bounding_box, interior
from fecontrol.parallel import anywhere, largest, smallest
from fecontrol.time.assembly import Assembler, Values

EXPONENTS = np.arange(-32.0, 33.0, 4.0)
"""The powers of ten between which a level is looked for."""
BISECTIONS = 13
"""They find a level to a thousandth."""
BALANCED = 1e-8
"""A net load below this share of the gross one has the sign of a quadrature error."""


@dataclass(frozen=True)
class Balance:
    """The terms of an equation that decide the level of its state.

    Attributes:
        state: The function that the terms read the state from.
        uptakes: The reactions, each with its place.
        samples: Stand in for the controls.
    """

    state: dolfinx.fem.Function
    source: Expression
    diffusion: Expression
    uptakes: Sequence[tuple[Expression, Part]]
    conditions: Sequence[Condition]
    samples: Mapping[Expression, Expression]
    assembler: Assembler

    @property
    def floating(self) -> bool:
        """Whether nothing ties the state to a level."""
        return not self._anchored and self._slope is None

    def level(self) -> float:
        """That from which Newton's method can start. It is zero for a linear equation."""
        slope = self._slope
        if not (depends(self.diffusion, self.state) or (slope is not None and depends(slope, self.state))):
            return 0.0
        if self._anchored:
            return self._boundary_level()
        return 0.0 if slope is None else self._reaction_level()

    @property
    def _anchored(self) -> bool:
        return any(condition.dirichlet or condition.robin is not None for condition in self.conditions)

    @property
    def _uptake(self) -> forms.Form:
        return forms.add(value * part.measure for value, part in self.uptakes)

    @property
    def _slope(self) -> forms.Form:
        return forms.derivative(self._uptake, self.state)

    def _boundary_level(self) -> float:
        """The number nearest zero in the range of the states that Dirichlet and Robin conditions draw towards."""
        assembler = self.assembler
        lowest = np.inf
        highest = -np.inf
        for condition in self.conditions:
            if lowest <= 0 <= highest:
                break
            if not condition.dirichlet and condition.robin is None:
                continue
            level = self._sampled(condition.value if condition.robin is None else condition.value / condition.robin)
            samples = np.array([float(level)]) if is_number(level) else next(assembler.samples(level, condition.part))
            samples = samples[np.isfinite(samples)]
            lowest = min(lowest, smallest(assembler.comm, samples))
            highest = max(highest, largest(assembler.comm, samples))
        return float(np.clip(0.0, lowest, highest)) if lowest <= highest else 0.0

    def _reaction_level(self) -> float:
        """With Neumann data all round, the state at which the reactions take up the loads.

        Without loads that is zero, where a reaction such as y^3 has no slope and leaves the Jacobian singular.
        The level is then the one at which the reaction is as strong as the diffusion across the domain.
        """
        assembler = self.assembler
        cells = interior(assembler.mesh)
        loads = [(self.source, cells), *((condition.value, condition.part) for condition in self.conditions)]
        loads += [(-value, part) for value, part in self.uptakes]
        net = self._integral(forms.add(load * part.measure for load, part in loads))
        gross = self._integral(forms.add(abs(load) * part.measure for load, part in loads))
        sign = -1.0 if net < -BALANCED * gross else 1.0
        uptake = self._uptake
        at_rest = self._integral(uptake)

        def rise(size: float) -> float:
            return sign * (self._integral(uptake, sign * size) - at_rest)

        size = _first_crossing(lambda size: rise(size) - gross)
        if size is None and not anywhere(assembler.comm, assembler.vectors(self._sampled(self._slope), self._at(0.0))):
            diameter_squared = np.sum(np.diff(bounding_box(assembler.mesh), axis=0) ** 2)
            diffusion = ufl.tr(self.diffusion) if self.diffusion.ufl_shape else self.diffusion
            conductance = self._integral(diffusion * cells.measure) / diameter_squared
            size = _first_crossing(lambda size: abs(rise(size)) - conductance * size)
        if size is None:
            # Where the reaction is not finite at zero, as a logarithm is, any positive level serves better.
            return 0.0 if np.isfinite(at_rest) else 1.0
        return sign * size

    def _integral(self, form: forms.Form, level: float = 0.0) -> float:
        return float(self.assembler.scalars(self._sampled(form), self._at(level))[0])

    def _at(self, level: float) -> Values:
        return {self.state: self.assembler.steady(np.full(spaces.owned_size(self.assembler.space), level))}

    def _sampled(self, item: Any) -> Any:
        return ufl.replace(item, self.samples) if item is not None and is_open(item) else item


def _first_crossing(function: Callable[[float], float]) -> float | None:
    """The least positive number at which `function` turns from negative to positive, if any."""
    below = None
    for above in EXPONENTS:
        value = function(10**above)
        if value < 0:
            below = above
        elif value >= 0 and below is not None:
            break
    else:
        return None
    for _ in range(BISECTIONS):
        middle = (below + above) / 2
        if function(10**middle) < 0:
            below = middle
        else:
            above = middle
    return float(10**above)
