"""What an objective provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import dolfinx
import ufl

from fecontrol.data.symbols import Scope
from fecontrol.fem import forms
from fecontrol.fem.forms import Form
from fecontrol.fem.subspaces import Path
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part
from fecontrol.objectives.integrals import FinalIntegral, RunningIntegral
from fecontrol.objectives.readings import Fit
from fecontrol.objectives.term import ObjectiveTerm, TermSum
from fecontrol.options import Options
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler
from fecontrol.time.variables import Variable

type FormChange = Callable[[ufl.Form], Form]


@dataclass(frozen=True)
class Variables:
    """What an objective is written for.

    Attributes:
        scope: Knows the controls by name.
        assembler: That of the equation's unknowns.
        state: The state y among those.
        path: The component of their space that y is.
        flux: That of a built-in equation.
        control: The control, or several by name.
        degree: That of the state.
        initial: The state at the first time, in time.
    """

    scope: Scope
    assembler: Assembler
    state: Expression
    path: Path
    flux: Expression | None
    control: Expression | Mapping[str, Expression]
    degree: int
    initial: Expression | None

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.scope.mesh

    @property
    def timed(self) -> bool:
        return self.scope.times is not None


class Summand(ABC):
    """A part of the objective, which the summary lists under its `name`."""

    name: str

    @property
    def has_sensors(self) -> bool:
        return False

    @abstractmethod
    def term(self, state: Variable, control: Variable, assembler: Assembler) -> ObjectiveTerm: ...

    @property
    def forms(self) -> list[ufl.Form]:
        return []

    def with_forms(self, change: FormChange) -> "Summand":
        """A copy with each of its `forms` passed through `change`."""
        return self

    def fits(self, states: Array) -> list[Fit]:
        """What its sensors, if it has any, read of these `states`."""
        return []


@dataclass(frozen=True)
class Target:
    """The `value` that the `variable` of this `name` is to have on a `part`, with a `weight`."""

    name: str
    variable: Expression
    value: Expression
    weight: Expression
    part: Part


@dataclass
class Integral(Summand):
    """A `form` that is integrated over time, or is taken at the `final` time."""

    name: str
    form: Form
    final: bool = False

    def term(self, state: Variable, control: Variable, assembler: Assembler) -> ObjectiveTerm:
        if self.form is None:
            return TermSum([])
        return (FinalIntegral if self.final else RunningIntegral)(self.form, state, control, assembler)

    @property
    def forms(self) -> list[ufl.Form]:
        return [] if self.form is None else [self.form]

    def with_forms(self, change: FormChange) -> "Integral":
        return self if self.form is None else replace(self, form=change(self.form))


@dataclass
class Integrals:
    """An objective as the sum of its `summands`.

    Attributes:
        data: Each datum by name, to say which one is not finite.
        weights: Factors that must not be negative.
        targets: What is tracked, for pictures.
        flux_misfit: The derivative of the integrand by the flux.
        convex_quadratic: Whether it is known to be so in the state, and leaves out the controls.
    """

    summands: list[Summand] = field(default_factory=list)
    data: dict[str, tuple[Expression, Part]] = field(default_factory=dict)
    weights: dict[str, tuple[Expression, Part]] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)
    flux_misfit: Expression | None = None
    convex_quadratic: bool = False

    @property
    def running(self) -> Form:
        """The sum of the integrals over time."""
        return self._sum(final=False)

    @property
    def only_running(self) -> bool:
        return all(isinstance(summand, Integral) and not summand.final for summand in self.summands)

    @property
    def forms(self) -> list[ufl.Form]:
        return [form for summand in self.summands for form in summand.forms]

    def with_forms(self, change: FormChange) -> "Integrals":
        return replace(self, summands=[summand.with_forms(change) for summand in self.summands])

    def term(self, state: Variable, control: Variable, assembler: Assembler) -> ObjectiveTerm:
        """The discrete objective. Integrals of one kind share their kernels."""
        merged = [Integral("", self._sum(final), final) for final in (False, True)]
        summands = [summand for summand in merged if summand.forms]
        others = [summand for summand in self.summands if not isinstance(summand, Integral)]
        return TermSum([summand.term(state, control, assembler) for summand in [*summands, *others]])

    @property
    def has_sensors(self) -> bool:
        return any(summand.has_sensors for summand in self.summands)

    def fits(self, states: Array) -> list[Fit]:
        return [fit for summand in self.summands for fit in summand.fits(states)]

    def _sum(self, final: bool) -> Form:
        integrals = [summand for summand in self.summands if isinstance(summand, Integral)]
        return forms.add(integral.form for integral in integrals if integral.final == final)


class Objective(Options, ABC):
    @abstractmethod
    def integrals(self, variables: Variables) -> Integrals: ...
