"""amplitudes.csv, sensors.csv, and the amplitudes in the printed summary."""

import csv

import numpy as np
import pytest
from support import WORLD, box

import fecontrol as fc
from fecontrol.parallel import on_first_rank
from fecontrol.results import listing

NAMES = ["=cmd|' /C calc'!A0", "@SUM(1;=2)", "TC 3"]


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return [float(row[name]) for row in rows]


def heated(objective):
    rod = box("interval", 6)
    heat = fc.Parabolic(fc.Elliptic(rod, source=fc.Symbol(rod, "base")), [10, 10.5, 12])
    controls = {
        "base": fc.Control(space="scalar", steady=True, l2=1e-2),
        "wires": fc.Control(points=[0.3, 0.6], l2=1e-3, upper=4),
    }
    return fc.Problem(heat, objective, controls).solve()


def logged(folder):
    lines = [
        f'"{name}",{x},{t},{x * t / 9}' for name, x in zip(NAMES, (0.7, 0.2, 0.4), strict=True) for t in (10.5, 12)
    ]
    on_first_rank(WORLD, lambda: (folder / "log.csv").write_text("\n".join(["sensor,x,t,value", *lines])))
    return fc.Sensors(folder / "log.csv", weight=4)


@pytest.mark.quick
def test_the_tables_hold_the_schedule_and_the_fit(shared_path):
    solution = heated(logged(shared_path))
    solution.save(shared_path)
    schedule = rows_of(shared_path / "amplitudes.csv")
    assert list(schedule[0]) == ["step_start", "t", "base", "wires[0]", "wires[1]"]
    assert (column(schedule, "step_start"), column(schedule, "t")) == ([10, 10.5], [10.5, 12])
    assert column(schedule, "base") == [solution.controls["base"]] * 2
    assert column(schedule, "wires[1]") == solution.controls["wires"][:, 1].tolist()

    fit = rows_of(shared_path / "sensors.csv")
    assert [row["sensor"] for row in fit[::2]] == ["'=cmd|' /C calc'!A0", "'@SUM(1;'=2)", "TC 3"]
    assert column(fit, "computed") == pytest.approx(solution.at([0.7, 0.2, 0.4]).T.ravel())
    assert 2 * np.sum(np.square(column(fit, "misfit"))) == pytest.approx(solution.summary()["terms"]["sensors"])


def test_a_users_file_of_such_a_name_is_left_alone(shared_path, caplog):
    mine = shared_path / "sensors.csv"
    on_first_rank(WORLD, lambda: mine.write_text("x,t,value\n0.5,12,1\n"))
    heated(fc.Sensors(mine)).save(shared_path)
    assert mine.read_text() == "x,t,value\n0.5,12,1\n"
    assert len(rows_of(next(shared_path.glob("fecontrol-data/*/sensors.csv")))) == 1
    assert ("is left alone" in caplog.text) == (WORLD.rank == 0)
    # A result without amplitudes removes those of the last, which nobody has touched.
    fc.Problem(fc.Elliptic(box("interval", 6), source=1)).simulate().save(shared_path)
    assert mine.exists()
    assert not (shared_path / "amplitudes.csv").exists()


def test_the_listing_shows_a_few_amplitudes():
    heat = fc.Parabolic(fc.Elliptic(box("interval", 6)), np.linspace(0, 1, 11))
    sources = fc.Control(points=np.linspace(0.1, 0.9, 10), l2=1e-3, upper=0.25)
    rows = dict(listing.amplitude_rows(fc.Problem(heat, fc.Tracking(state=5), sources).solve()._snapshot))
    assert rows["amplitudes.control[7]"] == "0.25  0.25  0.25  0.25  ...  0.25  0.25"
    assert rows["amplitudes..."] == "and 2 more"
