"""What every stationary equation provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import dolfinx
import numpy as np
import ufl

from fecontrol.data.symbols import Scope
from fecontrol.equations.essential import Driven, Essential
from fecontrol.equations.solvers import KeptSolvers
from fecontrol.fem.elements import raised
from fecontrol.fem.subspaces import Path
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part
from fecontrol.options import Options
from fecontrol.time.assembly import Assembler
from fecontrol.time.inertia import Gains

type Gain = Callable[[Expression, Expression], ufl.Form]
"""What is stored between an old state, the second argument, and a new one. Both are as `primary` gives them."""
type Received = Expression | Mapping[str, Expression] | None
"""A single control, or several by name, as the functions that a user writes get them."""


class Load(NamedTuple):
    """A control that no formula names, and that therefore acts as a source or as boundary data on its `part`."""

    value: Expression
    part: Part


class Positive(NamedTuple):
    """A coefficient that must be positive on a `part`, `or_zero`."""

    value: Expression
    part: Part
    or_zero: bool = False


@dataclass
class WeakForm:
    """The residual, and what else was made of the data on the way to it.

    Attributes:
        residual: That of the stationary equation.
        essential: The conditions on the state's coefficients, in rising precedence.
        data: Each datum by name, to say which one is not finite.
        positive: The coefficients whose sign depends on the state or a control, by name.
        dirichlet: The values that a built-in equation prescribes for the state, each with its place.
        flux: That of a built-in equation.
        adjoint_flux: A function of the adjoint, and of the objective's derivative with respect to the flux.
        gains: The forms of the time derivative.
        finer_gains: The same under a finer rule, if theirs is not exact.
        initial: The state at the first time.
        guess: Starts the first nonlinear solve.
        control_offset: The part of the control that is fixed by the data.
        floating: Whether the equation alone leaves a constant free, which the objective must then fix.
        null_space: The component whose mean is set to zero, since the equation is declared to leave it free.
        peclet: The cell Péclet number, if there is advection without stabilisation.
    """

    residual: ufl.Form
    essential: list[Essential | Driven]
    data: dict[str, tuple[Expression, Part]] = field(default_factory=dict)
    positive: dict[str, Positive] = field(default_factory=dict)
    dirichlet: list[tuple[Expression, Part]] = field(default_factory=list)
    flux: Expression | None = None
    adjoint_flux: Callable[[Any, Expression | None], Expression] | None = None
    gains: Gains | None = None
    finer_gains: Gains | None = None
    initial: Expression | None = None
    guess: Expression | None = None
    control_offset: Expression | None = None
    floating: bool = False
    null_space: Path | None = None
    peclet: Expression | None = None

    @property
    def driven(self) -> list[Driven]:
        return [condition for condition in self.essential if isinstance(condition, Driven)]

    @property
    def side_forms(self) -> list[ufl.Form]:
        """All forms but the residual."""
        of_time = [] if self.gains is None else [self.gains.first, self.gains.later]
        return of_time + [condition.form for condition in self.driven]

    def with_forms(self, change: Callable[[ufl.Form], Any]) -> "WeakForm":
        """A copy with each form passed through `change`."""
        essential = [
            replace(condition, form=change(condition.form)) if isinstance(condition, Driven) else condition
            for condition in self.essential
        ]
        return replace(
            self,
            residual=change(self.residual),
            essential=essential,
            gains=self.gains and self.gains.mapped(change),
            finer_gains=self.finer_gains and self.finer_gains.mapped(change),
        )

    def with_expressions(self, change: Callable[[Expression], Expression]) -> "WeakForm":
        """A copy with each expression that may hold a control passed through `change`."""
        adjoint_flux = self.adjoint_flux
        return replace(
            self,
            data={key: (change(value), part) for key, (value, part) in self.data.items()},
            positive={key: entry._replace(value=change(entry.value)) for key, entry in self.positive.items()},
            dirichlet=[(change(value), part) for value, part in self.dirichlet],
            adjoint_flux=adjoint_flux and (lambda adjoint, misfit: change(adjoint_flux(adjoint, misfit))),
            flux=None if self.flux is None else change(self.flux),
            initial=None if self.initial is None else change(self.initial),
            peclet=None if self.peclet is None else change(self.peclet),
        )


@dataclass(frozen=True)
class Statement:
    """An equation whose data have been read. Which controls are loads is known only once the objective is read too.

    Attributes:
        weak_form: Returns the stationary form with these loads.
        flux: That of a built-in equation.
        written: The residual, if the user wrote it.
        gain: The form of the time derivative, in time.
        finer_gain: The same under a finer rule, if its own is not exact.
    """

    weak_form: Callable[[Sequence[Load]], WeakForm]
    flux: Expression | None = None
    written: ufl.Form | None = None
    gain: Gain | None = None
    finer_gain: Gain | None = None


class StationaryEquation(Options, ABC):
    """An equation on a `space`, whose state has this `degree`. The class attributes declare what it offers."""

    _fixed = ("mesh", "space", "degree")

    mesh: dolfinx.mesh.Mesh
    space: dolfinx.fem.FunctionSpace
    degree: int
    factorizations: KeptSolvers
    elliptic = True
    """Scalar and of second order, so that Cholesky and multigrid apply."""
    mixed = False
    """The unknowns are a Raviart-Thomas flux and a discontinuous state."""
    norms: ClassVar[tuple[str, ...]] = ("H1",)
    """The Sobolev norms that the state's space has."""
    evolves = True
    """A time derivative can be added."""
    defines_control = False
    """The control is read off the state, so it has no space of its own, and the objective alone may fix a constant."""
    has_nodal_derivative = False
    """The state's derivative has a value at each node, which can be bounded."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, degree: int) -> None:
        self.space = space
        self.mesh = space.mesh
        self.degree = degree
        self.factorizations = {}

    @abstractmethod
    def read(self, state: dolfinx.fem.Function, control: Received, scope: Scope, assembler: Assembler) -> Statement:
        """Read the data for a function that holds the `state`. The `scope` says what the symbols in them mean."""

    def restated(self, mesh: dolfinx.mesh.Mesh, *, enriched: bool = False) -> Self:
        """The same equation on its `mesh` or on one that descends from it, and with one more degree if `enriched`."""
        element = raised(self.space.ufl_element()) if enriched else self.space.ufl_element()
        result = copy.copy(self)
        # Users cannot assign to these.
        space = dolfinx.fem.functionspace(mesh, element)
        vars(result).update(space=space, mesh=mesh, degree=self.degree + enriched, factorizations={})
        return result

    @property
    def primary_path(self) -> Path:
        """The component of the space that holds the state y."""
        return (1,) if self.mixed else ()

    def primary(self, unknowns: Any) -> Expression:
        """The state y among the unknowns."""
        return ufl.split(unknowns)[1] if self.mixed else unknowns

    def unknowns_for(self, state: Expression) -> Expression:
        """Unknowns whose `primary` is this state."""
        if not self.mixed:
            return state
        no_flux = dolfinx.fem.Constant(self.mesh, np.zeros(self.mesh.geometry.dim))
        return ufl.as_vector([*no_flux, state])

    def bounded_element(self) -> Any:
        """The element at whose nodes, or on whose cells, the state's bounds hold."""
        return self.space.ufl_element()

    def mass(self, state: Expression, test: Any) -> ufl.Form:
        """The L2 product, for a `state` as `primary` gives it."""
        return ufl.inner(state, self.primary(test)) * ufl.dx(self.mesh)
