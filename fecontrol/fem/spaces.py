"""Function spaces, and the arrays of owned coefficients that stand for their functions."""

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array

CACHE_LINE = 8
"""The numbers that a line of the processor's cache holds."""


def owned_size(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_size(space: dolfinx.fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def owned(function: dolfinx.fem.Function) -> Array:
    return function.x.array[: owned_size(function.function_space)]


def assign(function: dolfinx.fem.Function, coefficients: Array) -> dolfinx.fem.Function:
    function.x.array[: len(coefficients)] = coefficients
    function.x.scatter_forward()
    return function


def function_of(space: dolfinx.fem.FunctionSpace, coefficients: Array, name: str | None = None) -> dolfinx.fem.Function:
    return assign(dolfinx.fem.Function(space, name=name), coefficients)


def tally(space: dolfinx.fem.FunctionSpace, dofs: Array) -> dolfinx.fem.Function:
    """How often the ranks together list each coefficient in their `dofs`."""
    function = dolfinx.fem.Function(space)
    function.x.array[:] = np.bincount(np.ravel(dofs), minlength=len(function.x.array))
    function.x.scatter_reverse(dolfinx.la.InsertMode.add)
    function.x.scatter_forward()
    return function


def unrolled(nodes: Array, block: int) -> Array:
    """The coefficients that belong to `nodes`, along the last axis."""
    if block == 1:
        return nodes
    coefficients = nodes[..., None] * block + np.arange(block, dtype=nodes.dtype)
    return coefficients.reshape(*nodes.shape[:-1], nodes.shape[-1] * block)


def cell_dofs(space: dolfinx.fem.FunctionSpace) -> Array:
    """The local coefficients of each cell, ghosts included."""
    return unrolled(space.dofmap.list, space.dofmap.bs)


def dofs_on(space: dolfinx.fem.FunctionSpace, part: Part) -> Array:
    """The local coefficients on the closure of `part`, ghosts included."""
    part.mesh.topology.create_connectivity(part.dimension, part.mesh.topology.dim)
    return unrolled(dolfinx.fem.locate_dofs_topological(space, part.dimension, part.entities), space.dofmap.bs)


def global_numbers(index_map: dolfinx.common.IndexMap) -> Array:
    """Those of the indices that this rank owns, and then of its ghosts."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts], dtype=np.int32)


def global_cell_dofs(space: dolfinx.fem.FunctionSpace) -> Array:
    """A column of global numbers for each cell this rank owns."""
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    nodes = global_numbers(space.dofmap.index_map)
    return unrolled(nodes, space.dofmap.index_map_bs)[cell_dofs(space)[:cells].T]


def broken(space: dolfinx.fem.FunctionSpace, *, overlaid: bool = False) -> dolfinx.fem.FunctionSpace:
    """The same basis functions with every cell numbered on its own, or with all cells numbered alike.

    Assembling on these spaces keeps the cells' vectors and matrices apart, already oriented as in `space`.
    Coefficient i of cell c has the number i * stride + c, or just i if `overlaid`. So the cell is the last index
    of what is assembled, as cellwise operators need it, and no transposed copy is made. The stride is a little more
    than the number of cells, since with a power of two all entries of a cell would evict each other from the cache.
    """
    cells, width = space.dofmap.list.shape
    if overlaid:
        size = width
        numbers = np.tile(np.arange(size, dtype=np.int32), (cells, 1))
    else:
        lines = cells // CACHE_LINE + 1
        stride = CACHE_LINE * (lines | 1)
        size = width * stride
        numbers = np.add.outer(np.arange(cells, dtype=np.int32), np.arange(0, size, stride, dtype=np.int32))
    return _renumbered(space, numbers, size)


def cell_by_cell(space: dolfinx.fem.FunctionSpace) -> dolfinx.fem.FunctionSpace:
    """A `broken` space in which the coefficients of each cell lie together."""
    dofs = space.dofmap.list
    return _renumbered(space, np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape), dofs.size)


def _renumbered(space: dolfinx.fem.FunctionSpace, numbers: Array, size: int) -> dolfinx.fem.FunctionSpace:
    index_map = dolfinx.common.IndexMap(MPI.COMM_SELF, size)
    numbering = dolfinx.graph.adjacencylist(numbers)._cpp_object
    dofmap = dolfinx.cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, numbering, 1)
    compiled = dolfinx.cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return dolfinx.fem.FunctionSpace(space.mesh, space.ufl_element(), compiled)
