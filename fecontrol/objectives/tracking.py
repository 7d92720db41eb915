"""The squared distance to targets."""

from dataclasses import dataclass
from numbers import Real

import ufl

from fecontrol.data.conversion import Data, read_data
from fecontrol.data.symbols import is_open
from fecontrol.errors import InputError
from fecontrol.fem.places import Place, locate
from fecontrol.objectives.base import Integral, Integrals, Objective, Target, Variables


@dataclass(kw_only=True, eq=False, slots=True)
class Tracking(Objective):
    """Half the weighted squared L2 distance to each target that is given.

    Attributes:
        state: The target of the state, at all times.
        flux: The target of the flux of a built-in equation.
        final_state: The target of the state at the last time.
        on: A region, or facets on the boundary or inside; the whole domain by default.
        state_weight: The nonnegative factor on the state's term.
        flux_weight: That on the flux's term.
        final_state_weight: That on the final state's term.

    Example:
        >>> right_half = fc.Tracking(state=1, on=lambda x: x[0] > 0.5)
        >>> fc.Problem(fc.Elliptic(rod), right_half, fc.Control(l2=1e-3)).solve().objective < 0.25
        True
    """

    state: Data = None
    flux: Data = None
    final_state: Data = None
    on: Place | None = None
    state_weight: Data = 1.0
    flux_weight: Data = 1.0
    final_state_weight: Data = 1.0

    def integrals(self, variables: Variables) -> Integrals:
        scope = variables.scope
        degree = variables.degree
        if self.state is None and self.flux is None and self.final_state is None:
            raise InputError("objective: give at least one target: state, flux or final_state")
        if self.final_state is not None and not variables.timed:
            raise InputError("objective.final_state: a stationary problem has no final time")
        if self.flux is not None and variables.flux is None:
            raise InputError("objective.flux: this equation defines no flux; write the term as a Functional")
        part = locate(variables.mesh, self.on, "objective.on")
        result = Integrals()
        for name, variable in ("state", variables.state), ("flux", variables.flux), ("final_state", variables.state):
            key = f"objective.{name}"
            given_weight = getattr(self, f"{name}_weight")
            if getattr(self, name) is None or variable is None:
                # One is the default, and zero asks for no term.
                if not isinstance(given_weight, Real) or given_weight not in (0, 1):
                    raise InputError(f"{key}_weight: has no target to weigh; give {key} too")
                continue
            target = read_data(getattr(self, name), scope, key, degree + 2, variable.ufl_shape)
            weight = read_data(given_weight, scope, f"{key}_weight", max(degree, 1))
            result.data[key] = target, part
            result.data[f"{key}_weight"] = weight, part
            if not is_open(weight):
                result.weights[f"{key}_weight"] = weight, part
            result.targets.append(Target(name, variable, target, weight, part))
            misfit = variable - target
            term = weight / 2 * ufl.inner(misfit, misfit) * part.measure
            result.summands.append(Integral(name, term, final=name == "final_state"))
            if name == "flux" and not part.on_boundary:
                result.flux_misfit = (weight if part.whole else weight * part.indicator()) * misfit
        result.convex_quadratic = not any(map(is_open, result.forms))
        return result
