"""One control of a problem, from the user's options to the discrete control.

The forms are first written for a placeholder, since they decide which place and which spaces it can have.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real

import dolfinx
import numpy as np
import ufl

from fecontrol.controls import choice
from fecontrol.controls.control import Control
from fecontrol.controls.limits import IntegralBounds, pointwise_bounds
from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.port import Port
from fecontrol.controls.projection import Definition
from fecontrol.controls.usage import Usage, facets_of, holding, require_used_in_place
from fecontrol.controls.variational import VariationalControl
from fecontrol.data.checks import require_finite
from fecontrol.data.conversion import read_data
from fecontrol.data.symbols import STATE, placeholder
from fecontrol.equations.base import StationaryEquation, WeakForm
from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.places import locate
from fecontrol.fem.symbolic import Expression
from fecontrol.parallel import anywhere
from fecontrol.time.assembly import Assembler
from fecontrol.time.terminals import timed_terminals

type Controls = Control | Mapping[str, Control]
"""One control, or several by name."""

NO_OPTIMUM = "control: needs a positive cost (l2, l1 or tv) or two finite bounds; otherwise there is no optimum"


def named_controls(controls: object) -> dict[str | None, Control]:
    """The user's `controls` by name. A single one has the name None."""
    if isinstance(controls, Control):
        return {None: controls}
    if not isinstance(controls, Mapping):
        raise InputError(f"control: expected Control, not {type(controls).__name__}; several go into a dict by name")
    for name, control in controls.items():
        if not isinstance(name, str) or not name.isidentifier() or name == STATE:
            raise InputError(
                f"controls: {name!r:.60} cannot be a name; use letters, digits and underscores, but not 'state'"
            )
        if not isinstance(control, Control):
            raise InputError(f"controls.{name}: expected Control, not {type(control).__name__}")
    return dict(controls)


def key_of(name: str | None) -> str:
    """What messages call the control of this `name`."""
    return "control" if name is None else f"controls.{name}"


@contextmanager
def speaking_of(name: str | None) -> Iterator[None]:
    """Let the complaints of a block about "control" name the one that they are about."""
    try:
        yield
    except InputError as error:
        if name is None:
            raise
        raise InputError(re.sub(r"\bcontrol(?=:|\.\w)", key_of(name), str(error))) from error.__cause__


class Slot:
    """The `control` of this `name` in an `equation`. Call `place` and then `choose_space` once the forms are written.

    Attributes:
        key: What messages call it.
        settings: A checked copy of the control.
        assembler: That of its own rows.
        placeholder: What the forms hold in its place.
        received: The same as the equation gets it.
        part: Where it acts.
        port: How it loads the equation, or None if it does more than that.
        space: The name of its space.
        rule: The degree of the rule at whose points it has its values, if it is variational and has any.
    """

    port: Port | None
    space: str

    def __init__(self, name: str | None, control: Control, equation: StationaryEquation, timed: Assembler) -> None:
        self.name = name
        self.key = key_of(name)
        self.settings = settings = control.normalized()
        self.assembler = choice.own_assembler(settings, timed)
        self.part = locate(timed.mesh, settings.on, "control.on")
        self.placeholder = placeholder(timed.mesh, settings.shape)
        self.rule: int | None = None
        self._equation = equation
        self._timed = timed
        if settings.couples_steps and timed.scheme.rows < 2:
            option = "rate_l2" if settings.rate is None else "rate"
            raise InputError(f"control.{option}: a rate of change needs two or more time steps")
        self._weight = ufl.as_ufl(1.0)
        if settings.weight is not None:
            self._weight = read_data(settings.weight, timed.clock, "control.weight", equation.degree + 1)
            require_finite([timed.scalars(self._weight * self.part.measure, {})], {}, "control.weight", timed)
        self.received = self._weight * self.placeholder

    @property
    def sample(self) -> Expression:
        """A constant of about the first value: the start if that is a number, or else one, within numeric bounds."""
        settings = self.settings
        numbers = [settings.start, settings.lower, settings.upper]
        start, lower, upper = (
            float(given) if isinstance(given, Real) else default
            for given, default in zip(numbers, (1.0, -np.inf, np.inf), strict=True)
        )
        return dolfinx.fem.Constant(self._timed.mesh, np.full(settings.shape, np.clip(start, lower, upper)))

    def place(self, form: WeakForm, objective: Sequence[ufl.Form]) -> None:
        """Check where the equation's `form` and the `objective` use it. A named one may take its place from them."""
        settings = self.settings
        all_forms = [form.residual, *form.side_forms]
        of_equation = holding(all_forms, self.placeholder)
        of_objective = holding(objective, self.placeholder)
        if settings.points is not None and (of_equation or of_objective):
            raise InputError("control.points: point sources have no value that a formula or a form could use")
        if self.name is not None and settings.on is None:
            self.part = facets_of([*of_equation, *of_objective], self.part) or self.part
        require_used_in_place(of_equation, of_objective, self.part, uniform=settings.space == "scalar")
        nodal_forms = [condition.form for condition in form.driven]
        self._usage = Usage.find([*all_forms, *objective], nodal_forms, self.placeholder)

    def confined(self, form: ufl.Form) -> forms.Form:
        """A form in which it is zero outside its place, and on facets varies along them alone."""
        confined = forms.confine(form, self.placeholder, self.part)
        if self.part.on_boundary and self._usage.order and not self.settings.has_amplitudes:
            return forms.along_facets(confined, self.placeholder)
        return confined

    def choose_space(self, form: WeakForm, objective: Sequence[ufl.Form], state: Expression, named: bool) -> None:
        """The forms have been `confined`. It is `named` if a formula holds its symbol, and is otherwise a load."""
        settings = self.settings
        self._penalized = bool(holding(objective, self.placeholder))
        enters = settings.points is not None or holding([form.residual, *form.side_forms], self.placeholder)
        if not enters and not (named and self._penalized):
            raise InputError("control: does not enter the equation anywhere on its region or boundary")
        if named and self._equation.defines_control:
            raise InputError("control: with the hermite method u is -y'' - f, so no formula can name it")
        self.port = self._find_port(form, state)
        self.space = choice.space_name(settings, self._equation, self.part, self.port, self._usage)

        with self.in_its_own_time():
            reference = None
            if settings.reference is not None and not settings.has_amplitudes:
                degree = max(self._equation.degree, choice.DEGREES.get(self.space, 0)) + 2
                reference = read_data(
                    settings.reference, self.assembler.clock, "control.reference", degree, settings.shape
                )
                square = self.assembler.scalars(ufl.inner(reference, reference) * self.part.measure, {})
                require_finite([square], {}, "control.reference", self.assembler)
            integrals = IntegralBounds.read(settings, self.assembler)
            self._definition = Definition(
                settings, integrals, self._source_weight(named), form.control_offset, reference
            )
            # A solution may ask for the variational control much later, so its bounds are read now.
            self._bounds = {}
            if self.port is not None and self.space in ("variational", "constant"):
                self._bounds = pointwise_bounds(settings, self.assembler, max(self._equation.degree, 1))

    def require_optimum(self, control: NodalControl | None = None) -> None:
        """Refuse a field without a cost that has room to run away, by its options or as a discrete `control`."""
        settings = self.settings
        costs = (settings.l2, settings.l1, settings.tv, settings.h1, settings.rate_l2)
        if settings.reference is not None and not (settings.l2 or settings.h1):
            raise InputError("control.reference: has no effect without control.l2 or control.h1")
        if any(costs) or settings.has_amplitudes or self._penalized:
            return
        unbounded = settings.lower is None or settings.upper is None
        if unbounded or (control is not None and anywhere(self._timed.comm, np.isinf([control.lower, control.upper]))):
            raise InputError(NO_OPTIMUM)

    def expect_number(self) -> None:
        """It will be given one number, which a value in each cell holds as well as one at each quadrature point."""
        if self.space == "variational":
            self.space = "constant"

    def nodal(self, quadrature_degree: int) -> NodalControl:
        """The control with coefficients. Those of a variational one are its values at the points of this rule.

        A `rule` that has been set before stays.
        """
        if self.rule is None:
            self.rule = quadrature_degree
        part = self.port.part if self.port is not None and self.space == "variational" else self.part
        with self.in_its_own_time():
            return choice.nodal_control(
                self.space, self._definition, self._equation, part, self._usage, self._timed, self.rule
            )

    def formula_builder(self, quadrature_degree: int) -> Callable[[], VariationalControl]:
        """A function that returns the variational control with this rule for its kinks. It keeps no system alive."""
        assert self.port is not None
        arguments = (self._definition, self._bounds, self.port, self.assembler, self._equation.degree)
        return partial(VariationalControl, *arguments, quadrature_degree)

    def formula(self, quadrature_degree: int) -> VariationalControl:
        with self.in_its_own_time():
            return self.formula_builder(quadrature_degree)()

    @contextmanager
    def in_its_own_time(self) -> Iterator[None]:
        """The data of a steady control are read without time, and a complaint about that should say why."""
        try:
            yield
        except InputError as error:
            if self.assembler is self._timed or "the equation is stationary" not in str(error):
                raise
            raise InputError("control.steady: its bounds, reference and start cannot depend on time") from None

    def _find_port(self, form: WeakForm, state: Expression) -> Port | None:
        if self._penalized or self.settings.has_amplitudes or holding(form.side_forms, self.placeholder):
            return None
        # A discontinuous adjoint has two traces on an interface, of which the control cannot be both.
        if self.part.embedded and self._equation.mixed:
            return None
        port = Port.find(form.residual, self.placeholder, state, self.part)
        if port is not None and self.assembler is not self._timed and timed_terminals(port.trace):
            return None
        return port

    def _source_weight(self, named: bool) -> Expression | None:
        """The factor with which it is a source in the cells of a built-in equation, if it is nothing else."""
        equation = self._equation
        if self.part.on_boundary or self.settings.has_amplitudes or not equation.elliptic:
            return None
        if not named:
            return self._weight
        if self.port is None or self.port.part is not self.part:
            return None
        one = equation.unknowns_for(dolfinx.fem.Constant(equation.mesh, 1.0))
        return ufl.replace(self.port.trace, {ufl.TestFunction(equation.space): one})
