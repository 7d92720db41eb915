"""Long work shows that it is alive, even inside one call of PETSc."""

import threading

import pytest
from support import WORLD, box

import fecontrol as fc
from fecontrol import progress
from fecontrol.optimization import run


def test_a_factorisation_reports_while_it_runs(monkeypatch):
    monkeypatch.setattr(progress, "PULSE", 1e-4)
    heard = []
    problem = fc.Problem(fc.Elliptic(box("tetrahedron", 21)), fc.Tracking(state=1), fc.Control(l2=1))
    monkeypatch.setattr(
        run.Run, "_heartbeat", lambda _, activity, share: heard.append((threading.current_thread(), activity))
    )
    problem.simulate(1)
    from_thread = {activity for thread, activity in heard if thread is not threading.main_thread()}
    assert from_thread == ({"factorising a matrix of 10,648 unknowns"} if WORLD.rank == 0 else set())


@pytest.mark.parametrize("verbose", [True, False])
def test_a_simulation_is_silent_on_request(verbose, monkeypatch, capfd):
    monkeypatch.setattr(run, "SILENCE", 0)
    fc.Problem(fc.Elliptic(box("triangle", 4)), fc.Tracking(state=1), fc.Control(l2=1)).simulate(1, verbose=verbose)
    assert bool(capfd.readouterr().err) == (verbose and WORLD.rank == 0)


def test_a_terminal_gets_a_bar_through_the_steps_that_leaves_no_line(monkeypatch, capsys):
    monkeypatch.setattr(run, "BAR_DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(progress.Meter, "update", lambda meter, count: meter.refresh())
    heat = fc.Parabolic(fc.Elliptic(box("interval", 4), reaction=lambda y: y**3, source=1), [0, 1, 2])
    fc.Problem(heat).simulate()
    shown = capsys.readouterr().err
    assert ("nonlinear solve 2 of 2 |" in shown) == (WORLD.rank == 0)
    assert "\n" not in shown
