"""A preconditioner for state and adjoint together, whose iteration count hardly depends on the mesh or the cost.

With the control eliminated, a Newton step solves
    [ W   -K'     ] [y]   [f]
    [ K    G / l2 ] [z] = [g],     G the mass matrix of the inactive set.
Take diagonal matrices X1 and X2, write z = p + X1 y, and subtract X2 times the second row from the first. That leaves
    R y - (K' + X2 G / l2) p = f - X2 g,     (K + G X1 / l2) y + G p / l2 = g,
with R = W - K' X1 - X2 K - X2 G X1 / l2. The preconditioner drops R, and so takes two solves with shifted equations.

Where W = a G + b K, the choice  X1 + X2 = b  and  X1 X2 = l2 a  makes R vanish. The first term comes from a tracked
state and the second from a tracked flux, and both weights are read off the matrices' diagonals, node by node. Where the
roots are not real, X1 = X2 = sqrt(l2 a). For a constant a, that is the PRESB preconditioner, whose eigenvalues lie in
[1/2, 1]: O. Axelsson and J. Karatson, Superior properties of the PRESB preconditioner for operators on two-by-two block
form with square blocks, Numerische Mathematik 146, 335-368 (2020).
"""

from functools import cached_property

import dolfinx
import numpy as np
import ufl

from fecontrol.controls.base import Projected
from fecontrol.controls.projection import as_single
from fecontrol.fem import forms
from fecontrol.fem.symbolic import Expression, derivative_order, rewritten
from fecontrol.linalg.blocks import Blocks
from fecontrol.parallel import Array, anywhere, largest, smallest
from fecontrol.system.model import Model
from fecontrol.system.system import System
from fecontrol.time.assembly import Values
from fecontrol.time.scheme import Evolution
from fecontrol.time.trajectory import Trajectory

LEAST_WEIGHT = 1e-4
"""A weight below this share of the largest counts as none."""
NEGLIGIBLE_SHIFT = 3
"""A shift of up to so many times the least eigenvalue of K costs fewer iterations than its factorisation would."""


class Weights:
    """The a and b of a model's objective, with a row for each row of the scheme in which they differ."""

    def __init__(self, model: Model) -> None:
        system = model.system
        self._system = system
        self._model = model
        blocks = model.objective_hessian.state_blocks
        mass = system.equation.mass.diagonal()
        whole = self._diagonals(blocks)
        of_state = self._diagonals(self._without_gradients(blocks)) * (mass > 0)
        self.state = self._spread(np.maximum(_quotient(of_state, mass), 0), mass > 0)
        self.flux = np.zeros_like(self.state)
        # In time, K holds the time derivative, which no flux matches.
        if system.assembler.scheme.times is None and anywhere(system.assembler.comm, whole != of_state):
            carriers = mass == 0 if system.equation.stationary.mixed else mass > 0
            ratios = _quotient(whole - of_state, abs(model.jacobian.stiffness[0].diagonal()))
            self.flux = self._spread(np.maximum(ratios, 0) * carriers, carriers)

    @property
    def everywhere(self) -> bool:
        """Whether the state or the flux is tracked in all of the domain."""
        comm = self._system.assembler.comm
        return any(smallest(comm, weight) > LEAST_WEIGHT * largest(comm, weight) for weight in (self.state, self.flux))

    def _diagonals(self, blocks: Blocks | None) -> Array:
        if blocks is None:
            return np.zeros((1, self._system.equation.size))
        rows = range(1 if blocks.constant else self._system.assembler.scheme.rows)
        return np.array([blocks[row].diagonal() for row in rows])

    def _without_gradients(self, blocks: Blocks | None) -> Blocks | None:
        system = self._system
        running = system.integrals.running
        state = system.equation.function
        if running is None or not derivative_order(running, state):
            return blocks
        hessian = forms.derivative(forms.derivative(running, state), state)
        if hessian is None:
            return None
        values = system.equation.values(self._model.states, self._model.controls)
        of_values = forms.add([rewritten(hessian, ufl.classes.Grad, _unless_of_argument)])
        return system.assembler.operators(of_values, values)

    def _spread(self, weights: Array, known: Array) -> Array:
        """Of a mixed equation's coefficients, those that are not `known` take the means of their cells."""
        if not self._system.equation.stationary.mixed:
            return weights
        cells = self._system.assembler.spatial.cells
        neighbours = cells.scatter(np.ones((cells.width, cells.count)))
        counts = cells.gather(known).sum(axis=0)
        for row in weights:
            means = cells.gather(row).sum(axis=0) / counts
            row += ~known * cells.scatter(np.tile(means, cells.width)) / neighbours
        return weights


class Matching:
    """The preconditioner for the steps of one `system`. It keeps its factorisations for as long as they serve."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._control = as_single(system.control)
        self._shift = dolfinx.fem.Function(system.equation.space)
        self._weights: tuple[object, Weights] | None = None
        self._form: ufl.Form | None = None
        self._shifted: list[Evolution] = []
        self._prepared_for: tuple[object, Array] | None = None

    def weights(self, model: Model) -> Weights:
        if self._weights is None or self._weights[0] is not model.objective_hessian.state_blocks:
            self._weights = model.objective_hessian.state_blocks, Weights(model)
        return self._weights[1]

    def prepare(self, model: Model, point: Projected, stiffness: float) -> float:
        """Factorise for the inactive set of a `point`, and return the typical size of the adjoint over the state.

        The `stiffness` is H / l2, or zero if that is not known.
        """
        comm = self._system.assembler.comm
        l2 = model.control.l2
        weights = self.weights(model)
        product = l2 * weights.state / self._control_weights
        half_gap = np.sqrt(np.maximum(weights.flux**2 / 4 - product, 0))
        larger = np.maximum(weights.flux / 2 + half_gap, np.sqrt(product))
        smaller = _quotient(product, larger)
        size = largest(comm, larger) or 1.0
        distinct = anywhere(comm, half_gap > larger / 4)
        if not distinct:
            smaller = larger
        # With a tracked flux, the stiffness is the larger shift over the least eigenvalue of K.
        unshifted = distinct and 0 < stiffness * largest(comm, smaller) / size < NEGLIGIBLE_SHIFT
        if unshifted:
            smaller = np.zeros_like(smaller)
        self._first = self._with_flux(larger, smaller)
        self._second = self._with_flux(smaller, larger)

        inactive, values = as_single(model.control).inactive(point)
        first = self._shift_blocks(larger / l2, inactive, values)
        rows = range(1 if first.constant else self._system.assembler.scheme.rows)
        diagonals = np.array([first[row].diagonal() for row in rows])
        kept = self._prepared_for
        unchanged = kept is not None and kept[0] is model.jacobian and np.array_equal(kept[1], diagonals)
        if not anywhere(comm, not unchanged):
            return size
        self._prepared_for = model.jacobian, diagonals
        # The old factors go before the new ones come.
        self._shifted = []
        self._shifted.append(self._evolution(model, first))
        if unshifted or not anywhere(comm, smaller):
            self._shifted.append(model.jacobian)
        elif distinct:
            self._shifted.append(self._evolution(model, self._shift_blocks(smaller / l2, inactive, values)))
        return size

    def adjoint_part(self, first: Array, second: Array) -> Array:
        """p, for the loads of the two rows."""
        return self._shifted[-1].solve(self._second * second - first, transpose=True)

    def completed(self, part: Array, remaining_load: Array) -> tuple[Array, Array]:
        """y and z, for the `part` p and the load g - G p / l2."""
        state = self._shifted[0].solve(remaining_load)
        return state, part + self._first * state

    def close(self) -> None:
        self._shifted = []
        self._prepared_for = None

    def _with_flux(self, own: Array, other: Array) -> Array:
        """In a mixed equation, each shift acts on the flux as minus the other one."""
        equation = self._system.equation
        if not equation.stationary.mixed:
            return own
        return np.where(equation.components.labels == 0, -other, own)

    def _evolution(self, model: Model, shift: Blocks) -> Evolution:
        return self._system.equation.shifted(model.jacobian, shift, "shifted")

    def _shift_blocks(self, shifts: Array, inactive: Expression, values: Values) -> Blocks:
        """G times the nodal `shifts`, for the indicator of the `inactive` set."""
        assembler = self._system.assembler
        if self._form is None:
            density = abs(self._system.equation.stationary.primary(self._shift))
            self._form = self._mass(density * inactive if self._control.kinked else density)
        rows = assembler.steady(shifts[0]) if len(shifts) == 1 else Trajectory.of(shifts)
        blocks = assembler.operators(self._form, {**values, self._shift: rows})
        assert blocks is not None
        return blocks

    @cached_property
    def _control_weights(self) -> Array | float:
        """The square of the control's weight at each node. Where it vanishes, any positive number serves."""
        if isinstance(self._control.weight, ufl.classes.RealValue):
            return float(self._control.weight) ** 2
        system = self._system
        squares = _quotient(system.assembler.operator(self._mass(1), {}).diagonal(), system.equation.mass.diagonal())
        greatest = largest(system.assembler.comm, squares) or 1.0
        return np.where(squares > 0, np.maximum(squares, LEAST_WEIGHT * greatest), greatest)

    def _mass(self, density: Expression) -> ufl.Form:
        equation = self._system.equation
        trial = equation.stationary.primary(ufl.TrialFunction(equation.space))
        test = equation.stationary.primary(ufl.TestFunction(equation.space))
        quadrature = self._system.assembler.quadrature
        # The rule must see the same inactive set as the variational control's own.
        degree = quadrature.fine if self._control.kinked else quadrature.degree
        assert self._control.weight is not None
        return density * self._control.weight**2 * trial * test * self._control.part.measure(degree=degree)


def _quotient(numerator: Array, denominator: Array) -> Array:
    """Zero where the `denominator` is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _unless_of_argument(gradient: Expression) -> Expression:
    """Zero for a derivative of a test or trial function."""
    return ufl.zero(*gradient.ufl_shape) if ufl.algorithms.extract_arguments(gradient) else gradient
