"""Sweeps from Python and from the command line, and the cost that meets a noise."""

import csv
import json
import os
import pty
import subprocess
from contextlib import suppress

import numpy as np
import pytest
from support import WORLD, box, command, fecontrol, thorough

import fecontrol as fc

POINTS = np.linspace(0.125, 0.875, 7)
GREEN = np.minimum.outer(POINTS, POINTS) * (1 - np.maximum.outer(POINTS, POINTS))
"""The response at each point to a source at each, which linear elements have exactly at their nodes."""
READINGS = GREEN @ [0, 0, 3, 0, 1, 0, 0] + np.random.default_rng(5).normal(0, 0.02, 7)
CASE = """
mesh = { box = [0, 1], cells = 8 }
define.alpha = 1e-3
equation.method = "lagrange"
boundary.left = { where = "x < 0.5", dirichlet = 0 }
objective.sensors.file = "log.csv"
control = { points = [0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875], l2 = "alpha" }
"""


def tikhonov(l2):
    """The amplitudes and the sensors' misfits, without finite elements."""
    amplitudes = np.linalg.solve(GREEN @ GREEN + l2 * np.eye(7), GREEN @ READINGS)
    return amplitudes, GREEN @ amplitudes - READINGS


def fit(l2=1.0, kelvin=0.0, size=1.0):
    rod = fc.Elliptic(box("interval", 8), diffusion=size, boundary={"all": {"dirichlet": kelvin}})
    return fc.Problem(rod, fc.Sensors(points=POINTS, values=kelvin + READINGS), fc.Control(points=POINTS, l2=l2))


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    np.savetxt(tmp_path / "log.csv", np.column_stack([POINTS, READINGS]), delimiter=",", header="x,value")
    return tmp_path


@pytest.mark.quick
def test_a_sweep_traces_tikhonovs_curve(shared_path, capfd):
    problem = fit()
    result = fc.sweep(problem, "control.l2", np.array([1e-1, 1e-3, 1e-2]))
    assert problem.control.l2 == 1
    for run in result.runs:
        amplitudes, misfits = tikhonov(run["value"])
        assert (run["misfit"], run["effort"]) == pytest.approx([misfits @ misfits / 2, amplitudes @ amplitudes / 2])
        assert run["cost"] == pytest.approx(run["value"] * run["effort"])
    assert result.solutions[1].amplitudes == pytest.approx(tikhonov(1e-3)[0])
    assert ("run 3 of 3: control.l2 = 0.01: misfit" in capfd.readouterr().err) == (WORLD.rank == 0)
    assert [line.split()[0] for line in str(result).splitlines()] == ["control.l2", "0.001", "0.01", "0.1"]
    assert result.plot().axes[0].lines[0].get_ydata().tolist() == sorted(run["misfit"] for run in result.runs)
    result.save(shared_path)
    with (shared_path / "sweep.csv").open() as file:
        assert float(next(csv.DictReader(file))["misfit"]) == result.runs[1]["misfit"]


@pytest.mark.parametrize(("start", "kelvin", "size"), [(1, 0, 1), (1e-12, 0, 1), (1, 293.15, 1e7)])
def test_the_cost_that_meets_the_noise(start, kelvin, size):
    """In the last case the sources are ten million times as large, and the cost starts far too high."""
    result = fc.sweep(fit(start, kelvin, size), "control.l2", noise=0.02, verbose=False)
    amplitudes, misfits = tikhonov(result.value * size**2)
    assert np.sqrt(np.mean(misfits**2)) == pytest.approx(0.02, rel=1.1e-3)
    assert result.solution.amplitudes == pytest.approx(size * amplitudes, rel=1e-4)
    assert len(result.runs) < 20


@pytest.mark.parametrize(("noise", "message"), [(5, "need no control"), (1e-3, "the best fit misses the readings by")])
def test_a_noise_that_cannot_be_met_says_why(noise, message):
    problem = fit(1e-2)
    problem.control.points = [0.5]
    with pytest.raises(fc.ConvergenceError, match=message):
        fc.sweep(problem, "control.l2", noise=noise, verbose=False)


def test_each_run_starts_from_the_last():
    problem = fc.Problem(fc.Elliptic(box("triangle", 8)), fc.Tracking(state=1), fc.Control(l2=1e-5, upper=20))
    first, second = fc.sweep(problem, "control.upper", [20, 20.01], verbose=False).runs
    assert second["iterations"] < first["iterations"] / 2


def test_any_entry_or_a_function_may_be_swept():
    rod = box("interval", 8)

    def build(diffusion=1.0, target=1.0, upper=None):
        heat = fc.Parabolic(fc.Elliptic(rod, diffusion=diffusion), [0, 1])
        return fc.Problem(heat, [fc.Tracking(state=target)], {"heater": fc.Control(l2=1e-2, upper=upper)})

    for key, name in (
        ("equation.diffusion", "diffusion"),
        ("objective.0.state", "target"),
        ("controls.heater.upper", "upper"),
    ):
        (run,) = fc.sweep(build(), key, [2.0], verbose=False).runs
        assert run["objective"] == pytest.approx(build(**{name: 2.0}).solve().objective)
    assert fc.sweep(build, "k", [1, 2], verbose=False).runs[1]["objective"] == pytest.approx(build(2).solve().objective)


def test_a_failed_run_is_marked_and_the_sweep_goes_on(caplog):
    floor = fc.Constraints(state_integral_lower=0)
    problem = fc.Problem(fc.Elliptic(box("interval", 8)), fc.Tracking(state=0), fc.Control(l2=1, upper=1), floor)
    result = fc.sweep(problem, "constraints.state_integral_lower", [0.01, 1, 0.02], verbose=False)
    assert [run["status"] for run in result.runs] == ["converged", "infeasible", "converged"]
    assert not result.converged
    assert "1 NOT CONVERGED" in result.plot().axes[0].get_title()
    assert ("state_integral_lower = 1: " in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("control.l3", [1]), {}, "no entry 'l3'"),
        (("constraints.state_upper", [1]), {}, "pass a function"),
        (("control.l2", []), {}, "values: expected one or more"),
        (("control.l2",), {}, "values: expected one or more"),
        (("control.l2", [1, -1]), {}, "must not be negative"),
        (("control.l2", [1]), {"tolerence": 1}, "unknown option 'tolerence'"),
        (("control.l2",), {"noise": -1}, "noise: expected the standard deviation"),
        (("control.l2", [0]), {"noise": 1}, "must be positive numbers"),
        (("control.upper", [1]), {"noise": 1}, "control.upper raises none"),
    ],
)
def test_a_wrong_argument_is_refused_and_the_problem_is_left_as_it_was(arguments, options, message):
    problem = fit()
    with pytest.raises(fc.InputError, match=message):
        fc.sweep(problem, *arguments, **options)
    assert (problem.control.l2, problem.control.upper) == (1, None)


def test_a_noise_needs_sensors():
    problem = fc.Problem(fc.Elliptic(box("interval", 8)), fc.Tracking(state=1), fc.Control(l2=1))
    with pytest.raises(fc.InputError, match="the objective has none"):
        fc.sweep(problem, "control.l2", noise=1)


@pytest.mark.launcher
@pytest.mark.parametrize("ranks", [2, thorough(1)])
def test_the_command_finds_the_cost_and_writes_its_result(case, ranks):
    words = ["sweep", "case.toml", "define.alpha=1e-1,1e-2", "--noise", "0.02", "--output", "out", "--json"]
    done = fecontrol(*words, cwd=case, ranks=ranks)
    assert done.returncode == 0, done.stderr
    content = json.loads(done.stdout)
    amplitudes, misfits = tikhonov(content["value"])
    assert np.sqrt(np.mean(misfits**2)) == pytest.approx(0.02, rel=1.1e-3)
    assert content["runs"][0]["effort"] == pytest.approx(np.sum(tikhonov(0.1)[0] ** 2) / 2)
    assert json.loads((case / "out/sweep.json").read_text())["runs"] == content["runs"]
    assert np.loadtxt(case / "out/amplitudes.csv", delimiter=",", skiprows=1) == pytest.approx(amplitudes)
    assert repr(content["value"]) in (case / "out/case-as-run.toml").read_text()
    assert "\r" not in done.stderr


@pytest.mark.launcher
def test_a_terminal_gets_a_bar(case):
    terminal, line = pty.openpty()
    words = command("-m", "fecontrol", "sweep", "case.toml", "mesh.cells=8,[16],2*12")
    table = subprocess.run(
        words, cwd=case, stdout=subprocess.PIPE, stderr=line, text=True, check=True, timeout=120
    ).stdout
    os.close(line)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(terminal, 4096):
            shown += chunk
    os.close(terminal)
    assert b"100%" in shown
    assert b"run 1 of 3" not in shown
    assert [row.split()[0] for row in table.splitlines()] == ["mesh.cells", "8", "[16]", "2*12"]
