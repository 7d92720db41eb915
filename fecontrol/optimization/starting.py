"""Turn an earlier solution, or first controls, into a starting point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from fecontrol.controls.projection import Earlier, SingleControl
from fecontrol.data.conversion import Data
from fecontrol.data.transfer import Carrier
from fecontrol.errors import InputError, suggestion
from fecontrol.mesh.parts import same_place, warn
from fecontrol.optimization.run import Guess, Start
from fecontrol.parallel import Array
from fecontrol.results.snapshot import KeptControl, Snapshot, control_field
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.system.rest import first_controls
from fecontrol.system.system import System


def begin(start: Solution | Data, discretization: Discretization, system: System) -> Start:
    """Where a solve begins for a user's `start`. A nonlinear problem is first linearised at its control."""
    if isinstance(start, Solution) and "adjoint" in start._snapshot.fields:
        return _from_solution(start._snapshot, discretization, system)
    starts = given_controls(start, "start", discretization, system)
    if all(controls is None for controls in starts):
        return Start(discretization.origin(system), None)
    controls = first_controls(system, starts)
    origin = discretization.origin(system, controls)
    return Start(origin, Guess(origin.states, np.zeros(origin.states.shape), controls, from_solution=False))


def given_controls(
    given: Solution | Data, key: str, discretization: Discretization, system: System
) -> list[Array | None]:
    """The coefficients of each control in what is `given` under a `key`, or else of its own start, or None."""
    if not isinstance(given, Solution):
        return discretization.starts(system, _by_name(given, key, system), key)
    own_starts = discretization.starts(system, {}, key)
    earlier = _earlier_controls(given._snapshot, system)
    for slot, controls in zip(discretization.slots, earlier, strict=True):
        if controls is None:
            warn(system.assembler.mesh, f"{key}: has no counterpart of {slot.key}, which keeps its own start")
    return [own if controls is None else controls for own, controls in zip(own_starts, earlier, strict=True)]


def _by_name(given: Data, key: str, system: System) -> Mapping[str | None, Any]:
    names = [name for name in system.names if name is not None]
    if given is None or system.names == [None]:
        return {None: given}
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: expected a solution, or a dict with data for controls by name")
    for name in given:
        if name not in names:
            raise InputError(f"{key}: no control is called '{name}'; {suggestion(str(name), names)}")
    return given


def _from_solution(earlier: Snapshot, discretization: Discretization, system: System) -> Start:
    equation = system.equation
    control = system.control
    kept = earlier.coefficients
    if kept is not None and _same_unknowns(earlier, system):
        states = kept.states
        adjoints = kept.adjoints
    else:
        states = _carried_unknowns(earlier, "flux", "state", system)
        adjoints = _carried_unknowns(earlier, "adjoint_flux", "adjoint", system)
    adjoints = adjoints * equation.free

    controls = None
    if len(system.factors) > 1 or (control.variable.has_steady and not system.quadratic):
        controls = first_controls(system, given_controls(Solution(earlier), "start", discretization, system))
    elif control.has_coefficients or not system.quadratic:
        (found,) = _earlier_controls(earlier, system)
        controls = None if found is None else first_controls(system, [found])
    origin = discretization.origin(system, controls)
    if controls is None and control.has_coefficients:
        if control.l2:
            controls = control.project(-origin.gradient(None, origin.controls, adjoints) / control.l2).coefficients
        else:
            warn(system.assembler.mesh, "start: only its state is used, since its control has no counterpart here")
    progress = 1.0 if earlier.converged else min(earlier.optimality or 1.0, 1.0)
    return Start(origin, Guess(equation.constrained(states), adjoints, controls, progress=progress))


def _earlier_controls(earlier: Snapshot, system: System) -> list[Array | None]:
    """For each control, the earlier one of its name, if that has a counterpart here."""
    kept = earlier.coefficients
    exact = kept.controls if kept is not None and _same_unknowns(earlier, system) else {}
    result: list[Array | None] = []
    for name, factor in zip(system.names, system.factors, strict=True):
        if name in exact and _same_control(exact[name], factor):
            result.append(exact[name].coefficients)
            continue
        amplitudes = earlier.amplitude_rows(name)
        before = Earlier(earlier.fields.get(control_field(name)), amplitudes, earlier.scheme)
        result.append(factor.carried_over(before, factor.assembler.scheme.centres))
    return result


def _same_unknowns(earlier: Snapshot, system: System) -> bool:
    kept = earlier.coefficients
    scheme = system.assembler.scheme
    same_rows = earlier.scheme.rows == scheme.rows and earlier.scheme.degree == scheme.degree
    return kept is not None and kept.space is system.equation.space and same_rows


def _same_control(kept: KeptControl, control: SingleControl) -> bool:
    """Whether the earlier control's coefficients mean here what they meant there."""
    element = None if control.function is None else control.function.ufl_element()
    same_space = (kept.element is None) == (element is None) and kept.element == element
    same_rows = len(kept.coefficients) == control.assembler.scheme.rows
    return same_space and same_rows and same_place(kept.part, control.part)


def _carried_unknowns(earlier: Snapshot, flux: str, primary: str, system: System) -> Array:
    """The trajectory that interpolates the earlier fields of these names. Only a mixed equation needs the `flux`."""
    equation = system.equation
    mesh = system.assembler.mesh
    carriers = [Carrier(earlier.fields[primary], mesh)]
    value = carriers[0].function
    if equation.stationary.mixed and flux in earlier.fields:
        carriers.append(Carrier(earlier.fields[flux], mesh))
        value = ufl.as_vector([*carriers[1].function, value])
    if value.ufl_shape != equation.function.ufl_shape:
        raise InputError("start: is the solution of an equation with other unknowns")
    interpolate = equation.interpolator(value)
    rows = []
    for time in system.assembler.scheme.centres:
        for carrier in carriers:
            carrier.at(time)
        rows.append(interpolate())
    return np.array(rows)
