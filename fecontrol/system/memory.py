"""Refuse at once a problem that cannot fit."""

import dolfinx

from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.parallel import memory_of

BYTES_PER_NUMBER = 8
LEAST_TRAJECTORIES = 12
"""No method keeps fewer trajectories of the state's size."""
LEAST_MATRICES = 3
"""Nor fewer copies of the cells' matrices."""
MOST_STATE_UNKNOWNS = 2**30
"""With as many adjoint ones, they fill the range of 32-bit indices."""
GIGABYTE = 1e9


def require_memory(space: dolfinx.fem.FunctionSpace, rows: int) -> None:
    """Count the trajectories of `rows` rows and the cells' matrices. A problem that passes may still not fit."""
    topology = space.mesh.topology
    unknowns = rows * spaces.global_size(space)
    in_trajectories = LEAST_TRAJECTORIES * unknowns
    in_matrices = LEAST_MATRICES * topology.index_map(topology.dim).size_global * space.ufl_element().dim ** 2
    needed = BYTES_PER_NUMBER * (in_trajectories + in_matrices)
    available = memory_of(space.mesh.comm)
    if needed > available:
        key = "time.steps" if rows > 1 and in_trajectories > in_matrices else "mesh"
        raise InputError(
            f"{key}: {unknowns:,} state unknowns need at least "
            f"{needed / GIGABYTE:.0f} GB of memory, of {available / GIGABYTE:.0f} GB"
        )
    if unknowns > MOST_STATE_UNKNOWNS:
        raise InputError(
            f"mesh: {unknowns:,} state unknowns, and as many adjoint ones, exceed the range of 32-bit indices"
        )
