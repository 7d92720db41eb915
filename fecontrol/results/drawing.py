"""Draw sampled views with Matplotlib. Nothing here communicates."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure, SubFigure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fecontrol.parallel import Array
from fecontrol.results.amplitudes import Number
from fecontrol.results.views.charts import Chart
from fecontrol.results.views.frames import Frames, spanned_axes
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.raster import Raster
from fecontrol.results.views.stage import Landmark

COLUMNS = 4
# These sizes are in inches.
PANEL_WIDTH = 4.0
CHART_HEIGHT = 3.0
IMAGE_SIDE = 2.8
LEAST_IMAGE_HEIGHT = 1.1
LABEL_HEIGHT = 0.7
HEADING_HEIGHT = 0.4

MOST_NUMBERS = 12
LEVEL_CHARACTERS = 30
"""Names along an axis that are longer together are tilted."""
PLAIN_POWERS = (-3, 7)
"""Between these powers of ten, ticks are written out."""
MARGIN = 0.05
"""The share of their range by which graphs keep clear of their frame."""
LIGHT = np.array([0.25, -0.5, 0.83])
DARKEST = 0.72
"""The factor on the colour of a facet that this light does not reach. A darker one would falsify the scale."""
GHOST = (0.45, 0.45, 0.45, 0.1)
"""The colour of the whole, behind what lies on it."""
UNOBSERVED = "0.88"
LEAST_DEPTH = 0.08
"""A box in space is no thinner than this share of its length."""
STYLES: dict[str, dict[str, Any]] = {
    "solid": {},
    "bound": {"linestyle": "--", "linewidth": 1.1},
    "dots": {"linestyle": "", "marker": "o", "markersize": 4},
    "rings": {"linestyle": "", "marker": "o", "markersize": 5, "markerfacecolor": "none", "markeredgewidth": 0.8},
}


@dataclass(frozen=True)
class Group:
    """So many `panels` side by side, of a `height`, which `draw` puts into the cells of a grid."""

    panels: int
    height: float
    draw: Callable[[SubFigure, Sequence[SubplotSpec]], None]


class Picture(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def figure(groups: Sequence[Group], heading: str, dots_per_inch: int) -> Figure:
    """The groups fill one band after the other."""
    # Fewer columns leave smaller gaps, if they need no further band.
    widths = range(max(group.panels for group in groups), COLUMNS + 1)
    bands = min((_bands(groups, width) for width in widths), key=len)
    columns = max(sum(group.panels for group in band) for band in bands)
    heights = [max(group.height for group in band) for band in bands]
    result = Picture(
        figsize=(PANEL_WIDTH * columns, sum(heights) + HEADING_HEIGHT), dpi=dots_per_inch, layout="constrained"
    )
    result.suptitle(heading)
    grid = result.add_gridspec(len(bands), columns, height_ratios=heights)
    for row, band in enumerate(bands):
        column = 0
        for group in band:
            area = result.add_subfigure(grid[row, column : column + group.panels])
            cells = area.add_gridspec(1, group.panels)
            group.draw(area, [cells[index] for index in range(group.panels)])
            column += group.panels
    return result


def _bands(groups: Sequence[Group], width: int) -> list[list[Group]]:
    bands: list[list[Group]] = [[]]
    for group in groups:
        if sum(member.panels for member in bands[-1]) + group.panels > width:
            bands.append([])
        bands[-1].append(group)
    return bands


def chart(content: Chart) -> Group:
    def draw(area: SubFigure, cells: Sequence[SubplotSpec]) -> None:
        axes = area.add_subplot(cells[0], xlabel=content.abscissa)
        axes.set_title(literal(content.title), fontsize="medium")
        labelled = []
        for line in content.lines:
            colour = "0.3" if line.colour is None else f"C{line.colour}"
            (drawn,) = axes.plot(line.x, line.y, color=colour, **STYLES[line.style])
            if line.label:
                labelled.append((drawn, literal(line.label)))
        if labelled:
            axes.legend(*zip(*labelled, strict=True), fontsize="x-small", ncols=1 + (len(labelled) > 5))
        if content.limits is not None:
            lowest, highest = content.limits
            axes.set_ylim(lowest - MARGIN * (highest - lowest), highest + MARGIN * (highest - lowest))
        _readable(axes.xaxis, offset=True)
        _readable(axes.yaxis, offset=False)
        if content.ticks:
            axes.set_xticks(range(len(content.ticks)), map(literal, content.ticks), fontsize="x-small")
            axes.tick_params(axis="x", rotation=60 * (sum(map(len, content.ticks)) > LEVEL_CHARACTERS))
        elif content.abscissa in ("index", "sensor"):
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(alpha=0.3)

    return Group(1, CHART_HEIGHT, draw)


def numbers(content: Sequence[Number]) -> Group:
    def draw(area: SubFigure, cells: Sequence[SubplotSpec]) -> None:
        axes = area.add_subplot(cells[0])
        axes.set_axis_off()
        lines = [f"{number.label} = {number}" for number in content[:MOST_NUMBERS]]
        lines += ["..."] * (len(content) > MOST_NUMBERS)
        axes.text(0.1, 0.5, "\n".join(lines), verticalalignment="center", linespacing=1.6, fontsize="large")

    return Group(1, CHART_HEIGHT, draw)


def landmarks(content: Sequence[Landmark], outline: Array) -> Group:
    def draw(area: SubFigure, cells: Sequence[SubplotSpec]) -> None:
        axes = _space(area, cells[0], outline, ghost=True)
        axes.set_title("where they are", fontsize="medium")
        # Pieces of one kind are drawn together, so that the nearer ones hide the others.
        for count in 3, 2, 1:
            marks = [(index, mark.corners) for index, mark in enumerate(content) if mark.corners.shape[1] == count]
            if marks:
                colours = [np.tile(to_rgba(f"C{index}"), (len(corners), 1)) for index, corners in marks]
                _fill(axes, np.vstack([corners for _, corners in marks]), np.vstack(colours))
        handles = [Patch(color=f"C{index}") for index in range(len(content))]
        area.legend(
            handles, [landmark.label for landmark in content], fontsize="x-small", ncols=3, loc="outside lower center"
        )

    return Group(1, CHART_HEIGHT, draw)


def maps(frames: Frames, instant: Callable[[int], str], outline: Array) -> Group:
    """A panel for each row and canvas, with one colour bar. `instant` names a row."""
    quantity = frames.quantity
    scale = ScalarMappable(Normalize(*frames.limits), "RdBu_r" if quantity.signed else "viridis")
    scale.set_cmap(scale.get_cmap().with_extremes(bad=(0, 0, 0, 0)))

    def draw(area: SubFigure, cells: Sequence[SubplotSpec]) -> None:
        panels: list[Axes] = []
        for row, views in zip(frames.rows, frames.values, strict=True):
            for canvas, values in zip(frames.canvases, views, strict=True):
                cell = cells[len(panels)]
                if isinstance(canvas, Raster):
                    axes = _image(area, cell, canvas, values, scale)
                    words = [quantity.title, instant(row), canvas.caption]
                else:
                    axes = _patches(
                        area, cell, canvas, scale.to_rgba(values), outline if quantity.field.on_boundary else None
                    )
                    words = [quantity.title, instant(row)]
                axes.set_title(", ".join(filter(None, words)), fontsize="medium")
                panels.append(axes)
        bar = area.colorbar(scale, ax=panels, shrink=0.85, pad=0.12 / len(panels) if panels[0].name == "3d" else 0.03)
        _readable(bar.ax.yaxis, offset=False)

    return Group(len(frames.rows) * len(frames.canvases), max(map(_height, frames.canvases)), draw)


def _height(canvas: Raster | Patches) -> float:
    if isinstance(canvas, Patches):
        return CHART_HEIGHT
    width, height = np.ptp(canvas.extent, axis=1)
    return float(np.clip(IMAGE_SIDE * height / width, LEAST_IMAGE_HEIGHT, IMAGE_SIDE)) + LABEL_HEIGHT


def _image(area: SubFigure, cell: SubplotSpec, raster: Raster, values: Array, scale: ScalarMappable) -> Axes:
    axes = area.add_subplot(cell, xlabel="xyz"[raster.axes[0]], ylabel="xyz"[raster.axes[1]])
    colours = scale.to_rgba(values.T)
    colours[raster.inside.T & np.isnan(values.T)] = to_rgba(UNOBSERVED)
    axes.imshow(colours, origin="lower", extent=tuple(raster.extent.ravel()), interpolation="nearest")
    axes.set_aspect("auto" if raster.slender else "equal")
    _readable(axes.xaxis, offset=True)
    _readable(axes.yaxis, offset=True)
    return axes


def _patches(area: SubFigure, cell: SubplotSpec, patches: Patches, colours: Array, outline: Array | None) -> Axes:
    """Facets in a plane of two axes are seen from the front, and others on the `outline` of the whole."""
    corners = patches.corners
    colours[colours[:, 3] == 0] = to_rgba(UNOBSERVED)
    spanned = spanned_axes(patches)
    if corners.shape[1:] == (3, 3) and len(spanned) == 2:
        corners = corners[:, :, spanned]
        axes = _space(area, cell, corners, ghost=False, names=["xyz"[axis] for axis in spanned])
    else:
        axes = _space(area, cell, corners if outline is None else outline, ghost=outline is not None)
    _fill(axes, corners, colours)
    return axes


def _space(area: SubFigure, cell: SubplotSpec, corners: Array, *, ghost: bool, names: Sequence[str] = "xyz") -> Any:
    """Axes to scale around some `corners`, which are drawn as a faint `ghost` or not at all."""
    lowest = corners.min(axis=(0, 1))
    highest = corners.max(axis=(0, 1))
    lengths = highest - lowest
    axes: Any
    if len(lengths) == 2:
        axes = area.add_subplot(cell, aspect="equal")
        slack = np.full(2, MARGIN / 2 * lengths.max())
    else:
        axes = area.add_subplot(cell, projection="3d", proj_type="ortho", computed_zorder=False)
        slack = np.maximum(LEAST_DEPTH * lengths.max() - lengths, 0) / 2
        axes.set_box_aspect(lengths + 2 * slack, zoom=0.92)
        axes.tick_params(labelsize="x-small", pad=0)
        axes.grid(visible=False)
    for letter, name, low, high, length in zip("xyz", names, lowest - slack, highest + slack, lengths, strict=False):
        axes.set(**{f"{letter}lim": (low, high), f"{letter}label": name})
        _readable(getattr(axes, f"{letter}axis"), offset=True, bins=1 + round(3 * length / lengths.max()))
    if len(lengths) == 3:
        # The last tick along x would meet the first along y, and the label of z the next panel.
        axes.yaxis.get_major_locator().set_params(prune="lower")
        axes.zaxis.labelpad = -6
    if ghost:
        _fill(axes, corners, np.tile(GHOST if corners.shape[1] > 2 else to_rgba("0.6"), (len(corners), 1)), width=1)
    return axes


def _fill(axes: Any, corners: Array, colours: Array, width: float = 4) -> None:
    """Draw dots, segments of a `width`, or triangles."""
    _, count, dimension = corners.shape
    if count == 1:
        options = {"depthshade": False} if dimension == 3 else {}
        axes.scatter(*corners[:, 0].T, c=colours, s=22, edgecolors="white", linewidths=0.4, zorder=3, **options)
    elif count == 2:
        lines = LineCollection if dimension == 2 else Line3DCollection
        axes.add_collection(lines(list(corners), colors=colours, linewidths=width, capstyle="round"), autolim=False)
    elif dimension == 2:
        axes.add_collection(PolyCollection(list(corners), facecolors=colours, antialiased=False), autolim=False)
    else:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        lengths = np.linalg.norm(normals, axis=1)
        lit = np.divide(abs(normals @ LIGHT), lengths, out=np.ones(len(lengths)), where=lengths > 0)
        colours[:, :3] *= (DARKEST + (1 - DARKEST) * np.minimum(lit / LIGHT[2], 1))[:, None]
        axes.add_collection(Poly3DCollection(corners, facecolors=colours, antialiased=False), autolim=False)


def _readable(axis: Any, *, offset: bool, bins: int = 4) -> None:
    """Few ticks, with a common power of ten. Only a coordinate may have an `offset`, since a value is read off."""
    formatter = ScalarFormatter(useOffset=offset, useMathText=True)
    formatter.set_powerlimits(PLAIN_POWERS)
    axis.set_major_formatter(formatter)
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))


def literal(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")
