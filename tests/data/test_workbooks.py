"""xlsx workbooks, and loggers' tables whose positions are in a second one."""

from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from support import WORLD, box

import fecontrol as fc
from fecontrol.data.tables.choices import Choices
from fecontrol.data.tables.readings import read_readings
from fecontrol.parallel import on_first_rank

PLACES = [["Sensor", "x [mm]", "y [mm]"], ["TC2", 750, 500.5], ["TC1", 250, 500.5]]
LOG = [["Time [s]", "TC1 [°C]", "tc2 (°C)"], [0, 20.5, 21], [60, 30.125, None], [120, 40, 41]]
EXPECTED = [(0.25, 0.5005, 0, 20.5), (0.25, 0.5005, 60, 30.125), (0.25, 0.5005, 120, 40), (0.75, 0.5005, 0, 21)]
EXPECTED += [(0.75, 0.5005, 120, 41)]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def text(path, rows, separator=",", mark="."):
    cells = [["" if cell is None else str(cell).replace(".", mark) for cell in row] for row in rows]
    path.write_text("\n".join(map(separator.join, cells)), encoding="utf-8")
    return path


def read(path, **options):
    return read_readings(path, 2, Choices.checked(**options))


def listed(readings):
    return np.array(sorted(np.column_stack([readings.points, readings.times, readings.values]).tolist()))


@pytest.mark.one_rank
@pytest.mark.parametrize("kind", ["text", "decimal commas", "two workbooks", "one workbook", "rows"])
def test_a_log_is_joined_with_its_positions(tmp_path, kind):
    places = text(tmp_path / "places.csv", PLACES)
    if kind == "one workbook":
        places = log = workbook(tmp_path / "both.xlsx", notes=[["Oven 3"]], places=PLACES, log=LOG)
    elif kind == "two workbooks":
        places = workbook(tmp_path / "places.xlsx", places=PLACES)
        log = workbook(tmp_path / "log.xlsx", log=[[None, "Oven 3"], [], *([None, *row] for row in LOG)])
    elif kind == "rows":
        rows = [[row[0], name, value] for row in LOG[1:] for name, value in zip(("TC1", "tc2"), row[1:], strict=True)]
        log = text(tmp_path / "log.csv", [["time", "channel", "temperature"], *rows])
    else:
        log = text(tmp_path / "log.csv", LOG, *(";," if kind == "decimal commas" else ",."))
    readings = read(log, positions=places, length_unit="m")
    assert listed(readings) == pytest.approx(np.array(EXPECTED))
    assert {name.upper() for name in readings.names} == {"TC1", "TC2"}
    assert len(readings.notes) == 1  # That is about the missing value.


@pytest.mark.one_rank
def test_what_is_not_joined_is_noted(tmp_path):
    places = text(tmp_path / "places.csv", [["no", "x", "y"], [101, 0, 0], [102, 1, 0], [103, 1, 1]])
    log = text(
        tmp_path / "log.csv",
        [
            ["Scan", "Timestamp", "101", "102", "Battery"],
            [1, "2026-03-01 10:00:00", 5, 6, 12.4],
            [2, "2026-03-01 10:00:30", 7, 8, 12.3],
        ],
    )
    readings = read(log, positions=places)
    assert listed(readings).tolist() == [[0, 0, 0, 5], [0, 0, 30, 7], [1, 0, 0, 6], [1, 0, 30, 8]]
    assert [note.rpartition(": ")[2] for note in readings.notes] == ["103", "Battery"]


@pytest.mark.one_rank
def test_a_log_without_times(tmp_path):
    readings = read(text(tmp_path / "log.csv", [["TC1", "TC2"], [3, 4]]), positions=text(tmp_path / "p.csv", PLACES))
    assert (readings.times, readings.points[:, 0].tolist(), readings.values.tolist()) == (None, [250, 750], [3, 4])


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("headings", "stamps"),
    [
        (["Timestamp"], [[datetime(2026, 2, 1, 23, 59, 59, 500000)], [datetime(2026, 2, 2)]]),
        (["Date", "Time"], [[date(2026, 2, 1), time(23, 59, 59, 500000)], [date(2026, 2, 2), time()]]),
        (["Time"], [[timedelta(hours=30)], [timedelta(hours=30, seconds=0.5)]]),
    ],
)
def test_a_spreadsheets_dates_and_times(tmp_path, headings, stamps):
    rows = [[*headings, "x", "y", "value"], *([*stamp, 0, 0, 1 / 3] for stamp in stamps)]
    readings = read(workbook(tmp_path / "a.xlsx", data=rows))
    assert readings.times == pytest.approx([0, 0.5])
    assert readings.values == pytest.approx(1 / 3, rel=1e-15)


TABLE = [["x", "y", "value"], [0, 0, 1]]


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("sheets", "options", "message"),
    [
        ({"a": TABLE, "b": TABLE}, {}, "the sheets a, b all hold such a table; choose one with sheet"),
        ({"a": TABLE}, {"sheet": "b"}, "sheet: there is none called 'b'"),
        ({"a": [*TABLE, [1, 0, "=C2+1"]]}, {}, "the formula in row 3 has no stored result"),
        ({"a": [[], *TABLE, [1, "oops", 2]]}, {}, "sheet 'a': line 4, column 'y': 'oops'"),
        ({"a": [["nothing"]]}, {}, "found no header"),
        ({"a": LOG, "b": [*PLACES, PLACES[1]]}, {"positions": True}, "'TC2' is listed twice"),
        ({"a": LOG, "b": [*PLACES, ["TC3", 1, None]]}, {"positions": True}, "line 4, column 'y .mm.': '' is not a"),
        ({"a": [*LOG, [180, "hot", 1]], "b": PLACES}, {"positions": True}, "line 5, column 'TC1': 'hot'"),
        ({"a": [["t", "A"], [0, 1]], "b": PLACES}, {"positions": True}, "no line names the sensors of a.xlsx"),
        ({"a": LOG, "b": PLACES}, {"positions": True, "column": "TC1"}, "column: has no effect"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, sheets, options, message):
    path = workbook(tmp_path / "a.xlsx", **sheets)
    with pytest.raises(fc.InputError, match=message):
        read(path, **{key: path if value is True else value for key, value in options.items()})


def test_a_damaged_workbook_is_refused_on_every_rank(shared_path):
    path = shared_path / "a.xlsx"
    on_first_rank(WORLD, lambda: path.write_bytes(workbook(path, a=TABLE).read_bytes()[:-500]))
    with pytest.raises(fc.InputError, match=r"a\.xlsx: not an xlsx workbook, or a damaged one"):
        fc.read_measurements(path, box("triangle", 2))


def test_a_workbook_serves_as_sensors_and_as_data(shared_path):
    path = shared_path / "oven.xlsx"
    on_first_rank(WORLD, lambda: workbook(path, old=LOG[:2], new=[LOG[0], *LOG[2:]], places=PLACES))
    options = {"sheet": "New", "positions": path, "length_unit": "m"}
    mesh = box("triangle", 2)
    assert fc.read_measurements(path, mesh, **options)(np.array([[0.5], [0.5], [0]]), 120) == pytest.approx(40.5)
    idle = fc.Problem(fc.Parabolic(fc.Elliptic(mesh), [0, 120]), fc.Sensors(path, **options))
    assert idle.simulate().objective == pytest.approx((30.125**2 + 40**2 + 41**2) / 2)
