import random
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from support import box, integral

from fecontrol.errors import InputError
from fecontrol.mesh.arrays import lagrange
from fecontrol.mesh.boxes import box_mesh, interval_mesh
from fecontrol.mesh.files import read_mesh
from fecontrol.mesh.refinement import refine
from fecontrol.parallel import on_first_rank, total

pytestmark = pytest.mark.quick
COMM = MPI.COMM_WORLD
DATA = Path(__file__).parents[1] / "samples"
# Two unit squares or cubes side by side along x, with overlapping and unnamed groups, as Gmsh saved them.
HALVES = sorted(path.name for path in DATA.glob("*.msh") if path.name.startswith(("tri", "quad", "tetra", "hexa")))
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [7, 7, 7]]


def volume(mesh):
    element = lagrange(mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree)
    points, weights = basix.make_quadrature(element.cell_type, 4)
    dimension = mesh.topology.dim
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local], :dimension]
    jacobians = np.einsum("iqn,cnj->cqij", element.tabulate(1, points)[1:, :, :, 0], nodes)
    return total(COMM, np.abs(np.linalg.det(jacobians)) * weights)


def assert_group(mesh, name, codimension, where):
    """The group holds just the local entities, ghosts included, whose midpoint's x satisfies `where`."""
    dimension, indices = mesh.groups[name]
    assert dimension == mesh.topology.dim - codimension
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    index_map = mesh.topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = dolfinx.mesh.compute_midpoints(mesh, dimension, entities)[:, 0].round(9)
    assert indices.dtype == np.int32
    assert indices.tolist() == entities[where(x)].tolist()


def written(path, cells, points=SQUARE, **data):
    on_first_rank(COMM, lambda: meshio.Mesh(np.array(points, dtype=float), cells, **data).write(path))
    return path


@pytest.mark.parametrize("name", HALVES)
def test_gmsh_groups_survive_reading_and_refining(name):
    coarse = read_mesh(DATA / name)
    for mesh in (coarse, refine(coarse), refine(refine(coarse))):
        assert mesh.geometry.dim == mesh.topology.dim
        assert volume(mesh) == pytest.approx(2)
        assert list(mesh.groups) == ["cells_3", "left half", "whole", "facets_3", "4", "inlet"]
        assert_group(mesh, "left half", 0, lambda x: x < 1)
        assert_group(mesh, "cells_3", 0, lambda x: x > 1)
        assert_group(mesh, "whole", 0, lambda x: x > 0)
        assert_group(mesh, "inlet", 1, lambda x: x == 0)
        assert_group(mesh, "facets_3", 1, lambda x: x == 1)
        assert_group(mesh, "4", 1, lambda x: (x == 0) | (x == 2))
        dimension = mesh.topology.dim
        outside = dolfinx.mesh.compute_midpoints(
            mesh, dimension - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
        )
        on_box = np.isclose(outside, 0) | np.isclose(outside, [2, 1, 1])
        assert on_box[:, :dimension].any(axis=1).all()


def test_curved_cells_keep_their_shape():
    mesh = read_mesh(DATA / "disk_order_2.msh")
    assert mesh.groups == {}
    assert volume(mesh) == pytest.approx(np.pi, rel=1e-3)
    assert volume(refine(mesh)) == pytest.approx(volume(mesh))


def test_a_read_mesh_is_a_dolfinx_mesh_to_its_forms():
    mesh = read_mesh(DATA / "triangles_22.msh")
    assert isinstance(mesh, dolfinx.mesh.Mesh)
    assert integral(ufl.SpatialCoordinate(mesh)[0], mesh) == pytest.approx(2)


def test_the_demo_part():
    mesh = read_mesh(DATA.parents[1] / "demos/part/part.msh")
    assert set(mesh.groups) == {"steel", "copper", "top", "ends", "holes", "outer"}
    assert volume(mesh) == pytest.approx(1e-3 * (0.592 - 0.014 * np.pi), rel=0.01)


@pytest.mark.parametrize("name", ["triangles_22", "quadrilaterals_order_2", "tetrahedra_order_2", "hexahedra_order_2"])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(shared_path, name, encoding):
    source = read_mesh(DATA / f"{name}.msh", MPI.COMM_SELF)
    if COMM.rank == 0:
        with dolfinx.io.XDMFFile(
            source.comm, shared_path / "a.xdmf", "w", dolfinx.io.XDMFFile.Encoding[encoding]
        ) as file:
            file.write_mesh(source)
            for tag, group in enumerate(["left half", "inlet"], start=1):
                source.topology.create_connectivity(source.groups[group][0], source.topology.dim)
                tags = dolfinx.mesh.meshtags(source, *source.groups[group], tag)
                tags.name = group
                file.write_meshtags(tags, source.geometry)
    mesh = read_mesh(shared_path / "a.xdmf")
    assert volume(mesh) == pytest.approx(2)
    assert_group(mesh, "1", 0, lambda x: x < 1)
    assert_group(mesh, "2", 1, lambda x: x == 0)


@pytest.mark.parametrize("separate", [False, True])
def test_xdmf_from_meshio(shared_path, separate):
    """Compressed, with an unused point, a zero third coordinate and cells of both orientations."""
    triangles, lines = ("triangle", [[0, 1, 2], [0, 3, 2]]), ("line", [[0, 3], [1, 2]])
    if separate:
        written(shared_path / "a.xdmf", [triangles], cell_data={"name_to_read": [[1, 2]]})
        written(shared_path / "a_facets.xdmf", [lines], cell_data={"name_to_read": [[5, 6]]})
    else:
        tags = {"gmsh:physical": [[5, 6], [1, 2]], "gmsh:geometrical": [[8, 8], [9, 9]]}
        written(shared_path / "a.xdmf", [lines, triangles], cell_data=tags)
    mesh = read_mesh(shared_path / "a.xdmf")
    assert (mesh.geometry.dim, list(mesh.groups)) == (2, ["1", "2", "5", "6"])
    assert_group(mesh, "1", 0, lambda x: x > 0.5)
    assert_group(mesh, "6", 1, lambda x: x == 1)


def xdmf(folder, body):
    text = f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'
    on_first_rank(COMM, lambda: (folder / "a.xdmf").write_text(text))
    return folder / "a.xdmf"


POINTS = '<DataItem Name="points" Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem>'
GEOMETRY = f'<Geometry GeometryType="XY">{POINTS}</Geometry>'
TOPOLOGY = '<Topology TopologyType="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>'
GRID = f"<Grid>{TOPOLOGY}{GEOMETRY}</Grid>"


def grid_with_points(item):
    return f'{POINTS}<Grid>{TOPOLOGY}<Geometry GeometryType="XY">{item}</Geometry></Grid>'


def tagged_edge(name, edge, geometry=""):
    return (
        f'<Grid>{geometry}<Topology TopologyType="PolyLine"><DataItem Dimensions="1 2">{edge}</DataItem></Topology>'
        f'<Attribute Name="{name}" Center="Cell"><DataItem Dimensions="1">1</DataItem></Attribute></Grid>'
    )


@pytest.mark.parametrize(
    "body",
    [
        grid_with_points('<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="points"]</DataItem>'),
        grid_with_points('<DataItem Reference="/Xdmf/Domain/DataItem[1]"/>'),
        grid_with_points('<xi:include xpointer="xpointer(//DataItem[@Name=&quot;points&quot;])"/>'),
        f'{TOPOLOGY}{GEOMETRY}<Grid><Topology Reference="//Topology[1]"/><Geometry Reference="//Geometry[1]"/></Grid>',
        GRID.replace('"4 2"', '"8"'),
        GRID.replace("0 1 2 0 2 3", "1 2 3 1 3 4").replace('"Triangle"', '"Triangle" BaseOffset="1"'),
    ],
)
def test_xdmf_spellings_of_the_unit_square(shared_path, body):
    mesh = read_mesh(xdmf(shared_path, body))
    assert (mesh.geometry.dim, volume(mesh)) == (2, pytest.approx(1))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (grid_with_points('<DataItem Reference="/Xdmf/Nothing"/>'), "leads nowhere"),
        (grid_with_points('<DataItem Reference="//Geometry/DataItem"/>'), "circle"),
        (grid_with_points('<DataItem ItemType="HyperSlab"/>'), "HyperSlab"),
        (f'<Grid CollectionType="Spatial">{GRID}{GRID.replace("0 0 1 0", "2 0 1 0")}</Grid>', "in pieces"),
    ],
)
def test_xdmf_that_cannot_be_read(shared_path, body, message):
    with pytest.raises(InputError, match=message):
        read_mesh(xdmf(shared_path, body))


@pytest.mark.parametrize(
    ("arrays", "names"), [(("inlet", "outlet"), ["inlet_1", "outlet_1"]), (("tags", "tags"), ["tags1_1", "tags2_1"])]
)
def test_two_arrays_with_one_tag_stay_apart(shared_path, arrays, names):
    mesh = read_mesh(xdmf(shared_path, GRID + tagged_edge(arrays[0], "0 3") + tagged_edge(arrays[1], "1 2", GEOMETRY)))
    assert list(mesh.groups) == names
    assert_group(mesh, names[0], 1, lambda x: x == 0)
    assert_group(mesh, names[1], 1, lambda x: x == 1)


def test_two_arrays_that_agree_are_one_group(shared_path):
    mesh = read_mesh(xdmf(shared_path, GRID + tagged_edge("old", "0 3") + tagged_edge("new", "3 0")))
    assert list(mesh.groups) == ["1"]


def test_the_files_of_cashocs(shared_path):
    triangles = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    written(shared_path / "a_subdomains.xdmf", triangles, cell_data={"subdomains": [[1, 2]]})
    written(shared_path / "a_boundaries.xdmf", [("line", [[0, 3], [0, 2]])], cell_data={"boundaries": [[1, 3]]})
    names = '{"dx": {"steel": 1}, "ds": {"inlet": 1}}'
    on_first_rank(COMM, lambda: (shared_path / "a_physical_groups.json").write_text(names))
    mesh = read_mesh(written(shared_path / "a.xdmf", triangles))
    for name in "steel", "cells_1":
        assert_group(mesh, name, 0, lambda x: x > 0.5)
    for name in "inlet", "facets_1", "1":
        assert_group(mesh, name, 1, lambda x: x == 0)
    assert_group(mesh, "2", 0, lambda x: x < 0.5)


def test_third_order_is_named(shared_path):
    nodes = "".join(f"{n + 1} {n / 3} 0 0\n" for n in range(4))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{nodes}$EndNodes\n"
    text += "$Elements\n1\n1 26 0 1 4 2 3\n$EndElements\n"
    on_first_rank(COMM, lambda: (shared_path / "a.msh").write_text(text))
    with pytest.raises(InputError, match=r"third or higher order.*Mesh\.ElementOrder"):
        read_mesh(shared_path / "a.msh")


@pytest.mark.parametrize(
    ("cells", "points", "message"),
    [
        ([("triangle", [[0, 1, 2]]), ("quad", [[0, 1, 2, 3]])], SQUARE, "mixes"),
        ([("triangle", [[0, 1, 1]])], SQUARE, "flat or tangled"),
        ([("quad", [[0, 1, 3, 2]])], SQUARE, "flat or tangled"),
        ([("line", [[0, 2]])], SQUARE, "Physical Surface"),
        ([("triangle", [[0, 1, 2]])], [[0, 0], [1, 0], [np.nan, 1]], "not finite"),
        ([("triangle", [[0, 1, 9]])], SQUARE, "does not have"),
        ([("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])], SQUARE, "more than two cells"),
        ([("quad8", [[0, 1, 2, 3] * 2])], SQUARE, "full second order"),
        ([("quad", [[0, 1, 2, 2]])], SQUARE, "collapsed"),
        ([("vertex", [[0]])], SQUARE, "no cells"),
    ],
)
def test_bad_meshes(shared_path, cells, points, message):
    with pytest.raises(InputError, match=rf"a\.xdmf: .*{message}"):
        read_mesh(written(shared_path / "a.xdmf", cells, points))


@pytest.mark.parametrize("name", HALVES)
def test_damaged_files(tmp_path, capfd, name, rounds=25):
    content, path, generator = (DATA / name).read_bytes(), tmp_path / "a.msh", random.Random(0)
    for _ in range(rounds):
        cut = generator.randrange(len(content) - 2)
        path.write_bytes(content[:cut])
        with pytest.raises(InputError, match=r"a\.msh"):
            read_mesh(path, MPI.COMM_SELF)
        damage = generator.choice([b"", b"9", b"-", b" ", b"\xff", b"99999999999"])
        path.write_bytes(content[:cut] + damage + content[cut + 1 :])
        with suppress(InputError):
            read_mesh(path, MPI.COMM_SELF)
    assert not capfd.readouterr().out


def test_one_cell_on_any_number_of_ranks(shared_path):
    single = read_mesh(written(shared_path / "a.xdmf", [("quad", [[0, 1, 2, 3]])], cell_data={"tags": [[1]]}))
    shapes = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
    boxes = [box_mesh(COMM, [[0] * dimension, [1] * dimension], 1, shape) for shape, dimension in shapes.items()]
    assert [mesh.topology.cell_name() for mesh in boxes] == list(shapes)
    for mesh in (single, refine(single), interval_mesh(COMM, [1, 2]), refine(interval_mesh(COMM, [1, 2])), *boxes):
        assert volume(mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    ("box", "cells", "shape", "message"),
    [
        ([[0, 0], [1]], [1, 1], None, "box"),
        ([[0, 1], [1, 1]], [1, 1], None, "box"),
        ([[0], [np.inf]], [1], None, "box"),
        ([[0], [1e-20]], [1], None, "box"),
        ([[0, 0], [1, 1]], [1], None, "cells"),
        ([[0, 0], [1, 1]], [0, 1], None, "cells"),
        ([[0, 0], [1, 1]], [1.5, 1], None, "cells"),
        ([[0, 0], [1, 1]], [10**30, 1], None, "cells: .*32-bit"),
        ([[0, 0], [1, 1]], [1, 1], "hexahedron", "shape"),
    ],
)
def test_bad_boxes(box, cells, shape, message):
    with pytest.raises(InputError, match=rf"mesh\.{message}"):
        box_mesh(COMM, box, cells, shape)


def test_a_box_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr("fecontrol.mesh.distribution.BYTES_PER_CELL", 10**15)
    with pytest.raises(InputError, match="memory"):
        box_mesh(COMM, [0, 1], 10)


@pytest.mark.parametrize("nodes", [[0], [0, 1, 1], [1, 0], [0, np.nan], [[0, 1]], "01"])
def test_bad_nodes(nodes):
    with pytest.raises(InputError, match=r"mesh\.nodes"):
        interval_mesh(COMM, nodes)


@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_any_straight_mesh_can_be_refined(shape):
    coarse = box(shape, 2)
    fine = refine(coarse, 2)
    dimension = coarse.topology.dim
    cells = [mesh.topology.index_map(dimension).size_global for mesh in (coarse, fine)]
    assert (cells[1], fine.geometry.dim) == (4**dimension * cells[0], dimension)
    assert volume(fine) == pytest.approx(1)
    assert (fine.topology.index_map(dimension).num_ghosts > 0) == (COMM.size > 1)


@pytest.mark.parametrize(
    ("times", "message"), [(-1, "times"), (1.5, "times"), (25, "32-bit"), ("plate", "expected a DOLFINx mesh")]
)
def test_a_refinement_that_cannot_be_is_refused(times, message):
    with pytest.raises(InputError, match=message):
        refine(times if isinstance(times, str) else box("triangle", 2), times)
