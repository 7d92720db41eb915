"""The reduced Newton system under a total variation, by conjugate gradients with the control's own matrix.

That matrix Q is a Laplacian on the cells, which the barrier makes stiff within each plateau and slack across each jump.
The objective's curvature S'WS is smoothing, and outweighs Q in about one direction for each plateau, on any mesh.
These directions change little from one barrier to the next, so they are kept. The steps of time do not meet in Q.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.linalg.indefinite import IndefiniteFactors
from fecontrol.linalg.matrices import diagonal_matrix
from fecontrol.linalg.scaling import Scaling, or_one
from fecontrol.optimization.curvature import typical_curvature
from fecontrol.optimization.interior_point.conjugate import ConjugateSystem, Correction, Direction
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.interior_point.reduced import Response
from fecontrol.optimization.steps.newton_system import Border, Stiffnesses
from fecontrol.parallel import Array, summed, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

LEAST_COST = 1e-6
"""A constant has no variation, so this share of the objective's curvature is added to Q."""
LEAST_PIVOT = 1e-14
"""So is this share of its own diagonal, below which the level of a stiff plateau would be rounding."""
KEPT_NUMBERS = 32_000_000
"""The kept directions may hold so many numbers on each rank."""
LEAST_KEPT = 8
"""So many are kept however long they are."""
MOST_KEPT = 300
"""With more, their own algebra would outweigh the solves that they save."""
PASSED_ON = 0.75
"""This share of the room for them may be filled from the last barrier."""
OUTLYING = 0.2
"""A direction is passed on if S'WS makes up this share of its curvature."""
DEPENDENT = 1e-8
"""A combination of directions with a smaller share of their curvature is rounding."""


class PlateauSystem(ConjugateSystem):
    """For terms on the control alone, of which none is dense."""

    def __init__(self, system: System, terms: Sequence[Term], coordinates: Coordinates) -> None:
        super().__init__(system, terms, coordinates)
        self._factors = IndefiniteFactors(system.assembler.mesh.topology.dim, often=False, refined=False)
        length = total(self.comm, 2 * (len(coordinates.rows) + len(self.row_weights) * system.equation.size))
        self.memory = int(np.clip(KEPT_NUMBERS * self.comm.size // length, LEAST_KEPT, MOST_KEPT))

    def linearize(self, model: Model) -> None:
        super().linearize(model)
        self.kept = []

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        known = [direction.response for direction in self.kept]
        for response in known:
            response.image -= self.cost_product(response.vector)
        super().factorize(l2, stiffnesses, borders)
        if known:
            self.kept = self._outliers(known)
        matrix = self.cost_matrix(self._least_cost)
        diagonal = matrix.getDiagonal().array
        matrix.axpy(LEAST_PIVOT, diagonal_matrix(diagonal, self.comm), matrix.Structure.SUBSET_NONZERO_PATTERN)
        self._scale = or_one(diagonal) ** -0.5
        Scaling(self._scale, self._scale).apply_to(matrix)
        self._factors.factorize(matrix)

    def precondition(self, residual: Array) -> Correction:
        vector = self._scale * self._factors.solve(self._scale * residual)
        return Correction(total(self.comm, vector @ residual), lambda: (vector, self.states_of(vector)))

    def close(self) -> None:
        super().close()
        self._factors.close()

    def _outliers(self, known: Sequence[Response]) -> list[Direction]:
        """The Ritz vectors in which S'WS outweighs the new Q, among directions whose images leave Q out."""
        vectors = np.array([response.vector for response in known])
        images = np.array([response.image for response in known])
        curvature = summed(self.comm, vectors @ images.T)
        whole = curvature + summed(self.comm, np.array([self.cost_product(vector) for vector in vectors]) @ vectors.T)
        # One rank's rounding must decide for all.
        mixtures = self.comm.bcast(_leading_modes(curvature, whole)[: int(PASSED_ON * self.memory)])
        states = np.tensordot(mixtures, [response.states for response in known], axes=1)
        adjoints = np.tensordot(mixtures, [response.adjoints for response in known], axes=1)
        directions = []
        for response in map(Response, mixtures @ vectors, states, adjoints, mixtures @ images):
            response.image += self.cost_product(response.vector)
            directions.append(Direction(response, total(self.comm, response.vector @ response.image)))
        return [direction for direction in directions if direction.curvature > 0]

    @cached_property
    def _least_cost(self) -> float:
        return LEAST_COST * typical_curvature(self.model)


def _leading_modes(part: Array, whole: Array) -> Array:
    """As rows, the eigenvectors of  `part` x = share `whole` x  with an outlying share, the largest first."""
    scale = or_one(abs(whole.diagonal())) ** -0.5
    values, modes = np.linalg.eigh(whole * np.outer(scale, scale))
    distinct = values > DEPENDENT * abs(values).max()
    basis = scale[:, None] * modes[:, distinct] / np.sqrt(values[distinct])
    shares, modes = np.linalg.eigh(basis.T @ part @ basis)
    return (basis @ modes[:, shares > OUTLYING]).T[::-1]
