"""The reduced Newton system of a control with few unknowns in all steps together, as one dense matrix.

It takes a state and an adjoint sweep for each unknown, once for a quadratic problem and else for each model.
Of the response S, only what the terms see is kept.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fecontrol.constraints.terms import Term
from fecontrol.linalg.dense import FIRST_SHIFT
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.scaling import or_one
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.interior_point.gathered import Gathered
from fecontrol.optimization.interior_point.reduced import ReducedSystem, Response
from fecontrol.optimization.steps.newton_system import Border, Stiffnesses
from fecontrol.parallel import Array, summed
from fecontrol.system.model import Model
from fecontrol.system.system import System

BATCH = 2000
"""The points of a term that enter one dense product. Those of early steps do not see the controls of later ones."""
CORRECTIONS = 2
"""The first solves the system, and the second mends what the sweeps and the stiffness have cost in digits."""
ONE_PASS = 1e-3
"""The first alone gives this accuracy."""


class CondensedSystem(ReducedSystem):
    """For any control, steady ones included. Its solves are exact."""

    def __init__(self, system: System, terms: Sequence[Term], coordinates: Coordinates) -> None:
        super().__init__(system, terms, coordinates)
        self._gathered = Gathered(self)
        # L S has a row for each unknown, and a column for each of the term's values on this rank.
        self._seen = {term.name: np.empty((coordinates.count, term.operator.shape[0])) for term in self.state_terms}

    def linearize(self, model: Model) -> None:
        super().linearize(model)
        coordinates = self.coordinates
        gathered = self._gathered
        on_state = gathered.on_state
        hessian = np.empty((coordinates.count, coordinates.count))
        dense_rows = np.empty((on_state.shape[0], coordinates.count))
        for index, unit in enumerate(np.eye(coordinates.count)):
            states, _, gradient = model.respond(coordinates.spread(gathered.share(unit)))
            hessian[index] = gathered.vector(coordinates.collect(gradient * self.row_weights))
            dense_rows[:, index] = on_state @ states.ravel()
            for term in self.state_terms:
                self._seen[term.name][index] = term.values(states).ravel()
        self._hessian = (hessian + hessian.T) / 2
        self._dense_responses = summed(self.comm, dense_rows) + gathered.on_control.toarray()

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        super().factorize(l2, stiffnesses, borders)
        matrix = self._hessian + self._gathered.matrix(self.cost_matrix()).toarray()
        for term, stiffness in stiffnesses:
            if term.variable == "state":
                matrix += summed(self.comm, _curvature(self._seen[term.name], stiffness))
        compliances = self._gathered.compliances(self)
        self._border_count = len(compliances)
        rows = self._dense_responses[: len(compliances)]
        scale = or_one(abs(matrix.diagonal())) ** -0.5
        border_scale = or_one(np.sum((rows * scale) ** 2, axis=1) + compliances) ** -0.5
        self._scale = np.concatenate([scale, border_scale])
        self._matrix = np.block([[matrix, rows.T], [rows, -np.diag(compliances)]]) * np.outer(self._scale, self._scale)
        if not np.isfinite(self._matrix).all():
            raise LinearSolveError("the condensed KKT matrix is not finite")
        # A direction in which nothing changes gets a pivot of rounding, and not zero.
        signs = np.concatenate([np.ones(len(matrix)), -np.ones(len(compliances))])
        self._factors = scipy.linalg.lu_factor(self._matrix + np.diag(FIRST_SHIFT * signs))

    def convex(self) -> bool:
        _, pivots, _ = scipy.linalg.ldl(self._matrix)
        return np.count_nonzero(np.linalg.eigvalsh(pivots) < 0) == self._border_count

    def improve(self, solution: Response, load: Array, accuracy: float) -> None:
        gathered = self._gathered
        for _ in range(1 if accuracy >= ONE_PASS else CORRECTIONS):
            residual = self._scale * gathered.vector(load - solution.image)
            vector = gathered.share(self._scale * scipy.linalg.lu_solve(self._factors, residual, check_finite=False))
            solution.add(1.0, self.respond(vector, self.states_of(vector)))

    def close(self) -> None:
        self._seen = {}


def _curvature(seen: Array, stiffness: Array) -> Array:
    """This rank's share of (L S)' D (L S)."""
    count = len(seen)
    width = stiffness.shape[1]
    result = np.zeros((count, count))
    for first in range(0, len(stiffness), BATCH):
        batch = seen[:, first * width : (first + BATCH) * width]
        felt = np.flatnonzero(batch.any(axis=1))
        batch = batch[felt].reshape(len(felt), batch.shape[1] // width, width)
        forces = np.einsum("pij,upj->upi", stiffness[first : first + BATCH], batch)
        result[np.ix_(felt, felt)] += np.tensordot(batch, forces, axes=((1, 2), (1, 2)))
    return result
