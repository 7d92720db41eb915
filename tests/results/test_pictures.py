"""What the picture shows, read back from the figure and from the sampled views."""

import base64
import re

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box, unstructured

import fecontrol as fc
from fecontrol.mesh.parts import exterior
from fecontrol.results.probes import Geometry
from fecontrol.results.views.frames import frames_of
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.stage import Stage


def panels(solution):
    return {axes.get_title(): axes for axes in solution.plot().axes}


def sampled(solution, title):
    stage = Stage(solution._snapshot)
    (quantity,) = (quantity for quantity in stage.quantities if quantity.title == title)
    return frames_of(quantity, stage.canvases(quantity), quantity.rows)


def area(corners):
    return np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2


@pytest.fixture(scope="module")
def solid():
    """Its top heats a layer at the bottom."""
    equation = fc.Elliptic(box("tetrahedron", 4), boundary={"all": {"robin": 1}})
    layer = fc.Tracking(state=1, on=lambda x: x[2] < 0.25)
    return fc.Problem(equation, layer, fc.Control(on="zmax", space="constant", l2=1e-3)).solve()


def test_a_boundary_control_fills_its_facets(solid):
    frames = sampled(solid, "control")
    areas = area(frames.canvases[0].corners)
    assert areas.sum() == pytest.approx(1)
    assert areas @ frames.values[0][0] == pytest.approx(solid.summary()["control"]["integral"])
    assert len(panels(solid)["control"].collections[0].get_paths()) == len(areas)


def test_slices_pass_through_what_is_observed(solid):
    frames = sampled(solid, "misfit")
    assert [raster.caption for raster in frames.canvases] == ["z = 0.12", "y = 0.5"]
    flat, upright = frames.values[0]
    assert np.isfinite(flat).all()
    x, z = frames.canvases[1].centres
    assert np.isfinite(upright).all(axis=0).tolist() == (z < 0.25).tolist()
    assert upright[7, 3] == pytest.approx(solid.at([[x[7], 0.4999, z[3]]])[0] - 1)


def test_a_fine_surface_is_thinned_and_keeps_its_shape():
    mesh = box("tetrahedron", 14)
    mesh.geometry.x[:] = mesh.geometry.x * [1, 1, 0.01] + 4e5
    state = fc.Problem(fc.Elliptic(mesh, source=1)).simulate()._snapshot.fields["state"]
    patches = Patches(exterior(mesh), Geometry(state), 1000, of_cells=True)
    assert 300 < patches.size <= 1000
    assert area(patches.corners).sum() == pytest.approx(2.04, rel=0.2)


def test_time_has_one_scale_on_which_a_control_that_is_off_is_flat():
    mesh = box("triangle", 4)
    target = ufl.conditional(fc.Time(mesh) < 0.5, 1.0, -1.0)
    heat = fc.Parabolic(fc.Elliptic(mesh), [0, 0.5, 1])
    control = fc.Control(space="constant", l2=1e-3, lower=0)
    solution = fc.Problem(heat, fc.Tracking(state=target), control, fc.Constraints(state_upper=9)).solve()
    shown = panels(solution)
    first, last = (np.asarray(shown[f"control, t = {time}"].images[0].get_array()) for time in (0.5, 1))
    assert np.ptp(first, axis=(0, 1)).max() > 0.3
    assert np.ptp(last, axis=(0, 1)).max() == 0
    assert np.ptp(shown["multiplier of state_upper (inactive), t = 1"].images[0].get_array(), axis=(0, 1)).max() == 0

    largest, cap = shown["state where it is nearest to its upper bound"].lines
    assert largest.get_ydata().max() == pytest.approx(solution.summary()["state"]["max"])
    assert set(cap.get_ydata()) == {9}


def test_rounding_is_no_hot_spot():
    mesh = unstructured(2, 5)
    room = fc.Elliptic(mesh, boundary={"all": {"dirichlet": 293.15}})
    solution = fc.Problem(room, fc.Tracking(state=293.15), fc.Control(l2=1e-3)).solve()
    for title in "control", "state", "misfit", "adjoint":
        frames = sampled(solution, title)
        assert np.ptp(frames.values) <= 1e-6 * np.ptp(frames.limits), title


def test_schedules_have_bounds_and_legends_and_a_notebook_shows_them():
    heat = fc.Parabolic(fc.Elliptic(box("interval", 6)), [1e6, 1e6 + 1, 1e6 + 3])
    solution = fc.Problem(heat, fc.Tracking(state=1), fc.Control(points=[0.3, 0.6], l2=1e-3, upper=[2, 9])).solve()
    shown = panels(solution)
    lines = [line.get_ydata().tolist() for line in shown["amplitudes"].lines]
    assert lines == [*np.repeat(solution.amplitudes, 2, axis=0).T.tolist(), [2] * 4, [9] * 4]
    assert [text.get_text() for text in shown["amplitudes"].get_legend().texts] == [
        "control[0]",
        "control[1]",
        "bounds",
    ]
    assert [text.get_text() for text in shown["state"].get_legend().texts] == ["t = 1000001", "t = 1000003"]
    page = solution._repr_html_()
    assert "<td>state.max</td>" in page
    assert base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).startswith(b"\x89PNG")


def test_a_target_that_has_changed_since_the_solve_is_not_shown(caplog):
    level = [1.0]
    heat = fc.Parabolic(fc.Elliptic(box("interval", 6)), [0, 1])
    problem = fc.Problem(heat, fc.Tracking(state=lambda x, t: level[0] * t), fc.Control(l2=1e-3))
    kept, outdated = problem.solve(), problem.solve()
    assert panels(kept)["target"].lines[0].get_ydata() == pytest.approx(0.5)
    level[0] = 2.0
    assert "target" not in panels(outdated)
    assert ("is not shown" in caplog.text) == (WORLD.rank == 0)


def test_a_target_at_quadrature_points_is_left_out(caplog):
    mesh = box("interval", 6)
    target = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix.ufl.quadrature_element("interval", degree=2)))
    target.x.array[:] = 1
    solution = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=target), fc.Control(l2=1e-3)).solve()
    assert panels(solution).keys() == {"control", "state", "adjoint"}
    assert ("has no values at points" in caplog.text) == (WORLD.rank == 0)


def test_a_tiny_mesh_has_an_image_without_holes_or_spills():
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [2e-9, 1e-9]], [4, 4])
    x = ufl.SpatialCoordinate(mesh)[0]
    frames = sampled(fc.Problem(fc.Elliptic(mesh, boundary={"all": {"dirichlet": 1e9 * x}})).simulate(), "state")
    assert frames.values[0][0] == pytest.approx(np.outer(1e9 * frames.canvases[0].centres[0], np.ones(160)))
