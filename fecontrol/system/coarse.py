"""A quadratic model whose state and adjoint lie on a coarser level, while its control stays on the mesh itself.

With P the interpolation from that level, the equation is  P' K P y = P' (B u - e). The reduced Hessian smooths, so
that of this model differs from the true one by about the square of the coarse cells' width.
"""

import copy
from functools import partial

import numpy as np

from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.components import Components, TermSizes
from fecontrol.linalg.multigrid import galerkin
from fecontrol.linalg.operators import Operator, SparseOperator, transposed_matrix
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.residuals import Defects
from fecontrol.time.scheme import Evolution


class CoarseModel(Model):
    """The Galerkin restriction of a `fine` model by an `interpolation`, with the restricted `jacobian`."""

    def __init__(self, fine: Model, interpolation: Operator, jacobian: Evolution) -> None:
        # All that concerns the control is shared, as in a copy.
        vars(self).update(vars(fine))
        self._fine = fine
        self._interpolation = interpolation
        self._adjoints = None
        assembler = fine.system.assembler
        size = interpolation.shape[1]
        self.jacobian = jacobian
        self.free = np.ones(size)
        self.components = Components(np.zeros(size, dtype=np.int16), 1, assembler.scheme.weights, assembler.comm)
        self.states = self.zero_states()
        self.residual = self._restricted(fine.residual)
        self.state_gradient = self._restricted(fine.state_gradient)
        self.state_terms = TermSizes(partial(jacobian.apply, transpose=False), self.components)
        self.adjoint_terms = TermSizes(partial(jacobian.apply, transpose=True), self.components)

        # Where the factors are matrices, their product spares each vector the way over the fine level.
        self._load_transpose: Operator | None = None
        self._curvature_matrix: Operator | None = None
        coupling = fine.coupling
        blocks = fine.hessian.state_blocks
        if isinstance(coupling, Blocks) and coupling.constant:
            product = transposed_matrix(coupling[0]).matMult(interpolation.matrix)
            product.scale(-1)
            self._load_transpose = SparseOperator(product)
        if fine.hessian.only_state_blocks and blocks is not None and blocks.constant:
            self._curvature_matrix = SparseOperator(galerkin(blocks[0].matrix, interpolation.matrix))

    @classmethod
    def of(cls, fine: Model) -> "CoarseModel | None":
        """None if the mesh has no such level, or the equation's matrices change from step to step."""
        level = fine.system.equation.solvers.coarse_level()
        if level is None:
            return None
        jacobian = fine.jacobian.restricted(level.interpolation.matrix, level.factorize)
        return None if jacobian is None else cls(fine, level.interpolation, jacobian)

    def corrected(self, fine: Defects, own: Defects) -> "CoarseModel":
        """A copy that has the restriction of the `fine` defects where this model has its `own`."""
        model = copy.copy(self)
        model.residual = self.residual + (self._restricted(fine.state) - own.state)
        model.state_gradient = self.state_gradient + (self._restricted(fine.adjoint) - own.adjoint)
        model.control_gradient = self.control_gradient + (fine.gradient - own.gradient)
        return model

    def load(self, controls: Array) -> Array:
        if self._load_transpose is not None:
            return self._load_transpose.apply(controls, transpose=True)
        return self._restricted(self._fine.load(controls))

    def load_transpose(self, adjoints: Array) -> Array:
        if self._load_transpose is not None:
            return self.system.averaged(self._load_transpose.apply(adjoints))
        return self._fine.load_transpose(self._interpolation.apply(adjoints))

    def state_curvature(self, states: Array, controls: Array | None = None) -> Array:
        if self._curvature_matrix is not None:
            return self._curvature_matrix.apply(states)
        return self._restricted(self._fine.state_curvature(self._interpolation.apply(states), controls))

    def control_curvature(self, states: Array, controls: Array | None) -> Array | None:
        if self.hessian.separable:
            return None
        return self._fine.control_curvature(self._interpolation.apply(states), controls)

    def _restricted(self, loads: Array) -> Array:
        return self._interpolation.apply(loads, transpose=True)
