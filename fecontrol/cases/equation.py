"""The state equation of a case, from its `[equation]`, `[boundary.NAME]` and `[time]` tables."""

from typing import Any

from fecontrol.cases.case_file import Table, Tables
from fecontrol.cases.entries import DataReader, Entry, word
from fecontrol.data.conversion import Data
from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.hermite import Hermite
from fecontrol.equations.lagrange import Elliptic
from fecontrol.equations.mixed import MixedElliptic
from fecontrol.equations.parabolic import Parabolic
from fecontrol.errors import InputError, suggestion
from fecontrol.fem.places import Boundary, locate
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array

METHODS = {"mixed": MixedElliptic, "lagrange": Elliptic, "hermite": Hermite}
HERMITE_DEGREE = 3


def build_equation(
    tables: Tables, mesh: GroupedMesh, times: Array | None, reader: DataReader
) -> StationaryEquation | Parabolic:
    """The equation. The boundaries that the case names by a condition join the groups of the `mesh`."""
    table = tables["equation"]
    method = _method(table)
    coefficients = _coefficients(table, reader)
    if method == "hermite":
        arguments = _hermite_arguments(coefficients, table.get("degree"))
    else:
        arguments = coefficients | {"degree": table.get("degree")}
    boundary = _boundary_conditions(tables.get("boundary", {}), mesh, reader)
    stationary = METHODS[method](mesh, boundary=boundary, **arguments)
    if times is None:
        return stationary
    initial = reader.data(tables["time"].get("initial", 0.0), "time.initial")
    return Parabolic(stationary, times, initial=initial, degree=tables["time"].get("degree", 0))


def _method(table: Table) -> str:
    if "method" not in table:
        raise InputError(f"equation.method: is missing; choose one of {', '.join(METHODS)}")
    method = word(table["method"])
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"equation.method: unknown method '{method}'; {suggestion(str(method), METHODS)}")
    return method


def _coefficients(table: Table, reader: DataReader) -> dict[str, Any]:
    coefficients: dict[str, Any] = {}
    for name, entry in table.items():
        if name not in ("method", "degree"):
            coefficients[name] = _datum(name, entry, f"equation.{name}", reader)
    return coefficients


def _datum(name: str, entry: Entry, key: str, reader: DataReader) -> Any:
    if name == "stabilization":
        return word(entry)
    if name == "reaction":
        return reader.function_of_state(entry, key)
    if name in ("diffusion", "capacity"):
        return reader.data_of_state(entry, key)
    return reader.data(entry, key)


def _hermite_arguments(coefficients: dict[str, Any], degree: Entry) -> dict[str, Any]:
    """A case may spell out the degree and the diffusion that the method has anyway."""
    arguments = dict(coefficients)
    diffusion = arguments.pop("diffusion", 1)
    if degree not in (None, HERMITE_DEGREE) or diffusion != 1 or arguments.keys() - {"source"}:
        raise InputError("equation.method: hermite solves -y'' = source + control, and takes no degree or coefficient")
    return arguments


def _boundary_conditions(tables: Tables, mesh: GroupedMesh, reader: DataReader) -> dict[str, dict[str, Data]]:
    conditions = {}
    for name, table in tables.items():
        data = {
            key: _datum(key, entry, f"boundary.{name}.{key}", reader) for key, entry in table.items() if key != "where"
        }
        if "where" in table:
            _name_boundary(mesh, name, table["where"], reader)
        # A table with nothing but `where` only names its boundary, for `on`.
        if table.keys() != {"where"}:
            conditions[name] = data
    return conditions


def _name_boundary(mesh: GroupedMesh, name: str, where: Entry, reader: DataReader) -> None:
    key = f"boundary.{name}.where"
    part = locate(mesh, Boundary(reader.condition(where, key)), key)
    _check_new_name(name, part, key)
    mesh.groups[name] = (part.dimension, part.entities)


def _check_new_name(name: str, part: Part, key: str) -> None:
    """A condition under a name that exists could mean to replace that place or to narrow it. Both must agree."""
    if name.lower() == "all":
        raise InputError(f"{key}: 'all' is the whole boundary; give this table another name")
    try:
        known = locate(part.mesh, name, key)
    except InputError:
        return
    if not known.on_boundary or not (part - known).empty:
        raise InputError(
            f"{key}: '{name}' already names a place of the mesh, and the condition picks facets outside it; "
            "give this table another name"
        )
