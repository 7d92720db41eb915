"""Build the objects that a case file spells. There are no numerics here."""

import os
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import dolfinx

from fecontrol.adaptivity.loop import Adapt
from fecontrol.cases.case_file import ALTERNATIVES, Table, Tables
from fecontrol.cases.controls import build_controls, control_names
from fecontrol.cases.domain import build_mesh, evaluated_entries, time_points
from fecontrol.cases.entries import Constants, DataReader, word
from fecontrol.cases.equation import build_equation
from fecontrol.cases.formulas import RESERVED
from fecontrol.constraints.state import Constraints
from fecontrol.data.conversion import read_data
from fecontrol.data.measurements import read_measurements
from fecontrol.data.sampled import Sampled
from fecontrol.errors import InputError
from fecontrol.mesh.arrays import Groups
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.objectives.functional import Objectives
from fecontrol.objectives.sensors import Sensors
from fecontrol.objectives.tracking import Tracking
from fecontrol.parallel import Array
from fecontrol.problem import Problem
from fecontrol.results.solution import load
from fecontrol.results.storage import MANIFEST
from fecontrol.text import naming
from fecontrol.time.clock import Reading

REQUIRED_TABLES = ("mesh", "equation")


@dataclass
class _Domain:
    mesh: dolfinx.mesh.Mesh
    times: Array | None
    reading = Reading()


class Case:
    """The problem of a case file, with what the file says about solving and checking it.

    Args:
        tables: The file, as `read_tables` returns it.
        comm: The ranks that share the mesh.
        space: How often the cells are halved.
        time: How often the time steps are halved.
        simulated: Whether only the state is asked for, which needs neither objective nor control.
        earlier: A case that is done with. Its mesh is taken over if this one describes the same.

    Attributes:
        mesh: The mesh, whose groups include the boundaries that the file names.
        problem: The problem.
        exact: The exact fields by name, as `error_norms` takes them.
        equation_seconds: The time that the equation took to build. The summary's `seconds.solve` runs from the
            finished mesh, so it counts the function space.
    """

    def __init__(
        self,
        tables: Tables,
        comm: MPI.Comm,
        space: int = 0,
        time: int = 0,
        *,
        simulated: bool = False,
        earlier: "Case | None" = None,
    ) -> None:
        _check_tables(tables, simulated)
        names = control_names(tables)
        self._tables = tables
        self._comm = comm
        self._constants = Constants(tables.get("define", {}))
        self._times = None
        if "time" in tables:
            self._times = time_points(tables["time"], self._constants, halvings=time)
        self._mesh_entries = (space, evaluated_entries(tables["mesh"], self._constants))
        if earlier is not None and earlier._mesh_entries == self._mesh_entries:
            self.mesh: GroupedMesh = earlier.mesh
            self.mesh.groups = earlier._own_groups
        else:
            self.mesh = build_mesh(tables["mesh"], self._constants, comm, halvings=space)
        self._own_groups: Groups = dict(self.mesh.groups)
        data = {name: self._data(name, table) for name, table in tables.get("data", {}).items()}
        self._reader = DataReader(self._constants, self.mesh, data, names, in_time=self._times is not None)

        started = perf_counter()
        equation = build_equation(tables, self.mesh, self._times, self._reader)
        self.equation_seconds = perf_counter() - started
        self.problem = Problem(
            equation,
            self._objective(),
            build_controls(tables, self._constants, self._reader),
            Constraints(**self._arguments("constraints")),
            quadrature_degree=tables.get("quadrature", {}).get("degree"),
            quadrature_breaks=self._quadrature_breaks(),
        )
        self.exact = self._arguments("exact")
        self._check_exact_fields()

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `Problem.solve`."""
        options = dict(self._tables.get("solver", {}))
        if "tolerance" in options:
            options["tolerance"] = self._constants.numbers(options["tolerance"], "solver.tolerance")
        for name in options.keys() & {"method", "kkt"}:
            options[name] = word(options[name])
        if "adapt" in self._tables:
            table = self._tables["adapt"]
            if "tolerance" not in table:
                raise InputError("adapt.tolerance: is missing")
            options["adapt"] = Adapt(**{key: self._constants.numbers(table[key], f"adapt.{key}") for key in table})
        return options

    def unused(self) -> list[str]:
        """The definitions, data and named boundaries that nothing refers to, as keys such as "define.k"."""
        # These are read only when `options` is asked for, which may be later.
        later = [self._tables.get("solver", {}).get("tolerance"), *self._tables.get("adapt", {}).values()]
        names = self._constants.used_names(also=later)
        keys = []
        for kind in "define", "data":
            keys += [f"{kind}.{name}" for name in self._tables.get(kind, {}) if name not in names]

        boundaries = self._tables.get("boundary", {})
        placed = [self._tables.get(name, {}) for name in ("objective", "control", "constraints")]
        places = {str(table.get("on")).lower() for table in [*placed, *self._tables.get("controls", {}).values()]}
        places |= {name.lower() for name, table in boundaries.items() if table.keys() - {"where"}}
        return keys + [f"boundary.{name}" for name in boundaries if name.lower() not in places]

    def _objective(self) -> Objectives | None:
        if "objective" not in self._tables:
            return None
        arguments = self._arguments("objective")
        options = self._tables["objective"].get("sensors")
        if options is None:
            return Tracking(**arguments)
        if "file" not in options:
            raise InputError("objective.sensors: the key file is missing")
        weight = self._constants.numbers(options.get("weight", 1), "objective.sensors.weight")
        sensors = Sensors(**options | {"weight": weight})
        return [Tracking(**arguments), sensors] if arguments else sensors

    def _arguments(self, table_name: str) -> dict[str, Any]:
        """The entries of a table, as the class that it stands for takes them."""
        arguments = {}
        for name, value in self._tables.get(table_name, {}).items():
            key = f"{table_name}.{name}"
            if name == "on":
                arguments[name] = self._reader.place(value, key)
            elif name != "sensors":
                arguments[name] = self._reader.data(value, key)
        return arguments

    def _quadrature_breaks(self) -> list[float]:
        breaks = self._tables.get("quadrature", {}).get("breaks", [])
        if not isinstance(breaks, list):
            breaks = [breaks]
        return self._constants.numbers(breaks, "quadrature.breaks")

    def _check_exact_fields(self) -> None:
        """Find their mistakes now, and not after the solve."""
        domain = _Domain(self.mesh, self._times)
        for name, value in self.exact.items():
            shape = (self.mesh.geometry.dim,) if "flux" in name else ()
            read_data(value, domain, f"exact.{name}", 1, shape)

    def _data(self, name: str, table: Table) -> dolfinx.fem.Function:
        """What the name of a `[data.NAME]` table stands for in formulas."""
        with naming(f"data.{name}"):
            if name in RESERVED or name in self._tables.get("define", {}) or not name.isidentifier():
                raise InputError("needs a name of letters and digits that is neither built in nor in [define]")
            if "file" not in table:
                raise InputError("the key file is missing")
            options = dict(table)
            path = Path(options.pop("file"))
            if os.path.isdir(path) or path.name == MANIFEST:
                return self._earlier_result(path, options)
            return self._measured(path, options, f"data.{name}")

    def _earlier_result(self, path: Path, options: Table) -> dolfinx.fem.Function:
        others = options.keys() - {"column"}
        if others:
            raise InputError(f"{min(others)}: applies to a table, but {path} is a result")
        name = "state"
        if options.get("column"):
            name = str(options["column"])
        data = load(path, self._comm).transfer(name, self.mesh, final=self._times is None)
        if data.ufl_shape:
            raise InputError(f"the field '{name}' is a vector, but formulas take scalars")
        return data

    def _measured(self, path: Path, options: Table, key: str) -> Sampled:
        measurements = read_measurements(path, self.mesh, **options)
        if self._times is None and measurements.times is not None and len(measurements.times) > 1:
            raise InputError(f"{path}: holds several times, but the case has no [time] table; pick one with select")
        # The data are interpolated at the equation's degree, and at least linearly. The equation checks that entry.
        degree = self._tables["equation"].get("degree")
        if degree not in (2, 3):
            degree = 1
        return Sampled(measurements, self.mesh, degree, key, self._times)


def _check_tables(tables: Tables, simulated: bool) -> None:
    for_optimum = ["objective"] if tables.get("controls") else ["objective", "control"]
    for name in [*REQUIRED_TABLES, *([] if simulated else for_optimum)]:
        if name not in tables:
            raise InputError(f"{name}: this table is missing")
    for name in "mesh", "time":
        keys = tables.get(name, {}).keys()
        given = [min(group & keys) for group in ALTERNATIVES[name] if group & keys]
        if len(given) > 1:
            raise InputError(f"{name}: give {given[0]} or {given[1]}, not both")
