"""The stored form of a solution, which loads on any number of ranks. docs/results.md defines the format."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.controls.variational import projection_of
from fecontrol.data.fields import KINK_DEGREE, Field, nodal_element, nodal_space
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.quadrature import Quadrature
from fecontrol.mesh.parts import interior, reference_cell, reference_vertices
from fecontrol.parallel import Array, on_first_rank
from fecontrol.results import sampling
from fecontrol.results.grids import Grid, read_grid, write_grid
from fecontrol.results.shards import Write, new_shard, open_shard, reading
from fecontrol.results.snapshot import Jumps, Snapshot
from fecontrol.time.assembly import Assembler
from fecontrol.time.clock import Clock
from fecontrol.time.schemes import HIGHEST_DEGREE

FORMAT_VERSION = 3
"""The newest. Each result is written in the oldest format that can hold it, which older releases read."""
MANIFEST = "fecontrol.json"
FIGURES = ("objective", "optimality", "converged", "iterations")
"""The least that a manifest's summary holds."""

type Entry = dict[str, Any]
"""A field as the manifest describes it."""


def store(snapshot: Snapshot, fields: Mapping[str, Field], folder: Path) -> dict[str, Any]:
    """Write a shard of these `fields` for each rank into `folder`, and return the manifest's account of them."""
    grids: dict[str, Grid] = {}
    entries: dict[str, Entry] = {}
    with new_shard(folder, snapshot.mesh.comm) as write:
        stored = {name: field if field.part.dimension else _at_vertices(field) for name, field in fields.items()}
        for index, group in enumerate(sampling.by_carrier(stored)):
            grid = _grid_name(index)
            grids[grid] = write_grid(grid, next(iter(group.values())), write)
            entries |= {name: {"grid": grid} | _write_field(name, field, write) for name, field in group.items()}
    controls = _controls_as_table(snapshot)
    steady = any(field.steady for field in fields.values())
    newer = controls or steady or "control" not in fields or "adjoint" not in fields
    header: dict[str, Any] = {"format": 2, "controls": controls} if newer else {"format": 1}
    if snapshot.scheme.degree:
        header = {"format": 3, "controls": controls, "time_degree": snapshot.scheme.degree}
    if snapshot.earlier_levels is not None:
        header["earlier_levels"] = snapshot.earlier_levels
    return header | {
        "folder": "/".join(folder.parts[-2:]),
        "history": snapshot.history,
        "times": _listed(snapshot.times),
        "amplitudes": _listed(snapshot.amplitudes),
        "jumps": _jumps_as_table(snapshot.jumps()),
        "grids": grids,
        "fields": {name: entries[name] for name in fields},
    }


def read(path: Path, comm: MPI.Comm) -> Snapshot:
    """The result whose manifest is at `path`, on a mesh of its own."""
    manifest = on_first_rank(comm, lambda: read_manifest(path))
    with reading(path, comm):
        folder = path.parent / manifest["folder"]
        summary = manifest["summary"]
        figures = {key: summary[key] for key in FIGURES}
        history = manifest["history"]
        times = _array(manifest["times"])
        time_degree = manifest.get("time_degree", 0)
        amplitudes = _array(manifest["amplitudes"])
        named = manifest.get("controls", {})
        controls = {name: _array(entry["amplitudes"]) for name, entry in named.items()}
        varying: list[str | None] = [name for name, entry in named.items() if not entry["steady"]]
        if amplitudes is not None and amplitudes.ndim > 1:
            varying.append(None)
        jumps = _jumps_from_table(manifest["jumps"])
        grids = manifest["grids"]
        entries = manifest["fields"]
        _check_layout(grids, entries, times, time_degree)
    degree = max(entry["degree"] for entry in entries.values())
    clocks = {name: Clock(read_grid(name, grid, folder, comm), times, time_degree) for name, grid in grids.items()}
    assemblers = {name: _assembler(clock, degree) for name, clock in clocks.items()}
    fields = {}
    for name, entry in entries.items():
        fields[name] = _read_field(name, entry, grids[entry["grid"]], folder, assemblers[entry["grid"]])
    return Snapshot(
        mesh=assemblers["domain"].mesh,
        scheme=clocks["domain"].scheme,
        history=history,
        amplitudes=amplitudes,
        controls=controls,
        varying=varying,
        fields=fields,
        summary=lambda: summary,
        jumps=lambda: jumps,
        earlier_levels=manifest.get("earlier_levels"),
        **figures,
    )


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format"])
    except OSError as error:
        raise InputError(f"{path.parent}: holds no result ({path.name}: {error.strerror})") from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged, or is no fecontrol result") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {version}, but this release reads up to {FORMAT_VERSION}; upgrade fecontrol"
        )
    return manifest


class _BoundaryField(Field):
    """A field on facets, which are the cells of a mesh of their own once they are loaded."""

    @property
    def on_boundary(self) -> bool:
        return True


def _write_field(name: str, field: Field, write: Write) -> Entry:
    """Write the nodal values of a field's polynomial parts in each cell and step."""
    parts = field.polynomial_parts()
    degree = max(part.degree for part in parts.values())
    nodes = nodal_element(reference_cell(field.part), degree).basix_element.points
    sample = sampling.sampler(list(parts.values()), nodes)
    for step in range(1 if field.steady else len(field)):
        for part, values in zip(parts, sample(step), strict=True):
            write(f"{name}/{part}/{step}", values)
    entry = {"degree": degree, "shape": field.expression.ufl_shape, "parts": list(parts), "norms": field.norms}
    return entry | {"steady": True} if field.steady else entry


def _read_field(name: str, entry: Entry, grid: Grid, folder: Path, assembler: Assembler) -> Field:
    space = nodal_space(assembler.mesh, entry["degree"], tuple(entry["shape"]))
    functions = {part: dolfinx.fem.Function(space, name=name) for part in entry["parts"]}
    steady = bool(entry.get("steady"))
    values = {}
    with reading(folder, assembler.mesh.comm):
        for part, function in functions.items():
            rows = _read_rows(f"{name}/{part}", grid, folder, space, 1 if steady else assembler.scheme.rows)
            values[function] = assembler.steady(rows[0]) if steady else rows
    kind = partial(Field if entry["grid"] == "domain" else _BoundaryField, steady=steady)
    cells = interior(assembler.mesh)
    norms = tuple(entry["norms"])
    if len(functions) == 1:
        return kind(assembler, functions["value"], values, cells, entry["degree"], norms=norms)
    expression, _ = projection_of(functions)
    return kind(assembler, expression, values, cells, entry["degree"] + KINK_DEGREE, norms=norms, ingredients=functions)


def _read_rows(name: str, grid: Grid, folder: Path, space: dolfinx.fem.FunctionSpace, steps: int) -> Array:
    """The trajectory of this rank's cells, from the shards of the ranks that wrote them."""
    cells = interior(space.mesh).entities
    stored_cells = space.mesh.topology.original_cell_index[cells]
    dofs = spaces.cell_dofs(space)[cells]
    starts = np.cumsum([0, *grid["cells"]])
    writers = np.searchsorted(starts, stored_cells, side="right") - 1
    trajectory = np.empty((steps, spaces.owned_size(space)))
    for rank in np.unique(writers):
        written = writers == rank
        with open_shard(folder, rank) as shard:
            for step in range(steps):
                values = shard[f"{name}/{step}"][stored_cells[written] - starts[rank]]
                trajectory[step, dofs[written]] = values.reshape(len(values), -1)
    return trajectory


def _assembler(clock: Clock, degree: int) -> Assembler:
    space = nodal_space(clock.mesh, degree, ())
    return Assembler(space, clock, Quadrature.choose(space, None, ()), cellwise=False)


def _check_layout(grids: dict[str, Grid], entries: dict[str, Entry], times: Array | None, time_degree: object) -> None:
    """Look at each entry of the manifest that is used later, between collective calls."""
    if "domain" not in grids or not entries:
        raise ValueError("it has no domain or no fields")
    if times is not None and (times.ndim != 1 or len(times) < 2):
        raise ValueError("its times are no list of steps")
    if time_degree not in range(HIGHEST_DEGREE + 1):
        raise ValueError("its degree in time is unknown")
    for name, grid in grids.items():
        if not sum(grid["cells"]):
            raise ValueError(f"the grid {name} has no cells")
    for name, entry in entries.items():
        sizes = [entry["degree"], *entry["shape"]]
        whole = all(isinstance(size, int) and size >= 0 for size in sizes)
        named = all(isinstance(word, str) for word in [*entry["parts"], *entry["norms"]])
        if not (whole and named and entry["grid"] in grids and "value" in entry["parts"]):
            raise ValueError(f"the field {name} is not described")


def _at_vertices(field: Field) -> Field:
    """A field on the ends of an interval, as a linear function that is zero at the other nodes."""
    mesh = field.assembler.mesh
    space = dolfinx.fem.functionspace(mesh, ("DG", 1, field.expression.ufl_shape))
    cells, ends = field.part.integration_entities.T
    nodes = space.dofmap.list[cells, ends]
    sample = sampling.sampler([field], reference_vertices(field.part))
    trajectory = np.zeros((len(field), spaces.owned_size(space)))
    for step, row in enumerate(trajectory):
        (values,) = sample(step)
        row.reshape(-1, space.dofmap.bs)[nodes] = values[:, 0]
    function = dolfinx.fem.Function(space)
    return Field(field.assembler, function, {function: trajectory}, interior(mesh), 1, steady=field.steady)


def _grid_name(index: int) -> str:
    """The domain comes first, and then each set of facets that a control lives on."""
    return ("domain", "boundary")[index] if index < 2 else f"boundary-{index}"


def _controls_as_table(snapshot: Snapshot) -> dict[str, Any]:
    return {
        name: {"amplitudes": _listed(amplitudes), "steady": name not in snapshot.varying}
        for name, amplitudes in snapshot.controls.items()
    }


def _jumps_as_table(jumps: Jumps | None) -> dict[str, Any] | None:
    if jumps is None:
        return None
    return {"offset": jumps.offset, "positions": jumps.positions.tolist(), "heights": jumps.heights.tolist()}


def _jumps_from_table(table: dict[str, Any] | None) -> Jumps | None:
    if table is None:
        return None
    return Jumps(table["offset"], np.array(table["positions"]), np.array(table["heights"]))


def _array(values: list[Any] | float | None) -> Array | None:
    return None if values is None else np.array(values, float)


def _listed(array: Array | None) -> list[Any] | float | None:
    return None if array is None else array.tolist()
