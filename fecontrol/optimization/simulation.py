"""The state for given controls, as the outcome of a run without iterations."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from fecontrol.constraints.control import control_terms
from fecontrol.constraints.terms import Kind
from fecontrol.controls.base import with_coefficients
from fecontrol.controls.control import Control
from fecontrol.data.conversion import Data
from fecontrol.optimization.run import Outcome
from fecontrol.optimization.starting import given_controls
from fecontrol.parallel import total
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System


def unrestricted(control: Control) -> Control:
    """A simulation takes a control as it is given."""
    return replace(control, lower=None, upper=None, integral_lower=None, integral_upper=None, rate=None)


def system_for(given: Solution | Data, discretization: Discretization) -> System:
    """One whose controls can hold what is `given`."""
    for slot in discretization.slots:
        data = given.get(slot.name) if slot.name is not None and isinstance(given, Mapping) else given
        if isinstance(slot.settings.start if data is None else data, Real | None):
            slot.expect_number()
    return discretization.system(coefficients=True)


def simulate(given: Solution | Data, discretization: Discretization, system: System) -> Outcome:
    """A control that is not `given` takes its start, or else zero."""
    control = with_coefficients(system.control)
    starts = given_controls(given, "control", discretization, system)
    pairs = zip(system.factors, starts, strict=True)
    controls = control.joined([factor.zeros() if start is None else start for factor, start in pairs])
    origin = discretization.origin(system, controls)
    states = system.equation.solve(controls, origin.states)
    outcome = Outcome(states, np.zeros(states.shape), control.at(controls), optimality=0.0, failure=None)
    if any(factor.tv for factor in system.factors):
        for term in control_terms(control, system.names):
            if term.kind is Kind.VARIATION and term.cost is not None:
                outcome.variation_costs[term.name] = total(
                    system.assembler.comm, term.cost @ abs(term.values(controls))
                )
    return outcome
