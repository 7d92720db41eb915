"""A case file spells the Python interface, however it was saved."""

import numpy as np
import pytest
import ufl
from support import CASES, WORLD, box

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables
from fecontrol.cases.fingerprint import fingerprint

EVERYTHING = """
# Température
[mesh]
box = [[0, 0], [1, 1]]
cells = [6, 6]
[define]
left = "x < 0.5"
[equation]
method = "lagrange"
degree = 2
diffusion = [[2, "x/2"], ["x/2", 1]]
advection = [1, "-y"]
reaction = "state^3 + x*state"
source = "where(left, t, 0)"
[boundary.xmin]
robin = 2
neumann = "y"
[boundary.outlet]
where = "x > 0.999 and y < 0.5"
neumann = 0
[time]
points = [0, 0.1, "1/4"]
initial = "x*y"
[objective]
state = 1
final_state = "x"
final_state_weight = 3
on = "y > 0.5"
[control]
on = "outlet"
actuators = [1, "y"]
l2 = "10**-3"
lower = -inf
upper = "1 + t"
"""


def solve(path, *settings):
    case = Case(read_tables(path, settings), WORLD)
    return case.problem.solve(**case.options)


def written(directory, text, encoding="utf-8"):
    path = directory / f"case-{WORLD.rank}.toml"
    path.write_bytes(text.encode(encoding))
    return path


def test_a_case_builds_what_python_builds(shared_path):
    mesh = box("triangle", 6)
    (x, y), t = ufl.SpatialCoordinate(mesh), fc.Time(mesh)
    outlet = fc.Boundary(lambda x: (x[0] > 0.999) & (x[1] < 0.5))
    stationary = fc.Elliptic(
        mesh,
        degree=2,
        diffusion=[[2, x / 2], [x / 2, 1]],
        advection=[1, -y],
        reaction=lambda state: state**3 + x * state,
        source=ufl.conditional(x < 0.5, t, 0),
        boundary={"xmin": {"robin": 2, "neumann": y}, outlet: {"neumann": 0}},
    )
    problem = fc.Problem(
        fc.Parabolic(stationary, [0, 0.1, 0.25], initial=x * y),
        fc.Tracking(state=1, final_state=x, final_state_weight=3, on=y > 0.5),
        fc.Control(on=outlet, actuators=[1, y], l2=1e-3, upper=1 + t),
    )
    solution = solve(written(shared_path, EVERYTHING))
    assert solution.objective == pytest.approx(problem.solve().objective, rel=1e-10)
    assert solution.amplitudes.max(axis=1) == pytest.approx([1.05, 1.175])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_as_windows_saves_it(shared_path, encoding):
    text = "# Température\n" + (CASES / "poisson-box.toml").read_text()
    text = text.replace("[mesh]", "[Mesh]").replace("l2", "L2").replace("lagrange", "Lagrange").replace("\n", "\r\n")
    text = text.replace("cells = ", "cells =\u00a0")
    assert solve(written(shared_path, text, encoding)).objective == pytest.approx(0.00479983411, rel=1e-7)


def test_a_setting_replaces_the_keys_it_excludes():
    nodes = np.linspace(0, 1, 65).tolist()
    assert solve(CASES / "bv-cosine.toml", f"mesh.nodes={nodes}").objective == pytest.approx(4.984979337e-05, rel=1e-7)


def test_the_fingerprint_sees_the_files_beside_a_mesh(tmp_path):
    tables = {"mesh": {"file": str(tmp_path / "a.xdmf")}}
    prints = set()
    for name in "a.xdmf", "a.h5", "a_boundaries.xdmf", "a_boundaries.h5", "a_physical_groups.json":
        (tmp_path / name).write_text(name)
        prints.add(fingerprint(tables))
    assert len(prints) == 5


def test_an_earlier_result_is_data(shared_path):
    first = solve(CASES / "poisson-box.toml", "mesh.cells=8")
    first.save(shared_path / "first")
    settings = f"data.before.file={shared_path / 'first'}", "data.before.column=control", "equation.source=before"
    second = solve(CASES / "poisson-box.toml", "mesh.cells=8", "control.upper=0", *settings)
    cost = (
        1e-4
        / 2
        * WORLD.allreduce(np.sum(first.control.x.array[: first.mesh.topology.index_map(2).size_local] ** 2))
        / 128
    )
    assert second.objective == pytest.approx(first.objective - cost, rel=1e-8)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("control.uper=1", r"control\.uper: unknown key; did you mean 'upper'"),
        ("objectve.state=1", "objectve: unknown table; did you mean 'objective'"),
        ("equation.l2=1", r"it belongs in \[control\]"),
        ("equation.method=mixd", "did you mean 'mixed'"),
        ("equation.degree=1.5", r"equation\.degree: expected a whole number"),
        ("equation.source=__import__('os')", r"equation\.source"),
        ("equation.source=t", r"equation\.source.*depends on 't'"),
        ("equation.source=9**9**9", r"equation\.source"),
        ("equation.source=true", r"equation\.source: expected a number or a formula"),
        ("equation.reaction=stat**3", r"equation\.reaction.*did you mean 'state'"),
        ("define.a=a+1", r"define\.a"),
        ("control.l2=x", r"control\.l2.*must be a constant"),
        ("control.l2=[1]", r"control\.l2.*expected a number"),
        ("mesh.cells=[100000,100000]", r"mesh\.cells"),
        ("time={end=1,steps=2000000}", r"time\.steps.*memory"),
        ("time.end=1", r"time\.steps: is missing"),
        ("boundary.inlet.neumann=0", "no region or boundary is called 'inlet'"),
        ("exact.flux=x", r"exact\.flux: expected a vector"),
        ("data.d.file=missing.csv", r"data\.d.*missing\.csv"),
        ("quadrature.breaks=[0.5]", "only a 1D mesh"),
        ("solver.max_iterations=0", r"solver\.max_iterations"),
        ("nonsense", "expected KEY=VALUE"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(fc.InputError, match=message):
        solve(CASES / "poisson-box.toml", setting)
