"""Find the field of an `Equation`'s space that multigrid can work on."""

import dolfinx
import numpy as np
import ufl

from fecontrol.equations.components import nodal_components
from fecontrol.fem import spaces
from fecontrol.fem.subspaces import is_scalar, scalar_paths, subspace
from fecontrol.linalg.fields import Layout


def layout_of(space: dolfinx.fem.FunctionSpace) -> Layout | None:
    """That of a continuous nodal space, or of a mixed one with such a vector and one scalar. Any other has none."""
    split = space.ufl_element().is_mixed
    field = space
    if split:
        vectors = [space.sub(index) for index in range(space.num_sub_spaces) if not is_scalar(space.sub(index))]
        if space.num_sub_spaces != 2 or len(vectors) != 1:
            return None
        field = vectors[0]
    element = field.ufl_element()
    if element.is_mixed or element.sobolev_space != ufl.H1 or not all(nodal_components(element)):
        return None
    alone = field.collapse()[0] if split else field
    nodes = np.column_stack([subspace(field, path).dofmap.list.ravel() for path in scalar_paths(field)])
    firsts, places = np.unique(nodes[:, 0], return_index=True)
    places = places[firsts < spaces.owned_size(space)]
    return Layout(nodes[places], alone.tabulate_dof_coordinates()[alone.dofmap.list.ravel()[places]], split)
