"""Split numbers among the cells. Each result has an entry for each cell that this rank owns."""

import dolfinx
import numpy as np
import ufl

from fecontrol.fem import forms, spaces
from fecontrol.mesh.parts import interior
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values


def shared_among_cells(space: dolfinx.fem.FunctionSpace, terms: Array) -> Array:
    """A term for each coefficient goes in equal parts to the cells that have it."""
    dofs = spaces.cell_dofs(space)[interior(space.mesh).entities]
    counts = spaces.owned(spaces.tally(space, dofs))
    return spaces.function_of(space, terms / counts).x.array[dofs].sum(axis=1)


def integrated_by_cell(form: ufl.Form, values: Values, assembler: Assembler) -> Array:
    """The integrals of a `form` over cells and their outer sides, and over time."""
    space = cellwise_space(assembler.mesh)
    test = ufl.TestFunction(space)
    tested = forms.add(
        ufl.Form([integral.reconstruct(integrand=integral.integrand() * test)])
        for integral in form.integrals()
        if integral.integral_type() in ("cell", "exterior_facet")
    )
    rows = assembler.vectors(tested, values, spaces.owned_size(space))
    return (assembler.scheme.weights @ np.asarray(rows))[cell_coefficients(space)]


def cellwise_space(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.FunctionSpace:
    return dolfinx.fem.functionspace(mesh, ("DG", 0))


def cell_coefficients(space: dolfinx.fem.FunctionSpace) -> Array:
    """Where the `cellwise_space` has the value of each cell."""
    return space.dofmap.list[interior(space.mesh).entities, 0]
