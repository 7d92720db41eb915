"""The Newton system of the interior point method, with state and adjoint eliminated by sweeps.

With the response S = inv(K) B of the state, and the stiffness D of each term L on the state, what is left is

    [ Q + S' (W + L'DL) S    F' ] [u]
    [ F                     -C  ] [m]

for the control's costs and barriers Q, and the rows F of the dense terms with their compliances C and multipliers m.
Each rank holds its own unknowns of the vector (u, m), and the first rank all of m.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fecontrol.constraints.terms import Term
from fecontrol.controls.base import with_coefficients
from fecontrol.linalg.matrices import block_diagonal, matrix_sum
from fecontrol.linalg.operators import SparseOperator
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.steps.newton_system import Border, NewtonSystem, Stiffnesses
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.system import System


@dataclass
class Response:
    """A `vector` (u, m) with its changes of state and adjoint, and its `image` under the matrix."""

    vector: Array
    states: Array
    adjoints: Array
    image: Array

    def add(self, factor: float, other: "Response") -> None:
        self.vector += factor * other.vector
        self.states += factor * other.states
        self.adjoints += factor * other.adjoints
        self.image += factor * other.image


class ReducedSystem(NewtonSystem):
    """That of a `system` with these `terms`, whose state equation must be regular. A subclass solves it.

    Attributes:
        gram: The matrix of the control's norm.
        stiffnesses: D, for all terms but the dense ones.
        borders: Those of all dense terms, or of none.
    """

    squares_stiffness = True

    def __init__(self, system: System, terms: Sequence[Term], coordinates: Coordinates) -> None:
        control = with_coefficients(system.control)
        self.system = system
        self.comm = system.assembler.comm
        self.coordinates = coordinates
        self.state_terms = [term for term in terms if term.variable == "state" and not term.dense]
        self.dense_terms = [term for term in terms if term.dense]
        self.gram = SparseOperator(coordinates.block_of(control.gram_matrix()))
        further_cost = control.further_cost_matrix()
        self._further_cost = None if further_cost is None else SparseOperator(coordinates.block_of(further_cost))
        self._control_rows = {
            term.name: SparseOperator(coordinates.columns_of(term.operator.matrix))
            for term in terms
            if term.variable == "control" and not term.dense
        }
        self.row_weights = system.assembler.scheme.weights[:, None]

    def linearize(self, model: Model) -> None:
        self.model = model

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        self._l2 = l2
        self.stiffnesses = stiffnesses
        self.borders = borders

    def solve(self, loads: Sequence[Array], accuracy: float = 0.0) -> list[Array]:
        model = self.model
        state_load, adjoint_load, control_load, *border_loads = loads
        load = np.concatenate([self.coordinates.collect(control_load), *border_loads])
        states = model.jacobian.solve(-adjoint_load.reshape(model.states.shape) / self.row_weights)
        solution = self.respond(np.zeros(len(load)), states, state_load)
        self.improve(solution, load, accuracy)
        trajectories = solution.states, solution.adjoints, self.coordinates.spread(solution.vector)
        return [*(trajectory.ravel() for trajectory in trajectories), *self._multipliers(solution.vector)]

    @abstractmethod
    def improve(self, solution: Response, load: Array, accuracy: float) -> None:
        """Add to the `solution` until its image is the `load`."""

    def cost_matrix(self, extra_cost: float = 0.0) -> PETSc.Mat:
        """Q, with an `extra_cost` added to l2."""
        parts = [
            self.gram.matrix * (self._l2 + extra_cost),
            None if self._further_cost is None else self._further_cost.matrix,
        ]
        for term, stiffness in self.stiffnesses:
            if term.variable == "control":
                parts.append(block_diagonal(stiffness, self.comm).ptap(self._control_rows[term.name].matrix))
        return matrix_sum(parts)

    def cost_product(self, changes: Array) -> Array:
        """Q u. Differences come first, since the assembled stiffness of a plateau would drown its level in rounding."""
        product = self._l2 * self.gram.apply(changes)
        if self._further_cost is not None:
            product += self._further_cost.apply(changes)
        for term, stiffness in self.stiffnesses:
            if term.variable == "control":
                product += _force(self._control_rows[term.name], stiffness, changes)
        return product

    def states_of(self, vector: Array) -> Array:
        """S u"""
        return self.model.jacobian.solve(self.model.load(self.coordinates.spread(vector)))

    def respond(self, vector: Array, states: Array, state_load: Array | None = None) -> Response:
        """Complete a `vector` and its `states` by the adjoint that balances the state's row."""
        model = self.model
        controls = self.coordinates.spread(vector)
        point = {"state": states, "control": controls}
        pushed = {
            "state": np.zeros(states.size) if state_load is None else -state_load,
            "control": np.zeros(controls.size),
        }
        for term, stiffness in self.stiffnesses:
            if term.variable == "state":
                pushed["state"] += _force(term.operator, stiffness, states.ravel())
        of_borders = []
        for term, border, multipliers in zip(self.dense_terms, self.borders, self._multipliers(vector), strict=False):
            pushed[term.variable] += term.operator.apply(multipliers, transpose=True)
            of_borders.append(term.values(point[term.variable]).ravel() - border.compliance * multipliers)

        load = pushed["state"].reshape(states.shape)
        load /= self.row_weights
        load += model.state_curvature(states, controls)
        adjoints = model.jacobian.solve(load, transpose=True)
        gradient = model.load_transpose(adjoints)
        curvature = model.control_curvature(states, controls)
        if curvature is not None:
            gradient = gradient + curvature
        of_control = self.coordinates.collect((gradient * self.row_weights).ravel() + pushed["control"])
        of_control += self.cost_product(vector[: len(of_control)])
        return Response(vector, states, adjoints, np.concatenate([of_control, *of_borders]))

    def _multipliers(self, vector: Array) -> list[Array]:
        """Those of each border."""
        ends = np.cumsum([len(self.coordinates.rows), *(len(border.compliance) for border in self.borders)])
        return np.split(vector, ends[:-1])[1:]


def _force(operator: SparseOperator, stiffness: Array, values: Array) -> Array:
    """L'DL x"""
    stretches = operator.apply(values).reshape(stiffness.shape[:2])
    return operator.apply(np.einsum("pij,pj->pi", stiffness, stretches).ravel(), transpose=True)
