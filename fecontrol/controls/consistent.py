"""Controls whose mass matrix is not diagonal. Their bounds hold at the nodes, and |u| is integrated by nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import dolfinx
import numpy as np
import ufl

from fecontrol.controls.base import Projected
from fecontrol.controls.costs import Distance
from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.projection import Definition
from fecontrol.fem.symbolic import Expression
from fecontrol.linalg.matrices import matrix_sum
from fecontrol.linalg.obstacle import Kinks, Obstacle
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.plans import Structure
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler


class ConsistentControl(NodalControl):
    """A subclass solves the quadratic programme that the projection then is."""

    separate = False

    def _mass_matrix(self) -> Operator:
        product = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
        return self.assembler.operator(product * self.part.measure, {})

    def _volumes(self) -> Array:
        return self.weights if self.space.ufl_element().degree == 1 else self._basis_integrals()

    def _weights(self) -> Array:
        # The integrals of quadratic basis functions are not all positive.
        return self._basis_integrals() if self.space.ufl_element().degree == 1 else self.averages.weights

    def _basis_integrals(self) -> Array:
        ones = dolfinx.fem.Constant(self.assembler.mesh, np.ones(self.space.value_shape))
        integrals = self.assembler.vector(ufl.inner(ones, ufl.TestFunction(self.space)) * self.part.measure, {})
        return integrals * self.averages.present

    def _argument(self, point: Projected) -> Array:
        residual = point.preimage + point.shift[:, None] * self.volumes - self._smooth_preimage(point.coefficients)
        return point.coefficients + residual * self.inverse


@dataclass
class _WarmStart:
    """The last projection. The copies of a control under other costs share it."""

    coefficients: Array


class SmoothControl(ConsistentControl):
    """A quadratic control, or a continuous one with a cost on its gradient or its rate.

    These costs are part of the projection, which is then an obstacle problem. The optimisers see a compact Hessian
    beside it, as they do beside a cost in L2, so their iteration counts do not grow with the mesh.
    """

    def __init__(
        self, definition: Definition, part: Part, assembler: Assembler, space: dolfinx.fem.FunctionSpace
    ) -> None:
        super().__init__(definition, part, assembler, space)
        self._start = _WarmStart(self.zeros())
        # One factorisation serves all steps unless their active sets differ, or a cost joins them.
        self._stepwise = not self.kinked and not self.settings.rate_l2
        self._latest_copy: Self | None = None

    def with_cost(self, l2: float) -> Self:
        """The last copy is kept, since its factorisation is dear."""
        if self._latest_copy is None or self._latest_copy.l2 != l2:
            self._latest_copy = None
            control = super().with_cost(l2)
            vars(control).pop("_obstacle", None)
            self._latest_copy = control
        return self._latest_copy

    def held(self, coefficients: Array, preimage: Array) -> Projected:
        self._start.coefficients = coefficients
        return super().held(coefficients, preimage)

    def pointwise(self, preimage: Array, shift: Array) -> Array:
        moments = self._moments(preimage) + shift[:, None] * self.volumes
        if not self.kinked:
            return self._free_solve(moments, self.present)
        lengths = self.assembler.scheme.weights[:, None]
        kinks = Kinks(np.ravel(self.lower), np.ravel(self.upper), np.ravel(self.threshold * lengths * self.weights))
        values = self._obstacle.minimizer(np.ravel(lengths * moments), kinks, np.ravel(self._start.coefficients))
        self._start.coefficients = values.reshape(moments.shape)
        return self._start.coefficients

    def _free_solve(self, moments: Array, free: Array) -> Array:
        if self._stepwise:
            solver = self._obstacle.solver(~self.present)
            return np.array([solver.solve(row) for row in moments])
        solver = self._obstacle.solver(~np.broadcast_to(free, moments.shape).ravel())
        return solver.solve(np.ravel(self.assembler.scheme.weights[:, None] * moments)).reshape(moments.shape)

    @cached_property
    def _obstacle(self) -> Obstacle:
        """Its matrix is the Hessian of the costs, over l2."""
        assert self.mass is not None
        dimension = min(self.part.dimension + bool(self.settings.rate_l2), 3)
        structure = Structure(dimension, elliptic=True, name="control")
        if self._stepwise:
            stiffness = self.quadratic_costs.stiffness
            factor = self._over_cost(self.settings.h1)
            return Obstacle(self.mass if stiffness is None else self.mass.plus(factor, stiffness), structure)
        further = self.further_cost_matrix()
        if further is not None:
            further.scale(self._over_cost(1.0))
        return Obstacle(SparseOperator(matrix_sum([self.gram_matrix(), further])), structure)

    def _seminorm(self) -> tuple[Distance, Operator] | None:
        if not self.settings.h1:
            return None
        assembler = self.assembler
        trial = self._gradient(ufl.TrialFunction(self.space))
        test = self._gradient(ufl.TestFunction(self.space))
        stiffness = assembler.operator(ufl.inner(trial, test) * self.part.measure, {})
        if self.reference is None:
            return Distance(stiffness.apply, assembler), stiffness
        misfit = self._gradient(self.function - self.reference)
        centre = self.averages.of(self.reference)
        return Distance.of(misfit, self.function, centre, stiffness.apply, self.part, assembler), stiffness

    def _gradient(self, value: Expression) -> Expression:
        """On facets, the tangential one."""
        gradient = ufl.grad(value)
        if not self.part.on_boundary:
            return gradient
        normal = ufl.FacetNormal(self.assembler.mesh)
        return gradient - ufl.dot(gradient, ufl.outer(normal, normal))
