"""Parse XDMF meshes. meshio refuses the several grids that DOLFINx writes, and DOLFINx the gzip that meshio writes."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import to_type

from fecontrol.errors import InputError
from fecontrol.io.mesh_arrays import DIMENSIONS, SUPPORTED, Block, repeated_records
from fecontrol.io.text import decode, read_bytes
from fecontrol.parallel import Array

FACET_FILES = ("{}_facets", "{}_boundaries", "facet_{}")
MAX_GROUPS = 1000  # cell data with more distinct values are a field or a numbering, not tags

_TYPES = {  # by their code in a mixed topology: shape, nodes, names
    1: ("point", 1, "polyvertex"),
    2: ("interval", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quadrilateral", 4, "quadrilateral"),
    6: ("tetrahedron", 4, "tetrahedron"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("interval", 3, "edge_3"),
    35: ("quadrilateral", 9, "quadrilateral_9 quad_9"),
    36: ("triangle", 6, "triangle_6 tri_6"),
    38: ("tetrahedron", 10, "tetrahedron_10 tet_10"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}
_CODES = {name: code for code, (_, _, names) in _TYPES.items() for name in names.split()}


def parse_xdmf(path: Path, content: bytes) -> tuple[Array, list[Block]]:
    """The points and the elements of a file, and of a facet file beside it."""
    points, blocks = _parse(path.parent, content)
    for sibling in (path.with_stem(pattern.format(path.stem)) for pattern in FACET_FILES):
        if sibling.is_file():
            others, facets = _parse(path.parent, read_bytes(sibling, limit=math.inf))
            shared = min(points.shape[1], others.shape[1])
            if not np.array_equal(points[:, :shared], others[:, :shared]):
                raise InputError(f"the facet file {sibling.name} beside it has other points")
            blocks += facets
    return points, blocks


def _parse(folder: Path, content: bytes) -> tuple[Array, list[Block]]:
    root = ElementTree.fromstring(decode(content).lstrip())
    geometry = root.find(".//Grid/Geometry")
    if geometry is None:
        raise InputError("not an XDMF mesh: it has no Geometry")
    if geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper() not in ("X", "XY", "XYZ"):
        raise InputError("only a Geometry of type XY or XYZ can be read")
    points = _data(folder, geometry).astype(float)
    names = {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if "<map" in (information.text or "")
        for entry in ElementTree.fromstring(information.text or "")
    }
    blocks: list[Block] = []
    for grid in root.iter("Grid"):
        # Grids of tags refer to the first grid's points; a grid with points of its own is another mesh.
        topology, own = grid.find("Topology"), grid.find("Geometry")
        if topology is not None and (own is None or own is geometry or own.get("Reference")):
            blocks += _blocks(_elements(folder, topology), _tags(folder, grid), names)
    return points.reshape(len(points), -1), blocks


def _data(folder: Path, parent: Element) -> Array:
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"{parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if storage != "HDF":
        raise InputError(f"cannot read data of Format '{storage}'; save them as HDF or XML")
    import h5py

    name, _, dataset = text.rpartition(":")
    if not (folder / name).is_file():
        raise InputError(f"its data file {folder / name} is missing")
    with h5py.File(folder / name, "r", locking=False) as file:
        return file[dataset][()].reshape(shape)


def _elements(folder: Path, topology: Element) -> Iterator[tuple[str, Array]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind != "mixed" and kind not in _CODES:
        raise InputError(f"the mesh has elements of type '{kind}'; {SUPPORTED}")
    numbers = _data(folder, topology).astype(np.int64).ravel()
    if kind != "mixed":
        shape, nodes, _ = _TYPES[_CODES[kind]]
        yield shape, numbers.reshape(-1, nodes)
        return
    while len(numbers):
        if numbers[0] not in _TYPES:
            raise InputError(f"the mesh has elements of XDMF type {numbers[0]}; {SUPPORTED}")
        shape, nodes, _ = _TYPES[numbers[0]]
        header = 2 if numbers[0] <= 2 else 1  # points and lines also state their number of nodes
        records = repeated_records(numbers, header + nodes, slice(header))
        yield shape, records[:, header:]
        numbers = numbers[records.size :]


def _tags(folder: Path, grid: Element) -> dict[str, Array]:
    """The cell data that can be tags: Gmsh's physical groups, or else all that hold a few whole numbers."""
    attributes = {item.get("Name", ""): item for item in grid.findall("Attribute") if item.get("Center") == "Cell"}
    chosen = attributes.keys() & {"gmsh:physical"} or [name for name in attributes if not name.startswith("gmsh:")]
    tags = {}
    for name in chosen:
        values = _data(folder, attributes[name])
        if values.size == len(values) and (values % 1 == 0).all() and len(np.unique(values)) <= MAX_GROUPS:
            tags[name] = values.astype(np.int64).ravel()
    return tags


def _blocks(
    elements: Iterator[tuple[str, Array]], tags: dict[str, Array], names: dict[tuple[int, int], str]
) -> Iterator[Block]:
    start = 0
    for shape, nodes in elements:
        if DIMENSIONS[shape] > 1:
            nodes = nodes[:, perm_vtk(to_type(shape), nodes.shape[1])]
        yield Block(shape, nodes)
        for attribute, all_values in tags.items():
            values = all_values[start : start + len(nodes)]
            for tag in np.unique(values[values != 0] if attribute == "gmsh:physical" else values):
                name = names.get((DIMENSIONS[shape], tag), str(tag)) if len(tags) == 1 else f"{attribute}_{tag}"
                yield Block(shape, nodes[values == tag], (name,))
        start += len(nodes)
