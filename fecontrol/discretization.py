"""Put equation, objective and control together into the discrete system."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import ufl

from fecontrol.controls import choice
from fecontrol.controls.control import Control
from fecontrol.controls.projection import DiscreteControl
from fecontrol.controls.variational import Port, VariationalControl
from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.discrete import StateEquation
from fecontrol.equations.hermite import Hermite
from fecontrol.equations.parabolic import Parabolic
from fecontrol.errors import InputError
from fecontrol.fem import forms, spaces
from fecontrol.fem.assembly import Assembler
from fecontrol.fem.checks import require_finite, require_positive
from fecontrol.fem.clock import Clock
from fecontrol.fem.data import depends, field
from fecontrol.fem.parts import locate
from fecontrol.fem.quadrature import Quadrature
from fecontrol.objectives.base import DiscreteObjective, Variables
from fecontrol.objectives.functional import integrals_of
from fecontrol.optimization.model import Model, System
from fecontrol.parallel import memory_of


class Discretization:
    """The forms are first written for a placeholder of the control, since they decide which spaces it can have."""

    def __init__(
        self,
        equation: StationaryEquation | Parabolic,
        objective: Any,
        control: Control,
        degree: int | None,
        breaks: Sequence[float],
    ) -> None:
        timed = isinstance(equation, Parabolic)
        self.equation = stationary = equation.equation if isinstance(equation, Parabolic) else equation
        self._initial, self.settings = getattr(equation, "initial", None), control.normalized()
        space, mesh, settings = stationary.space, stationary.mesh, self.settings
        clock = Clock(mesh, getattr(equation, "times", None))
        _require_memory(stationary, clock.steps)
        self.assembler = Assembler(space, clock, Quadrature.choose(space, degree, breaks), stationary.mixed)
        self.state, self.part = dolfinx.fem.Function(space, name="state"), locate(mesh, settings.on, "control.on")
        linear = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=settings.shape or None)
        self._placeholder = placeholder = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), linear))
        self.weight = ufl.as_ufl(1.0)
        if settings.weight is not None:
            self.weight = field(settings.weight, mesh, "control.weight", stationary.degree + 1)
        self.form = stationary.weak_form(
            self.state, self.weight * placeholder, ufl.TestFunction(space), self.part, self.assembler
        )
        flux = self.form.flux and self.form.flux(self.state)
        variables = Variables(mesh, stationary.primary(self.state), flux, placeholder, stationary.degree, timed)
        self.integrals = integrals_of(objective, variables)
        self.form.residual = forms.confine(self.form.residual, placeholder, self.part)
        self.integrals.running = forms.confine(self.integrals.running, placeholder, self.part)
        self._penalized = self.integrals.running is not None and depends(self.integrals.running, placeholder)
        self._check()
        self.port = None if self._penalized else Port.find(self.form.residual, placeholder, self.state, self.part)
        self.space = choice.space_name(settings, stationary, self.part, self.port)

    def system(self, *, coefficients: bool = False) -> System:
        """With `coefficients`, a variational control is given its values at the quadrature points as unknowns."""
        control: DiscreteControl
        residual, running = self.form.residual, self.integrals.running
        if self.space == "variational":
            assert self.port is not None
            residual = forms.without(residual, self._placeholder)
            if coefficients:
                control = choice.nodal_control(self.space, self.settings, self.equation, self.port.part, self.assembler)
                residual -= ufl.inner(control.expression, self.port.trace) * self.port.part.measure
            else:
                control = self.variational(self.assembler.quadrature.fine)
        else:
            control = choice.nodal_control(self.space, self.settings, self.equation, self.part, self.assembler)
            control.offset = self.form.control_offset
            for index, shape in enumerate(getattr(control, "shapes", ())):
                self.form.data[f"control.actuators[{index}]"] = shape, self.part
            residual, running = (
                form and ufl.replace(form, {self._placeholder: control.expression}) for form in (residual, running)
            )
        control.weight = self.weight
        form, integrals = replace(self.form, residual=residual), replace(self.integrals, running=running)
        equation = StateEquation(self.equation, form, self.state, control.function, self._initial, self.assembler)
        return System(equation, DiscreteObjective(integrals, self.state, self.assembler), control)

    def variational(self, quadrature_degree: int) -> VariationalControl:
        assert self.port is not None
        control = VariationalControl(self.settings, self.port, self.assembler, self.equation.degree, quadrature_degree)
        control.weight = self.weight
        return control

    def origin(self, system: System) -> Model:
        """The model at the starting state with no control, whose assembly meets all the data."""
        model = Model(system, system.equation.starting_point(), system.control.zeros())
        require_finite([model.states, model.residual], self.form.data, "equation", self.assembler)
        if system.convex_quadratic or self.integrals.data:
            require_finite([model.state_gradient], self.integrals.data, "objective", self.assembler)
        return model

    def _check(self) -> None:
        settings, assembler = self.settings, self.assembler
        kinds = {
            integral.integral_type()
            for integral in self.form.residual.integrals()
            if depends(integral, self._placeholder)
        }
        if not kinds:
            raise InputError("control: does not enter the equation anywhere on its region or boundary")
        if self.part.on_boundary and kinds != {"exterior_facet"}:
            raise InputError("control.on: is a boundary, but the equation uses the control inside the domain")
        if not self.part.on_boundary and "cell" not in kinds and "interior_facet" not in kinds:
            raise InputError("control.on: the equation uses the control on the boundary alone; name that boundary")
        boxed = settings.lower is not None and settings.upper is not None
        if not (settings.l2 or settings.l1 or settings.tv or boxed or settings.actuators or self._penalized):
            raise InputError(
                "control: needs a positive cost (l2, l1 or tv) or two bounds; otherwise there is no optimum"
            )
        if self.form.floating and not isinstance(self.equation, Hermite):
            raise InputError(
                "boundary: with Neumann data all round and no reaction, the state is not unique; "
                "add a dirichlet or robin part"
            )
        if settings.weight is not None:
            weight = self.weight
            require_finite([assembler.scalars(weight * self.part.measure, {})], {}, "control.weight", assembler)
        for key, (weight, part) in self.integrals.weights.items():
            require_positive(weight, part, key, assembler, or_zero=True)


def _require_memory(equation: StationaryEquation, steps: int) -> None:
    """Refuse at once what cannot fit. This counts only the trajectories and the cells' matrices."""
    mesh, unknowns = equation.mesh, spaces.global_size(equation.space)
    entries = mesh.topology.index_map(mesh.topology.dim).size_global * equation.space.ufl_element().dim ** 2
    needed, memory = 8 * (25 * steps * unknowns + 3 * entries), memory_of(mesh.comm)
    if needed > memory:
        key = "time.steps" if 25 * steps * unknowns > 3 * entries and steps > 1 else "mesh"
        raise InputError(
            f"{key}: {steps * unknowns:,} state unknowns need at least "
            f"{needed / 1e9:.0f} GB of memory, of {memory / 1e9:.0f} GB"
        )
    if steps * unknowns > 2**30:
        raise InputError(
            f"mesh: {steps * unknowns:,} state unknowns, and as many adjoint ones, exceed the range of 32-bit indices"
        )
