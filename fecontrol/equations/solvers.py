"""The linear solvers of one equation, and those that it keeps from one solve to the next."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fecontrol.equations.layout import layout_of
from fecontrol.fem import spaces
from fecontrol.fem.coarsening import MeshLevels, patches
from fecontrol.linalg.cellwise import Cells, CellwiseOperator
from fecontrol.linalg.coarse import CoarseLevel
from fecontrol.linalg.hybridization import Facets, HybridSolver
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.options import PREFIX, chosen
from fecontrol.linalg.plans import USUAL_SOLVES, Structure
from fecontrol.linalg.refinement import TOLERABLE_LOSS, RefinedSolver, loss_on_interval
from fecontrol.linalg.singularity import Experience
from fecontrol.linalg.solvers import ConstrainedSolver, Solver
from fecontrol.parallel import Array, anywhere, lasting
from fecontrol.time.assembly import Assembler

PRECONDITIONER_SWEEPS = 40
"""About how often the blocks of a preconditioner are solved with."""

type _Key = tuple[float, tuple[tuple[str, str], ...]]
"""The shift of a block, and the user's PETSc options."""


@dataclass(frozen=True)
class _Kept:
    """A solver, and the matrix that it is for."""

    block: Operator
    fixed: Array
    solver: Solver
    experience: Experience

    def serves(self, block: Operator, fixed: Array) -> bool:
        # What a solver has learnt of a singular matrix holds for the loads of its own solve only.
        if self.experience.has_free_mode:
            return False
        return np.array_equal(self.block.entries, block.entries) and np.array_equal(self.fixed, fixed)


type KeptSolvers = dict[_Key, _Kept]
"""Those that the last solve of a linear equation has used."""


class SolverFactory:
    """Makes the solvers for the blocks of an equation.

    Args:
        assembler: That of the equation's space.
        fixed: Marks the coefficients that boundary conditions prescribe.
        elliptic: Whether Cholesky and multigrid apply.
        kept: Where solvers wait for the next solve. Only those that this solve uses are put back.
        sweeps: About how often each block of the equation itself will be solved with, in each step.
    """

    def __init__(self, assembler: Assembler, fixed: Array, elliptic: bool, kept: KeptSolvers, sweeps: int) -> None:
        self._sweeps = sweeps
        self._assembler = assembler
        self._stages = assembler.scheme.stages
        self._fixed = fixed
        self._elliptic = elliptic
        self._kept = kept
        self._reusable = dict(kept)
        kept.clear()

    @property
    def has_free_mode(self) -> bool:
        """Whether a solve has shown that a part of the state, such as the constant in a pressure, is arbitrary."""
        return self._structure.experience.has_free_mode

    def factorize(self, block: Operator, name: str = "pde", steps: int = 1) -> Solver:
        """A new solver, under the options prefix of that `name`, for a block that so many `steps` share."""
        # This frees the factors that the new ones replace.
        PETSc.garbage_cleanup(self._assembler.comm)
        solves = steps * (self._fine_sweeps if name == "pde" else PRECONDITIONER_SWEEPS)
        if not isinstance(block, CellwiseOperator):
            structure = replace(self._step_structure, name=name, solves=solves)
            return ConstrainedSolver(block, self._fixed.repeat(self._stages), structure)
        solver = HybridSolver(block, self._step_facets, replace(self._facet_structure, name=name, solves=solves))
        topology = self._assembler.mesh.topology
        loss = loss_on_interval(topology.index_map(topology.dim).size_global)
        if topology.dim == 1 and loss > TOLERABLE_LOSS:
            return RefinedSolver(block, solver, loss)
        return solver

    def reused(self, block: Operator, shift: float, steps: int) -> Solver:
        """The solver that an earlier solve left for this `shift`, or a new one if the `block` has changed since."""
        key = (shift, tuple(sorted(chosen(f"{PREFIX}pde_").items())))
        kept = self._reusable.pop(key, None)
        if kept is None or anywhere(self._assembler.comm, not kept.serves(block, self._fixed)):
            del kept
            kept = _Kept(block, self._fixed, self.factorize(block, "pde", steps), self._structure.experience)
        self._kept[key] = kept
        return kept.solver

    def coarse_level(self) -> CoarseLevel | None:
        """One that can stand for a Lagrange space, if the mesh has it."""
        return CoarseLevel.of(self._structure, self._fixed, spaces.global_size(self._assembler.space), self._stages)

    def release(self) -> None:
        """Drop the earlier solvers that this solve has not used."""
        self._reusable = {}

    @cached_property
    def _fine_sweeps(self) -> int:
        """A coarse level takes over those that go beyond the usual."""
        size = spaces.global_size(self._assembler.space)
        if self._sweeps > USUAL_SOLVES and CoarseLevel.exists(self._structure, size):
            return USUAL_SOLVES
        return self._sweeps

    @cached_property
    def _structure(self) -> Structure:
        """Solvers outlive a solve, so it refers to the space and not to the assembler."""
        space = self._assembler.space
        timed = self._assembler.scheme.times is not None
        dimension = space.mesh.topology.dim
        structure = Structure(dimension, self._elliptic, timed)
        if not self._elliptic:
            return replace(structure, layout=cache(partial(layout_of, space)) if dimension == 3 else None)
        levels = None
        if not space.ufl_element().is_mixed:
            levels = MeshLevels.of_lagrange(space)
        return replace(structure, patches=cache(partial(_patches_of, space)), levels=levels)

    @cached_property
    def _step_structure(self) -> Structure:
        return self._structure.repeated(self._stages)

    @cached_property
    def _facet_structure(self) -> Structure:
        spatial = self._assembler.spatial
        labels = cache(partial(patches, spatial.mesh, self._facets.multipliers))
        levels = MeshLevels.of_facets(spatial, self._facets)
        return replace(self._structure, patches=labels, levels=levels).repeated(self._stages)

    @cached_property
    def _facets(self) -> Facets:
        return self._facets_for(1)

    @cached_property
    def _step_facets(self) -> Facets:
        return self._facets if self._stages == 1 else self._facets_for(self._stages)

    def _facets_for(self, stages: int) -> Facets:
        assembler = self._assembler
        cells = assembler.spatial.cells
        test, _ = assembler.spatial.broken_arguments
        outflows = assembler.vector(ufl.div(ufl.split(test)[0]) * ufl.dx, {})
        outflows = outflows.reshape(cells.width, -1)[:, : cells.count]
        per_facet = len(assembler.space.dofmap.dof_layout.entity_dofs(assembler.mesh.topology.dim - 1, 0))
        if stages > 1:
            cells = cells.repeated(stages)
            outflows = outflows.repeat(stages, axis=0)
        facets = assembler.mesh.ufl_cell().num_facets
        return Facets(cells, outflows, facets, stages * per_facet, self._fixed.repeat(stages))


def _patches_of(space: dolfinx.fem.FunctionSpace) -> Array:
    cells = Cells(spaces.global_cell_dofs(space), spaces.owned_size(space), lasting(space.mesh.comm))
    return patches(space.mesh, cells)
