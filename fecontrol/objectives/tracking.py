"""The squared distance to targets."""

from dataclasses import dataclass
from typing import Any

import ufl

from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.data import Data, field, is_number
from fecontrol.fem.parts import locate
from fecontrol.objectives.base import Integrals, Objective, Variables


@dataclass(kw_only=True, eq=False, slots=True)
class Tracking(Objective):
    """Half the weighted squared L2 distance to each target that is given, `on` a region or a boundary."""

    state: Data = None
    flux: Data = None
    final_state: Data = None
    on: Any = None
    state_weight: Data = 1.0
    flux_weight: Data = 1.0
    final_state_weight: Data = 1.0

    def integrals(self, variables: Variables) -> Integrals:
        mesh, degree = variables.mesh, variables.degree
        if self.state is None and self.flux is None and self.final_state is None:
            raise InputError("objective: give at least one target: state, flux or final_state")
        if self.final_state is not None and not variables.timed:
            raise InputError("objective.final_state: a stationary problem has no final time")
        if self.flux is not None and variables.flux is None:
            raise InputError("objective.flux: this equation defines no flux; write the term as a Functional")
        part, result = locate(mesh, self.on, "objective.on"), Integrals(convex_quadratic=True)
        for name, variable in ("state", variables.state), ("flux", variables.flux), ("final_state", variables.state):
            if getattr(self, name) is None or variable is None:
                continue
            target = field(getattr(self, name), mesh, f"objective.{name}", degree + 2, variable.ufl_shape)
            weight = field(getattr(self, f"{name}_weight"), mesh, f"objective.{name}_weight", max(degree, 1))
            result.data[f"objective.{name}"], result.data[f"objective.{name}_weight"] = (target, part), (weight, part)
            result.weights[f"objective.{name}_weight"] = weight, part
            term = weight / 2 * ufl.inner(variable - target, variable - target) * part.measure
            if name == "final_state":
                result.final = term
            else:
                result.running = forms.add([result.running, term])
            if name == "flux":
                result.flux_misfit = (weight if part.whole or part.on_boundary else weight * part.indicator()) * (
                    variable - target
                )
            uniform = name == "state" and is_number(weight) and part.whole and not part.on_boundary
            result.mass_multiple = float(weight) if uniform else 0.0
        return result
