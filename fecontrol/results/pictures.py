"""A picture of a solution. All ranks sample the fields into panels of bounded size, and the first draws these."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fecontrol.data.fields import Field, discontinuous
from fecontrol.mesh.parts import reference_vertices
from fecontrol.parallel import Array, on_first_rank
from fecontrol.results import sampling
from fecontrol.results.lattice import lattice
from fecontrol.results.raster import LEAST_PIXELS, Raster, as_scalars
from fecontrol.results.snapshot import INDICATOR_FIELD, Snapshot, is_control_field
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.terminals import step_holding

if TYPE_CHECKING:  # Matplotlib is slow to import, so only the rank that draws loads it.
    from matplotlib.axes import Axes

type Panel = Callable[[Axes], None]
"""Draws what has been sampled, without communication."""
type Column = list[Panel | None]
"""The panels of one field, from top to bottom. None leaves a gap."""

DOTS_PER_INCH = 110
MAX_COLUMNS = 4
"""Further fields wrap around, below the first ones."""

# These sizes are in inches.
PANEL_WIDTH = 4.2
IMAGE_SIDE = 3.2
LEAST_IMAGE_HEIGHT = 1.5
LABEL_HEIGHT = 0.4
HEADING_HEIGHT = 0.3

SURFACE_POINTS = 20_000
"""About as many dots draw a surface or a curve."""
MAX_SURFACE_HALVINGS = 4
"""How often the cells of a coarse surface are halved to get them."""
BOUNDARY_FACETS = 3000
"""At most about as many facets of a boundary are drawn."""
BOUNDARY_DOT_AREA = 40_000
"""The square points that the dots of a boundary share, so that they roughly fill their panel."""
FLATNESS = 1e-9
"""A boundary is not shown along an axis on which it extends by less than this share of its size."""


class _View(NamedTuple):
    """What one row of panels shows."""

    raster: Raster
    step: int


def draw(snapshot: Snapshot, path: Path) -> None:
    """A panel for the control, the state, the adjoint and each multiplier. 3D gets two slices, and time two steps."""
    mesh = snapshot.mesh
    scheme = snapshot.scheme
    times = None if scheme.times is None else scheme.instants
    fields = _shown_fields(snapshot)
    steps = _shown_rows(scheme)
    if mesh.topology.dim < mesh.geometry.dim:  # A plane of pixels would miss the cells.
        panel_height = IMAGE_SIDE + LABEL_HEIGHT
        columns = [_surface_column(name, field, steps, times) for name, field in fields.items()]
    else:
        rasters = [Raster(mesh, normal=2)]
        if mesh.geometry.dim == 3:
            rasters.append(Raster(mesh, normal=1))
        panel_height = max(map(_image_height, rasters)) + LABEL_HEIGHT
        views = [_View(raster, step) for step in steps for raster in rasters]
        columns = [_column(name, field, views, times) for name, field in fields.items()]
    for name in snapshot.varying:
        amplitudes = snapshot.amplitude_rows(name)
        if amplitudes is not None and times is not None:
            columns.append([partial(_draw_amplitudes, scheme, amplitudes, name or "amplitudes")])

    heading = f"objective {snapshot.objective:.8g}"
    if not snapshot.converged:
        heading += "   NOT CONVERGED"
    on_first_rank(mesh.comm, lambda: _render(columns, panel_height, heading, path))


def _shown_fields(snapshot: Snapshot) -> dict[str, Field]:
    """The controls come first."""
    names = [name for name in snapshot.fields if is_control_field(name)]
    names += [name for name in snapshot.fields if name in ("state", "adjoint") or name.startswith("multiplier_")]
    names += [name for name in snapshot.fields if name == INDICATOR_FIELD]
    return sampling.displayed({name: snapshot.fields[name] for name in names})


def _shown_rows(scheme: TimeScheme) -> list[int]:
    """The end of the step in the middle of the span, and that of the last."""
    middle = 0 if scheme.times is None else step_holding(scheme.times, scheme.times[[0, -1]].mean())
    return sorted({(middle + 1) * scheme.stages - 1, scheme.rows - 1})


def _image_height(raster: Raster) -> float:
    lengths = np.ptp(raster.extent, axis=1)
    return float(np.clip(IMAGE_SIDE * lengths[-1] / lengths[0], LEAST_IMAGE_HEIGHT, IMAGE_SIDE))


def _render(columns: list[Column], panel_height: float, heading: str, path: Path) -> None:
    from matplotlib.figure import Figure

    rows_per_band = max(map(len, columns))
    width = min(len(columns), MAX_COLUMNS)
    height = rows_per_band * math.ceil(len(columns) / width)
    figure = Figure(figsize=(PANEL_WIDTH * width, panel_height * height + HEADING_HEIGHT), layout="constrained")
    for index, panels in enumerate(columns):
        band, position = divmod(index, width)
        for row, panel in enumerate(panels, start=band * rows_per_band):
            if panel is not None:
                panel(figure.add_subplot(height, width, row * width + position + 1))
    figure.suptitle(heading)
    figure.savefig(path, dpi=DOTS_PER_INCH)


def _column(name: str, field: Field, views: list[_View], times: Array | None) -> Column:
    if field.on_boundary:
        return _boundary_column(name, field, views, times)
    in_step = discontinuous(field)
    limits = (-np.inf, np.inf)
    if field.ingredients and _is_scalar(field):  # An interpolant overshoots at a kink, where the field does not.
        limits = field.extremes()
    panels: Column = []
    for raster, step in views:
        image = np.clip(raster.image(in_step(step)), *limits)
        panels.append(partial(_draw_image, raster, image, _title(name, field, step, times) + raster.caption))
    return panels


def _surface_column(name: str, field: Field, steps: list[int], times: Array | None) -> Column:
    """Coloured dots all over a surface or a curve, of which only a bounded number is gathered."""
    mesh = field.assembler.mesh
    part = sampling.carrier_part(field)
    cells = mesh.comm.allreduce(len(part.entities))
    # The divisions are a power of two, so that few kernels serve all meshes.
    halvings = int(np.clip(np.log2(SURFACE_POINTS / cells) / max(part.dimension, 1), 0, MAX_SURFACE_HALVINGS))
    reference, pieces = lattice(part.dimension, 2**halvings, mesh.ufl_cell().is_simplex)
    centres = reference[pieces].mean(axis=1)
    stride = cells * len(centres) // (2 * SURFACE_POINTS) + 1

    places = _gathered(mesh.comm, sampling.coordinates(field, centres), stride)
    sample = sampling.sampler([field], centres)
    panels: Column = []
    for step in steps:
        values = as_scalars(_gathered(mesh.comm, sample(step)[0], stride))
        panels.append(partial(_draw_surface, places, values, _title(name, field, step, times)))
    return panels


def _boundary_column(name: str, field: Field, views: list[_View], times: Array | None) -> Column:
    """Dots at the centre of each facet and halfway to its corners. A step has one panel, not one a slice."""
    comm = field.assembler.comm
    corners = reference_vertices(sampling.carrier_part(field))
    centre = corners.mean(axis=0)
    points = np.vstack([centre, (corners + centre) / 2])
    coordinates = sampling.coordinates(field, points)
    stride = comm.allreduce(len(coordinates)) // BOUNDARY_FACETS + 1

    places = _gathered(comm, coordinates, stride)
    sample = sampling.sampler([field], points)
    panels: Column = []
    for raster, step in views:
        if raster is views[0].raster:
            values = as_scalars(_gathered(comm, sample(step)[0], stride))
            panels.append(partial(_draw_boundary, places, values, _title(name, field, step, times)))
        else:
            panels.append(None)
    return panels


def _gathered(comm: MPI.Comm, samples: Array, stride: int) -> Array:
    """The samples of every `stride`-th cell or facet of all ranks, with a row for each point."""
    return np.concatenate(comm.allgather(samples[::stride].reshape(-1, samples.shape[2])))


def _is_scalar(field: Field) -> bool:
    return field.expression.ufl_shape in ((), (1,))


def _title(name: str, field: Field, step: int, times: Array | None) -> str:
    title = name.replace("multiplier_", "multiplier of ").removeprefix("control_") if _is_scalar(field) else f"|{name}|"
    if times is not None and not field.steady:
        title += f", t = {times[step]:.3g}"
    return title


def _draw_image(raster: Raster, values: Array, title: str, axes: "Axes") -> None:
    axes.set(title=title, xlabel="xyz"[raster.axes[0]])
    if values.ndim == 1:
        axes.plot(raster.centres[0], values)
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", nbins=5)
        return
    # A slender mesh is stretched, or it would show as a line.
    slender = min(raster.shape) <= LEAST_PIXELS
    (left, right), (bottom, top) = raster.extent
    image = axes.imshow(values.T, origin="lower", extent=(left, right, bottom, top))
    axes.set_aspect("auto" if slender else "equal")
    axes.figure.colorbar(image, shrink=0.8)
    axes.set(ylabel="xyz"[raster.axes[1]])


def _draw_surface(places: Array, values: Array, title: str, axes: "Axes") -> None:
    options: dict[str, Any] = {"c": values, "s": 8, "linewidths": 0}
    if places.shape[1] == 3:
        flat = axes
        axes = flat.figure.add_subplot(flat.get_subplotspec(), projection="3d", zlabel="z")
        flat.remove()
        options["depthshade"] = False
    dots = axes.scatter(*places.T, **options)
    axes.figure.colorbar(dots, shrink=0.8, pad=0.1)
    axes.set(title=title, xlabel="x", ylabel="y")
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=4)


def _draw_boundary(places: Array, values: Array, title: str, axes: "Axes") -> None:
    """A graph along a straight boundary, and otherwise a map over the two axes along which it extends most."""
    spans = np.ptp(places, axis=0)
    longest = np.argsort(-spans)
    if np.count_nonzero(spans > FLATNESS * spans.max()) < 2:
        horizontal = longest[0]
        axes.plot(places[:, horizontal], values, ".", markersize=3 if len(places) > 10 else 10)
    else:
        horizontal, vertical = sorted(longest[:2])
        area = np.clip(BOUNDARY_DOT_AREA / len(places), 6, 200)
        dots = axes.scatter(places[:, horizontal], places[:, vertical], c=values, s=area, linewidths=0)
        axes.figure.colorbar(dots, shrink=0.8)
        axes.set(ylabel="xyz"[vertical], aspect="equal")
    axes.set(title=title, xlabel="xyz"[horizontal])


def _draw_amplitudes(scheme: TimeScheme, amplitudes: Array, title: str, axes: "Axes") -> None:
    for column in amplitudes.T:
        if scheme.degree:
            axes.plot(scheme.instants, column)
        else:
            axes.stairs(column, scheme.times, baseline=None)
    axes.set(title=title, xlabel="t")
