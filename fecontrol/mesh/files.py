"""Read a mesh from a file, with its named groups."""

from numbers import Real
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

import numpy as np

from fecontrol.errors import InputError
from fecontrol.mesh.arrays import MeshArrays
from fecontrol.mesh.blocks import from_blocks
from fecontrol.mesh.distribution import GroupedMesh, distributed
from fecontrol.mesh.gmsh import parse_gmsh
from fecontrol.mesh.xdmf import XDMF_SUFFIXES, parse_xdmf
from fecontrol.parallel import memory_of, together
from fecontrol.text import file_name, naming, read_bytes

GMSH_SUFFIXES = (".msh", ".msh2", ".msh4")
MOST_SCALING = 1e15
"""No two units of length differ by more."""
MEMORY_PER_BYTE = 10
"""A file may fill only a tenth of the memory, since parsing it makes several copies."""


def read_mesh(path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD, *, scale: float = 1.0) -> GroupedMesh:
    """Read a Gmsh (.msh) or XDMF (.xdmf) mesh: of an interval, a plane region, a surface or a solid.

    Args:
        path: The file. Files of tags beside an XDMF file, such as NAME_boundaries.xdmf, are read with it.
        comm: The ranks that share the mesh.
        scale: The factor on its coordinates, such as 1e-3 to turn millimetres into metres.

    Returns:
        A DOLFINx mesh whose `groups` map the name of each physical group to its dimension and the sorted local
        indices of its cells or facets, ghosts included. The names serve wherever a region or a boundary is asked for.

    Example:
        >>> left = dolfinx.mesh.locate_entities(plate, 2, lambda x: x[0] <= 0.5)
        >>> with dolfinx.io.XDMFFile(plate.comm, "plate.xdmf", "w") as file:
        ...     file.write_mesh(plate)
        ...     file.write_meshtags(dolfinx.mesh.meshtags(plate, 2, left, 7), plate.geometry)
        >>> mesh = fc.read_mesh("plate.xdmf")
        >>> list(mesh.groups)
        ['7']
        >>> heater = fc.Control(on="7", l2=1e-3)
    """
    path = file_name(path)
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm: expected an MPI communicator, not {type(comm).__name__}")
    scale = checked_scale(scale, "scale")
    memory = memory_of(comm)
    arrays = None
    with together(comm):
        if comm.rank == 0:
            arrays = _read(path, memory, scale)
    return distributed(comm, arrays)


def checked_scale(scale: object, key: str) -> float:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 1 / MOST_SCALING <= float(scale) <= MOST_SCALING:
        raise InputError(
            f"{key}: expected a positive number, such as 1e-3 for a file in millimetres, not {scale!r:.60}"
        )
    return float(scale)


def _read(path: Path, memory: int, scale: float) -> MeshArrays:
    content = read_bytes(path, limit=memory / MEMORY_PER_BYTE)
    suffix = path.suffix.lower()
    with naming(path), np.errstate(all="ignore"):
        try:
            if suffix in GMSH_SUFFIXES:
                points, blocks = parse_gmsh(content)
            elif suffix in XDMF_SUFFIXES:
                points, blocks = parse_xdmf(path, content)
            else:
                raise InputError("expected a Gmsh mesh (.msh) or an XDMF mesh (.xdmf)")
        except InputError:
            raise
        except (ValueError, LookupError, OverflowError, TypeError, OSError, MemoryError, ParseError) as error:
            raise InputError(f"the file is damaged or cut short ({error})") from None
        return from_blocks(scale * points, blocks)
