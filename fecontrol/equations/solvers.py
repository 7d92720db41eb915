"""The linear solvers of one equation, and those that it keeps from one solve to the next."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import ufl
from petsc4py import PETSc

from fecontrol.equations.layout import layout_of
from fecontrol.fem.coarsening import hat_multipliers, patches
from fecontrol.linalg.cellwise import CellwiseOperator
from fecontrol.linalg.hybridization import Facets, HybridSolver
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.options import PREFIX, chosen
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.refinement import TOLERABLE_LOSS, RefinedSolver, loss_on_interval
from fecontrol.linalg.singularity import Experience
from fecontrol.linalg.solvers import ConstrainedSolver, Solver
from fecontrol.parallel import Array, anywhere
from fecontrol.time.assembly import Assembler

type _Key = tuple[float, tuple[tuple[str, str], ...]]
"""The shift of a block, and the user's PETSc options."""


@dataclass(frozen=True)
class _Kept:
    """A solver, and the matrix that it is for."""

    entries: Array
    fixed: Array
    solver: Solver
    experience: Experience

    def serves(self, entries: Array, fixed: Array) -> bool:
        # What a solver has learnt of a singular matrix holds for the loads of its own solve only.
        if self.experience.has_free_mode:
            return False
        return np.array_equal(self.entries, entries) and np.array_equal(self.fixed, fixed)


type KeptSolvers = dict[_Key, _Kept]
"""Those that the last solve of a linear equation has used."""


class SolverFactory:
    """Makes the solvers for the blocks of an equation.

    Args:
        assembler: That of the equation's space.
        fixed: Marks the coefficients that boundary conditions prescribe.
        elliptic: Whether Cholesky and multigrid apply.
        kept: Where solvers wait for the next solve. Only those that this solve uses are put back.
    """

    def __init__(self, assembler: Assembler, fixed: Array, elliptic: bool, kept: KeptSolvers) -> None:
        self._assembler = assembler
        self._fixed = fixed
        self._elliptic = elliptic
        self._kept = kept
        self._reusable = dict(kept)
        kept.clear()

    @property
    def has_free_mode(self) -> bool:
        """Whether a solve has shown that a part of the state, such as the constant in a pressure, is arbitrary."""
        return self._structure.experience.has_free_mode

    def factorize(self, block: Operator, name: str = "pde") -> Solver:
        """A new solver, under the options prefix of that `name`."""
        # This frees the factors that the new ones replace.
        PETSc.garbage_cleanup(self._assembler.comm)
        if not isinstance(block, CellwiseOperator):
            return ConstrainedSolver(block, self._fixed, replace(self._structure, name=name))
        solver = HybridSolver(block, self._facets, replace(self._facet_structure, name=name))
        topology = self._assembler.mesh.topology
        loss = loss_on_interval(topology.index_map(topology.dim).size_global)
        if topology.dim == 1 and loss > TOLERABLE_LOSS:
            return RefinedSolver(block, solver, loss)
        return solver

    def reused(self, block: Operator, shift: float) -> Solver:
        """The solver that an earlier solve left for this `shift`, or a new one if the `block` has changed since."""
        key = (shift, tuple(sorted(chosen(f"{PREFIX}pde_").items())))
        kept = self._reusable.pop(key, None)
        entries = block.entries
        if kept is None or anywhere(self._assembler.comm, not kept.serves(entries, self._fixed)):
            del kept
            kept = _Kept(entries, self._fixed, self.factorize(block), self._structure.experience)
        self._kept[key] = kept
        return kept.solver

    def release(self) -> None:
        """Drop the earlier solvers that this solve has not used."""
        self._reusable = {}

    @cached_property
    def _structure(self) -> Structure:
        spatial = self._assembler.spatial
        labels = cache(lambda: patches(spatial.mesh, spatial.cells))
        timed = self._assembler.scheme.times is not None
        dimension = spatial.mesh.topology.dim
        layout = None if self._elliptic or dimension < 3 else cache(partial(layout_of, self._assembler.space))
        return Structure(dimension, self._elliptic, timed, patches=labels, layout=layout)

    @cached_property
    def _facet_structure(self) -> Structure:
        spatial = self._assembler.spatial
        labels = cache(partial(patches, spatial.mesh, self._facets.multipliers))
        structure = replace(self._structure, patches=labels)
        # On hexahedra, some trilinear functions have no mean on any facet.
        if not spatial.mesh.ufl_cell().is_simplex:
            return structure
        return replace(structure, interpolation=cache(partial(hat_multipliers, spatial, self._facets)))

    @cached_property
    def _facets(self) -> Facets:
        assembler = self._assembler
        cells = assembler.spatial.cells
        test, _ = assembler.spatial.broken_arguments
        outflows = assembler.vector(ufl.div(ufl.split(test)[0]) * ufl.dx, {})
        outflows = outflows.reshape(cells.width, -1)[:, : cells.count]
        per_facet = len(assembler.space.dofmap.dof_layout.entity_dofs(assembler.mesh.topology.dim - 1, 0))
        return Facets(cells, outflows, assembler.mesh.ufl_cell().num_facets, per_facet, self._fixed)
