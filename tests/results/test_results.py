"""Saved results: loading, ParaView files, and what a failed write leaves behind."""

import errno
import json
import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.image
import numpy as np
import pytest
import ufl
from support import ROOT, WORLD, box, bump, integral, thorough
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import fecontrol as fc
from fecontrol.parallel import on_first_rank
from fecontrol.results import pictures


def series(path):
    """The times and grids of a .pvd file, read by VTK itself."""
    from xml.etree import ElementTree

    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        yield float(entry.get("timestep")), reader.GetOutput()


def vtk_integral(grid, name):
    integrator = vtkIntegrateAttributes()
    integrator.SetController(None)
    integrator.SetInputData(grid)
    integrator.Update()
    return vtk_to_numpy(integrator.GetOutput().GetPointData().GetArray(name))[0]


def small(shape="triangle", target=1.0, **control):
    equation = fc.MixedElliptic(box(shape, 3), degree=1)
    return fc.Problem(equation, fc.Tracking(state=target), fc.Control(**{"l2": 1e-2} | control)).solve()


def moment(field, mesh):
    """Tells fields apart, and their orientation too."""
    x = ufl.SpatialCoordinate(mesh)
    return integral(
        ufl.exp(sum((i + 1) * x[i] for i in range(len(x)))) * (sum(field) if field.ufl_shape else field), mesh
    )


@pytest.mark.parametrize("shape", ["interval", "triangle", thorough("hexahedron")])
def test_a_result_loads_whole_and_vtk_reads_it(shape, shared_path):
    solution = small(shape, lambda x: 1 + x[0], lower=0.5, upper=3, l1=1e-3)
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    assert (loaded.summary(), loaded.history) == (solution.summary(), solution.history)
    for name in "state", "flux", "adjoint_flux", "control":
        assert moment(getattr(loaded, name), loaded.mesh) == pytest.approx(
            moment(getattr(solution, name), solution.mesh), rel=1e-9
        )
    ((_, grid),) = series(shared_path / "solution.pvd")
    assert vtk_integral(grid, "state") == pytest.approx(integral(solution.state, solution.mesh), rel=1e-9)
    control = vtk_to_numpy(grid.GetPointData().GetArray("control"))
    assert (control.min(), control.max()) == pytest.approx(
        [solution.summary()["control"][end] for end in ("min", "max")], rel=0.01
    )
    assert matplotlib.image.imread(shared_path / "solution.png").std() > 0.05


def mesh_of(shape, points, cells):
    element = basix.ufl.element("Lagrange", shape, 1, shape=(points.shape[1],))
    mine = slice(None if WORLD.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(WORLD, np.array(cells, np.int64)[mine], ufl.Mesh(element), points[mine])


def constant_optimum(mesh):
    """y = u, so that the cost (y - 2)^2 / 2 + u^2 / 2 is least for y = 1."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    equation = fc.Equation(space, lambda y, u, v: (y - u) * v * ufl.dx)
    return fc.Problem(equation, fc.Tracking(state=2), fc.Control(l2=1)).solve()


@pytest.mark.one_rank
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_vtk_gets_right_handed_cells(shape, shared_path):
    cube = box(shape, 2, MPI.COMM_SELF)
    mirrored = mesh_of(shape, cube.geometry.x * [-1, 1, 1], cube.geometry.dofmaps[0])
    constant_optimum(mirrored).save(shared_path)
    ((_, grid),) = series(shared_path / "solution.pvd")
    assert vtk_integral(grid, "state") == pytest.approx(1)


@pytest.mark.parametrize("shape", ["triangle", "interval"])
def test_a_surface_or_a_curve_is_saved_drawn_and_loaded(shape, shared_path):
    """A roof with slopes of 45 degrees over the unit square or interval."""
    flat = box(shape, 4, MPI.COMM_SELF)
    points = np.column_stack([flat.geometry.x[:, : flat.geometry.dim], abs(flat.geometry.x[:, 0] - 0.5)])
    constant_optimum(mesh_of(shape, points, flat.geometry.dofmaps[0])).save(shared_path)
    loaded = fc.load(shared_path)
    assert loaded.mesh.geometry.dim == flat.geometry.dim + 1
    assert integral(loaded.state, loaded.mesh) == pytest.approx(2**0.5)
    ((_, grid),) = series(shared_path / "solution.pvd")
    assert vtk_integral(grid, "state") == pytest.approx(2**0.5)
    assert matplotlib.image.imread(shared_path / "solution.png").std() > 0.05


def test_a_cellwise_constant_control_keeps_its_jumps_in_a_time_series(shared_path):
    mesh, times = box("triangle", 3), [0, 0.1, 0.4]
    problem = fc.Problem(
        fc.Parabolic(fc.Elliptic(mesh), times), fc.Tracking(state=bump(mesh)), fc.Control(space="constant", l2=1e-2)
    )
    solution = problem.solve()
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    for step, (time, grid) in enumerate(series(shared_path / "solution.pvd")):
        corners = vtk_to_numpy(grid.GetPointData().GetArray("control"))[
            vtk_to_numpy(grid.GetCells().GetConnectivityArray())
        ]
        assert np.ptp(corners.reshape(-1, 3), axis=1).max() == 0 < np.ptp(corners)
        assert time == loaded.times[step + 1] == times[step + 1]
        assert vtk_integral(grid, "control") == pytest.approx(integral(loaded.control[step], loaded.mesh))
    assert step == 1
    assert problem.solve(start=loaded).iterations == 0


@pytest.mark.parametrize(("shape", "space"), [("triangle", "linear"), ("tetrahedron", "variational")])
def test_a_boundary_control_is_stored_on_its_boundary(shape, space, shared_path):
    solution = small(shape, lambda x: x[1], on="xmax", space=space)
    solution.save(shared_path)
    control, expected = fc.load(shared_path).control, solution.summary()["control"]["integral"]
    assert integral(control, control.function_space.mesh) == pytest.approx(expected, rel=1e-9)
    ((_, grid),) = series(shared_path / "boundary.pvd")
    assert vtk_integral(grid, "control") == pytest.approx(expected, rel=0.01)
    assert grid.GetBounds()[:2] == pytest.approx((1, 1))
    small().save(shared_path)
    assert not (shared_path / "boundary.pvd").exists()


def test_the_control_at_the_end_of_an_interval_is_stored(shared_path):
    solution = small("interval", on="xmax")
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    assert integral(loaded.control, loaded.mesh, ufl.ds) == pytest.approx(solution.summary()["control"]["integral"])


def test_a_result_serves_as_data_on_another_mesh(shared_path, caplog):
    mesh = box("triangle", 6)
    equation = fc.Parabolic(fc.Elliptic(mesh, degree=2), [0, 0.5, 1])
    fc.Problem(equation, fc.Tracking(state=bump(mesh)), fc.Control(l2=1e-3)).solve().save(shared_path)
    loaded, other = fc.load(shared_path), box("quadrilateral", 12)
    expected = [integral(y**2, loaded.mesh) for y in loaded.state]
    assert integral(loaded.transfer("state", other, final=True) ** 2, other) == pytest.approx(expected[1], rel=1e-3)
    idle = fc.Problem(
        fc.Parabolic(fc.Elliptic(other), [0, 0.25, 0.5, 1]),
        fc.Tracking(state=loaded.transfer("state", other)),
        fc.Control(l2=1e9),
    )
    assert idle.solve().objective == pytest.approx(sum(expected) / 4, rel=1e-3)
    assert not caplog.text
    loaded.transfer("state", dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [4, 2]))
    assert ("does not cover" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.quick
def test_format_1_opens():
    """These samples were written on two ranks, and must open in every later release."""
    heat, steps = (fc.load(ROOT / "tests/samples/format-1" / name) for name in ("heat", "steps"))
    assert heat.times == pytest.approx([0, 0.05, 0.1])
    total = sum(0.05 * integral(u, heat.mesh) for u in heat.control)
    assert total == pytest.approx(heat.summary()["control"]["integral"], rel=1e-10)
    assert integral(heat.state[1], heat.mesh) == pytest.approx(3.35389521588, rel=1e-10)
    assert steps.objective == pytest.approx(1.056590895e-4, rel=1e-7)
    assert integral(steps.control, steps.mesh) == pytest.approx(
        steps.jumps.offset + steps.jumps.heights @ (1 - steps.jumps.positions)
    )
    assert list(steps.multipliers) == ["tv"]


def snapshot(directory):
    WORLD.barrier()
    files = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
    WORLD.barrier()
    return files


def test_a_full_disk_on_one_rank_leaves_the_earlier_result(shared_path, monkeypatch):
    small().save(shared_path)
    before, write = snapshot(shared_path), np.lib.format.write_array

    def full(*arguments):
        if WORLD.rank == WORLD.size - 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    for target in (np.lib.format, "write_array"), (pictures, "draw"):
        with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*earlier results are intact"):
            patch.setattr(
                *target, full if target[0] is not pictures else lambda solution, path: Path("/dev/full").write_text("x")
            )
            small(target=2.0).save(shared_path)
        assert snapshot(shared_path) == before


def test_a_failure_of_the_first_rank_alone_reaches_every_rank(shared_path, monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("no fonts")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(RuntimeError, match="no fonts"):
        small().save(shared_path)
    assert [path.name for path in snapshot(shared_path)] == ["lock"]


@pytest.mark.parametrize("change", [{"times": []}, {"grids": {}}, {"fields": {"state": {"degree": 1}}}])
def test_a_manifest_that_was_edited_is_refused(shared_path, change):
    sample = ROOT / "tests/samples/format-1/heat"
    manifest = json.loads((sample / "fecontrol.json").read_text())
    manifest |= {"folder": str(sample / manifest["folder"]), **change}
    on_first_rank(WORLD, lambda: (shared_path / "fecontrol.json").write_text(json.dumps(manifest)))
    with pytest.raises(fc.InputError, match="damaged"):
        fc.load(shared_path)


def test_other_files_are_left_alone_and_old_data_are_removed(shared_path):
    foreign = [shared_path / "notes.txt", shared_path / "fecontrol-data" / "mine" / "notes.txt"]
    for path in foreign if WORLD.rank == 0 else ():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("keep")
    for target in 1.0, 2.0:
        solution = small(target=target)
        solution.save(shared_path)
    assert [path.read_text() for path in foreign] == ["keep"] * 2
    assert len(list(shared_path.glob("fecontrol-data/result-*"))) == 1
    assert json.loads((shared_path / "summary.json").read_text())["objective"] == solution.objective


def test_a_foreign_summary_is_not_replaced(shared_path):
    if WORLD.rank == 0:
        (shared_path / "summary.json").write_text("{}")
    with pytest.raises(fc.InputError, match="was not written by fecontrol"):
        small().save(shared_path)


@pytest.mark.parametrize(
    ("damage", "message"), [("newer", "upgrade fecontrol"), ("cut", "damaged"), ("gone", "holds no result")]
)
def test_a_result_that_cannot_be_read_says_why(shared_path, damage, message):
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/samples/format-1/steps", shared_path, dirs_exist_ok=True)
        manifest, shard = shared_path / "fecontrol.json", next(shared_path.rglob("rank-0.npz"))
        manifest.write_text(manifest.read_text().replace('"format": 1', f'"format": {99 if damage == "newer" else 1}'))
        shard.write_bytes(shard.read_bytes()[:-99])
        if damage == "gone":
            manifest.unlink()
    with pytest.raises(fc.InputError, match=message):
        fc.load(shared_path)
