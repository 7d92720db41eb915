"""The reduced Newton system in time, by conjugate gradients with a preconditioner that looks one step ahead.

Dynamic programming would solve the system exactly: from the last step backwards, each step chooses its control against
its own cost and a dense quadratic cost of all later steps. The preconditioner drops the curvature of that later cost,
and keeps its slope. Each step then answers the state that it inherits by

    u = -inv(Q + R'VR) R'V y,     R = inv(A) B,     V = W + L'DL,

where A is the step's own block and y its state without u. This is symmetric block Gauss-Seidel in time on the KKT
matrix. However stiff the barrier grows, a step that can hold its own bounds hands none of that stiffness to the past,
so the count of iterations does not grow as the gap closes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from fecontrol import progress
from fecontrol.constraints.terms import Term
from fecontrol.linalg.dense import BorderedFactors, Cholesky
from fecontrol.linalg.matrices import to_scipy
from fecontrol.linalg.operators import BATCH
from fecontrol.objectives.term import RowCurvature
from fecontrol.optimization.interior_point.conjugate import ConjugateSystem, Correction
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.interior_point.gathered import Gathered
from fecontrol.optimization.interior_point.springs import Springs, grouped
from fecontrol.optimization.steps.newton_system import Border, Stiffnesses
from fecontrol.parallel import Array, anywhere, summed
from fecontrol.system.model import Model
from fecontrol.system.system import System

NEGLECTED_STIFFNESS = 0.5
"""The softest points stay out of a step's matrix, as long as they add at most this share to the control's cost."""


@dataclass(frozen=True)
class _Plant:
    """What the steps share whose equations, controls and objectives are alike.

    Attributes:
        response: R, with a row for each coefficient of the state and each of its ghosts.
        reach: The largest value of each such row for a control of norm one, in a step of length one.
        curvature: W, as operators for each row of the step.
        hessian: R'WR.
    """

    response: Array
    reach: Array
    curvature: list[RowCurvature]
    hessian: Array


@dataclass(frozen=True)
class _Step:
    """One step under the present barrier.

    Attributes:
        places: Those of its unknowns and multipliers in the vector.
        root: F with F'F = L'DL.
        dense_rows: Its own ones, on this rank's coefficients of the state.
        factors: Those of Q + R'VR, bordered by these rows.
        later_cost: The block of Q that ties its unknowns to those of the next step, or None for zero.
    """

    places: Array
    root: scipy.sparse.csr_array
    dense_rows: Array
    factors: BorderedFactors
    later_cost: scipy.sparse.csr_array | None


class StepwiseSystem(ConjugateSystem):
    """For controls that are not steady. It keeps a dense matrix for each step, and a response for each kind of step.

    The rows of a step lie end to end in its vectors, and are weighted by their shares in the step's length.
    """

    memory = 3

    def __init__(self, system: System, terms: Sequence[Term], coordinates: Coordinates) -> None:
        super().__init__(system, terms, coordinates)
        scheme = system.assembler.scheme
        self._stages = scheme.stages
        self._lengths = scheme.weights.reshape(scheme.steps, scheme.stages).sum(axis=1)
        self._shares = np.repeat(scheme.weights[: scheme.stages] / self._lengths[0], system.equation.size)
        self._size = len(self._shares)
        self._gathered = Gathered(self)
        self._unknowns = grouped(self._gathered.rows // self._stages, len(self._lengths))
        self._springs = Springs(self.state_terms, system)
        self._plants: list[_Plant] = []
        self._steps: list[_Step] = []

    def linearize(self, model: Model) -> None:
        super().linearize(model)
        assert model.coupling is not None
        loads = to_scipy(
            self.coordinates.columns_of(model.coupling.matrix(-np.ones(self._stages * len(self._lengths))))
        )
        norms = self._gathered.vector(self.gram.diagonal())
        self._plants = []
        latest: dict[float, tuple[scipy.sparse.csr_array, _Plant]] = {}
        for index, unknowns in enumerate(self._unknowns):
            own_loads = loads[index * self._size : (index + 1) * self._size][:, unknowns]
            curvature = [model.objective_hessian.within(index * self._stages + stage) for stage in range(self._stages)]
            kind = model.jacobian.kinds[index]
            known_loads, plant = latest.get(kind, (None, None))
            if plant is None or anywhere(self.comm, _differ(own_loads, known_loads)):
                response = self._response(own_loads, index)
                plant = _Plant(response, _reach(response, norms[unknowns] / self._lengths[index]), [], np.zeros(0))
            if curvature != plant.curvature or not plant.hessian.size:
                plant = _Plant(plant.response, plant.reach, curvature, self._hessian(plant.response, curvature))
            latest[kind] = own_loads, plant
            self._plants.append(plant)

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        super().factorize(l2, stiffnesses, borders)
        self._steps = []
        cost = self._gathered.matrix(self.cost_matrix())
        compliances = self._gathered.compliances(self)
        roots = self._springs.roots([pair for pair in stiffnesses if pair[0].variable == "state"])
        on_state = self._gathered.on_state.tocsc()
        own_borders = self._borders_by_step(len(compliances))
        for index in reversed(range(len(self._lengths))):
            progress.report(f"factorising step {index + 1} of {len(self._lengths)}", 1 - index / len(self._lengths))
            plant = self._plants[index]
            unknowns = self._unknowns[index]
            border = own_borders[index]
            costs = cost[unknowns]
            matrix = summed(self.comm, self._barrier_hessian(plant, roots[index], l2 * self._lengths[index]))
            matrix += self._lengths[index] * plant.hessian
            matrix += costs[:, unknowns].toarray()
            later_cost = costs[:, self._unknowns[index + 1]] if self._steps else None
            if later_cost is not None and later_cost.nnz:
                # A cost on the rate is passed on to the past exactly.
                matrix -= later_cost @ self._steps[-1].factors.cholesky.solve(later_cost.T.toarray())
            else:
                later_cost = None
            dense_rows = on_state[:, index * self._size : (index + 1) * self._size][border].toarray()
            rows = summed(self.comm, dense_rows @ plant.response[: self._size])
            rows += self._gathered.on_control[border][:, unknowns].toarray()
            factors = BorderedFactors(Cholesky(matrix), rows, compliances[border])
            places = np.concatenate([unknowns, self.coordinates.count + border])
            self._steps.append(_Step(places, roots[index], dense_rows, factors, later_cost))
        self._steps.reverse()

    def precondition(self, residual: Array) -> Correction:
        choices, square = self._backwards(self._gathered.vector(residual))
        # One rank's rounding must decide for all.
        return Correction(self.comm.bcast(square), partial(self._forwards, choices))

    def close(self) -> None:
        super().close()
        self._plants = []
        self._steps = []

    def _backwards(self, residual: Array) -> tuple[Array, float]:
        """What each step would choose if it inherited no state, and the square of the `residual`'s norm."""
        jacobian = self.model.jacobian
        choices = np.zeros(len(residual))
        adjoints = np.zeros((len(self._steps), self._size))
        square = 0.0
        for index in jacobian.sweep(transpose=True):
            step = self._steps[index]
            response = self._plants[index].response[: self._size]
            count = response.shape[1]
            load = residual[step.places]
            slope = self._carried(adjoints, index, transpose=True)
            if slope is not None:
                load[:count] += self._lengths[index] * summed(self.comm, (self._shares * slope) @ response)
            if step.later_cost is not None:
                load[:count] -= step.later_cost @ choices[self._unknowns[index + 1]]
            choice = step.factors.solve(load)
            choices[step.places] = choice
            square += load @ choice
            if index:
                force = self._force(index, response @ choice[:count]) + choice[count:] @ step.dense_rows
                force /= -self._lengths[index] * self._shares
                adjoints[index] = self._solve(force if slope is None else force + slope, index, transpose=True)
        return choices, square

    def _forwards(self, choices: Array) -> tuple[Array, Array]:
        """The `choices` with each step's answer to the state that it inherits, and their states."""
        jacobian = self.model.jacobian
        states = np.zeros((len(self._steps), self._size))
        for index in jacobian.sweep():
            step = self._steps[index]
            response = self._plants[index].response[: self._size]
            count = response.shape[1]
            load = np.zeros(len(step.places))
            carried = self._carried(states, index)
            if carried is not None:
                states[index] = self._solve(carried, index)
                seen = [self._force(index, states[index]) @ response, step.dense_rows @ states[index]]
                load = summed(self.comm, np.concatenate(seen))
            earlier_cost = self._steps[index - 1].later_cost if index else None
            if earlier_cost is not None:
                load[:count] += choices[self._unknowns[index - 1]] @ earlier_cost
            choices[step.places] -= step.factors.solve(load)
            states[index] += response @ choices[self._unknowns[index]]
        return self._gathered.share(choices), states

    def _force(self, index: int, state: Array) -> Array:
        """V y"""
        force = self._springs.force(self._steps[index].root, state)
        return force + self._lengths[index] * self._curved(state, self._plants[index].curvature)

    def _curved(self, states: Array, curvature: list[RowCurvature]) -> Array:
        """W y for a step of length one. The last axis of the `states` is that of the coefficients."""
        result = np.zeros(states.shape)
        size = self.system.equation.size
        for stage, terms in enumerate(curvature):
            own = np.s_[..., stage * size : (stage + 1) * size]
            for factor, operator in terms:
                result[own] += factor * operator.apply(states[own])
        return result * self._shares

    def _carried(self, steps: Array, index: int, transpose: bool = False) -> Array | None:
        rows = steps.reshape(self._stages * len(steps), self.system.equation.size)
        carried = self.model.jacobian.carried(rows.__getitem__, index, transpose)
        return None if carried is None else carried.ravel()

    def _solve(self, load: Array, index: int, transpose: bool = False) -> Array:
        loads = load.reshape(self._stages, self.system.equation.size)
        return self.model.jacobian.solve_step(loads, index, transpose).ravel()

    def _response(self, loads: scipy.sparse.csr_array, index: int) -> Array:
        free = np.tile(self.system.equation.free, self._stages)
        columns = loads.tocsc()
        result = np.empty((len(self._springs.with_ghosts(np.zeros(self._size))), loads.shape[1]))
        for first in range(0, loads.shape[1], BATCH):
            progress.report(f"{first} of {loads.shape[1]} responses to the control", first / loads.shape[1])
            batch = columns[:, first : first + BATCH].T.toarray() * free
            states = np.array([self._solve(load, index) for load in batch])
            result[:, first : first + BATCH] = self._springs.with_ghosts(states).T
        return result

    def _hessian(self, response: Array, curvature: list[RowCurvature]) -> Array:
        owned = response[: self._size]
        count = owned.shape[1]
        result = np.zeros((count, count))
        for first in range(0, count if any(curvature) else 0, BATCH):
            result[first : first + BATCH] = self._curved(owned[:, first : first + BATCH].T, curvature) @ owned
        return summed(self.comm, result)

    def _barrier_hessian(self, plant: _Plant, root: scipy.sparse.csr_array, cost: float) -> Array:
        """This rank's share of R'L'DLR, for a step in which a control of norm one has this `cost`."""
        shares = (abs(root) @ plant.reach) ** 2
        order = np.argsort(shares)
        neglected = np.cumsum(shares[order]) <= NEGLECTED_STIFFNESS * cost / self.comm.size
        stretches = root[np.sort(order[~neglected])] @ plant.response
        return stretches.T @ stretches

    def _borders_by_step(self, count: int) -> list[Array]:
        """Of the first so many dense rows, those that belong to each step."""
        steps = np.zeros((count, len(self._lengths)))
        entries = self._gathered.on_state[:count].tocoo()
        steps[entries.row, entries.col // max(self._size, 1)] = 1
        entries = self._gathered.on_control[:count].tocoo()
        steps[entries.row, self._gathered.rows[entries.col] // self._stages] = 1
        return grouped(summed(self.comm, steps).argmax(axis=1), len(self._lengths))


def _reach(response: Array, norms: Array) -> Array:
    """For a control whose unknowns have these squared `norms`. One without a cost reaches any value."""
    if not np.all(norms > 0):
        return np.full(len(response), np.inf)
    return np.sqrt(np.einsum("ij,ij,j->i", response, response, 1 / norms))


def _differ(first: scipy.sparse.csr_array, second: scipy.sparse.csr_array | None) -> bool:
    return second is None or first.shape != second.shape or (first != second).nnz > 0
