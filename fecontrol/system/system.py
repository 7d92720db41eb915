"""The discrete problem: its equation, objective, control and constraints."""

from collections.abc import Sequence
from functools import cached_property

import dolfinx
import numpy as np

from fecontrol.constraints.control import control_terms
from fecontrol.constraints.state import Constraints, state_terms
from fecontrol.constraints.terms import Term
from fecontrol.controls.base import DiscreteControl
from fecontrol.controls.product import rescaled
from fecontrol.controls.projection import SingleControl, as_single
from fecontrol.controls.variational import VariationalControl
from fecontrol.equations.discrete import StateEquation
from fecontrol.equations.shares import Share
from fecontrol.fem import forms, spaces
from fecontrol.linalg.blocks import RowwiseOperator
from fecontrol.linalg.rows import RowMap
from fecontrol.objectives.base import Integrals
from fecontrol.objectives.hessians import MappedHessian
from fecontrol.objectives.integrals import SecondDerivatives
from fecontrol.objectives.term import Hessian, HessianSum
from fecontrol.parallel import Array, summed
from fecontrol.time.assembly import Assembler
from fecontrol.time.trajectory import Trajectory
from fecontrol.time.variables import Piece, Variable


class System:
    """The parts of a problem on one mesh and one set of steps.

    Args:
        equation: The state equation.
        integrals: The objective without the control's costs, in the equation's functions.
        control: The control with its costs and bounds.
        constraints: The bounds on the state.
        names: Those of the control's factors. A single one has the name None.
        formula: If the control's unknowns are a variational control's values at the quadrature points, that control.

    Attributes:
        objective: The sum of the objective's terms.
        adjoint: The function that holds the adjoint while a form is assembled.
        quadratic: Whether the problem is its own model.
        convex_quadratic: Whether it is also known to be convex, and its objective leaves the control to its costs.
    """

    def __init__(
        self,
        equation: StateEquation,
        integrals: Integrals,
        control: DiscreteControl,
        constraints: Constraints,
        names: Sequence[str | None],
        formula: VariationalControl | None = None,
    ) -> None:
        self.equation = equation
        self.integrals = integrals
        self.control = control
        self.constraints = constraints
        self.names = list(names)
        self.formula = formula
        self.assembler: Assembler = equation.assembler
        self.objective = integrals.term(equation.state, equation.control, self.assembler)
        self.adjoint = dolfinx.fem.Function(equation.space)
        self.quadratic = equation.linear and self.objective.quadratic
        self.convex_quadratic = equation.linear and integrals.convex_quadratic

    @property
    def unknowns(self) -> int:
        """Those of state, adjoint and control. A variational control counts none, however it is solved for."""
        return 2 * self.assembler.scheme.rows * spaces.global_size(self.equation.space) + self.control.unknowns

    @property
    def factors(self) -> list[SingleControl]:
        """The single controls."""
        return [as_single(factor) for factor in self.control.factors]

    def rescale(self, changes: Sequence[float]) -> None:
        """Weight each factor anew in the norm of a control without l2, where that norm is the optimiser's choice."""
        self.control = rescaled(self.control, changes)

    def terms(self) -> list[Term]:
        """All bounds and nonsmooth costs, for a control with coefficients."""
        return control_terms(self.control, self.names) + state_terms(self.constraints, self.equation)

    def zero_states(self) -> Trajectory:
        return self.assembler.steady(np.zeros(self.equation.size))

    def norm(self, trajectory: Array) -> float:
        return self.assembler.inner(trajectory, trajectory) ** 0.5

    def control_norms(self, trajectory: Array) -> Array:
        """That of each factor's share in a trajectory of the control. They have different units."""
        squares = self.assembler.scheme.weights @ np.square(trajectory)
        return np.sqrt(
            summed(self.assembler.comm, [squares[columns].sum() for columns in self.control.variable.columns])
        )

    def averaged(self, derivative: Array) -> Array:
        """A `derivative` by the control's rows, with that by each steady factor spread evenly over time."""
        return self.control.variable.averaged(derivative, self.assembler.scheme.weights)

    def coupling(self, states: Array, controls: Array) -> RowwiseOperator | None:
        """The equation's derivative by the control. A linear equation has the same one at every point."""
        if self.equation.linear:
            return self._constant_coupling
        return self.equation.coupling(states, controls)

    def equation_curvature(self, states: Array, controls: Array, adjoints: Array, *, by_control: bool) -> Hessian:
        """The Hessian of -<z, e>, by which the Lagrangian's differs from the objective's."""
        equation = self.equation
        parts = []
        for share, derivatives in self._tested_shares:
            values = share.values(equation.values(states, controls), states)
            tested = {**values, self.adjoint: adjoints if share.scale is None else adjoints * share.scale}
            part = derivatives.at(tested, self.assembler, by_control=by_control, factors=share.factors)
            if share.reads is not None:
                beside = RowMap.picking(list(share.reads.values()), self.assembler.scheme.weights)
                part = MappedHessian(part, beside, None, (equation.size, self.control.size))
            parts.append(part)
        return HessianSum(parts)

    @cached_property
    def penalized_design(self) -> bool:
        """Whether the equation is nonlinear in the control and the objective linear in the state.

        That is how a power law drives a design to its bounds. The Gauss-Newton model then knows no curvature at all.
        """
        if self.equation.additive or not self.integrals.only_running:
            return False
        hessian = self.objective.hessian(self.equation.lifting, self.control.zeros())
        curved = any(derivatives.curved_in_control for _, derivatives in self._tested_shares)
        return hessian.state_blocks is None and curved

    @cached_property
    def _constant_coupling(self) -> RowwiseOperator | None:
        return self.equation.coupling(self.equation.lifting, self.control.zeros())

    @cached_property
    def _tested_shares(self) -> list[tuple[Share, SecondDerivatives]]:
        equation = self.equation
        result = []
        for share in equation.shares:
            state = equation.state
            if share.reads is not None:
                state = Variable([Piece(function, equation.size) for function in share.reads])
            result.append((share, SecondDerivatives(forms.action(-share.form, self.adjoint), state, equation.control)))
        return result
