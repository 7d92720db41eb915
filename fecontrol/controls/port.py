"""Where and how a control loads an equation."""

from dataclasses import dataclass
from typing import Any

import ufl

from fecontrol.data.symbols import is_open
from fecontrol.fem.measures import support
from fecontrol.fem.symbolic import Expression, depends
from fecontrol.mesh.parts import Part


@dataclass(frozen=True)
class Port:
    """The load is the integral of u . `trace` over the `part`, and the trace is linear in the test function."""

    trace: Expression
    part: Part

    @classmethod
    def find(cls, residual: ufl.Form, control: Any, state: Any, on: Part) -> "Port | None":
        """The port of a residual that is affine in the `control`'s values with a known factor, or else None."""
        terms: list[tuple[Expression, Part]] = []
        for integral in residual.integrals():
            if not depends(integral, control):
                continue
            integrand = ufl.algorithms.expand_derivatives(integral.integrand())
            part = support(integral, on.mesh)
            gradients = ufl.algorithms.extract_type(integrand, ufl.classes.Grad)
            if part is None or part.on_boundary != on.on_boundary or any(depends(node, control) for node in gradients):
                return None
            if not part.empty:
                terms.append((ufl.algorithms.expand_derivatives(-ufl.diff(integrand, control)), part))
        if not terms or any(depends(trace, state) or is_open(trace) for trace, _ in terms):
            return None
        if all((on - part).empty for _, part in terms):
            return cls(sum(trace for trace, _ in terms), on)
        if len(terms) == 1:
            return cls(*terms[0])
        # Several terms make one port if they have the same trace, and cover the control's place together.
        covered = on.mesh.comm.allreduce(sum(part.entities.size for _, part in terms) - on.entities.size) == 0
        if covered and len({str(trace) for trace, _ in terms}) == 1:
            return cls(terms[0][0], on)
        return None
