"""VTK files. Cells share no points, so jumps show as jumps, and each is subdivided to show curvature and kinks."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import numpy as np

from fecontrol.data.fields import Field
from fecontrol.parallel import Array, on_first_rank, together
from fecontrol.results import sampling
from fecontrol.results.lattice import lattice

MAX_DIVISIONS = {0: 8, 1: 8, 2: 8, 3: 2}
"""By dimension, into how many pieces an edge is cut at most. The files grow with that power of it."""
MAX_PIECES = 10_000_000
"""Cells are cut for the kinks of a control only as far as all steps together have at most so many pieces."""
MAX_COMPRESSED_POINTS = 200_000
"""Larger pieces are written without compression, to save its time."""

_SIMPLEX_NAMES = ("vertex", "line", "triangle", "tetra")
_CUBE_NAMES = ("vertex", "line", "quad", "hexahedron")
_HANDEDNESS = {
    "triangle": ([1, 2], [0, 2, 1]),
    "quad": ([1, 3], [0, 3, 2, 1]),
    "tetra": ([1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}
"""The corners whose edges from the first show a cell's orientation, and the order that mirrors the cell."""


class _Grid(NamedTuple):
    """This rank's small `cells` of the meshio type `cell_name`, their `points`, and these in the `reference` cell."""

    cell_name: str
    cells: Array
    points: Array
    reference: Array


def write_series(groups: Sequence[dict[str, Field]], folder: Path, name: str) -> None:
    """Write `name`.pvd into `folder`, for use from two folders up. Each of the `groups` of fields is a part of it."""
    document, collection = _document("Collection")
    for part, fields in enumerate(groups):
        for time, file in _write_steps(fields, folder, f"{name}{part + 1 if part else ''}"):
            attributes = {"timestep": time, "file": "/".join([*folder.parts[-2:], file])}
            SubElement(collection, "DataSet", attributes | ({"part": str(part)} if len(groups) > 1 else {}))
    comm = next(iter(groups[0].values())).assembler.comm
    on_first_rank(comm, lambda: _write(document, folder / f"{name}.pvd"))


def _write_steps(fields: dict[str, Field], folder: Path, name: str) -> Iterator[tuple[str, str]]:
    """Write a piece for each step and rank, and yield each step's time with the file that joins its pieces."""
    first = next(iter(fields.values()))
    comm = first.assembler.comm
    scheme = first.assembler.scheme
    grid = _grid(list(fields.values()))
    sample = sampling.sampler(list(fields.values()), grid.reference)
    writers = np.flatnonzero(comm.allgather(len(grid.cells)))
    for step in range(len(first)):
        stem = f"{name}-{step:05d}"
        data = {key: _point_data(values) for key, values in zip(fields, sample(step), strict=True)}
        with together(comm):
            if len(grid.cells):
                _write_piece(folder / f"{stem}-{comm.rank}.vtu", grid, data)
            if comm.rank == 0:
                _write_index(folder / f"{stem}.pvtu", data, [f"{stem}-{rank}.vtu" for rank in writers])
        # Under dG(0), a step's value holds up to and including its end.
        yield "0" if scheme.times is None else repr(float(scheme.instants[step])), f"{stem}.pvtu"


def _grid(fields: list[Field]) -> _Grid:
    """The cells or facets of the `fields`, cut finely enough for their degrees and for that of the geometry."""
    mesh = fields[0].assembler.mesh
    dimension = sampling.carrier_part(fields[0]).dimension
    simplex = mesh.ufl_cell().is_simplex
    cell_name = (_SIMPLEX_NAMES if simplex else _CUBE_NAMES)[dimension]
    smooth = [part.degree for field in fields for part in field.polynomial_parts().values()]
    entities = mesh.comm.allreduce(len(sampling.carrier_part(fields[0]).entities))
    affordable = int((MAX_PIECES / (entities * len(fields[0]))) ** (1 / max(dimension, 1)))
    degree = max(mesh.geometry.cmaps[0].degree, *smooth, *(min(field.degree, affordable) for field in fields))
    reference, pieces = lattice(dimension, min(degree, MAX_DIVISIONS[dimension]), simplex)

    places = sampling.coordinates(fields[0], reference)
    first_points = np.arange(len(places)) * len(reference)
    cells = (first_points[:, None, None] + pieces).reshape(-1, pieces.shape[1])
    points = _padded(places, 3)
    if dimension > 1 and dimension == mesh.geometry.dim:
        _make_right_handed(cells, points[:, :dimension], cell_name)
    return _Grid(cell_name, cells, points, reference)


def _make_right_handed(cells: Array, points: Array, cell_name: str) -> None:
    """DOLFINx takes cells of either orientation, but VTK integrates signed volumes."""
    neighbours, mirrored = _HANDEDNESS[cell_name]
    left_handed = np.linalg.slogdet(points[cells[:, neighbours]] - points[cells[:, :1]]).sign < 0
    cells[left_handed] = cells[left_handed][:, mirrored]


def _point_data(samples: Array) -> Array:
    """A row for each point. ParaView takes only three components for a vector, so two get a third."""
    components = samples.shape[2]
    if components == 2:
        components = 3
    return _padded(samples, components)


def _padded(samples: Array, width: int) -> Array:
    components = samples.shape[2]
    return np.pad(samples.reshape(-1, components), ((0, 0), (0, width - components)))


def _write_piece(path: Path, grid: _Grid, data: dict[str, Array]) -> None:
    import meshio

    point_data = dict(data)
    for name, values in data.items():
        if values.shape[1] == 1:
            point_data[name] = values[:, 0]
    piece = meshio.Mesh(grid.points, [(grid.cell_name, grid.cells)], point_data=point_data)
    compression = None if len(grid.points) > MAX_COMPRESSED_POINTS else "zlib"
    meshio.vtu.write(path, piece, compression=compression, header_type="UInt64")


def _write_index(path: Path, data: dict[str, Array], pieces: list[str]) -> None:
    """The file that joins the ranks' `pieces` of one step."""
    document, grid = _document("PUnstructuredGrid")
    SubElement(SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    arrays = SubElement(grid, "PPointData")
    for name, values in data.items():
        SubElement(arrays, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(values.shape[1]))
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    _write(document, path)


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    """The root of a VTK file, and its one child, which takes the content."""
    root = ElementTree.Element("VTKFile", type=kind, version="0.1")
    return root, SubElement(root, kind)


def _write(document: ElementTree.Element, path: Path) -> None:
    ElementTree.indent(document)
    path.write_bytes(ElementTree.tostring(document, encoding="utf-8", xml_declaration=True))
