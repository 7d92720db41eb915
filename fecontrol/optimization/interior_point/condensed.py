"""The Newton system of a control with few unknowns, condensed to a dense matrix on these.

With the response S = inv(K) B of the state, the matrix is the reduced Hessian plus (L S)' D (L S), for the stiffness D
of each term on the state. It takes a state and an adjoint sweep for each unknown, once for a quadratic problem and else
for each model. Nothing is factorised but the equation's own steps, and of S only what the terms see is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fecontrol.constraints.terms import Term
from fecontrol.controls.base import with_coefficients
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.matrices import block_diagonal, diagonal_matrix, matrix_sum, offset, select_rows, to_scipy
from fecontrol.linalg.scaling import or_one
from fecontrol.optimization.steps.kkt import Border
from fecontrol.parallel import Array, summed, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

BATCH = 2000
"""The points of a term that enter one dense product. Those of early steps do not see the controls of later ones."""
CORRECTIONS = 2
"""The first solves the system, and the second mends what the sweeps and the stiffness have cost in digits."""


class Unknowns:
    """The entries of the control's trajectory that can move. Each rank holds the whole vector of them.

    Attributes:
        entries: Marks this rank's.
        count: Their number on all ranks.
    """

    def __init__(self, system: System) -> None:
        control = with_coefficients(system.control)
        self._comm = system.assembler.comm
        self._variable = control.variable
        self.entries = control.variable.distinct(system.assembler.scheme.rows) & (control.lower < control.upper)
        own_count = int(np.count_nonzero(self.entries))
        self.count = int(total(self._comm, own_count))
        first = offset(own_count, self._comm)
        self._own = slice(first, first + own_count)

    def spread(self, vector: Array) -> Array:
        """The trajectory of these unknowns."""
        trajectory = np.zeros(self.entries.shape)
        trajectory[self.entries] = vector[self._own]
        return self._variable.completed(trajectory)

    def collect(self, loads: Array) -> Array:
        """The transpose of `spread`."""
        loads = np.array(loads)
        loads[0, self._variable.steady] = loads[:, self._variable.steady].sum(axis=0)
        vector = np.zeros(self.count)
        vector[self._own] = loads[self.entries]
        return summed(self._comm, vector)

    def block(self, matrix: PETSc.Mat) -> Array:
        """Their rows and columns of a `matrix` on the control's trajectory."""
        picker = select_rows(diagonal_matrix(np.ones(self.entries.size), self._comm), self.entries.ravel())
        own_rows = to_scipy(matrix.ptap(picker.transpose(PETSc.Mat())))
        return np.vstack([rows.toarray() for rows in self._comm.allgather(own_rows)])


class _Response(NamedTuple):
    """What the operator of a `term` sees of each unknown: a row for each, and a column for each value on this rank."""

    term: Term
    values: Array

    def curvature(self, stiffness: Array) -> Array:
        """This rank's share of (L S)' D (L S)."""
        count = len(self.values)
        width = self.term.width
        result = np.zeros((count, count))
        for first in range(0, len(stiffness), BATCH):
            batch = self.values[:, first * width : (first + BATCH) * width]
            felt = np.flatnonzero(batch.any(axis=1))
            batch = batch[felt].reshape(len(felt), batch.shape[1] // width, width)
            forces = np.einsum("pij,upj->upi", stiffness[first : first + BATCH], batch)
            result[np.ix_(felt, felt)] += np.tensordot(batch, forces, axes=((1, 2), (1, 2)))
        return result


class CondensedSystem:
    """Stands in for a `KKTSystem` with these `terms`, whose state equation must be regular."""

    iterations = 0
    """It has no Krylov method."""

    def __init__(self, system: System, terms: Sequence[Term]) -> None:
        self._system = system
        self._comm = system.assembler.comm
        self._row_weights = system.assembler.scheme.weights[:, None]
        self._unknowns = Unknowns(system)
        self._terms = [term for term in terms if term.variable == "state" or term.dense]
        self._responses: list[_Response] = []

    def pin_free_mode(self, model: Model) -> None:
        """The equation's own solver drops such a mode."""

    def linearize(self, model: Model) -> None:
        unknowns = self._unknowns
        self._model = model
        if not self._responses:
            self._responses = [
                _Response(term, np.empty((unknowns.count, term.operator.shape[0]))) for term in self._terms
            ]
        hessian = np.empty((unknowns.count, unknowns.count))
        for index, unit in enumerate(np.eye(unknowns.count)):
            controls = unknowns.spread(unit)
            states, _, gradient = model.respond(controls)
            hessian[index] = unknowns.collect(gradient * self._row_weights)
            for term, values in self._responses:
                values[index] = term.values(states if term.variable == "state" else controls).ravel()
        self._hessian = (hessian + hessian.T) / 2

    def factorize(self, l2: float, stiffnesses: Sequence[tuple[Term, Array]], borders: Sequence[Border] = ()) -> None:
        control = with_coefficients(self._system.control)
        self._stiffnesses = [(term, stiffness) for term, stiffness in stiffnesses if term.variable == "state"]
        costs = [control.gram_matrix() * l2, control.further_cost_matrix()]
        for term, stiffness in stiffnesses:
            if term.variable == "control":
                costs.append(block_diagonal(stiffness, self._comm).ptap(term.operator.matrix))
        self._cost = self._unknowns.block(matrix_sum(costs))
        matrix = self._hessian + self._cost
        for term, stiffness in self._stiffnesses:
            matrix += summed(self._comm, self._response(term.operator.matrix).curvature(stiffness))

        self._borders = [(self._response(border.matrix), border.compliance) for border in borders]
        rows = self._of_all_borders([response.values.T for response, _ in self._borders], (0, len(matrix)))
        compliance = self._of_all_borders([compliance for _, compliance in self._borders], (0,))
        self._border_count = len(compliance)
        scale = or_one(abs(matrix.diagonal())) ** -0.5
        border_scale = or_one(np.sum((rows * scale) ** 2, axis=1) + compliance) ** -0.5
        self._scale = np.concatenate([scale, border_scale])
        self._matrix = np.block([[matrix, rows.T], [rows, -np.diag(compliance)]]) * np.outer(self._scale, self._scale)
        if not np.isfinite(self._matrix).all():
            raise LinearSolveError("the condensed KKT matrix is not finite")
        # A direction in which nothing changes gets a pivot of rounding, and not zero.
        signs = np.concatenate([np.ones(len(matrix)), -np.ones(len(compliance))])
        self._factors = scipy.linalg.lu_factor(self._matrix + np.diag(np.finfo(float).eps * signs))

    def convex(self) -> bool:
        """Whether the Hessian is positive on the constraints' null space."""
        _, pivots, _ = scipy.linalg.ldl(self._matrix)
        return np.count_nonzero(np.linalg.eigvalsh(pivots) < 0) == self._border_count

    def solve(self, loads: Sequence[Array]) -> list[Array]:
        """Loads and results are for state, adjoint, control and each border, flattened."""
        model = self._model
        unknowns = self._unknowns
        state_load, adjoint_load = (load.reshape(model.states.shape) for load in loads[:2])
        control_load = unknowns.collect(loads[2].reshape(model.controls.shape))
        changes = np.zeros(unknowns.count)
        point = {"state": model.jacobian.solve(-adjoint_load / self._row_weights), "control": unknowns.spread(changes)}
        multipliers = [np.zeros(len(load)) for load in loads[3:]]
        adjoints, force = self._forces(point, multipliers, state_load)
        for _ in range(CORRECTIONS):
            misses = [
                load - response.term.values(point[response.term.variable]).ravel() + compliance * multiplier
                for (response, compliance), load, multiplier in zip(self._borders, loads[3:], multipliers, strict=True)
            ]
            residual = np.concatenate([control_load - force - self._cost @ changes, self._of_all_borders(misses, (0,))])
            correction = self._scale * scipy.linalg.lu_solve(self._factors, self._scale * residual, check_finite=False)
            own, of_borders = np.split(correction, [unknowns.count])
            changes += own
            point["control"] = unknowns.spread(changes)
            point["state"] += model.jacobian.solve(model.load(unknowns.spread(own)))
            for multiplier in multipliers:
                # The first rank owns all rows of a border.
                multiplier += of_borders[: len(multiplier)]
                of_borders = of_borders[len(multiplier) :]
            adjoints, force = self._forces(point, multipliers, state_load)
        return [point["state"].ravel(), adjoints.ravel(), point["control"].ravel(), *multipliers]

    def close(self) -> None:
        self._responses = []

    def _forces(self, point: dict[str, Array], multipliers: Sequence[Array], state_load: Array) -> tuple[Array, Array]:
        """The adjoint that balances the state's row at a `point`, and the control's row without its costs."""
        model = self._model
        weights = self._row_weights
        pushed = {"state": -state_load, "control": np.zeros(model.controls.shape)}
        forces = [
            (term, np.einsum("pij,pj->pi", stiffness, term.values(point["state"])))
            for term, stiffness in self._stiffnesses
        ]
        forces += [(response.term, force) for (response, _), force in zip(self._borders, multipliers, strict=True)]
        for term, force in forces:
            target = pushed[term.variable]
            target += term.operator.apply(force.ravel(), transpose=True).reshape(target.shape)
        load = model.state_curvature(point["state"], point["control"]) + pushed["state"] / weights
        adjoints = model.jacobian.solve(load, transpose=True)
        gradient = model.load_transpose(adjoints)
        curvature = model.control_curvature(point["state"], point["control"])
        if curvature is not None:
            gradient = gradient + curvature
        return adjoints, self._unknowns.collect(gradient * weights + pushed["control"])

    def _response(self, operator: PETSc.Mat) -> _Response:
        return next(response for response in self._responses if response.term.operator.matrix is operator)

    def _of_all_borders(self, parts: Sequence[Array], empty: tuple[int, ...]) -> Array:
        """The first rank's `parts` in one array, which has the shape `empty` if there are none."""
        return self._comm.bcast(np.concatenate([np.zeros(empty), *parts]))
