"""Results with several controls, or with one that is steady, are stored in format 2."""

import json
from xml.etree import ElementTree

import dolfinx
import numpy as np
import pytest
import ufl
from support import ROOT, WORLD, box, integral

import fecontrol as fc
from fecontrol import cli
from fecontrol.cases.case_file import read_tables

SAMPLE = ROOT / "tests/samples/format-2/plate"


def plate(degree=0):
    """The problem of the sample: a number, amplitudes in time, a steady field, and controls on two walls."""
    mesh = box("triangle", 2)
    equation = fc.Elliptic(mesh, diffusion=fc.Symbol(mesh, "k"), boundary={"all": {"robin": 1}})
    controls = {
        "k": fc.Control(space="scalar", steady=True, l2=1, reference=2, start=2),
        "wells": fc.Control(points=[[0.3, 0.3], [0.6, 0.8]], l2=1),
        "layer": fc.Control(space="linear", steady=True, l2=0.1),
        "left": fc.Control(space="constant", on="xmin", l2=0.1, upper=0.4),
        "right": fc.Control(space="constant", on="xmax", l2=0.2),
    }
    target = fc.Tracking(state=ufl.SpatialCoordinate(mesh)[1])
    return fc.Problem(fc.Parabolic(equation, [0, 0.25, 1], degree=degree), target, controls)


def figures(solution):
    controls = solution.controls
    fields = [solution.state[1], controls["layer"], controls["left"][0], controls["right"][1]]
    domains = [ufl.domain.extract_unique_domain(field) for field in fields]
    forms = [f * ufl.exp(ufl.SpatialCoordinate(on)[1]) * ufl.dx(on) for f, on in zip(fields, domains, strict=True)]
    moments = [WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))) for form in forms]
    return np.array([controls["k"], *np.ravel(controls["wells"]), *moments])


@pytest.fixture(scope="module")
def solution():
    return plate().solve()


def test_each_control_loads_and_starts_a_solve(solution, shared_path):
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    assert loaded.summary() == solution.summary()
    assert figures(loaded) == pytest.approx(figures(solution), rel=1e-12)
    assert plate().solve(start=loaded).iterations <= 1
    assert plate().simulate(loaded).objective == pytest.approx(solution.objective, rel=1e-9)
    walls = {entry.get("part") for entry in ElementTree.parse(shared_path / "boundary.pvd").iter("DataSet")}
    assert len(walls) == 2


def test_format_2_opens(solution):
    """The sample was written on two ranks, and must open in every later release."""
    stored = fc.load(SAMPLE)
    assert json.loads((SAMPLE / "fecontrol.json").read_text())["format"] == 2
    assert stored.times == pytest.approx([0, 0.25, 1])
    assert figures(stored) == pytest.approx(figures(solution), rel=1e-6)
    layer = stored.summary()["controls"]["layer"]["integral"]
    assert integral(stored.controls["layer"], stored.mesh) == pytest.approx(layer, rel=1e-10)


def test_format_3_opens():
    """The same under dG(1)."""
    stored = fc.load(ROOT / "tests/samples/format-3/plate")
    assert stored.instants == pytest.approx([1 / 12, 0.25, 0.5, 1])
    assert figures(stored) == pytest.approx(figures(plate(degree=1).solve()), rel=1e-6)


def test_one_plain_control_is_still_stored_in_format_1(shared_path):
    fc.Problem(fc.Elliptic(box("interval", 4)), fc.Tracking(state=1), fc.Control(l2=1)).solve().save(shared_path)
    assert json.loads((shared_path / "fecontrol.json").read_text())["format"] == 1


@pytest.mark.one_rank
def test_a_fit_resumes_from_its_checkpoint(shared_path):
    def solve(*words):
        case = str(ROOT / "demos/cases/job-fit.toml")
        options = cli._parser().parse_args(["solve", case, "--output", str(shared_path), *words])
        return options.command(read_tables(options.case, options.set), options)[1]

    assert not solve("--set", "solver.max_iterations=3")["converged"]
    resumed = solve("--resume")
    assert resumed["resumed_after"] == 3
    assert resumed["objective"] == pytest.approx(0.6142828794)  # The value of samples/expected.
