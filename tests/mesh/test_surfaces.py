"""Surface meshes from Gmsh, and the scale of a mesh file."""

import numpy as np
import pytest
import ufl
from support import WORLD, integral, on_one_rank

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables
from fecontrol.parallel import on_first_rank

AROUND = 24
ALONG = 2


def gmsh_file(path, points, elements):
    """Each element is its Gmsh type, its physical group and its nodes."""
    nodes = "".join(f"{index + 1} {x} {y} {z}\n" for index, (x, y, z) in enumerate(points))
    rows = "".join(
        f"{index + 1} {kind} 2 {group} 1 {' '.join(str(node + 1) for node in cell)}\n"
        for index, (kind, group, cell) in enumerate(elements)
    )
    names = '$PhysicalNames\n2\n2 1 "wall"\n1 2 "rim"\n$EndPhysicalNames\n'
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{names}$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
    on_first_rank(WORLD, lambda: path.write_text(f"{text}$Elements\n{len(elements)}\n{rows}$EndElements\n"))
    return path


def tube(path, shape="triangle"):
    """Of radius and height 1000, with its lower rim as a group."""
    angles = 2 * np.pi * np.arange(AROUND) / AROUND
    points = [1000 * np.array([np.cos(a), np.sin(a), j / ALONG]) for j in range(ALONG + 1) for a in angles]
    elements = [(1, 2, (i, (i + 1) % AROUND)) for i in range(AROUND)]
    for j in range(ALONG):
        for i in range(AROUND):
            a, b = j * AROUND + i, j * AROUND + (i + 1) % AROUND
            c, d = b + AROUND, a + AROUND
            elements += [(2, 1, (a, b, c)), (2, 1, (a, d, c))] if shape == "triangle" else [(3, 1, (a, b, c, d))]
    return gmsh_file(path, points, elements)


@pytest.mark.parametrize("shape", ["triangle", on_one_rank("quadrilateral")])
def test_a_tube_in_millimetres_has_the_optimum_of_its_first_mode(shared_path, shape):
    """With y + -Δy = u and l2 = 1, the target cos(angle) leaves 4/5 of half its square."""
    mesh = fc.refine(fc.read_mesh(tube(shared_path / "tube.msh", shape), scale=1e-3))
    assert (mesh.geometry.dim, {name: group[0] for name, group in mesh.groups.items()}) == (3, {"wall": 2, "rim": 1})
    assert integral(1, mesh) == pytest.approx(2 * AROUND * np.sin(np.pi / AROUND))
    equation = fc.Elliptic(mesh, reaction=lambda y: y, boundary={"all": {"neumann": 0}})
    solution = fc.Problem(equation, fc.Tracking(state=ufl.SpatialCoordinate(mesh)[0]), fc.Control(l2=1)).solve()
    assert solution.objective == pytest.approx(np.pi / 2 * 4 / 5, rel=0.02)
    assert solution.at([[1, 0, 0.3]]) == pytest.approx(1 / 5, rel=0.02)


def test_a_case_on_a_surface_is_solved_and_saved(shared_path):
    """The rim's temperature is the control, and the insulated tube takes it on everywhere."""
    tube(shared_path / "tube.msh")
    text = """
        mesh = { file = "tube.msh", scale = "1/1000" }
        equation.method = "lagrange"
        boundary = { all.neumann = 0, rim.dirichlet = "held" }
        objective = { state = "300 + z", on = "wall" }
        controls.held.space = "scalar"
    """
    on_first_rank(WORLD, lambda: (shared_path / "tube.toml").write_text(text))
    solution = Case(read_tables(shared_path / "tube.toml"), WORLD).problem.solve()
    assert solution.controls["held"] == pytest.approx(300.5)
    solution.save(shared_path / "out")
    assert fc.load(shared_path / "out").at([[0, 1, 1]]) == pytest.approx(300.5)


def test_a_closed_surface_may_be_a_solid_that_was_not_saved(shared_path, caplog):
    faces = [(2, 1, face) for face in [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]]
    mesh = fc.read_mesh(gmsh_file(shared_path / "skin.msh", np.eye(4, 3), faces))
    assert ("Physical Volume may be missing" in caplog.text) == (WORLD.rank == 0)
    with pytest.raises(fc.InputError, match="not unique"):
        fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=1), fc.Control(l2=1)).solve()


def test_a_flat_cell_of_a_surface_is_refused(shared_path):
    path = gmsh_file(shared_path / "a.msh", [[0, 0, 0], [1, 1, 1], [2, 2, 2]], [(2, 1, (0, 1, 2))])
    with pytest.raises(fc.InputError, match="flat or tangled"):
        fc.read_mesh(path)


@pytest.mark.parametrize("scale", [0, -1, np.nan, "mm", True, [1, 1, 1]])
def test_a_wrong_scale_is_refused(scale):
    with pytest.raises(fc.InputError, match="scale: expected a positive number"):
        fc.read_mesh("any.msh", scale=scale)
