"""Put equation, objective and controls together into the discrete system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.constraints.state import Constraints
from fecontrol.controls.base import DiscreteControl
from fecontrol.controls.control import Control
from fecontrol.controls.product import product
from fecontrol.controls.projection import SingleControl
from fecontrol.controls.slot import Slot, speaking_of
from fecontrol.data.checks import require_finite, require_positive
from fecontrol.data.sampled import Sampled
from fecontrol.data.symbols import Scope, is_open
from fecontrol.equations.base import Load, Statement, StationaryEquation, WeakForm
from fecontrol.equations.discrete import StateEquation
from fecontrol.equations.parabolic import Parabolic, gains_of, read_initial, split_time
from fecontrol.equations.review import review_start
from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.quadrature import HIGHEST_DEGREES, Quadrature
from fecontrol.fem.symbolic import Expression, depends, terminals
from fecontrol.linalg.plans import USUAL_SOLVES
from fecontrol.mesh.parts import interior, warn
from fecontrol.objectives.base import Integrals, Variables
from fecontrol.objectives.functional import Objectives, integrals_of
from fecontrol.parallel import Array
from fecontrol.system.memory import require_memory
from fecontrol.system.model import Model
from fecontrol.system.rest import first_controls
from fecontrol.system.system import System
from fecontrol.time.assembly import Assembler
from fecontrol.time.clock import Reading
from fecontrol.time.scheme import TimeScheme

SIMULATION_SWEEPS = 3
"""A simulation solves once, but to full accuracy."""
KINKED_SWEEPS = 35


class Discretization:
    """Reads the parts of a problem, whose arguments it takes, and builds systems from them.

    One that is `simulated` needs no optimum, and may lack the objective. One that is derived from the user's has a
    `reading` for their data.

    Attributes:
        equation: The stationary part of the equation.
        slots: One for each control.
        constrained: Whether any constraint is given.
        state: The function that the forms read the state from.
        form: The equation's forms, with the controls' placeholders.
        integrals: The objective, likewise.
    """

    def __init__(
        self,
        equation: StationaryEquation | Parabolic,
        objective: Objectives | None,
        controls: Mapping[str | None, Control],
        constraints: Constraints | None,
        quadrature_degree: int | None,
        quadrature_breaks: Sequence[float],
        *,
        simulated: bool = False,
        reading: Reading | None = None,
    ) -> None:
        self.equation, clock = split_time(equation, reading or Reading())
        self._initial = equation.initial if isinstance(equation, Parabolic) else None
        self._objective = objective
        self._quadrature_degree = quadrature_degree
        self._quadrature_breaks = quadrature_breaks
        self.simulated = simulated
        self._constraints = replace(constraints or Constraints())
        self.constrained = bool(self._constraints.given())
        self._systems: dict[bool, System] = {}
        self._reviewed = False

        space = self.equation.space
        require_memory(space, clock.scheme.rows)
        quadrature = Quadrature.choose(space, quadrature_degree, quadrature_breaks)
        self.assembler = Assembler(space, clock, quadrature, cellwise=self.equation.mixed)
        self.state = dolfinx.fem.Function(space, name="state")
        self.slots = []
        for name, control in controls.items():
            with speaking_of(name):
                self.slots.append(Slot(name, control, self.equation, self.assembler))
        if self.equation.defines_control and len(self.slots) > 1:
            raise InputError("controls: with the hermite method the control is -y'' - f, so there is only one")

        named = self._write_forms(self._initial, objective)
        self._place_controls(named)
        if self.form.floating and (simulated or not self.equation.defines_control):
            raise InputError(
                "boundary: with Neumann data all round and no reaction, the state is not unique; "
                "add a dirichlet or robin part"
            )
        self._check_data()

    @property
    def single(self) -> Slot | None:
        """The control, if there is just one and it has a row for each step."""
        if len(self.slots) == 1 and self.slots[0].assembler is self.assembler:
            return self.slots[0]
        return None

    def derived(
        self, equation: StationaryEquation, scheme: TimeScheme, spaces: Mapping[str | None, str] | None = None
    ) -> "Discretization":
        """The same problem for a restated `equation`, another `scheme`, and other `spaces` of controls by name."""
        clock = self.assembler.clock
        surplus = equation.degree - self.equation.degree
        listed_times = clock.times if clock.reading.listed_times is None else clock.reading.listed_times
        whole: StationaryEquation | Parabolic = equation
        if scheme.times is not None:
            whole = Parabolic(equation, scheme.times, initial=self._initial, degree=scheme.degree)
        controls = {slot.name: slot.settings for slot in self.slots}
        controls |= {name: replace(controls[name], space=space) for name, space in (spaces or {}).items()}
        degree = self._quadrature_degree
        if degree is not None:
            degree = min(degree + 2 * surplus, HIGHEST_DEGREES[equation.mesh.topology.dim])
        return Discretization(
            whole,
            self._objective,
            controls,
            self._constraints,
            degree,
            self._quadrature_breaks,
            simulated=self.simulated,
            reading=Reading(listed_times, surplus),
        )

    def system(self, *, coefficients: bool = False) -> System:
        """With `coefficients`, a variational control is given its values at the quadrature points as unknowns.

        So it is beside a control without l2, which leaves them both without a projection.
        """
        coefficients = coefficients or not all(slot.settings.l2 for slot in self.slots)
        coefficients = coefficients and any(slot.space == "variational" for slot in self.slots)
        if coefficients not in self._systems:
            self._systems[coefficients] = self._system(coefficients)
        return self._systems[coefficients]

    def starts(self, system: System, given: Mapping[str | None, Any], argument: str = "start") -> list[Array | None]:
        """For each control, the coefficients of the data `given` for it in an `argument`, or else of its own start."""
        result: list[Array | None] = []
        for slot, factor in zip(self.slots, system.factors, strict=True):
            data = given.get(slot.name)
            key = argument if slot.name is None else f"{argument}.{slot.name}"
            if data is None:
                data = slot.settings.start
                key = f"{slot.key}.start"
            with slot.in_its_own_time():
                result.append(None if data is None else factor.coefficients_of(data, key))
            if data is not None:
                require_finite([np.asarray(result[-1])], {}, key, self.assembler)
        return result

    def origin(self, system: System, controls: Array | None = None) -> Model:
        """The model at the starting state, whose assembly meets all the data.

        A quadratic problem is expanded about no control. Any other takes the given `controls`, or the first ones.
        """
        if system.quadratic:
            controls = system.control.zeros()
        elif controls is None:
            controls = first_controls(system, self.starts(system, {}))
        equation = system.equation
        states = equation.starting_point(controls)
        if not self._reviewed:
            review_start(equation, states, controls)
            self._reviewed = True
        model = Model(system, states, controls)
        values = equation.values(states, controls)
        require_finite([model.states, model.residual], equation.form.data, "equation", self.assembler, values)
        if system.quadratic or self.integrals.data:
            require_finite([model.state_gradient], system.integrals.data, "objective", self.assembler, values)
        return model

    def _write_forms(self, initial: Any, objective: Objectives | None) -> set[str]:
        """Set `form` and `integrals`, and return the names that formulas have used."""
        equation = self.equation
        clock = self.assembler.clock
        received = {slot.name: slot.received for slot in self.slots}
        samples = {slot.placeholder: slot.sample for slot in self.slots}
        scope = Scope(clock.mesh, clock.times, _by_name(received), samples, reading=clock.reading)
        statement = equation.read(self.state, received.get(None, scope.meanings), scope, self.assembler)
        first_state = None if clock.times is None else read_initial(initial, equation, self.state, scope)

        self.integrals = Integrals()
        if objective is not None or not self.simulated:
            placeholders = {slot.name: slot.placeholder for slot in self.slots}
            variables = Variables(
                scope=replace(scope, meanings=_by_name(placeholders)),
                assembler=self.assembler,
                state=equation.primary(self.state),
                path=equation.primary_path,
                flux=statement.flux,
                control=placeholders.get(None, _by_name(placeholders)),
                degree=equation.degree,
                initial=first_state,
            )
            self.integrals = integrals_of(() if objective is None else objective, variables)

        loads = [slot for slot in self.slots if slot.name not in scope.named and _is_load(slot, statement)]
        self.form = statement.weak_form([Load(slot.received, slot.part) for slot in loads])
        if first_state is not None:
            self.form.initial = first_state
            self.form.data["time.initial"] = first_state, interior(clock.mesh)
            self.form.gains = gains_of(statement.gain, equation, self.state, first_state)
            self.form.finer_gains = gains_of(statement.finer_gain, equation, self.state, first_state)
        return scope.named

    def _place_controls(self, named: set[str]) -> None:
        for slot in self.slots:
            with speaking_of(slot.name):
                slot.place(self.form, self.integrals.forms)
                self.form = self.form.with_forms(slot.confined)
                self.integrals = self.integrals.with_forms(slot.confined)
        for slot in self.slots:
            with speaking_of(slot.name):
                slot.choose_space(self.form, self.integrals.forms, self.state, slot.name in named)
                if not self.simulated:
                    slot.require_optimum()

    def _system(self, coefficients: bool) -> System:
        assembler = self.assembler
        form = self.form
        data = dict(form.data)
        factors: list[SingleControl] = []
        in_forms = {}
        formula = None
        for slot in self.slots:
            with speaking_of(slot.name):
                if slot.space == "variational":
                    # It is a load, and its own place may be smaller than that of the placeholder.
                    form = replace(form, residual=forms.without(form.residual, slot.placeholder))
                if slot.space == "variational" and not coefficients:
                    factors.append(slot.formula(assembler.quadrature.fine))
                    continue
                # A simulation must integrate the kinks of a variational control as the solve that found it did.
                control = slot.nodal(assembler.quadrature.fine if self.simulated else assembler.quadrature.degree)
                factors.append(control)
                data |= {key.replace("control", slot.key, 1): datum for key, datum in control.named_data().items()}
                if not self.simulated:
                    slot.require_optimum(control)
                if slot.space == "points":
                    continue
                if slot.space != "variational":
                    in_forms[slot.placeholder] = control.expression
                    continue
                assert slot.port is not None
                form.residual -= ufl.inner(control.expression, slot.port.trace) * slot.port.part.measure
                if slot is self.single:
                    formula = slot.formula(assembler.quadrature.degree)

        def finished(form: ufl.Form) -> forms.Form:
            return assembler.quadrature.pinned(ufl.replace(form, in_forms) if is_open(form) else form)

        substitution = _Substitution(self.slots, in_forms)
        form = substitution.within_places(replace(form, data=data)).with_forms(finished).with_expressions(substitution)
        integrals = self.integrals.with_forms(finished)
        integrals.data = {key: (substitution(value), part) for key, (value, part) in integrals.data.items()}
        integrals.targets = [
            replace(target, **{name: substitution(getattr(target, name)) for name in ("variable", "value", "weight")})
            for target in integrals.targets
        ]
        whole = product(factors, assembler)
        equation = StateEquation(self.equation, form, self.state, whole.variable, assembler, self._sweeps(whole))
        return System(equation, integrals, whole, self._constraints, [slot.name for slot in self.slots], formula)

    def _sweeps(self, control: DiscreteControl) -> int:
        """About how many a Jacobian gets. An active set takes more."""
        if self.simulated:
            return SIMULATION_SWEEPS
        return KINKED_SWEEPS if control.kinked else USUAL_SOLVES

    def _check_data(self) -> None:
        assembler = self.assembler
        for key, (weight, part) in self.integrals.weights.items():
            require_positive(weight, part, key, assembler, or_zero=True)
        if assembler.quadrature.split_cells:
            for key, (value, part) in (self.form.data | self.integrals.data).items():
                if not part.on_boundary and any(isinstance(terminal, Sampled) for terminal in terminals(value)):
                    warn(part.mesh, f"{key}: a callable is interpolated across quadrature.breaks; write a jump in UFL")


class _Substitution:
    """Puts the controls into expressions that are evaluated, not integrated. One that no form holds is zero."""

    def __init__(self, slots: Sequence[Slot], expressions: Mapping[Expression, Expression]) -> None:
        self._places = {slot.placeholder: slot.part for slot in slots}
        self._expressions = expressions

    def __call__(self, value: Expression) -> Expression:
        replacements = {}
        for placeholder, part in self._places.items():
            if not depends(value, placeholder):
                continue
            zero = dolfinx.fem.Constant(part.mesh, np.zeros(placeholder.ufl_shape))
            inside = 1 if part.whole or part.on_boundary else part.indicator()
            replacements[placeholder] = inside * self._expressions.get(placeholder, zero)
        return ufl.replace(value, replacements) if replacements else value

    def within_places(self, form: WeakForm) -> WeakForm:
        """A control on facets has no values elsewhere, so data that hold one are checked on its facets alone."""
        data = dict(form.data)
        positive = dict(form.positive)
        for placeholder, facets in self._places.items():
            if facets.on_boundary:
                data |= {
                    key: (value, part & facets) for key, (value, part) in data.items() if depends(value, placeholder)
                }
                for key, entry in positive.items():
                    if depends(entry.value, placeholder):
                        positive[key] = entry._replace(part=entry.part & facets)
        return replace(form, data=data, positive=positive)


def _by_name(values: Mapping[str | None, Expression]) -> dict[str, Expression]:
    return {name: value for name, value in values.items() if name is not None}


def _is_load(slot: Slot, statement: Statement) -> bool:
    """Whether a control that no formula names is added to the equation. A written one has its single control."""
    if slot.settings.points is not None:
        return False
    if statement.written is None:
        return True
    return not depends(statement.written, slot.placeholder) and (slot.name is not None or slot.part.embedded)
