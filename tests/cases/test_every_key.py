"""Every key of a case file and every flag of the command either changes the result or is refused.

Most rows change only a number of a few small cases, so that they share their compiled forms.
"""

import argparse
import contextlib
from functools import cache

import openpyxl
import pytest
from support import WORLD

import fecontrol as fc
from fecontrol import cli
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import KEYS, NAMED, SENSOR_KEYS, read_tables
from fecontrol.parallel import on_first_rank

LOG = "date,later,run,x [m],s,a,b\n" + "".join(
    f"0{day}/02/2026,0{2 * day}/02/2026,{run},{x / 2},{x * x / 4},{day + run + x},{x}\n"
    for day in (1, 2)
    for run in (1, 2)
    for x in (0, 1, 2)
)
FILES = {
    "heat.toml": """
        mesh = { box = [0, 1], cells = 6 }
        define = { load = 1 }
        data.measured = { file = "log.csv", column = "a", select = { run = 1 }, date_format = "%d/%m/%Y", missing = [] }
        equation = { method = "lagrange", diffusion = 1e-5, advection = [1e-5], source = "1e-5*load" }
        boundary = { xmin = { dirichlet = 1 }, xmax = { neumann = 1e-5, robin = 1e-5 } }
        time = { end = 86400, steps = 2, initial = 1 }
        objective = { state = "measured", flux = [0], final_state = 1, final_state_weight = 1e4 }
        control = { space = "constant", weight = 1e-4, l2 = 1e-2 }
    """,
    "rod.toml": """
        mesh = { box = [0, 1], cells = 6 }
        equation = { method = "mixed" }
        objective = { state = 1 }
        control = { space = "constant", l2 = 1e-3 }
    """,
    "beam.toml": """
        mesh = { box = [-1, 1], cells = 4 }
        equation = { method = "hermite" }
        objective = { state = "1 - x^2" }
        control = { l2 = 1e-3 }
    """,
    "job.toml": """
        mesh = { box = [0, 1], cells = 6 }
        equation = { method = "lagrange", diffusion = 1e-5, advection = [1e-5], source = "1e-5*x*a" }
        time = { end = 259200, steps = 3 }
        objective.sensors = { file = "probes.csv", column = "a", select = { run = 1 }, date_format = "%d/%m/%Y" }
        controls = { a = { space = "scalar", l2 = 1e-6 }, b = { l2 = 1e4 } }
    """,
    "wells.toml": """
        mesh = { box = [0, 1], cells = 6 }
        equation = { method = "lagrange", reaction = "state^3 - state" }
        boundary.all.neumann = 0
        objective.state = 2
        control = { space = "scalar", l2 = 1e3 }
    """,
    "log.csv": LOG,
    "probes.csv": LOG,
    "other.csv": LOG.replace(",3,", ",30,"),
    "wide.csv": "t,A,B\n43200,1,2\n86400,3,5\n",
    "near.csv": "name,x\nA,0.1\nB,0.9\n",
    "far.csv": "name,x\nA,0.5\nB,0.1\n",
    "rod.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 0.3 0 0\n3 1 0 0\n$EndNodes\n"
    "$Elements\n2\n1 1 1 7 1 2\n2 1 1 7 2 3\n$EndElements\n",
}

IN_TIME = ("time.end=86400", "time.steps=2")
# Each row is a case, the settings that lead up to the one under test, and that one.
ACTING = [
    ("heat", "define.load=2"),
    ("heat", "data.measured.file=other.csv"),
    ("heat", "data.measured.column=b"),
    ("heat", "data.measured.coordinate_columns=['s']"),
    ("heat", "data.measured.time_column=later"),
    ("heat", "data.measured.date_format=%m/%d/%Y"),
    ("heat", "data.measured.length_unit=ft"),
    ("heat", "data.measured.time_unit=min"),
    ("heat", "data.measured.missing=[3]"),
    ("heat", "data.measured.select.run=2"),
    ("heat", "data.measured.select={}", "data.measured.average=true"),
    (
        "rod",
        *IN_TIME,
        "data.measured={file='book.xlsx', sheet='1'}",
        "objective.state=measured",
        "data.measured.sheet=2",
    ),
    (
        "rod",
        *IN_TIME,
        "data.measured={file='wide.csv', positions='near.csv'}",
        "objective.state=measured",
        "data.measured.positions=far.csv",
    ),
    ("heat", "equation.diffusion=2e-5"),
    ("heat", "equation.advection=[2e-5]"),
    ("heat", "equation.source=2e-5"),
    ("heat", "boundary.xmin.dirichlet=2"),
    ("heat", "boundary.xmax.neumann=2e-5"),
    ("heat", "boundary.xmax.robin=2e-5"),
    ("heat", "time.end=40000"),
    ("heat", "time.steps=3"),
    ("heat", "time.points=[0, 1000, 86400]"),
    ("heat", "time.initial=2"),
    ("heat", "time.degree=1"),
    ("heat", "objective.flux=[1]"),
    ("heat", "objective.final_state=2"),
    ("heat", "objective.state_weight=2"),
    ("heat", "objective.flux_weight=1e8"),
    ("heat", "objective.final_state_weight=2e4"),
    ("heat", "control.weight=2e-4"),
    ("rod", "mesh.box=[0, 2]"),
    ("rod", "mesh.cells=7"),
    ("rod", "mesh.refine=1"),
    ("rod", "mesh.nodes=[0, 0.4, 1]"),
    ("rod", "mesh.file=rod.msh"),
    ("rod", "mesh.file=rod.msh", "mesh.scale=2"),
    ("rod", "mesh={box=[[0, 0], [1, 1]], cells=2}", "mesh.shape=quadrilateral"),
    ("rod", "objective.state=x < 0.4", "quadrature.degree=1"),
    ("rod", "objective.state=x < 0.4", "quadrature.breaks=[0.4]"),
    ("rod", "equation.method=lagrange"),
    ("rod", "equation.degree=1"),
    ("rod", "equation.reaction=2*state"),
    ("rod", "boundary.end={where='x > 0.5', dirichlet=1}", "boundary.end.where=x > -1"),
    ("rod", "objective.state=2"),
    ("rod", "objective.on=x < 0.5"),
    ("rod", "control.on=x < 0.5"),
    ("rod", "equation.method=lagrange", "control.space=linear"),
    ("rod", "control.actuators=[1]"),
    ("rod", "control.l2=2e-3"),
    ("rod", "control.l1=1e-2"),
    ("rod", "control.tv=1e-2"),
    ("rod", "control.lower=9"),
    ("rod", "control.upper=1"),
    ("rod", "control.integral_lower=20"),
    ("rod", "control.integral_upper=1"),
    ("rod", "constraints.flux_norm=1"),
    ("rod", "constraints.state_upper=0.5"),
    ("rod", "constraints.state_lower=0.6"),
    ("rod", "constraints.state_upper=0.5", "solver.tolerance=1e-2"),
    ("rod", "constraints.state_upper=0.5", "solver.max_iterations=1"),
    ("rod", "solver.kkt=block"),
    ("rod", "solver.estimate=true"),
    ("rod", "adapt.tolerance=1e-3"),
    ("rod", "adapt.tolerance=1e-3", "adapt.max_unknowns=4e1"),
    ("rod", "solver.method=trust-region"),
    ("rod", "solver.petsc={fecontrol_reduced_ksp_max_it=1}"),
    ("rod", "exact.state=0"),
    ("rod", "exact.flux=[0]"),
    ("rod", "exact.adjoint=0"),
    ("rod", "exact.adjoint_flux=[0]"),
    ("rod", "exact.control=0"),
    ("rod", "constraints.state_integral_lower=0.9"),
    ("rod", "constraints.state_integral_upper=0.1"),
    ("rod", "constraints.state_upper=0.5", "constraints.on=x < 0.3"),
    ("rod", "control.points=[0.3]"),
    ("rod", "control.reference=1"),
    ("rod", "control.space=linear", "control.h1=1e-3"),
    ("heat", "equation.capacity=2"),
    ("heat", "equation.stabilization=supg"),
    ("heat", "boundary.xmax.reaction=1e-5*state"),
    ("heat", "control.steady=true"),
    ("heat", "control.rate=1e-9"),
    ("heat", "control.rate_l2=1e10"),
    ("wells", "equation.guess=1", "equation.guess=-1"),
    ("job", "equation.source=1e-5*x*(a - 1)^2", "controls.a.start=2"),
    ("job", "controls.a.l2=2e-6"),
    ("job", "objective.sensors.file=other.csv"),
    ("job", "objective.sensors.column=b"),
    ("job", "objective.sensors.coordinate_columns=['s']"),
    ("job", "objective.sensors.time_column=later"),
    ("job", "time.points=[0, 1e3, 9e4, 3e6]", "objective.sensors.date_format=%m/%d/%Y"),
    ("job", "objective.sensors.length_unit=km"),
    ("job", "time.end=1e5", "objective.sensors.time_unit=min"),
    ("job", "objective.sensors.missing=[4]"),
    ("job", "objective.sensors.select.run=2"),
    ("job", "objective.sensors.weight=2"),
    ("job", "objective.sensors={file='book.xlsx', sheet='1'}", "objective.sensors.sheet=2"),
    ("job", "objective.sensors={file='wide.csv', positions='near.csv'}", "objective.sensors.positions=far.csv"),
    ("beam", "constraints.derivative_lower=-1"),
    ("beam", "constraints.derivative_upper=1"),
]

# Keys in a context where they cannot act: the case, the settings, and the message.
REFUSED = [
    ("rod", "objective.flux_weight=2", "objective.flux_weight"),
    ("rod", "objective.final_state_weight=2", "objective.final_state_weight"),
    ("rod", "objective.final_state=2", "objective.final_state"),
    ("rod", "time.initial=1", "time.end: is missing"),
    ("rod", "mesh.shape=triangle", "mesh.shape"),
    ("rod", "mesh.scale=2", "mesh.scale: applies to a mesh file"),
    ("heat", "data.measured.sheet=1", "sheet: applies to an xlsx workbook"),
    ("rod", "mesh={box=[[0, 0], [1, 1]], cells=2}", "quadrature.breaks=[0.5]", "only a 1D mesh"),
    ("rod", "control={actuators=[1], space='linear'}", "control.actuators"),
    ("rod", "boundary.xmin={where='x > 0.5', neumann=1}", "'xmin' already names a place"),
    ("rod", "boundary.all={where='x > 0.5', neumann=1}", "'all' is the whole boundary"),
    ("rod", "mesh.file=rod.msh", "boundary.7={where='x > 0.5', neumann=1}", "'7' already names a place"),
    ("rod", "boundary.end.where=x > 0.5", "--set boundary.end: has no effect"),
    ("rod", "define.unused=1", "--set define.unused: has no effect"),
    ("rod", "data.unused={file='log.csv', column='a', select={run=1, date='01/02/2026'}}", "--set data.unused: has no"),
    ("rod", "data.earlier={file='.', time_unit='s'}", "time_unit: applies to a table"),
    ("job", "control.l2=1", r"give \[control\] or \[controls.NAME\], not both"),
    ("job", "controls.sin={l2=1}", "controls.sin: needs a name"),
    ("job", "objective.sensors.average=true", "objective.sensors.average: unknown key"),
    ("rod", "adapt.max_unknowns=1000", "adapt.tolerance: is missing"),
    ("beam", "adapt.tolerance=1e-3", "hermite"),
    ("beam", "equation.degree=2", "takes no degree"),
    ("beam", "equation.diffusion=2", "takes no degree or coefficient"),
    ("beam", "equation.reaction=state", "takes no degree or coefficient"),
]

# Each row is a command line that leads up to a flag, and that flag. Its own test shows that --json acts.
STUDY = "study heat.toml --set exact.state=0 --levels 2"
FLAGS = [
    ("solve rod.toml", "--set control.l2=1"),
    ("solve rod.toml", "--output result"),
    ("solve rod.toml --output again", "--resume"),
    ("simulate rod.toml", "--set control.start=1"),
    ("simulate rod.toml", "--output state"),
    ("check rod.toml", "--set mesh.cells=3"),
    (STUDY, "--set control.l2=1"),
    (STUDY, "--levels 1"),
    (STUDY, "--refine time"),
    (STUDY, "--refine both"),
    (STUDY, "--norm Linf"),
    (STUDY, "--output study"),
    ("sweep rod.toml control.l2=1,2", "--set objective.state=2"),
    ("sweep rod.toml control.l2=1,2", "--output sweep"),
    ("sweep job.toml controls.a.l2=1", "--noise 3"),
]
REFUSED_FLAGS = [
    ("solve rod.toml --resume", "needs the --output"),
    ("simulate rod.toml --set adapt.tolerance=1e-3", "simulate does not adapt"),
    ("study rod.toml --set exact.state=0 --set adapt.tolerance=1e-3", "study does not adapt"),
    ("sweep rod.toml control.l2", "expected KEY=VALUE"),
    ("sweep rod.toml control.l2=1,,2", "a value is missing"),
    ("sweep rod.toml control.l3=1,2", "control.l3: unknown key"),
    ("sweep rod.toml define.unused=1,2", "define.unused: has no effect"),
    ("sweep rod.toml control.l2 --noise 1", "the objective has none"),
    ("study rod.toml", "needs at least one exact field"),
    ("study rod.toml --set exact.state=0 --refine both", "no .time. table"),
    ("study rod.toml --set exact.state=0 --levels 0", "--levels"),
    ("study rod.toml --set exact.state=0 --levels 1 --norm H2", "--norm H2"),
]


def write_workbook(path):
    book = openpyxl.Workbook()
    for value in 1, 2:
        sheet = book.create_sheet(str(value))
        for row in ["x", "t", "value"], [0, 43200, value], [1, 86400, value]:
            sheet.append(row)
    book.save(path)


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    path = WORLD.bcast(tmp_path_factory.mktemp("cases"))
    on_first_rank(WORLD, lambda: [(path / name).write_text(text) for name, text in FILES.items()])
    on_first_rank(WORLD, lambda: write_workbook(path / "book.xlsx"))
    with contextlib.chdir(path):
        yield path


def report(*words):
    options = cli._parser().parse_args(words)
    return options.command(read_tables(options.case, options.set), options)


@cache
def outcome(case, *settings):
    """The numbers of a solve's summary that do not depend on the machine."""
    _, summary, _ = report("solve", f"{case}.toml", *(f"--set={setting}" for setting in settings))
    counts = [summary["iterations"], summary["linear_iterations"], len(summary.get("errors", {})), len(summary)]
    return [summary["objective"], *counts]


@pytest.mark.one_rank
@pytest.mark.parametrize("row", ACTING, ids=lambda row: row[-1])
def test_a_key_changes_the_result(row):
    changed = outcome(*row)
    before = outcome(row[0]) if "average" in row[-1] else outcome(*row[:-1])
    steers_the_solver = row[-1].startswith(("solver.", "exact."))
    compared = slice(1, None) if steers_the_solver else slice(1)
    assert changed[compared] != pytest.approx(before[compared], rel=1e-6, abs=0)


@pytest.mark.parametrize("row", REFUSED, ids=lambda row: row[-2])
def test_a_key_that_cannot_act_is_refused(row):
    with pytest.raises(fc.InputError, match=row[-1]):
        outcome(*row[:-1])


def test_a_boundary_that_a_later_one_overrides_draws_a_warning(caplog):
    both = "boundary.both={where='x > -1', dirichlet=1}"
    assert outcome("rod", "boundary.xmin.neumann=1", both) == pytest.approx(outcome("rod", both))
    assert WORLD.rank > 0 or "boundary.xmin: has no effect" in caplog.text


@pytest.mark.quick
def test_every_key_has_a_row():
    paths = [row[-1].partition("=")[0].split(".") for row in ACTING]
    tested = {(path[0], path[2] if path[0] in NAMED else path[1]) for path in paths}
    assert KEYS["controls"] == KEYS["control"]  # One function reads both.
    tested |= {(twin, key) for table, key in tested if "control" in table for twin in ("control", "controls")}
    assert {(table, key) for table, keys in KEYS.items() for key in keys.split()} <= tested
    assert {path[2] for path in paths if path[:2] == ["objective", "sensors"]} == set(SENSOR_KEYS.split())
    assert {table for table, _ in tested} == KEYS.keys()


def test_entries_of_the_file_that_nothing_uses_are_reported(folder):
    settings = ["define={a='b', b='measured', c=1}", "equation.reaction=c*state", "objective.state=1"]
    assert Case(read_tables(folder / "heat.toml", settings), WORLD).unused() == [
        "define.a",
        "define.b",
        "data.measured",
    ]


@pytest.mark.parametrize(("line", "flag"), FLAGS)
def test_a_flag_changes_the_result(folder, line, flag):
    def effect(words):
        text = report(*words.split())[2]
        WORLD.barrier()
        written = sorted(folder.iterdir())
        WORLD.barrier()
        rows = [row.split()[:3] for row in text.splitlines()] if words.startswith("sweep") else text.splitlines()
        return [row for row in rows if "seconds" not in row], written

    assert effect(line) != effect(f"{line} {flag}")


def test_a_simulation_says_that_it_has_nothing_to_resume(capfd):
    report("simulate", "heat.toml", "--output", "steps", "--resume")
    assert ("has no checkpoints" in capfd.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize(("line", "message"), REFUSED_FLAGS)
def test_a_flag_that_cannot_act_is_refused(line, message):
    with pytest.raises(fc.InputError, match=message):
        report(*line.split())


@pytest.mark.quick
def test_every_flag_has_a_row():
    (commands,) = (action for action in cli._parser()._actions if isinstance(action, argparse._SubParsersAction))
    flags = {
        (name, action.option_strings[-1])
        for name, parser in commands.choices.items()
        for action in parser._actions
        if action.option_strings
    }
    tested = {(line.split()[0], flag.split()[0]) for line, flag in FLAGS} | {("simulate", "--resume")}
    assert {flag for _, flag in flags - tested} == {"--help", "--json"}


@pytest.mark.quick
@pytest.mark.one_rank
def test_a_value_of_the_wrong_kind_is_refused():
    names = {"data": "data.measured", "boundary": "boundary.xmax", "controls": "controls.a"}
    keys = [f"{names.get(table, table)}.{key}" for table, keys in KEYS.items() for key in keys.split()]
    keys += [f"objective.sensors.{key}" for key in SENSOR_KEYS.split()]
    for key in [*keys, "define.load"]:
        for value in "2026-03-01", "[[[true]]]":
            with pytest.raises(fc.InputError):
                outcome("job" if key.startswith(("controls", "objective.sensors")) else "heat", f"{key}={value}")
