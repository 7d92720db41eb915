"""Compile forms on one mesh, and assemble them for the values that their functions hold at the moment."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from fecontrol.fem import jit, measures, spaces
from fecontrol.fem.patterns import Pattern
from fecontrol.fem.quadrature import Quadrature
from fecontrol.fem.symbolic import Expression, takes_last_component_only, with_branches
from fecontrol.linalg.cellwise import Cells, CellwiseOperator
from fecontrol.linalg.matrices import from_rows, from_scipy
from fecontrol.linalg.operators import Operator, SparseOperator, Transposed
from fecontrol.parallel import Array, lasting


class SpaceAssembler:
    """Assembles on the mesh of a state's `space`. Vectors hold the coefficients that this rank owns.

    Args:
        space: The state's function space.
        quadrature: Gives each integral its rule.
        cellwise: Whether operators on `space` are kept as their cells' matrices, for hybridisation.

    Attributes:
        cellwise: As given.
        entity_maps: Those of the submeshes on which functions in the forms may live.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, quadrature: Quadrature, cellwise: bool) -> None:
        self.space = space
        self.mesh = space.mesh
        self.comm = lasting(space.mesh.comm)
        self.quadrature = quadrature
        self.entity_maps: list[dolfinx.mesh.EntityMap] = []
        self.cellwise = cellwise
        # The keys are the ids of spaces, which their compiled forms keep alive.
        self._scratch: dict[int, dolfinx.la.Vector] = {}
        self._patterns: dict[dolfinx.fem.Form | None, Pattern | None] = {}

    @cached_property
    def cells(self) -> Cells:
        return Cells(spaces.global_cell_dofs(self.space), spaces.owned_size(self.space), self.comm)

    @cached_property
    def broken_arguments(self) -> tuple[ufl.Argument, ufl.Argument]:
        """A test and a trial function with which the cells' vectors and matrices stay apart."""
        return _broken_arguments(self.space)

    @cached_property
    def _broken_states(self) -> tuple[Expression, Expression]:
        """The same without a flux. A mass matrix of the state then has a tenth of the entries."""
        test, trial = _broken_arguments(self.space.sub(1))
        no_flux = [0] * self.mesh.geometry.dim
        return ufl.as_vector([*no_flux, test]), ufl.as_vector([*no_flux, trial])

    def prepared(self, form: ufl.Form, rewrite: Callable[[Expression], Expression] | None = None) -> ufl.Form:
        """`form` as it is compiled, with each integrand passed through `rewrite` once its rule is chosen.

        Each integral gets its own subdomain number, so that any measures can share a form.
        """
        if self._is_cellwise(form):
            broken = self.broken_arguments
            if takes_last_component_only(form):
                broken = self._broken_states
            form = ufl.replace(form, dict(zip(form.arguments(), broken, strict=True)))
        elif self._has_a_column_for_each_cell(form):
            test, trial = form.arguments()
            by_cell = ufl.TestFunction(spaces.cell_by_cell(self.space))
            # An argument that is constant on each cell has no derivative, once the derivatives are carried out.
            form = ufl.replace(ufl.algorithms.expand_derivatives(form), {test: by_cell, trial: 1})
        subdomains: dict[str, list[tuple[int, Array]]] = {kind: [] for kind in measures.ROW_WIDTHS}
        integrals = []
        for integral in form.integrals():
            for piece, entities in measures.pieces(integral, self.mesh, self.quadrature):
                known = subdomains[piece.integral_type()]
                label: str | int = "everywhere"
                if entities is not None:
                    label = len(known)
                    known.append((label, entities.ravel()))
                integrand = with_branches(piece.integrand())
                if rewrite is not None:
                    integrand = rewrite(integrand)
                integrals.append(piece.reconstruct(integrand=integrand, subdomain_id=label, subdomain_data=known))
        return ufl.Form(integrals)

    def compile(self, prepared: ufl.Form) -> dolfinx.fem.Form:
        return jit.form(prepared, self.comm, self.entity_maps)

    def compile_expression(self, value: Expression, points: Array) -> dolfinx.fem.Expression:
        """`value` at `points` of the reference cell or facet."""
        if self.entity_maps:
            # Without a coordinate of the mesh, a function on a boundary's own mesh would be taken for one on cells.
            zero = dolfinx.fem.Constant(self.mesh, np.zeros(value.ufl_shape))
            value += ufl.SpatialCoordinate(self.mesh)[0] * zero
        return jit.expression(value, points, self.comm, self.entity_maps)

    def vector(self, form: ufl.Form, compiled: dolfinx.fem.Form) -> Array:
        space = form.arguments()[0].ufl_function_space()
        if id(space) not in self._scratch:
            self._scratch[id(space)] = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        result = self._scratch[id(space)]
        result.array[:] = 0
        dolfinx.fem.assemble_vector(result.array, compiled)
        result.scatter_reverse(dolfinx.la.InsertMode.add)
        return result.array[: spaces.owned_size(space)].copy()

    def operator(self, form: ufl.Form, compiled: dolfinx.fem.Form) -> Operator:
        if self._is_cellwise(form):
            return CellwiseOperator(self.cell_matrices(compiled), self.cells)
        if self._has_a_column_for_each_cell(form):
            return self._by_columns(form, compiled)
        if all(space.dofmap.index_map_bs == 1 for space in compiled.function_spaces):
            return SparseOperator(self._pattern_of(form, compiled).assemble(compiled))
        matrix = dolfinx.fem.petsc.assemble_matrix(compiled)
        matrix.assemble()
        pointers, columns, values = matrix.getValuesCSR()
        width = matrix.getLocalSize()[1]
        # The matrix lives on the mesh's communicator, and would not be freed once the mesh is gone.
        matrix.destroy()
        return SparseOperator(from_rows(pointers, columns, values, width, self.comm))

    def cell_matrices(self, compiled: dolfinx.fem.Form) -> Array:
        """`result[i, j, cell]` of a form with broken arguments.

        They are assembled into a tall dense matrix, which needs no sparsity pattern.
        """
        test = compiled.function_spaces[0].dofmap
        trial = compiled.function_spaces[1].dofmap
        columns = np.zeros((trial.index_map.size_local, test.index_map.size_local))
        matrix = PETSc.Mat().createDense(columns.T.shape, array=columns.ravel(), comm=MPI.COMM_SELF)
        height, width = matrix.getSize()
        matrix.setLGMap(_identity_numbering(height), _identity_numbering(width))
        dolfinx.fem.petsc.assemble_matrix(matrix, compiled)
        matrix.destroy()
        with_ghosts = columns.reshape(len(columns), test.dof_layout.num_dofs, -1).swapaxes(0, 1)
        return with_ghosts[:, :, : self.cells.count]

    def _by_columns(self, form: ufl.Form, compiled: dolfinx.fem.Form) -> Operator:
        """The cells' vectors are the rows of the transpose, which needs no sparsity pattern."""
        numbers = form.arguments()[1].ufl_function_space().dofmap.list[:, 0]
        count = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        width = self.space.dofmap.list.shape[1]
        vectors = dolfinx.fem.assemble_vector(compiled).array[: count * width]
        columns = spaces.global_numbers(self.space.dofmap.index_map).take(self.space.dofmap.list[:count].ravel())
        pointers = np.arange(0, len(columns) + 1, width, dtype=np.int32)
        rows = scipy.sparse.csr_array((vectors, columns, pointers), (count, spaces.global_size(self.space)))
        if (np.diff(numbers[:count]) < 0).any():
            rows = rows[np.argsort(numbers[:count])]
        return Transposed(SparseOperator(from_scipy(rows, spaces.owned_size(self.space), self.comm)))

    def _has_a_column_for_each_cell(self, form: ufl.Form) -> bool:
        """Whether a form takes a number on each cell to the state's space, by integrals over all cells."""
        arguments = [argument.ufl_function_space() for argument in form.arguments()]
        if len(arguments) != 2 or arguments[0] is not self.space or arguments[1].mesh is not self.mesh:
            return False
        element = arguments[1].ufl_element()
        constant = not arguments[1].value_shape and element.is_cellwise_constant() and not element.has_custom_quadrature
        everywhere = all(integral.subdomain_id() == "everywhere" for integral in form.integrals())
        only_cells = len(form.integrals_by_type("cell")) == len(form.integrals())
        return constant and everywhere and only_cells and self.space.dofmap.index_map_bs == 1

    def _pattern_of(self, form: ufl.Form, compiled: dolfinx.fem.Form) -> Pattern:
        """Forms on all cells of the state's space share one. Any other keeps its own once it is assembled again."""
        everywhere = any(integral.subdomain_id() == "everywhere" for integral in form.integrals_by_type("cell"))
        key = None if everywhere and self._within_cells(form) else compiled
        pattern = self._patterns.get(key) or Pattern(compiled, self.comm)
        self._patterns[key] = pattern if key is None or key in self._patterns else None
        return pattern

    def _is_cellwise(self, form: ufl.Form) -> bool:
        return self.cellwise and self._within_cells(form)

    def _within_cells(self, form: ufl.Form) -> bool:
        """Whether a form couples the state's coefficients, and only those that share a cell."""
        on_state = [argument.ufl_function_space() is self.space for argument in form.arguments()]
        return on_state == [True, True] and not form.integrals_by_type("interior_facet")


def _broken_arguments(space: dolfinx.fem.FunctionSpace) -> tuple[ufl.Argument, ufl.Argument]:
    test = ufl.Argument(spaces.broken(space), 0)
    trial = ufl.Argument(spaces.broken(space, overlaid=True), 1)
    return test, trial


def _identity_numbering(size: int) -> PETSc.LGMap:
    return PETSc.LGMap().create(np.arange(size, dtype=PETSc.IntType), comm=MPI.COMM_SELF)
