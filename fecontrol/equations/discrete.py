"""The discrete state equation e(y, u) = 0 over the whole time span: its residual, its Jacobian and its solution.

The time scheme adds M y_t to the stationary residual F(y, u) of each of its rows.
"""

from collections.abc import Callable
from functools import cached_property

import dolfinx
import numpy as np
import ufl

from fecontrol import progress
from fecontrol.data.checks import require_positive
from fecontrol.equations.affine import SplitResidual
from fecontrol.equations.base import StationaryEquation, WeakForm
from fecontrol.equations.components import components_of, nodal_components
from fecontrol.equations.essential import Driven, Essential
from fecontrol.equations.replaced import FreeConstant, ReplacedRows, WithReplacedRows
from fecontrol.equations.shares import Share
from fecontrol.equations.solvers import SolverFactory
from fecontrol.equations.storage import Storage
from fecontrol.errors import ConvergenceError, InputError
from fecontrol.fem import forms, spaces
from fecontrol.fem.symbolic import Expression
from fecontrol.linalg.blocks import Blocks, RowwiseOperator, Scaled, Sum
from fecontrol.linalg.components import Components
from fecontrol.linalg.matrices import diagonal_matrix, from_entries
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.parallel import Array, anywhere, largest, smallest
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.scheme import Evolution, Factorize, NonlinearRows
from fecontrol.time.trajectory import Trajectory
from fecontrol.time.variables import Variable, tiled

MOST_KEPT_BLOCKS = 8
"""A linear equation keeps its solvers for the next solve only if it has no more distinct step lengths than this."""


class StateEquation:
    """An equation on its space and its time steps.

    Args:
        stationary: The equation as the user stated it.
        form: Its forms, in the functions `state` and those of `control`.
        state: The function that holds the state while a form is assembled.
        control: The control's pieces. Those that are loads are subtracted from the residual.
        assembler: Knows the time scheme and the quadrature.
        sweeps: About how many the linear solvers should expect.

    Attributes:
        size: The number of the state's coefficients that this rank owns.
        fixed: Marks those that boundary conditions prescribe.
        driven: Marks those that a control prescribes. They count as free, and their rows say so.
        free: Is one for those that are not fixed, and zero for those that are.
        free_constant: The one that the equation is declared to leave open, if any.
        storage: What stands under the time derivative, if there is one.
        shares: The forms of the residual that have second derivatives, or derivatives by the control.
        constant_jacobian: Whether the derivative by the state is the same at every point.
        additive: Whether no derivative depends on the control, which is then a load.
        linear: Whether both of these hold.
        solves: The number of sweeps and nonlinear solves so far.
        complaints: What was `unphysical` in each state that `solve` has rejected.
    """

    def __init__(
        self,
        stationary: StationaryEquation,
        form: WeakForm,
        state: dolfinx.fem.Function,
        control: Variable,
        assembler: Assembler,
        sweeps: int,
    ) -> None:
        self.stationary = stationary
        self.form = form
        self.function = state
        self.state = Variable.of(state)
        self.control = control
        self.assembler = assembler
        self.space = stationary.space
        self.size = spaces.owned_size(self.space)
        self.solves = 0
        self.complaints: list[str] = []
        self._scheme = assembler.scheme
        self._jacobian: Evolution | None = None
        self._jacobian_controls: Array | None = None
        self._stiffness_form = forms.derivative(form.residual, state)
        self.storage = None if form.gains is None else Storage(form.gains, state, control, assembler)

        self._divide_coefficients()
        kept = None if self._replaced is None else self._replaced.kept
        self.shares = [Share(form.residual, control, scale=kept), *self._driving]
        slopes = [self._stiffness_form]
        if self.storage is not None:
            self.shares += self.storage.shares(kept)
            slopes += self.storage.derivatives
        self._affine = not any(map(self.state.occurs_in, slopes)) and (self.storage is None or self.storage.affine)
        self.constant_jacobian = self._affine and not any(map(control.occurs_in, slopes))
        couplings = [coupling for share in self.shares for coupling in share.by_control]
        self.additive = not any(map(control.occurs_in, slopes + couplings))
        self.linear = self.constant_jacobian and self.additive
        self.solvers = SolverFactory(assembler, self._unsolved, stationary.elliptic, stationary.factorizations, sweeps)

    @cached_property
    def mass(self) -> Operator:
        """The matrix of the state's L2 product."""
        trial = self.stationary.primary(ufl.TrialFunction(self.space))
        return self.assembler.operator(self.stationary.mass(trial, ufl.TestFunction(self.space)), {})

    @cached_property
    def components(self) -> Components:
        """Replaced rows have other units than their fields, so the driven ones make components of their own."""
        fields = self._fields
        if self._replaced is None:
            return fields
        labels = np.where(self.driven, fields.labels + fields.count, np.where(self._replaced.rows, -1, fields.labels))
        return Components(labels, fields.count * (2 if self._driving else 1), self._scheme.weights, fields.comm)

    @cached_property
    def lifting(self) -> Trajectory:
        """The trajectory that is zero but for the essential boundary values."""
        return self.constrained(self.assembler.steady(np.zeros(self.size)))

    def constrained(self, states: Array) -> Trajectory:
        """`states` with the essential boundary values put in."""

        def put_in(rows: Array, *boundary_values: Array) -> Array:
            result = np.array(rows)
            for condition, values in zip(self._essential, boundary_values, strict=True):
                result[:, condition.fixed] = values
            result[:, self.driven] = rows[:, self.driven]
            return result

        return Trajectory.of(states).map(put_in, *self._boundary_values)

    def starting_point(self, controls: Array) -> Trajectory:
        """The start of the first nonlinear solve: the guess, the initial value, or the boundary values' level."""
        if self.constant_jacobian:
            return self.lifting
        guess = self.form.guess
        if guess is None and self.form.initial is not None:
            guess = self.stationary.unknowns_for(self.form.initial)
        start = self._boundary_level() if guess is None else self.interpolator(guess, self.control.values(controls))()
        return self._with_driven(self.constrained(self.assembler.steady(start)), controls)

    def interpolator(self, value: Expression, values: Values | None = None) -> Callable[[], Array]:
        """A function that returns the coefficients of the interpolant of `value`, as it is at the time of the call."""
        function = dolfinx.fem.Function(self.space)
        targets = [function]
        shares = [value]
        if self.space.ufl_element().is_mixed:
            targets = function.split()
            shares = [ufl.replace(share, {function: value}) for share in ufl.split(function)]
        kernels = [
            self.assembler.sampler(share, target.function_space.element.interpolation_points)
            for target, share in zip(targets, shares, strict=True)
        ]

        def interpolate() -> Array:
            for target, kernel in zip(targets, kernels, strict=True):
                target.interpolate(self.assembler.load(kernel, values or {}, 0))
            return spaces.owned(function).copy()

        return interpolate

    def values(self, states: Array, controls: Array) -> Values:
        return {self.function: states, **self.control.values(controls)}

    def residual(self, states: Array, controls: Array) -> Array:
        result = self.balance(states, controls)
        if self._replaced is not None:
            result *= self._replaced.kept
            result += self._replaced.condition.apply(states) - self._driven_values(controls)
        result *= self.free
        return result

    def balance(self, states: Array, controls: Array) -> Array:
        """The residual with all its rows, before any is fixed or replaced."""
        result = np.array(self.assembler.vectors(self.form.residual, self.values(states, controls)))
        self._subtract_loads(result, controls)
        if self.storage is not None:
            result += self.storage.inertia(controls).rate(states)
        return result

    def jacobian(self, states: Array, controls: Array) -> Evolution:
        """The derivative with respect to the state, which is factorised when it is first solved with."""
        if self._jacobian is not None and (self.constant_jacobian or self._same_coefficients(controls)):
            return self._jacobian
        stiffness = self._stiffness(self.values(states, controls))
        masses = None if self.storage is None else self.storage.inertia(controls).masses(states)
        alike = stiffness.constant and (masses is None or masses.constant)
        lasting = (
            self.constant_jacobian
            and alike
            and len(set(self._scheme.weights[:: self._scheme.stages])) <= MOST_KEPT_BLOCKS
        )
        factorize = self.solvers.reused if lasting else self._factorization("pde")
        self._jacobian = self._scheme.evolution(stiffness, masses, factorize, self._count)
        if self._replaced is not None:
            self._jacobian = WithReplacedRows(self._jacobian, self._replaced)
        if self._sweeps:
            self._jacobian_controls = np.array(controls)
        return self._jacobian

    def shifted(self, jacobian: Evolution, shift: Blocks, name: str) -> Evolution:
        """A `jacobian` with a `shift` added to its stiffness, and with solvers of that `name`."""
        return jacobian.shifted(shift, self._factorization(name))

    def coupling(self, states: Array, controls: Array) -> RowwiseOperator | None:
        """The derivative with respect to the control, or None if the control is a single load vector."""
        pieces = self.control.pieces
        if len(pieces) == 1 and pieces[0].function is None and not pieces[0].steady and self._replaced is None:
            return None
        values = self.values(states, controls)
        of_shares = [share.couplings(share.values(values, states), self.assembler) for share in self.shares]
        tiles = [Sum.of(terms) for terms in zip(self._load_couplings, *of_shares, strict=True)]
        return tiled([tiles], self.state, self.control) or self._no_coupling

    def solve(self, controls: Array, guess: Array) -> Array:
        """The state for `controls`. Raises ConvergenceError where there is none to be found."""
        if self.constant_jacobian or self._sweeps:
            states = guess - self.jacobian(guess, controls).solve(self.residual(guess, controls))
            if anywhere(self.assembler.comm, ~np.isfinite(states)):
                raise ConvergenceError("the state is not finite")
        else:
            states = self._march(controls, guess)
        complaint = self.unphysical(states, controls)
        if complaint is not None:
            self.complaints.append(complaint)
            raise ConvergenceError(complaint)
        return states

    def unphysical(self, states: Array, controls: Array) -> str | None:
        """A complaint about a coefficient that must be positive and is not at this point, or None."""
        values = self.values(states, controls)
        try:
            for key, (value, part, or_zero) in self.form.positive.items():
                require_positive(value, part, key, self.assembler, or_zero=or_zero, values=values)
        except InputError as error:
            return str(error)
        return None

    def shown_adjoints(self, adjoints: Array) -> Array:
        """The adjoint as a field. Its entries in replaced rows are multipliers of another kind."""
        if self._replaced is None:
            return adjoints
        field = adjoints * self._replaced.kept
        return field if self.free_constant is None else self.free_constant.removed(field)

    def release(self) -> None:
        """Drop the Jacobian and the solvers of earlier solves, without waiting for the garbage collector."""
        self._jacobian = None
        self.solvers.release()

    def _stiffness(self, values: Values) -> Blocks:
        if not self.state.occurs_in(self._stiffness_form) or Trajectory.of(values[self.function]).steady:
            blocks = self.assembler.operators(self._stiffness_form, values)
            assert blocks is not None
            return blocks
        split = self._split
        return Blocks(lambda row: split.stiffness(values, row), constant=self._scheme.rows == 1)

    @cached_property
    def _split(self) -> SplitResidual:
        return SplitResidual(self.form.residual, self.function, self.control, self.assembler)

    def _count(self) -> None:
        self.solves += 1
        progress.report(f"{self.solves} PDE solves")

    def _march(self, controls: Array, guess: Array) -> Array:
        self._count()
        # An earlier factorisation serves for as long as it makes Newton's method contract fast.
        earlier = None if self._jacobian is None else self._jacobian.first_block()
        inertia = None if self.storage is None else self.storage.inertia(controls)
        guess = self._with_driven(guess, controls)
        states = self._scheme.march(self._nonlinear_rows(controls), inertia, guess, earlier)
        return states if self.free_constant is None else self.free_constant.removed(states)

    def _factorization(self, name: str) -> Factorize:
        solvers = self.solvers
        return lambda block, shift, steps: solvers.factorize(block, name, steps)

    @property
    def _sweeps(self) -> bool:
        """Whether controls are coefficients of a linear equation in time, where a sweep beats Newton in each row."""
        return self._affine and not self.constant_jacobian and self.storage is not None

    def _same_coefficients(self, controls: Array) -> bool:
        return self._sweeps and not anywhere(self.assembler.comm, controls != self._jacobian_controls)

    def _divide_coefficients(self) -> None:
        """Find those that are fixed, driven or pinned. Where conditions meet, the later one holds."""
        conditions = self.form.essential
        owners = np.full(self.size, -1)
        for index, condition in enumerate(conditions):
            owners[condition.fixed] = index
        self._essential = [condition for condition in conditions if isinstance(condition, Essential)]
        self._driving = []
        self.driven = np.zeros(self.size, dtype=bool)
        for index, condition in enumerate(conditions):
            if isinstance(condition, Driven):
                scale = np.divide(-1, condition.weights, out=np.zeros(self.size), where=owners == index)
                self._driving.append(Share(condition.form, self.control, scale=scale))
                self.driven |= owners == index
        self.fixed = (owners >= 0) & ~self.driven
        self.free = (~self.fixed).astype(float)

        self.free_constant = None
        if self.form.null_space is not None:
            self.free_constant = FreeConstant(self.form.null_space, self.assembler)
            if anywhere(self.assembler.comm, self.free_constant.mode * (owners >= 0)):
                raise InputError("equation.null_space: a boundary condition already fixes this component")
        self._replaced = None
        self._unsolved = self.fixed
        if self._driving or self.free_constant is not None:
            self._replaced = ReplacedRows(self.driven, self.free_constant, self.assembler)
            self._unsolved = self.fixed | self._replaced.rows

    def _driven_values(self, controls: Array) -> Trajectory:
        values = self.control.values(controls)
        result = self.assembler.steady(np.zeros(self.size))
        for share in self._driving:
            assert share.scale is not None
            negative = self.assembler.vectors(share.form, values).map(np.multiply, self.assembler.steady(share.scale))
            result = result.map(np.subtract, negative)
        return result

    def _with_driven(self, states: Array, controls: Array) -> Trajectory:
        if not self._driving:
            return Trajectory.of(states)

        def put_in(rows: Array, values: Array) -> Array:
            return np.where(self.driven, values, rows)

        return Trajectory.of(states).map(put_in, self._driven_values(controls))

    def _nonlinear_rows(self, controls: Array) -> NonlinearRows:
        assembler = self.assembler

        def residual(state: Array, row: int) -> Array:
            result = self._split.vector(self.values(assembler.steady(state), controls), row)
            self._subtract_loads(result, controls[row])
            return result

        def stiffness(state: Array, row: int) -> Operator:
            return self._split.stiffness(self.values(assembler.steady(state), controls), row)

        return NonlinearRows(residual, stiffness, self.solvers.factorize, self._unsolved, self._fields)

    def _subtract_loads(self, residual: Array, controls: Array) -> None:
        """Those that no form holds, in one row or in all."""
        for piece, columns in zip(self.control.pieces, self.control.columns, strict=True):
            if piece.function is None:
                residual -= controls[..., columns]
            elif piece.load is not None:
                residual -= piece.load.apply(controls[..., columns])

    @cached_property
    def _load_couplings(self) -> list[RowwiseOperator | None]:
        """For each piece of the control, the derivative of what `_subtract_loads` does."""
        scale = -(np.ones(self.size) if self._replaced is None else self._replaced.kept)
        result: list[RowwiseOperator | None] = []
        for piece in self.control.pieces:
            load = piece.load
            if piece.function is None:
                load = SparseOperator(diagonal_matrix(np.ones(self.size), self.assembler.comm))
            result.append(None if load is None else Scaled(Blocks.repeating(load), scale))
        return result

    @cached_property
    def _no_coupling(self) -> RowwiseOperator:
        """That of controls which enter the objective alone."""
        nothing = np.zeros(0, dtype=int)
        shape = (self.size, self.control.size)
        return Blocks.repeating(SparseOperator(from_entries(nothing, nothing, nothing, shape, self.assembler.comm)))

    @cached_property
    def _fields(self) -> Components:
        return components_of(self.space, self.assembler)

    @cached_property
    def _boundary_values(self) -> list[Trajectory]:
        return [Trajectory.of(condition.values(self.assembler)) for condition in self._essential]

    def _boundary_level(self) -> Array:
        """Each nodal component at the constant nearest zero within the range of its boundary values.

        Temperatures in kelvin thus start near their solution, as those in degrees Celsius do at zero.
        """
        components = self._fields
        levels = np.zeros(components.count)
        for index, nodal in enumerate(nodal_components(self.space.ufl_element())):
            values = self.lifting[0, self.fixed & (components.labels == index)]
            lowest = smallest(components.comm, values)
            highest = largest(components.comm, values)
            if nodal and lowest <= highest:
                levels[index] = np.clip(0.0, lowest, highest)
        return levels[components.labels]
